"""Read text files and tables as people and spreadsheets save them."""

import codecs
import csv
import io
import itertools
from pathlib import Path


def read_table(path: Path, key: str) -> list[dict[str, str]]:
    """Return the rows under the header that has the column `key`, if there is such a table.

    A spreadsheet may have saved it, with another delimiter or with a title above the header.
    """
    content = decoded(path.read_bytes()) if path.is_file() else ""
    for delimiter in "\t;,":
        reader = csv.reader(io.StringIO(content, newline=""), delimiter=delimiter)
        for header in reader:
            names = [key if name.strip().lower() == key else name.strip() for name in header]
            if key in names:
                rows = (
                    zip(names, itertools.chain(row, itertools.repeat("")), strict=False)
                    for row in reader
                )
                return [{name: cell for name, cell in row if name} for row in rows]
    return []


def of_cell(cell: str) -> str | None:
    """Return the text that `tables.write_tsv` made this cell from."""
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
