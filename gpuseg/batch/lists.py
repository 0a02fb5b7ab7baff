"""Read a list of subjects as spreadsheets save it."""

import codecs
import csv
import io
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from gpuseg import presets
from gpuseg.base.errors import InputError, warn
from gpuseg.base.text import encoding_of
from gpuseg.io.reading import reporting

ENDINGS = (".csv", ".tsv", ".txt")

_OF_A_FILE = r"(file|path|filename|filepath)?"
_ROLES = {
    "image": rf"(image|scan|input|channel)s?{_OF_A_FILE}\d*|file|path|filename|filepath",
    "mask": rf"(brain)?masks?{_OF_A_FILE}",
    **{name: "s?".join(name.split("_")) + _OF_A_FILE for name in presets.MAPS},
    "seeds": rf"(seed|stroke)s?{_OF_A_FILE}",
    "subject": r"(subject|participant|patient|case)(id|name)?|id",
}
_BLANKS = ("", "n/a", "na", "#n/a", "none", "null", "-")


class ListedSubject(NamedTuple):
    line: int
    subject: str
    images: list[str]
    mask: str
    seeds: str
    maps: dict[str, str]
    """For those of `presets.MAPS` that it has."""


def read(path: Path) -> list[ListedSubject]:
    with reporting(path):
        text = _decode(path.read_bytes(), path)
    tables = [_rows(text, delimiter, path) for delimiter in "\t,;|"]
    headers = [
        (
            -sum(role is not None for role in roles),
            "image" not in map(str.lower, cells),
            place,
            rank,
            roles,
        )
        for rank, rows in enumerate(tables)
        for place, (_, cells) in enumerate(rows[:50])
        if "image" in (roles := [_role(cell) for cell in cells])
    ]
    if headers:
        *_, place, rank, roles = min(headers, key=lambda header: header[:4])
        header, rows = tables[rank][place][1], tables[rank][place + 1 :]
    elif all(len(cells) == 1 for rows in tables[:3] for _, cells in rows):
        header, roles, rows = ["image"], ["image"], tables[0]  # one path on each line
    else:
        raise InputError(
            f"{path} has no column named image; name its columns image and, if wanted, subject, "
            "mask and seeds"
        )
    for role in ("mask", "seeds", *presets.MAPS, "subject"):
        if roles.count(role) > 1:
            raise InputError(f"{path} has {roles.count(role)} columns for the {role}; keep one")
    unused = [name for name, role in zip(header, roles, strict=True) if name and role is None]
    if near := [name for name in unused if re.search("mask|seed|prior", name, re.IGNORECASE)]:
        raise InputError(f"{path} has a column {near[0]!r}; rename it to mask or seeds, or drop it")
    if unused:
        warn(f"{path} has columns that are not used: {', '.join(unused)}")
    entries = [_entry(path, line, cells, roles) for line, cells in rows if cells != header]
    if not entries:
        raise InputError(f"{path} lists no subjects")
    return entries


def _decode(raw: bytes, path: Path) -> str:
    encoding = encoding_of(raw)
    try:
        return raw.decode(encoding).replace("\ufeff", "").rstrip("\x1a\0")
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig":
            raise
        line = raw[: error.start].count(b"\n") + 1
    warn(
        f"{path} is not UTF-8 at line {line}, and is read as Windows-1252; if names come out "
        'wrong, save it as "CSV UTF-8"'
    )
    return raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


def _rows(text: str, delimiter: str, path: Path) -> list[tuple[int, list[str]]]:
    """Return the rows that hold something, with their line numbers, less trailing empty cells."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for row in reader:
            cells = [re.sub("[\0\u200b]", "", cell).strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise InputError(
            f"{path} is not a CSV or TSV list: line {reader.line_num}: {error}"
        ) from None
    return rows


def _role(title: str) -> str | None:
    word = re.sub(r"[\s_#*:-]", "", unicodedata.normalize("NFKC", title).lower())
    return next((role for role, names in _ROLES.items() if re.fullmatch(names, word)), None)


def _entry(path: Path, line: int, cells: list[str], roles: list[str | None]) -> ListedSubject:
    if len(cells) > len(roles) or any(
        "\n" in cell for cell, r in zip(cells, roles, strict=False) if r
    ):
        raise InputError(
            f"line {line} of {path} does not fit its {len(roles)} columns; put a value that holds "
            "the separator in double quotes"
        )
    padded = list(zip(roles, cells + [""] * (len(roles) - len(cells)), strict=True))
    files = [(role, "" if cell.lower() in _BLANKS else cell) for role, cell in padded]
    images = [cell for role, cell in files if role == "image"]
    named = dict(files)
    subject = dict(padded).get("subject", "")
    maps = {name: named[name] for name in presets.MAPS if named.get(name)}
    return ListedSubject(line, subject, images, named.get("mask", ""), named.get("seeds", ""), maps)
