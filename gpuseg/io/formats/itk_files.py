"""The text headers of NRRD and MetaImage, and names for such files that ITK can open."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpuseg.base.errors import InputError

_DATA_KEYS = ("data file", "datafile", "ElementDataFile")
_NUMBERED = re.compile(r"(.*%\d*d\S*)(\s+-?\d+)*\s*")  # as in: slice%03d.raw 1 40 1


def fields(path: Path) -> dict[str, str]:
    """Return the lines of a header."""
    entries = {}
    with path.open("rb") as file:
        while line := file.readline(1 << 20).decode("utf-8", "replace").rstrip("\r\n"):
            if field := re.fullmatch(r"(.+?)(?::=|: | = )(.*)", line):
                entries[field[1]] = field[2]
            if "ElementDataFile" in entries:
                break
    return entries


def _data_entry(path: Path) -> str:
    """Return what a header says of the files with its voxels, or "" if it holds them itself."""
    entry = next(filter(None, map(fields(path).get, _DATA_KEYS)), "").strip()
    return "" if entry.upper() == "LOCAL" else entry


def detached_data(path: Path) -> list[Path]:
    """Return the file that holds the voxels of a .nhdr or .mhd."""
    return [file for file in [path.parent / _data_entry(path)] if file.is_file()]


def _slice_names(path: Path) -> list[str]:
    """Return the files of a header that has one for each slice, as it spells them."""
    entry = _data_entry(path)
    if numbered := _NUMBERED.fullmatch(entry):
        matches = path.parent.glob(re.sub(r"%\d*d", "*", numbered[1]))
        return [file.relative_to(path.parent).as_posix() for file in matches]
    if not entry.startswith("LIST"):
        return []
    lines = path.read_text("utf-8", "replace").rpartition(entry)[2].splitlines()
    return [line.strip() for line in lines if (path.parent / line.strip()).is_file()]


def _can_open(path: Path) -> bool:
    """ITK passes names on as UTF-8, which Windows takes to be in its own code page."""
    name = str(path.absolute())
    return name.isascii() or (os.name != "nt" and not re.search("[\ud800-\udfff]", name))


@contextmanager
def _plain_folder(path: Path) -> Iterator[Path]:
    """Yield a new folder that ITK can open. The usual place is named after the user."""
    places = (tempfile.gettempdir(), *map(os.environ.get, ("ProgramData", "PUBLIC")))
    for place in map(Path, filter(None, places)):
        if _can_open(place) and place.is_dir() and os.access(place, os.W_OK):
            with tempfile.TemporaryDirectory(prefix="gpuseg-", dir=place) as folder:
                yield Path(folder)
            return
    raise InputError(
        f"SimpleITK cannot open {path}, whose path has characters beyond ASCII; set the variable "
        "TMPDIR to a folder that has none, for a working copy"
    )


@contextmanager
def readable(path: Path) -> Iterator[Path]:
    """Yield the file, or a working copy if ITK could not open it or its data."""
    data = detached_data(path)
    if all(map(_can_open, (path, *data))):
        yield path
        return
    with _plain_folder(path) as folder:
        copy = folder / f"image{path.suffix if path.suffix.isascii() else ''}"
        if data:
            name = f"data{data[0].suffix if data[0].suffix.isascii() else ''}"
            entry = rf"(?m)^((?:{'|'.join(_DATA_KEYS)})(?:: | = ))[^\r\n]*"
            copy.write_bytes(re.sub(entry.encode(), rb"\g<1>" + name.encode(), path.read_bytes()))
            shutil.copyfile(data[0], folder / name)
        else:
            shutil.copyfile(path, copy)
            for name in _slice_names(path):
                if folder.resolve() in (target := (folder / name).resolve()).parents:
                    target.parent.mkdir(parents=True, exist_ok=True)
                    shutil.copyfile(path.parent / name, target)
        yield copy


@contextmanager
def writable(path: Path, ending: str) -> Iterator[Path]:
    """Yield a name with this ending that ITK can write. That file then becomes `path`."""
    if _can_open(path):
        named = path.with_name(path.name + ending)
        try:
            yield named
            named.replace(path)
        finally:
            named.unlink(missing_ok=True)
    else:
        with _plain_folder(path) as folder:
            yield folder / f"image{ending}"
            shutil.copyfile(folder / f"image{ending}", path)
