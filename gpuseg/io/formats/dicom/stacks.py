"""Sort frames into volumes, by each one's own position."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpuseg.base.arrays import Floats
from gpuseg.base.errors import InputError, warn
from gpuseg.io.formats.dicom.frames import Frame
from gpuseg.io.geometry.affines import LPS, Geometry, usable_affine

_SAME = 1e-3  # in mm, or of a unit vector
_UNEVEN = 0.1  # of a step: how far a slice may lie from where even steps would put it


@dataclass(frozen=True)
class Stack:
    frames: list[Frame]
    """In their order along the normal."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.frames[0].layout[:2], len(self.frames))

    @property
    def is_rescaled(self) -> bool:
        return not all(frame.mapping.is_identity for frame in self.frames)

    @property
    def nbytes(self) -> int:
        """The values as floats, what is padding, and the stored pixels."""
        samples, bits = self.frames[0].layout[2:4]
        return math.prod(self.shape) * (samples * (4 + bits // 8) + 1)

    @property
    def description(self) -> str:
        text = f"{self.frames[0].title} {' x '.join(map(str, self.shape))}".strip()
        return text if self.frames[0].has_position else f"{text} without a slice position"

    def geometry(self, path: Path) -> Geometry:
        """Under a tilted gantry, the step from slice to slice is not along their normal."""
        first, places = self.frames[0], np.array([frame.position for frame in self.frames])
        step = first.normal * first.thickness
        if len(places) > 1:
            step = (places[-1] - places[0]) / (len(places) - 1)
            even = places[0] + np.arange(len(places))[:, None] * step
            if np.linalg.norm(places - even, axis=1).max() > _UNEVEN * np.linalg.norm(step):
                steps = np.linalg.norm(np.diff(places, axis=0), axis=1)
                raise uneven(
                    path, f"their steps are from {steps.min():.3g} to {steps.max():.3g} mm"
                )
        return geometry(first, len(places), places[0], step, tuple(self.frames))


def geometry(
    first: Frame, count: int, origin: Floats, step: Floats, source: tuple[Frame, ...] = ()
) -> Geometry:
    """Return the grid of `count` slices, with only as much geometry as the files state."""
    spacing, affine = None, None
    if first.spacing.all():
        spacing = (*abs(first.spacing).tolist(), float(np.linalg.norm(step)))
    if first.is_placed:
        affine, step = np.eye(4), step if step.any() else first.normal
        affine[:3] = np.column_stack([*(first.directions * first.spacing[:, None]), step, origin])
        affine = usable_affine(LPS @ affine, 3)
    return Geometry((*first.layout[:2], count), spacing, affine, is_itk=True, dicom=source)


def of(frames: list[Frame], path: Path) -> list[Stack]:
    """Return the volumes, in the order of their series, and then of time and echo."""
    frames = list({frame.identity: frame for frame in frames}.values())
    frames = [frame for frame in frames if not frame.is_localizer] or frames
    return _as_one_series(frames, path) or _by_series(frames, path)


def _as_one_series(frames: list[Frame], path: Path) -> list[Stack]:
    """Join the slices to which an anonymiser gave a series each, if they make even stacks."""
    if len(frames) < 3 or len({frame.series for frame in frames}) < len(frames):
        return []
    is_numbered = len({frame.series[0] for frame in frames}) < len(frames)
    joined = [frame._replace(series=(frame.series[0] * is_numbered, "")) for frame in frames]
    try:
        series = _by_series(joined, path)
        if not all(
            len(stack.frames) > 2 and stack.geometry(path).affine is not None for stack in series
        ):
            return []
    except InputError:
        return []
    warn(
        f"each slice in {path} has a SeriesInstanceUID of its own, as after some anonymisers; they "
        "are joined by their positions"
    )
    return series


def _by_series(frames: list[Frame], path: Path) -> list[Stack]:
    groups: list[list[Frame]] = []
    for frame in sorted(frames, key=lambda frame: (frame.series, frame.rank[-2:])):
        if (group := next((g for g in groups if belong_together(g[0], frame)), None)) is None:
            groups.append(group := [])
        group.append(frame)
    return [stack for group in groups for stack in _split(group, path)]


def belong_together(first: Frame, second: Frame) -> bool:
    return (
        (first.series, first.layout) == (second.series, second.layout)
        and first.has_position == second.has_position
        and abs(first.directions - second.directions).max() < _SAME
        and abs(first.spacing - second.spacing).max() <= _SAME * first.spacing.max()
    )


def _split(frames: list[Frame], path: Path) -> list[Stack]:
    """Where positions repeat, give each volume one of the frames at each."""
    places = np.array([frame.position for frame in frames])
    normal = frames[0].normal if frames[0].has_directions else np.eye(3)[np.ptp(places, 0).argmax()]
    heights = places @ normal
    order = np.argsort(heights, kind="stable")
    gaps = np.diff(heights[order])
    cuts = np.flatnonzero(
        gaps > max(1e-3 * gaps.max(initial=0), _SAME * (frames[0].spacing.min() or 1))
    )
    levels = [
        sorted((frames[k] for k in level), key=lambda frame: frame.rank)
        for level in np.split(order, cuts + 1)
    ]
    if len(counts := {len(level) for level in levels}) > 1:
        raise uneven(path, f"a position has from {min(counts)} to {max(counts)} of them")
    return [Stack(list(stack)) for stack in zip(*levels, strict=True)]


def uneven(path: Path, why: str) -> InputError:
    return InputError(
        f"the slices in {path} are unevenly spaced, as {why}: some may be missing; if not, convert "
        "it first, as dcm2niix does"
    )
