"""Compiling each kernel once, and keeping it between processes.

numba's own cache misses a change to a helper in another file, takes no lock, and wants to write beside the source.
So kernels go to a folder of the user's that is named after the whole of their source, under a lock.
"""

import functools
import hashlib
import os
import shutil
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from filelock import FileLock

from mastereq._base.files import cache_root
from mastereq._base.notices import notice
from mastereq._engine.kernels.machine import OPTIONS
from mastereq._engine.kernels.state import Run

Kernel = Callable[[Run, int], int]

_SIGNATURE = numba.types.int64(Run.numba_type, numba.types.int64)
_loaded: dict[Kernel, Any] = {}
_loading = threading.Lock()


def is_loaded(kernel: Kernel) -> bool:
    return kernel in _loaded


def address_of(kernel: Kernel) -> int:
    """The machine code of a kernel, loaded from the cache or compiled now."""
    if kernel not in _loaded:
        with _loading:
            if kernel not in _loaded:
                _loaded[kernel] = _load(kernel)
    return _loaded[kernel].address


def cache_folder() -> Path:
    return cache_root() / f"kernels-{_fingerprint()}"


@functools.cache
def _fingerprint() -> str:
    here = Path(__file__).parent
    setting = (numba.__version__, llvmlite.__version__, sys.version, numba.config.BOUNDSCHECK, str(here))
    digest = hashlib.sha256(repr(setting).encode())
    for path in sorted(here.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _load(kernel: Kernel) -> Any:
    folder = cache_folder() / f"{kernel.__module__.rpartition('.')[2]}.{kernel.__name__}"
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{folder}.lock"):
            if not any(folder.glob("*/*.nbc")):
                _announce("compiling the simulation kernels; that happens once for each kind of run, in up to 15 s")
            try:
                return _compile_into(kernel, folder)
            except (OSError, numba.core.errors.NumbaError):
                raise
            except Exception:  # a damaged pickle can raise anything
                _announce("the kernel cache is damaged, so the kernels are compiled again")
                shutil.rmtree(folder)
                return _compile_into(kernel, folder)
    except OSError as error:
        _announce(
            f"compiling the simulation kernels, which cannot be kept in {cache_folder()} ({error.strerror}); "
            "set MASTEREQ_CACHE_DIR to a writable folder to compile only once"
        )
        return numba.cfunc(_SIGNATURE, **OPTIONS)(kernel)


def _compile_into(kernel: Kernel, folder: Path) -> Any:
    # numba would quietly turn to another folder, where it could not tell stale kernels from fresh ones.
    folder.mkdir(exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(13, "Permission denied")
    numba.config.reload_config()
    theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return numba.cfunc(_SIGNATURE, cache=True, **OPTIONS)(kernel)
    finally:
        numba.config.CACHE_DIR = theirs


@functools.cache
def _announce(message: str) -> None:
    notice(message)
