"""Read and write gzip: with ISA-L, which is several times as fast, or else with zlib."""

import gzip
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

try:
    from isal import isal_zlib
    from isal.igzip import IGzipFile

    _GzipFile: Any = IGzipFile
    _zlib: Any = isal_zlib
except ImportError:  # Windows on Arm
    _GzipFile, _zlib = gzip.GzipFile, zlib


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


def unzipped(file: IO[bytes]) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the content of each member of a compressed ZIP file."""
    for member in zipfile.ZipFile(file).infolist():
        file.seek(member.header_offset + 26)
        file.seek(sum(struct.unpack("<2H", file.read(4))), 1)  # past its name and extra fields
        content = _zlib.decompress(file.read(member.compress_size), -15, member.file_size)
        if _zlib.crc32(content) != member.CRC:
            raise zipfile.BadZipFile(f"{member.filename} is damaged")
        yield member.filename, content
