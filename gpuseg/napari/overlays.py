"""The labels layers that the panel puts on an image: strokes, and the result."""

import numpy as np
from napari import Viewer
from napari.layers import Image, Labels
from napari.utils.colormaps import DirectLabelColormap

from gpuseg.base.arrays import Array
from gpuseg.napari import reader, sources

_BRUSH = 80  # the image's longest side over the brush's width


def new_strokes(viewer: Viewer, image: Image) -> Labels:
    """Add an empty layer, ready to paint on."""
    shape = sources.grid_of(image)
    layer = _on(image, np.zeros(shape, np.uint8), f"{image.name} strokes")
    layer.colormap = DirectLabelColormap(color_dict=reader.palette({}, 0))
    viewer.add_layer(layer)
    ready_to_paint(viewer, layer)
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


def _place(layer: Labels, image: Image) -> None:
    """Make a layer lie exactly on the image."""
    matrix = sources.to_world(image)
    sides = np.linalg.norm(matrix[:-1, :-1], axis=0)
    turn = np.eye(len(matrix))
    turn[:-1, :-1] = matrix[:-1, :-1] / sides
    layer.scale, layer.translate = sides, np.linalg.solve(turn[:-1, :-1], matrix[:-1, -1])
    layer.affine, layer.units = turn, image.units[-len(sides) :]


class ResultLayer:
    """Shows one result after another. Once the user has painted on a layer, it is theirs."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self.layer: Labels | None = None
        self._given: Array = np.zeros(0)
        self._colours: dict[int | None, str] = {}

    @property
    def is_edited(self) -> bool:
        return self.layer is not None and not np.array_equal(self.layer.data, self._given)

    def show(self, image: Image, labels: Array, colours: dict[int | None, str]) -> None:
        if self.layer is not None and self.layer.data.shape != labels.shape:
            self.clear()
        self._release()
        self._given, name = labels, f"{image.name} labels"
        if self.layer is None:
            layers, self.layer = self._viewer.layers, _on(image, labels.copy(), name)
            self.layer.opacity, self._colours, selected = 0.35, {}, [*layers.selection]
            above = [k for k, candidate in enumerate(layers) if isinstance(candidate, Image)]
            layers.insert(max(above) + 1, self.layer)  # beneath the strokes
            layers.selection = selected
        else:
            self.layer.data, self.layer.name = labels.copy(), name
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
            if not self.is_edited:
                return
            self.layer.name += " (edited)"
        self.layer = None
