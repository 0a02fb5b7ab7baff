"""Keep what people add to a cohort's table, such as a column of QC ratings."""

import hashlib
import shutil
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from gpuseg.base.errors import warn
from gpuseg.base.text import of_cell
from gpuseg.batch.receipts import FOLDER
from gpuseg.io import atomic
from gpuseg.reports.tables import Verbatim

_KEYS = (("subject", "image"), ("subject",), ("image",))  # a spreadsheet may turn 007 into 7


def carried(
    listed: Sequence[Mapping[str, str]], rows: Sequence[Mapping[str, Any]], ours: Collection[str]
) -> tuple[list[dict[str, str]], list[str]]:
    """Return for each row its cells in the columns that are not `ours`, and those left over."""
    notes: list[dict[str, str]] = [
        {Verbatim(title): Verbatim(text) for title, text in cells.items() if title not in ours}
        for cells in listed
    ]
    sources: dict[int, int] = {}
    for keys in _KEYS:
        used = set(sources.values())
        free = {
            tuple(of_cell(cells[key]) for key in keys): place
            for place, cells in reversed([*enumerate(listed)])
            if place not in used
        }
        for place, cells in enumerate(rows):
            key = tuple(cells[key] for key in keys)
            if place not in sources and any(key) and key in free:
                sources[place] = free.pop(key)
    blank: dict[str, str] = dict.fromkeys(notes[0] if notes else (), Verbatim("n/a"))
    kept = [notes[sources[place]] if place in sources else blank for place in range(len(rows))]
    before, after = (Counter(t for item in each for t in item.values()) for each in (notes, kept))
    return kept, [text for text in before - after if of_cell(text.strip())]


def back_up(table: Path, lost: Sequence[str]) -> Path | None:
    """Copy the table if it is not as `remember` saw it, so that no edit of any kind is lost."""
    if not table.is_file():
        return None
    digest = _digest(table)
    with suppress(OSError):
        if _digest_file(table).read_text() == digest:
            return None
    copy = table.parent / FOLDER / "edited" / f"{table.stem}_{digest[:12]}{table.suffix}"
    copy.parent.mkdir(exist_ok=True)
    atomic.write_all({copy: lambda path: shutil.copyfile(table, path)}, True)
    if lost:
        warn(
            f"{table} had notes in rows that belong to no subject, such as {lost[0]!r}; they are "
            f"left out, and the table as it was is in {copy}"
        )
    return copy


def remember(table: Path) -> None:
    digest = _digest(table)
    atomic.write_all({_digest_file(table): lambda path: path.write_text(digest)}, True)


def is_remembered(table: Path) -> bool:
    return _digest_file(table).exists()


def _digest(table: Path) -> str:
    with table.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _digest_file(table: Path) -> Path:
    return table.parent / FOLDER / f"{table.name}.sha256"
