"""Turn the state of the panel and its layers into a request."""

from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Layer, Shapes

from gpuseg.io.volume import Volume
from gpuseg.napari.controls import EDIT, Controls
from gpuseg.napari.history import StrokeHistory
from gpuseg.napari.live import KeptInterpretation, Reply, Request
from gpuseg.napari.overlays import ResultLayer
from gpuseg.napari.sources import LayerSource, Marks

_HOW_TO_START = (
    "Paint label 1 on an object, and label 2 around it, or draw a rectangle around it. Or mark "
    "each class with a label of its own. The keys - and = change the label."
)
_HOW_TO_CORRECT = "Further strokes correct it locally, and Segment again fits all of them."
_KEPT = " This is kept as you add strokes, until you press Segment again."


class Requests:
    def __init__(self, controls: Controls, result: ResultLayer) -> None:
        self._controls, self._result = controls, result
        self._mask, self._strokes, self._start = Marks("mask"), Marks("strokes"), Marks("labels")
        self.reading, self._history = KeptInterpretation(), StrokeHistory()
        self._fits_all = False
        self._edits: tuple[Any, Any, Volume] | None = None
        self._labels: list[int] = []
        """Those of the last result that was fitted."""

    def fit_all(self) -> None:
        """Let the next request fit all strokes."""
        self.reading.forget()
        self._fits_all = True

    def of(self, source: LayerSource, box: Shapes | None) -> Request | str:
        """Return it, or what the user has yet to do."""
        controls, layer = self._controls, self._controls.strokes.value
        if controls.lacks_model:
            return "Press Load to choose a model."
        options = controls.options() | {"spacing": source.spacing()}
        drawn = source.box(box) if controls.uses_strokes else None
        opened = controls.start.value if controls.way.value == EDIT else None
        classes = source.layer, source.frame, controls.way.value, options.get("labels")
        self._result.start(owner := (*classes, controls.model, opened))
        strokes = None if layer is None else self._strokes.volume(layer, source)
        if self._history.start((owner, layer, drawn)) or self._fits_all:
            is_fitted = controls.uses_strokes and (drawn or self._fits_all)
            if strokes is not None and (is_fitted or not (controls.uses_strokes or self._fits_all)):
                self._history.keep(strokes)
            self._fits_all = False

        request: Request | str
        plain = Request(source.volume, source.origin, options=options)
        if controls.way.value == EDIT:
            request = self._of_label_map(plain, source)
        else:
            mask = controls.mask.value
            mask = self._mask.volume(mask, source) if isinstance(mask, Layer) else mask
            request = replace(plain, mask=mask)
        if isinstance(request, Request) and controls.uses_strokes:
            request = self._of_prompts(request, strokes, drawn, (source.layer, layer))
        elif isinstance(request, Request) and strokes is not None:
            if (earlier := self._history.fitted(strokes)) is None:  # those of other classes
                self._history.keep(earlier := strokes)
            request = replace(request, corrections=self._history.later(strokes, earlier))
        return request if isinstance(request, str) else self._with_edits(request, source)

    def _of_label_map(self, request: Request, source: LayerSource) -> Request | str:
        if (layer := self._controls.start.value) is None:
            return "Open a label map to edit."
        start = self._start.volume(layer, source)
        background = max(self._start.labels, default=1) + 1
        return replace(request, start=start, background=background)

    def _of_prompts(
        self, request: Request, strokes: Volume | None, box: Any, owner: object
    ) -> Request | str:
        if strokes is None and box is None:
            return "Press New for a layer to paint strokes on, draw a box, or choose other classes."
        options, fitted = dict(request.options), strokes and self._history.fitted(strokes)
        if box is not None:
            if strokes is not None and fitted is None:
                self._history.keep(fitted := strokes)
            options |= {"box": box, "connected": None, "features": None}
        else:
            labels = self._strokes.labels
            if len(labels) < 2:
                self.reading.forget()
                return _HOW_TO_START
            if options["connected"] is None:
                options["connected"] = self.reading.connected(owner, labels)
            # Samples and new classes call for a new fit.
            if options["connected"] is False or not set(labels) <= set(self._labels):
                fitted = None
        seeds = fitted or strokes
        is_later = strokes is not None and seeds is not None and self._history.later(strokes, seeds)
        return replace(
            request,
            seeds=seeds if seeds is not None and seeds.data.any() else None,
            options=options,
            corrections=strokes if is_later else None,
        )

    def _with_edits(self, request: Request, source: LayerSource) -> Request:
        layer = self._controls.strokes.value
        index, labels = self._result.edits(None if layer is None else np.asarray(layer.data))
        if not len(index) or self._result.layer is None:
            return request
        background = request.background or 1 + max([*self._strokes.labels, int(labels.max())])
        labels = np.where(labels == 0, background, labels)
        if not (self._edits and all(map(np.array_equal, self._edits[:2], (index, labels)))):
            marks = np.zeros(self._result.layer.data.shape, np.min_scalar_type(labels.max()))
            marks.put(index, labels)
            self._edits = index, labels, source.stored(marks, "the edits")
        return replace(request, edits=self._edits[2], background=background)

    def answered(self, reply: Reply) -> list[str]:
        """Take note of a result. Returns what the user is to know of the next strokes."""
        request, fitted = reply.request, reply.fitted
        if fitted is None:
            return [f"Paint strokes to correct it. Label {request.background} erases."]
        self._labels = [row["index"] for row in fitted.table()]
        if request.options.get("box"):
            return ["The object is label 1, and all else 2.", _HOW_TO_CORRECT]
        if request.seeds is None:
            return []
        if is_automatic := self._controls.meaning.value is None:
            self.reading.keep(fitted.connected, self._labels)
        if not fitted.connected:
            return ["Taken as classes that occur everywhere." + _KEPT * is_automatic]
        self._history.keep(request.seeds)
        return [
            f"Taken as objects: label {', '.join(map(str, fitted.connected))}.",
            _HOW_TO_CORRECT,
        ]
