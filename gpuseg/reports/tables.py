"""Write tables whose text stays text in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from gpuseg.base.text import REPEAT

_MONTH = (
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
)
_FORMULA = re.compile(r"\s*[=+\-@']|[\t\r\n]")  # or the apostrophe that marks text
_NOT_TEXT = re.compile(
    rf"{_FORMULA.pattern}"
    r"|\s*[$€£(]?[\d.,:/\s%)-]*\d[\d.,:/\s%)-]*(e[+-]?\d+|[ap]m)?\s*$"  # a number, date or time
    rf"|\s*(\d+[\s/-]*{_MONTH}[\s/\d-]*|{_MONTH}[\s/-]*\d[\s/\d,-]*|true|false|n/a|#.*)\s*$",
    re.IGNORECASE,
)


class Identifier(str):
    """Text that must join to another table. It is marked only if it would run as a formula."""


class Verbatim(str):
    """Text that a person wrote into a table, which goes back unchanged."""


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.8g}"
    if isinstance(value, Verbatim):
        return value.rstrip(REPEAT)
    if isinstance(value, Identifier):
        return f"'{value}" if _FORMULA.match(value) else value
    if value is None:
        return "n/a"
    if isinstance(value, str):
        is_colour = re.fullmatch(r"#[0-9a-f]{6}", value)
        return f"'{value}" if _NOT_TEXT.match(value) and not is_colour else value
    return str(value)


def write_tsv(path: Path, rows: Sequence[Mapping[str, Any]], columns: Sequence[str] = ()) -> None:
    """Write rows as BIDS has them. An apostrophe precedes text that a spreadsheet would convert."""
    columns = columns or list(dict.fromkeys(key for row in rows for key in row))
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        file.write(line(columns))
        file.writelines(line(map(row.get, columns)) for row in rows)


def line(values: Iterable[Any]) -> str:
    texts, file = [*map(_cell, values)], io.StringIO(newline="")
    # The csv module leaves a lone carriage return unquoted.
    quoting: Any = csv.QUOTE_ALL if "\r" in "".join(texts) else csv.QUOTE_MINIMAL
    csv.writer(file, delimiter="\t", lineterminator="\n", quoting=quoting).writerow(texts)
    return file.getvalue()
