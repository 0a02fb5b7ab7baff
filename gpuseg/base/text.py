"""Read text files and tables as people and spreadsheets save them."""

import codecs
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

REPEAT = "\0"
"""A column whose title is empty or repeated gets some of these after it, to be a key of its own."""


def read_table(path: Path, key: str) -> list[dict[str, str]]:
    """Return the rows under the header that has the column `key`, if there is such a table.

    A spreadsheet may have saved it, with another delimiter or with a title above the header.
    """
    content = decoded(path.read_bytes()) if path.is_file() else ""
    for delimiter in "\t;,":
        lines = _lines(content, delimiter)
        for header in lines:
            titles = [key if name.strip().lower() == key else name.strip() for name in header]
            if key in titles:
                return _keyed(titles, list(lines))
    return []


def _lines(content: str, delimiter: str) -> Iterator[list[str]]:
    """Split as the csv module does, except that a stray quote cannot swallow the next rows."""
    end = rf"({delimiter}|\r\n|\r|\n|\Z)"
    quoted = re.compile(rf'"((?:[^"]++|"")*+)"{end}')
    plain = re.compile(rf"([^{delimiter}\r\n]*){end}")
    place, width, cells = 0, 2, list[str]()
    while place < len(content) or cells:
        cell = quoted.match(content, place)
        if cell and not (re.search("[\r\n]", cell[1]) and cell[1].count(delimiter) >= width - 1):
            cells.append(cell[1].replace('""', '"'))
        else:
            cell = plain.match(content, place)
            assert cell is not None
            cells.append(cell[1])
        place = cell.end()
        if cell[2] != delimiter:
            yield cells
            width, cells = max(width, len(cells)), []


def _keyed(titles: list[str], rows: list[list[str]]) -> list[dict[str, str]]:
    columns: dict[str, list[str]] = {}
    for title, *cells in itertools.zip_longest(titles, *rows, fillvalue=""):
        if title or any(cells):
            while title in columns or not title:
                title += REPEAT
            columns[title] = cells
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def of_cell(cell: str) -> str | None:
    """Return the text that `tables.write_tsv` made this cell from.

    It escapes the bytes of a file's name that are not UTF-8.
    """
    cell = re.sub(r"\\u(dc[89a-f][0-9a-f])", lambda escape: chr(int(escape[1], 16)), cell)
    return None if cell in ("", "n/a") else cell.removeprefix("'")


def encoding_of(raw: bytes) -> str:
    """Tell the Unicode encodings apart, by a byte order mark or else by the zero bytes."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if raw.count(0) > len(raw) / 4:
        return "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    return "utf-8-sig"


def decoded(raw: bytes) -> str:
    """Read a text file of ours in any encoding that Notepad or a spreadsheet saves."""
    encoding = encoding_of(raw)
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        return raw.decode("cp1252" if encoding == "utf-8-sig" else encoding, "replace")
