"""The layers that the panel puts on an image: strokes, a box, and the result."""

from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Image, Labels, Layer, Shapes
from napari.utils.colormaps import DirectLabelColormap

from gpuseg.base.arrays import Array, Integers
from gpuseg.napari import reader, sources

_BOX_COLOUR = "#ffd94a"
_BRUSH = 80  # the image's longest side over the brush's width


def new_strokes(viewer: Viewer, image: Image) -> Labels:
    """Add an empty layer, ready to paint on."""
    shape = sources.grid_of(image)
    layer = _on(image, np.zeros(shape, np.uint8), f"{image.name} strokes")
    layer.colormap = DirectLabelColormap(color_dict=reader.palette({}, 0))
    viewer.add_layer(layer)
    ready_to_paint(viewer, layer)
    return layer


def new_box(viewer: Viewer, image: Image) -> Shapes:
    """Add an empty layer, ready to draw a rectangle on."""
    shape = sources.grid_of(image)
    look = {"face_color": "transparent", "edge_color": _BOX_COLOUR, "edge_width": max(shape) / 250}
    names = image.axis_labels[-len(shape) :]
    layer = Shapes(ndim=len(shape), name=f"{image.name} box", axis_labels=names, **look)
    _place(layer, image)
    # napari truncates a shape's slice, and fails on one at 8.999 that is shown at 9.
    layer.translate = layer.translate - layer.scale / 4
    viewer.add_layer(layer)
    layer.mode = "add_rectangle"
    return layer


def ready_to_paint(viewer: Viewer, layer: Labels) -> None:
    viewer.layers.selection.active = layer
    layer.opacity, layer.brush_size = 1.0, max(1, round(max(layer.data.shape) / _BRUSH))
    layer.mode = "paint"


def _on(image: Image, data: Array, name: str) -> Labels:
    layer = Labels(data, name=name, axis_labels=image.axis_labels[-data.ndim :])
    _place(layer, image)
    return layer


def follow(layer: Labels | None, image: Image) -> None:
    """Keep a layer of the image's shape on it, as its voxels are taken for the image's."""
    if layer is None or layer.data.shape != sources.grid_of(image):
        return
    of_layer, of_image = sources.opened(layer), sources.opened(image)
    if of_layer is not None and (
        of_image is None or of_layer.volume.geometry is not of_image.volume.geometry
    ):
        return  # its file says where it lies
    if not np.allclose(sources.to_world(layer), sources.to_world(image), rtol=1e-9, atol=1e-9):
        _place(layer, image)


def _place(layer: Layer, image: Image) -> None:
    """Make a layer lie exactly on the image."""
    matrix = sources.to_world(image)
    sides = np.linalg.norm(matrix[:-1, :-1], axis=0)
    turn = np.eye(len(matrix))
    turn[:-1, :-1] = matrix[:-1, :-1] / sides
    layer.scale, layer.translate = sides, np.linalg.solve(turn[:-1, :-1], matrix[:-1, -1])
    layer.affine, layer.units = turn, image.units[-len(sides) :]


class ResultLayer:
    """Shows one result after another, with what the user has painted on them."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self.layer: Labels | None = None
        self._owner: object = None
        self._shown: Array = np.zeros(0)
        self._unedited: Array = np.zeros(0)
        self._edits: dict[int, tuple[int, int]] = {}
        """By the flat index: the label that was painted, and the stroke that lay there then."""
        self._colours: dict[int | None, str] = {}

    def start(self, owner: object) -> None:
        """Edits do not carry over to other classes. The layer that has them is left to the user."""
        if owner != self._owner:
            self._owner = owner
            self._release()

    def edits(self, strokes: Array | None) -> tuple[Integers, Integers]:
        """Return their flat indices and their labels, without those that a stroke covered since."""
        self._absorb(strokes)
        index = np.fromiter(self._edits, int, len(self._edits))
        labels, before = np.array([*self._edits.values()], int).reshape(-1, 2).T
        if strokes is None or strokes.shape != self._shown.shape:
            return index, labels
        now = strokes.take(index)
        return index[(now == before) | (now == 0)], labels[(now == before) | (now == 0)]

    def _absorb(self, strokes: Array | None = None) -> None:
        """Painting that brings back the label beneath, as undoing does, ends an edit."""
        if self.layer is None or self.layer.data.shape != self._shown.shape:
            return
        index = np.flatnonzero(self.layer.data != self._shown)
        labels, beneath = (array.take(index) for array in (self.layer.data, self._unedited))
        fits = strokes is not None and strokes.shape == self._shown.shape
        marks = strokes.take(index) if fits and strokes is not None else np.zeros_like(index)
        for place, label, plain, mark in np.column_stack([index, labels, beneath, marks]).tolist():
            self._edits[place] = label, mark
            if label == plain:
                del self._edits[place]
        self._shown.put(index, labels)

    def show(
        self, image: Image, labels: Array, unedited: Array, colours: dict[int | None, str]
    ) -> None:
        """The arrays become its own."""
        if self.layer is not None and self.layer.data.shape != labels.shape:
            self.clear()
        if self.layer not in self._viewer.layers:
            self.layer, self._edits = None, {}
        painted: Any = None if self.layer is None else self.layer.data != self._shown
        self._shown, self._unedited, name = labels, unedited, f"{image.name} labels"
        if self.layer is None:
            layers, self.layer = self._viewer.layers, _on(image, labels.copy(), name)
            self.layer.opacity, self._colours, selected = 0.35, {}, [*layers.selection]
            above = [k for k, candidate in enumerate(layers) if isinstance(candidate, Image)]
            layers.insert(max(above) + 1, self.layer)  # beneath the strokes
            layers.selection = selected
        else:
            if np.can_cast(labels.dtype, self.layer.data.dtype):  # in place, which keeps its undo
                self._shown = labels.astype(self.layer.data.dtype, copy=False)
                np.copyto(self.layer.data, labels, where=~painted)
                self.layer.refresh()
            else:
                self.layer.data = np.where(painted, self.layer.data, labels)
            self.layer.name = name
            follow(self.layer, image)
        if colours != self._colours:  # this takes as long as new data
            palette = {None: "grey", 0: "transparent", **colours}
            self.layer.colormap, self._colours = DirectLabelColormap(color_dict=palette), colours

    def clear(self) -> None:
        self._release()
        layer, self.layer = self.layer, None
        if layer is not None:
            selected = [other for other in self._viewer.layers.selection if other is not layer]
            self._viewer.layers.remove(layer)
            self._viewer.layers.selection = selected

    def _release(self) -> None:
        if self.layer is not None and self.layer in self._viewer.layers:
            self._absorb()
            if not self._edits:
                return
            self.layer.name += " (edited)"
        self.layer, self._edits = None, {}
