"""The panel's outputs: a message, and the table of volumes."""

import html
from collections.abc import Sequence
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QHeaderView, QTableWidget, QTableWidgetItem, QTextBrowser

_TROUBLE = "#e69f00"  # legible on napari's dark and light themes


class Message(QTextBrowser):
    """It scrolls, so that no warning is ever cut off."""

    def say(self, *lines: str, troubles: Sequence[str] = ()) -> None:
        plain = [f"<p>{html.escape(line)}</p>" for line in lines]
        marked = [f'<p style="color:{_TROUBLE}">{html.escape(line)}</p>' for line in troubles]
        self.setHtml("".join(plain + marked))


class Volumes(QTableWidget):
    def __init__(self) -> None:
        super().__init__()
        self.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.verticalHeader().hide()
        self.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.horizontalHeader().setStretchLastSection(True)

    def fill(self, rows: list[dict[str, Any]]) -> None:
        columns = {"index": ("label", ""), "name": ("name", ""), "voxels": ("voxels", ",")}
        columns |= {"volume_ml": ("mL", ".4g"), "fraction_volume_ml": ("mL by fractions", ".4g")}
        columns |= {"mean": ("mean", ".4g")}
        keys = [key for key in columns if any(row.get(key) is not None for row in rows)]
        self.setRowCount(len(rows))
        self.setColumnCount(len(keys))
        self.setHorizontalHeaderLabels([columns[key][0] for key in keys])
        for line, row in enumerate(rows):
            for place, key in enumerate(keys):
                item = QTableWidgetItem(
                    "" if row[key] is None else format(row[key], columns[key][1])
                )
                if key == "index":
                    item.setData(Qt.ItemDataRole.DecorationRole, QColor(row["color"]))
                self.setItem(line, place, item)
