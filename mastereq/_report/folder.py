"""The folder that a command's results go to. Earlier results stay whole until all the new ones are written."""

import itertools
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from mastereq._base.errors import InputError, RunError

RESULTS = Path("results")
_LOCK = ".mastereq.lock"
_STAGING = ".mastereq.new"


class Folder:
    """A folder that this command holds. Where it has earlier results, new files wait aside until `publish`."""

    def __init__(self, path: Path, own: str) -> None:
        self.path = path
        self.earlier = sorted(file for file in path.iterdir() if re.fullmatch(own, file.name))
        self.names: list[str] = []
        self._target = path / _STAGING if self.earlier else path

    def file(self, name: str) -> Path:
        """Where to write the file that is to be called `name`."""
        with _write_errors(RunError, self.path):
            self._target.mkdir(exist_ok=True)
        self.names.append(name)
        return self._target / name

    def place_for_unfinished(self) -> Path:
        """Unfinished results never replace earlier ones; they go into a folder among them."""
        with _write_errors(RunError, self.path):
            return new_folder(self.path / "partial") if self.earlier else self.path

    def publish(self) -> None:
        if not self.earlier:
            return
        with _write_errors(RunError, self.path):
            for name in self.names:
                (self._target / name).replace(self.path / name)
            for stale in self.earlier:
                if stale.name not in self.names:
                    stale.unlink(missing_ok=True)


@contextmanager
def claim(out: Path | None, name: str, force: bool, own: str) -> Iterator[Folder]:
    """Hold `out`, or else the first free one of results/NAME, results/NAME-2... A folder left empty is removed.

    `own` is a regular expression for the names of the command's files. No other file is replaced or removed.
    """
    path = out or RESULTS / folder_name(name)
    with _write_errors(InputError, path):
        made = [folder for folder in (path, *path.parents) if not folder.exists()]
        if out:
            out.mkdir(parents=True, exist_ok=True)
        else:
            path = new_folder(path)
            made = [path, *made[1:]]
    try:
        with _locked(path):
            with _write_errors(InputError, path):
                folder = Folder(path, own)
            _refuse_to_replace(folder, force)
            yield folder
    finally:
        for empty in made:
            with suppress(OSError):
                empty.rmdir()


def folder_name(model_name: str) -> str:
    """A model may be called anything, such as "../x"."""
    return re.sub(r"[^\w.+ -]", "_", model_name).strip(". ")[:60] or "model"


def earlier_folders(name: str) -> list[Path]:
    """Those of results/NAME, results/NAME-2... that exist, in that order."""
    alike = (path for path in RESULTS.glob("*") if re.fullmatch(rf"{re.escape(name)}(-\d+)?", path.name))
    return sorted(alike, key=lambda path: (len(path.name), path.name))


def new_folder(wanted: Path) -> Path:
    """Making a folder succeeds for one process only, so two commands never get the same."""
    wanted.parent.mkdir(parents=True, exist_ok=True)
    later = (wanted.with_name(f"{wanted.name}-{number}") for number in itertools.count(2))
    return next(path for path in itertools.chain([wanted], later) if _made(path))


def _made(path: Path) -> bool:
    try:
        path.mkdir()
    except FileExistsError:
        return False
    return True


def _refuse_to_replace(folder: Folder, force: bool) -> None:
    if in_the_way := [file for file in folder.earlier if file.is_dir()]:
        raise InputError(f"{in_the_way[0]} is a folder, where a file of results must go; choose another --out")
    if folder.earlier and not force:
        raise InputError(
            f"{folder.path} already holds results ({folder.earlier[0].name}); "
            "add --force to replace them, or choose another --out"
        )


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Taking the lock also proves that the folder can be written. The system frees it if the process is killed."""
    lock = FileLock(path / _LOCK, blocking=False)
    with _write_errors(InputError, path):
        try:
            lock.acquire()
        except Timeout:
            raise InputError(f"another mastereq command is writing to {path}; choose another --out") from None
    try:
        yield
    finally:
        shutil.rmtree(path / _STAGING, ignore_errors=True)
        with suppress(OSError):
            (path / _LOCK).unlink()
        lock.release()


@contextmanager
def _write_errors(kind: type[Exception], path: Path) -> Iterator[None]:
    try:
        yield
    except FileExistsError as error:
        raise kind(f"cannot write results to {path}: {error.filename} is a file, not a folder") from None
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise kind(f"cannot write results to {path}: {reason}; choose another folder with --out") from None
