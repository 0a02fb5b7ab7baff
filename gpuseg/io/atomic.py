"""Write a set of files so that a failure leaves the earlier ones as they were."""

import errno
import os
import secrets
import shutil
import signal
import stat
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

from gpuseg.base.errors import InputError, OutputExistsError

Writer = Callable[[Path], object]
OnStaged = Callable[[Mapping[Path, Path]], object]
"""It is given each output's finished temporary file, just before anything is replaced."""

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

# Windows cannot rename or delete a file that a program has open. These are its errors for that:
# access denied, a sharing violation, a lock violation, and a file that is mapped into memory.
_IN_USE = (5, 32, 33, 1224)
_WAITS = (0.02, 0.05, 0.1, 0.3, 0.5)  # seconds, for a virus scanner or another run to let go


def check(outputs: Iterable[Path], inputs: Iterable[Path] = (), overwrite: bool = False) -> None:
    """Refuse, before any work is done, outputs that could not or should not be written."""
    inputs, seen = [path for path in inputs if path.exists()], set()
    for path in outputs:
        try:
            _check_one(path, inputs, overwrite)
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"{path} cannot be written: {_cause(error, path)}") from error
        if _entry(path) in seen:
            raise InputError(f"{path} is named for two outputs; give each its own name")
        seen.add(_entry(path))


def _entry(path: Path) -> Path:
    """Return the directory entry that a write replaces. A link is replaced, and never followed.

    What it points to may be the only copy in a git-annex store, or another person's file.
    """
    return path.resolve() if path.name in ("", "..") else path.parent.resolve() / path.name


def _check_one(path: Path, inputs: list[Path], overwrite: bool) -> None:
    real = _entry(path)
    for source in inputs:
        if (real.exists() and real.samefile(source)) or (
            real.is_dir() and real.resolve() in source.resolve().parents
        ):
            raise InputError(f"{path} is also an input; choose another name for the output")
        if source.suffix.lower() == ".zarr" and source.resolve() in real.parents:
            raise InputError(f"{path} lies inside the input {source}; write it elsewhere")
    if not real.parent.is_dir():
        raise InputError(f"the folder {path.parent} does not exist; create it, or write elsewhere")
    if real.is_dir() and not any((real / name).exists() for name in ("zarr.json", ".zattrs")):
        raise InputError(f"{path} is a folder; name a file in it")
    if real.exists() and not (real.is_file() or real.is_dir()):
        raise InputError(f"{path} is not a regular file; choose another name for the output")
    if os.path.lexists(path) and not overwrite:
        raise _exists(path)
    probe = temporary_for(real)
    probe.touch()
    _patiently(probe.unlink)
    if os.name == "nt" and real.is_file():
        _patiently(partial(real.rename, real))  # this fails if the file is open


def _is_in_use(error: Exception) -> bool:
    return getattr(error, "winerror", None) in _IN_USE


def _patiently(action: Callable[[], object]) -> None:
    """Repeat an action for a moment while its file is in use."""
    for seconds in _WAITS:
        try:
            action()
            return
        except OSError as error:
            if not _is_in_use(error):
                raise
        time.sleep(seconds)
    action()


def _cause(error: Exception, path: Path) -> str:
    if _is_in_use(error) and path.exists():
        if not path.stat().st_mode & stat.S_IWRITE:
            return "it is read-only; change that in its properties, or choose another name"
        return (
            "it may be open in another program, such as Excel or a viewer; close it there, and "
            "run the command again"
        )
    return getattr(error, "strerror", None) or str(error)


def _exists(path: Path) -> OutputExistsError:
    return OutputExistsError(
        f"{path} exists; choose another name, or replace it with --force "
        "(in Python, overwrite=True)"
    )


def temporary_for(path: Path) -> Path:
    """Return a hidden name beside `path` that no pattern for results matches."""
    return path.with_name(f".gpuseg-{secrets.token_hex(6)}.partial")


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        _patiently(partial(path.unlink, missing_ok=True))


class WriteError(OSError):
    """A write failed. The message names the file."""


@contextmanager
def naming(path: Path, failures: type[Exception] = Exception) -> Iterator[None]:
    """Turn a failure to write into one line that names the file."""
    try:
        yield
    except (InputError, MemoryError, WriteError):
        raise
    except failures as error:
        number = getattr(error, "errno", None) or errno.EIO
        raise WriteError(number, f"cannot write {path}: {_cause(error, path)}") from error


def write_all(
    writers: Mapping[Path, Writer], overwrite: bool, on_staged: OnStaged | None = None
) -> None:
    """Let each writer fill a temporary file. Once all have, give them their names, in order."""
    staged = {path: temporary_for(_entry(path)) for path in writers}
    try:
        for path, temporary in staged.items():
            with naming(path):
                writers[path](temporary)
                if temporary.is_file():
                    with temporary.open("rb+") as file:
                        os.fsync(file.fileno())
        with _signals_deferred():
            for path in staged:
                if os.path.lexists(path) and not overwrite:  # it appeared in the meantime
                    raise _exists(path)
            if on_staged is not None:
                on_staged(staged)
            _rename_all(staged)
    finally:
        for temporary in staged.values():
            remove(temporary)


def _rename_all(staged: dict[Path, Path]) -> None:
    """Rename every file. If one rename fails, the earlier ones are undone."""
    earlier: dict[Path, Path | None] = {}
    try:
        for path, temporary in staged.items():
            with naming(path):
                earlier[_entry(path)] = _replace(_entry(path), temporary)
    except OSError:
        for target, backup in earlier.items():
            with suppress(OSError):
                remove(target)
                if backup is not None:
                    backup.rename(target)
        raise
    for backup in filter(None, earlier.values()):
        remove(backup)


def _replace(target: Path, successor: Path) -> Path | None:
    """Give `successor` its name, or change nothing. Returns where any earlier file is kept."""
    backup = temporary_for(target) if os.path.lexists(target) else None
    with ExitStack() as undo:
        if backup is not None:
            if successor.is_file() and not target.is_symlink() and _duplicate(target, backup):
                undo.callback(remove, backup)
            else:
                _patiently(partial(target.rename, backup))
                undo.callback(backup.rename, target)
        _patiently(partial(successor.replace, target))
        undo.pop_all()
    return backup


def _duplicate(file: Path, backup: Path) -> bool:
    """Try to keep a file under a second name too, so that its own is never without a file.

    On Windows it is copied, as a link to a file that some program has open could not be deleted.
    """
    try:
        (shutil.copyfile if os.name == "nt" else os.link)(file, backup)
    except OSError:
        remove(backup)
        return False
    return True


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Let Ctrl-C wait, so that it cannot leave new files beside old ones."""
    caught: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM)
    if threading.current_thread() is not threading.main_thread():
        numbers = ()  # type: ignore[assignment]
    before = {n: signal.signal(n, lambda number, _: caught.append(number)) for n in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        for number in caught[:1]:  # type: ignore[assignment]
            signal.raise_signal(number)
