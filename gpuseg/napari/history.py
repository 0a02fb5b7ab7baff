"""Which strokes the model was fitted to. The later ones correct its result locally."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Integers
from gpuseg.io.volume import Volume


class _Fit(NamedTuple):
    strokes: Volume
    marked: tuple[Integers, ...]


class StrokeHistory:
    """It keeps every fit, so that undoing and redoing strokes brings each result back."""

    def __init__(self) -> None:
        self._owner: object = None
        self._fits: list[_Fit] = []
        self._later: tuple[Volume, Volume, Volume] | None = None

    def start(self, owner: object) -> bool:
        """Forget all fits if the `owner` of the strokes is another. Returns whether it is."""
        is_new, self._owner = owner != self._owner, owner
        if is_new:
            self._fits.clear()
        return is_new

    def keep(self, strokes: Volume) -> None:
        if all(fit.strokes is not strokes for fit in self._fits):
            self._fits.append(_Fit(strokes, np.nonzero(strokes.data)))

    def fitted(self, strokes: Volume) -> Volume | None:
        """Return the strokes of the last fit from which none has been removed."""
        for fit in reversed(self._fits):
            if fit.strokes.data.shape == strokes.data.shape and strokes.data[fit.marked].all():
                return fit.strokes
        return None

    def later(self, strokes: Volume, fitted: Volume) -> Volume | None:
        """Return what has been painted since a fit, if anything has."""
        if strokes is fitted:
            return None
        if self._later is None or self._later[0] is not strokes or self._later[1] is not fitted:
            data = strokes.data * (strokes.data != fitted.data)
            self._later = strokes, fitted, replace(strokes, data=data)
        return self._later[2] if self._later[2].data.any() else None
