"""Let the runs into one folder take turns, also on a file system that has no locks."""

import hashlib
import logging
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

from gpuseg.batch.receipts import FOLDER

HEARTBEAT = 1.0  # seconds, as are the next two
EXPIRY = 15.0
_POLL = 0.05


def lock(folder: Path, name: str) -> AbstractContextManager[Any]:
    """Return a lock on a file of the cohort, which does not outlast a holder that dies."""
    from filelock import FileLock

    locks = folder / FOLDER / "locks"
    locks.mkdir(parents=True, exist_ok=True)
    with suppress(FileExistsError), (locks / ".gitignore").open("x") as file:
        file.write("*\n")  # DataLad would make the locks read-only
    path = locks / hashlib.sha256(os.fsencode(name)).hexdigest()[:16]
    return FileLock(path) if _has_flock(locks) else lease(path.with_suffix(".lease"))


def _has_flock(folder: Path) -> bool:
    try:
        import fcntl
    except ImportError:  # Windows has locks of its own
        return True
    with (folder / "probe").open("a+") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


@contextmanager
def lease(path: Path) -> Iterator[None]:
    """Hold a file that only one process can create, and keep adding to it as a sign of life.

    Another takes it over once it has not grown for `EXPIRY`, so the nodes' clocks need not agree.
    """
    with open(_acquired(path), "wb", buffering=0) as file:
        file.write(f"{socket.gethostname()} {os.getpid()} ".encode())
        is_over = threading.Event()

        def beat() -> None:
            while not is_over.wait(HEARTBEAT):
                with suppress(OSError):
                    file.write(b".")
                    os.fsync(file.fileno())

        (thread := threading.Thread(target=beat, daemon=True)).start()
        try:
            yield
        finally:
            is_over.set()
            thread.join()
            with suppress(OSError):
                if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                    file.close()  # Windows removes no open file
                    path.unlink()


def _acquired(path: Path) -> int:
    seen, since, has_said = None, time.monotonic(), False
    while True:
        with suppress(FileExistsError):
            return os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o666)
        with suppress(FileNotFoundError):
            if (content := path.read_bytes()) != seen:
                seen, since = content, time.monotonic()
            elif time.monotonic() - since > EXPIRY or _has_died(content):
                path.unlink()
            elif time.monotonic() - since > 3 * HEARTBEAT and not has_said:
                logging.getLogger("gpuseg").info(f"waiting for {path} to expire")
                has_said = True
        time.sleep(_POLL)


def _has_died(content: bytes) -> bool:
    import psutil

    host, pid, *_ = *content.decode(errors="replace").split(), "", ""
    return host == socket.gethostname() and pid.isdigit() and not psutil.pid_exists(int(pid))
