"""The names of a label map's labels, from the map itself or from a table beside it."""

from pathlib import Path

from gpuseg.base import text
from gpuseg.base.errors import InputError
from gpuseg.io import reading, writing
from gpuseg.io.volume import Volume


def table_beside(path: Path) -> Path | None:
    """Return the .tsv of the same name, in which BIDS and gpuseg list the labels."""
    table = path.with_name(f"{writing.stem_of(path)}.tsv")
    return table if table.is_file() else None


def names(volume: Volume, path: Path | None) -> dict[int, str]:
    found = {label: entry.name for label, entry in volume.legend.items() if entry.name}
    if found or path is None or (table := table_beside(path)) is None:
        return found
    with reading.reporting(table):
        rows = text.read_table(table, "index")
    for row in rows:
        cells = {key.lower(): cell.strip() for key, cell in row.items()}
        if cells["index"] and (name := text.of_cell(cells.get("name", ""))):
            try:
                found[int(float(cells["index"].replace(",", ".")))] = name
            except (ValueError, OverflowError):
                raise InputError(
                    f"{table} has the index {cells['index']!r}, which is no number; correct it"
                ) from None
    return found
