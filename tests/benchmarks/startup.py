"""How long whole commands take."""

import os
import tempfile
import time

from timing import in_new_process, in_turn

COMMAND = "from mastereq._cli.main import run; assert run({!r}.split()) == 0"


def imports_of(code, **options):
    """A program that only imports what `code` does."""
    listing = "\nimport sys; print(*(name for name, m in list(sys.modules.items()) if getattr(m, '__spec__', None)))"
    names = in_new_process(code + listing, **options).splitlines()[-1].split()
    return f"import importlib\nfor name in {names}: importlib.import_module(name)"


def report():
    with tempfile.TemporaryDirectory() as folder:
        options = {"cwd": folder, "env": os.environ | {"MASTEREQ_CACHE_DIR": folder}}
        simulate = COMMAND.format("simulate sirs.meq")
        start = time.perf_counter()
        in_new_process(simulate, **options)
        first = time.perf_counter() - start
        programs = {
            "import numpy": "import numpy",
            "--help": COMMAND.format("--help"),
            "check sirs.meq": COMMAND.format("check sirs.meq"),
            "the imports of simulate": imports_of(simulate, **options),
            "simulate sirs.meq": simulate,
            "simulate sirs.meq --no-explain": COMMAND.format("simulate sirs.meq --no-explain"),
        }
        seconds = in_turn(
            {name: lambda _, code=code: in_new_process(code, **options) for name, code in programs.items()}, 5
        )
    for name, taken in (seconds | {"the first simulate sirs.meq, which compiles": first}).items():
        print(f"{name}: {taken:.2f} s")
    print(f"simulate takes {seconds['simulate sirs.meq'] / seconds['the imports of simulate']:.2f} times its imports")
