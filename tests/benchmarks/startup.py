"""How long whole commands take."""

import os
import tempfile
import time

from timing import in_new_process, in_turn

COMMAND = "import sys; sys.argv[1:] = {!r}.split(); from mastereq._cli.main import main; main()"


def imports_of(code, **options):
    """A program that only imports what `code` does."""
    listing = "print(*(name for name, module in list(sys.modules.items()) if getattr(module, '__spec__', None)))"
    names = in_new_process(f"import atexit; atexit.register(lambda: {listing}); {code}", **options).splitlines()[-1]
    # The command spares the garbage collector, so the yardstick does too.
    imports = f"list(map(importlib.import_module, {names.split()}))"
    return f"import gc, importlib; gc.set_threshold(50_000, 20, 100); {imports}; gc.freeze()"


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
            {name: lambda _, code=code: in_new_process(code, **options) for name, code in programs.items()}, 9
        )
    for name, taken in (seconds | {"the first simulate sirs.meq, which compiles": first}).items():
        print(f"{name}: {taken:.2f} s")
    print(f"simulate takes {seconds['simulate sirs.meq'] / seconds['the imports of simulate']:.2f} times its imports")
