"""Read and write gzip: with ISA-L, which is several times as fast, or else with zlib."""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

try:
    from isal.igzip import IGzipFile

    _GzipFile: Any = IGzipFile
except ImportError:  # Windows on Arm
    _GzipFile = gzip.GzipFile


def is_zipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def open_input(path: Path) -> IO[bytes]:
    """Open a file, through gzip if its content says so, whatever its name."""
    return _GzipFile(path, "rb") if is_zipped(path) else path.open("rb")


@contextmanager
def open_output(path: Path, zipped: bool) -> Iterator[IO[bytes]]:
    """Open a file for writing. Its bytes depend on the data alone, not on its name or the time."""
    with path.open("wb") as file:
        if zipped:
            with _GzipFile("", "wb", 2, file, mtime=0) as stream:
                yield stream
        else:
            yield file
