"""The panel's inputs."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from napari.layers import Layer
from qtpy.QtCore import QSettings, Qt, Signal
from qtpy.QtWidgets import (
    QCheckBox,
    QComboBox,
    QDoubleSpinBox,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QSlider,
    QSpinBox,
    QWidget,
)

from gpuseg import presets
from gpuseg.api.models import Model, implied_options
from gpuseg.base import checks, defaults

STROKES, COUNT, MODEL, EDIT = "strokes", "count", "model", "edit"
_WAYS = {
    "from a box or strokes": STROKES,
    "a label map to edit": EDIT,
    "a number of classes": COUNT,
    "a saved model": MODEL,
    "preset: brain": "brain",
    "preset: CT": "ct",
}
_MEANINGS = {"automatic": None, "one object each": True, "classes everywhere": False}
_CT_WINDOWS = {  # centre and width, in Hounsfield units
    "soft tissue (40/400)": (40, 400),
    "lung (-600/1500)": (-600, 1500),
    "bone (400/1800)": (400, 1800),
    "brain (40/80)": (40, 80),
    "liver (60/160)": (60, 160),
}
_STEPS_PER_DECADE, _SLIDER_RANGE = 20, (0.05, 20)


class Choice(QComboBox):
    """Keeps its values in Python, as Qt would copy or convert them."""

    def __init__(self, tip: str, items: Iterable[tuple[str, Any]] = ()) -> None:
        super().__init__()
        self._values: list[Any] = []
        self.setToolTip(tip)
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.offer(items)

    @property
    def value(self) -> Any:
        return self._values[self.currentIndex()] if self._values else None

    def choose(self, value: Any) -> None:
        self.setCurrentIndex(self._values.index(value))

    def offer(self, items: Iterable[tuple[str, Any]]) -> bool:
        """Replace the items without a signal. Returns whether the chosen value has changed."""
        before, items = self.value, list(items)
        self._values = [value for _, value in items]
        self.blockSignals(True)
        self.clear()
        self.addItems([text for text, _ in items])
        self.setCurrentIndex(self._values.index(before) if before in self._values else 0)
        self.blockSignals(False)
        return self.value is not before

    def offer_layers(self, layers: Iterable[Layer], **first: Any) -> bool:
        return self.offer([*first.items(), *((layer.name, layer) for layer in layers)])


class Controls(QWidget):
    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.image = Choice("The layer to segment. Of a file with channels, all are used.")
        self.mask = Choice("Label only where this layer, or the image itself, is not zero.")
        self.way = Choice("Where the classes come from.", _WAYS.items())
        self.strokes = Choice("The layer on which each class is marked with its number.")
        self.start = Choice("The layer that the strokes correct. It is not changed itself.")
        self.new_box = QPushButton("Draw a rectangle around the object")
        self.meaning = Choice(
            "An object is connected to its strokes, and a class may recur anywhere.",
            _MEANINGS.items(),
        )
        self._remember(self.meaning, "strokes_mark")
        self.features = Choice(
            "DINOv2 knows texture and context, but first takes seconds for each picture or slice.",
            [("filters", None), ("filters and DINOv2", "dinov2")],
        )
        self.ct_window = Choice(
            "How Hounsfield units are shown. It does not change the result.",
            [("custom", None), *_CT_WINDOWS.items()],
        )
        self.ct_window.currentIndexChanged.connect(self._apply_window)
        self.new_strokes, self.count = QPushButton("New"), QSpinBox()
        self.count.setRange(2, checks.MAX_LABELS)
        self.count.setValue(3)
        self.count.setKeyboardTracking(False)
        self.model: Model | None = None
        self.model_name, self.load_model = QLabel("none"), QPushButton("Load…")
        self.model_name.setTextFormat(Qt.TextFormat.PlainText)
        self._model_row = _row(self.model_name, self.load_model)
        self.alpha, self.slider = _alpha_inputs()
        self.bias = QCheckBox("correct the bias field")

        self._form = form = QFormLayout(self)
        form.setContentsMargins(0, 0, 0, 0)
        for label, field in (
            ("Image", self.image),
            ("CT window", self.ct_window),
            ("Mask", self.mask),
            ("Classes", self.way),
            ("Number", self.count),
            ("Model", self._model_row),
            ("Label map", self.start),
            ("Box", self.new_box),
            ("Strokes", _row(self.strokes, self.new_strokes)),
            ("They mark", self.meaning),
            ("Features", self.features),
            ("Alpha", _row(self.slider, self.alpha)),
            ("", self.bias),
        ):
            form.addRow(label, field)
        self._brought_bias = False
        self._fit_to_way()
        self.offer_windows(False)
        self.way.currentIndexChanged.connect(self._fit_to_way)
        choices: tuple[Choice, ...] = (self.image, self.mask, self.way, self.start, self.strokes)
        choices += (self.meaning, self.features)
        numbers = (self.count.valueChanged, self.alpha.valueChanged, self.bias.toggled)
        for signal in (*(choice.currentIndexChanged for choice in choices), *numbers):
            signal.connect(self.changed)

    @property
    def uses_strokes(self) -> bool:
        return self.way.value == STROKES

    def options(self) -> dict[str, Any]:
        """Return them as arguments of `segment`."""
        if self.way.value == EDIT:
            return {}
        by_way: dict[str, dict[str, Any]]
        by_way = {COUNT: {"labels": self.count.value()}, MODEL: {"model": self.model}}
        by_way[STROKES] = {"connected": self.meaning.value, "features": self.features.value}
        shared = {"alpha": self.alpha.value(), "bias": self.bias.isChecked()}
        return by_way.get(self.way.value, {"preset": self.way.value}) | shared

    @property
    def lacks_model(self) -> bool:
        return self.way.value == MODEL and self.model is None

    def use_model(self, model: Model, name: str) -> None:
        self.model = model
        self.model_name.setText(name)
        self.way.choose(MODEL)
        self._fit_to_way()
        self.changed.emit()

    def offer_windows(self, is_ct: bool) -> None:
        self.ct_window.setVisible(is_ct)
        self._form.labelForField(self.ct_window).setVisible(is_ct)

    def _apply_window(self) -> None:
        if self.image.value is not None and self.ct_window.value is not None:
            (centre, width), layer = self.ct_window.value, self.image.value
            limits = (centre - width / 2, centre + width / 2)
            low, high = layer.contrast_limits_range
            layer.contrast_limits_range = (min(low, limits[0]), max(high, limits[1]))
            layer.contrast_limits = limits

    @staticmethod
    def _remember(choice: Choice, key: str) -> None:
        """Start with what was chosen the last time, and store each change."""
        choice.setCurrentText(str(_stored().value(key, "")))
        choice.currentTextChanged.connect(lambda text: _stored().setValue(key, text))

    def _fit_to_way(self) -> None:
        way = self.way.value
        for field, owner in (
            (self.count, COUNT),
            (self._model_row, MODEL),
            (self.start, EDIT),
            (self.new_box, STROKES),
            (self.meaning, STROKES),
            (self.features, STROKES),
        ):
            field.setVisible(way == owner)
            self._form.labelForField(field).setVisible(way == owner)
        for widget in (self.mask, self.alpha, self.slider, self.bias):
            widget.setEnabled(way != EDIT)
        bias = presets.named(way).bias if way in presets.PRESETS else None
        if way == MODEL and self.model is not None:
            bias = implied_options(self.model)["bias"]
        if bias is not None or self._brought_bias:  # such a choice ends with its preset or model
            self.bias.setChecked(bool(bias))
        self._brought_bias = bias is not None


def _stored() -> QSettings:
    return QSettings(QSettings.Format.IniFormat, QSettings.Scope.UserScope, "gpuseg", "viewer")


def _row(wide: QWidget, narrow: QWidget) -> QWidget:
    row = QWidget()
    layout = QHBoxLayout(row)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.addWidget(wide, 1)
    layout.addWidget(narrow)
    return row


def _alpha_inputs() -> tuple[QDoubleSpinBox, QSlider]:
    """Return a box, and a logarithmic slider that moves with it."""
    box, slider = QDoubleSpinBox(), QSlider(Qt.Orientation.Horizontal)

    def notch(alpha: float) -> int:
        return round(_STEPS_PER_DECADE * math.log10(max(alpha, _SLIDER_RANGE[0])))

    def quietly(move: Callable[[], None]) -> None:
        slider.blockSignals(True)
        move()
        slider.blockSignals(False)

    box.setRange(0, 1000)
    box.setSingleStep(0.1)
    box.setKeyboardTracking(False)
    slider.setRange(*map(notch, _SLIDER_RANGE))
    box.valueChanged.connect(lambda alpha: quietly(lambda: slider.setValue(notch(alpha))))
    slider.valueChanged.connect(lambda at: box.setValue(10 ** (at / _STEPS_PER_DECADE)))
    box.setValue(defaults.ALPHA)
    for widget in (box, slider):
        widget.setToolTip("The weight of boundaries: smaller keeps detail, larger is smoother.")
    return box, slider
