"""Warn where a fit is doubtful. The gap cannot: it says only that the model was solved."""

from collections.abc import Iterator

from gpuseg.base.arrays import Integers
from gpuseg.model.classes import ClassRequest
from gpuseg.model.intensity.parameters import IntensityModel

# Limits on the figures of `Diagnostics`.
_RIM = 0.95
_BETWEEN = 0.45
_DIP = 0.55
_UNEXPLAINED = 0.05


def doubts(
    request: ClassRequest, model: IntensityModel, voxels: Integers, masked: bool
) -> Iterator[str]:
    """Yield what a user should know before trusting the labels. `voxels` are each label's."""
    found, labels = model.diagnostics, request.values
    if (fill := found.fill) and fill.is_background and not masked and not fill.value.any():
        yield (
            f"{fill.share:.0%} of the image is exactly zero, which takes one class; to leave it "
            'out, use --mask nonzero (in Python, mask="nonzero")'
        )
    if request.means is not None or request.from_strokes:
        return
    if empty := [label for label, size in zip(labels, voxels, strict=True) if not size]:
        yield (
            f"the class with label {' or '.join(map(str, empty))} is empty: the image may have "
            "fewer classes, or alpha be too large; if you know the intensities, give them as labels"
        )
    elif found.twins:
        first, second = (labels[index] for index in found.twins[0])
        yield (
            f"classes {first} and {second} have collapsed onto nearly the same intensity, and only "
            "noise tells them apart; try fewer labels"
        )
    for figures, limit, text in (
        (found.rim, _RIM, "lies only at the rim of the mask; try a tighter mask, or fewer labels"),
        (
            found.between,
            _BETWEEN,
            "is only the boundary between two others, where they mix; try fewer labels",
        ),
        (
            found.dip,
            _DIP,
            "holds two clearly different intensities; try more labels, or give the intensities",
        ),
    ):
        if max(figures) > limit:
            yield f"class {labels[figures.index(max(figures))]} {text}"
    if found.unexplained > _UNEXPLAINED:
        yield (
            f"no class explains {found.unexplained:.0%} of the voxels, which got the nearest "
            "label; try more labels, or a mask that leaves them out"
        )
