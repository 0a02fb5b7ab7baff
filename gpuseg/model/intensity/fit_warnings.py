"""Warnings about classes that fit their image poorly."""

from collections.abc import Iterator

from gpuseg.base.arrays import Integers
from gpuseg.model.classes import ClassRequest
from gpuseg.model.intensity.parameters import IntensityModel

_MAX_RIM = 0.95
_PURITY = 0.5  # relative to that of the classes on either side
_MAX_DIP = 0.55


def fit_warnings(
    request: ClassRequest, model: IntensityModel, voxels: Integers, masked: bool
) -> Iterator[str]:
    """Yield what a user should know before trusting the labels. `voxels` counts each label."""
    found, labels, padding = model.diagnostics, request.values, model.diagnostics.padding
    if padding and padding.is_background and not masked and not padding.value.any():
        yield (
            f"{padding.fraction:.0%} of the image is exactly zero, which takes one class; to leave "
            'it out, use --mask nonzero (in Python, mask="nonzero")'
        )
    if not model.classes.converged:
        yield (
            "the class fit reached its iteration limit before it converged, so the class means "
            "may be inaccurate; try fewer labels, or give the intensities as labels"
        )
    if request.means is not None or request.anchor is not None:
        return
    if empty := [label for label, size in zip(labels, voxels, strict=True) if not size]:
        yield (
            f"the class with label {' or '.join(map(str, empty))} is empty: the image may have "
            "fewer classes, or alpha be too large; if you know the intensities, give them as labels"
        )
    elif found.collapsed:
        first, second = (labels[index] for index in found.collapsed)
        yield (
            f"classes {first} and {second} have collapsed onto nearly the same intensity, and only "
            "noise tells them apart; try fewer labels"
        )
    if found.outlying is not None:
        yield (
            f"class {labels[found.outlying]} is only {voxels[found.outlying] / voxels.sum():.2%} "
            "of the image and far brighter or darker than the rest, which has more classes than "
            "are left for it; if it is debris or other outliers, mask it or ask for one more label"
        )
    for k in range(1, len(labels) - 1):
        if voxels[k] and found.purity[k] < _PURITY * min(found.purity[k - 1], found.purity[k + 1]):
            yield (
                f"class {labels[k]} is only the boundary between classes {labels[k - 1]} and "
                f"{labels[k + 1]}, as where they mix; unless it is a thin layer, try fewer labels"
            )
    if found.is_loose:
        yield (
            "the rim of the mask is unlike the rest, and was left out of the fit, so its labels "
            "mean little; use a tighter mask, or if the rim is a class, ask for one more label"
        )
    elif max(found.rim) > _MAX_RIM:
        yield (
            f"class {labels[found.rim.index(max(found.rim))]} lies only at the rim of the mask; "
            "try a tighter mask, or fewer labels"
        )
    if max(found.dip) > _MAX_DIP:
        yield (
            f"class {labels[found.dip.index(max(found.dip))]} holds two clearly different "
            "intensities; try more labels, or give the intensities"
        )
