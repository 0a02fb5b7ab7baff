"""The names and colours of a label map's labels, from the map itself or from a table beside it."""

import re
from pathlib import Path

from gpuseg.base import text
from gpuseg.base.errors import InputError
from gpuseg.io import reading, writing
from gpuseg.io.segments import Entry
from gpuseg.io.volume import Volume


def table_beside(path: Path) -> Path | None:
    """Return the .tsv of the same name, in which BIDS and gpuseg list the labels."""
    table = path.with_name(f"{writing.stem_of(path)}.tsv")
    return table if table.is_file() else None


def of(volume: Volume) -> dict[int, Entry]:
    legend = dict(volume.legend)
    if legend or not (path := Path(volume.name)).is_file() or not (table := table_beside(path)):
        return legend
    with reading.reporting(table):
        rows = text.read_table(table, "index")
    for row in rows:
        cells = {key.lower(): cell.strip() for key, cell in row.items()}
        if cells["index"] and (name := text.of_cell(cells.get("name", ""))):
            try:
                colour = re.fullmatch("#[0-9a-f]{6}", cells.get("color", "").lower())
                legend[int(float(cells["index"].replace(",", ".")))] = Entry(
                    name, colour and colour[0]
                )
            except (ValueError, OverflowError):
                raise InputError(
                    f"{table} has the index {cells['index']!r}, which is no number; correct it"
                ) from None
    return legend


def sidecars_of(path: Path) -> list[Path]:
    """Return the .json and the .tsv of the same name, which describe a scan or a label map."""
    stem = writing.stem_of(path)
    beside = (path.parent / f"{stem}{ending}" for ending in (".json", ".tsv"))
    return [file for file in beside if file != path and file.is_file()]
