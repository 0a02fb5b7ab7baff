"""Decide which label of one map is which label of another."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from gpuseg.base.arrays import Box, Integers, extent, overlap, whole
from gpuseg.base.errors import warn
from gpuseg.io.segments import Layer, Segments

Pair = tuple[int | None, int | None]
"""None stands for a label that one of the maps lacks."""

_MOST_LABELS = 2000
_CLEARLY_BETTER = 0.3  # in Dice


class Overlaps:
    """The voxels that each label of one map shares with each of the other."""

    def __init__(self, first: Segments, second: Segments) -> None:
        self.maps = first, second
        self.labels = [[0, *segments.labels] for segments in self.maps]

    def best(self) -> dict[tuple[int, int], tuple[float, float]]:
        """Return the pairs of the best assignment, with their Dice and that by their numbers."""
        from scipy.optimize import linear_sum_assignment

        ours, theirs = map(sorted, self.labels)
        if max(len(ours), len(theirs)) > _MOST_LABELS:
            return {}
        shape = self.maps[0].geometry.shape
        step, table = 1 + math.prod(shape) // (1 << 22) | 1, np.zeros((len(ours), len(theirs)))

        def ranks(labels: list[int], layer: Layer, box: Box) -> Integers:
            return np.searchsorted(labels, layer.within(box).ravel()[::step])

        for first, second in itertools.product(*(segments.layers for segments in self.maps)):
            if all(extent(box := overlap(first.box, second.box))):
                cells = ranks(ours, first, box) * len(theirs) + ranks(theirs, second, box)
                table += np.bincount(cells, minlength=table.size).reshape(table.shape)
        if all(
            [layer.box for layer in segments.layers] == [whole(shape)] for segments in self.maps
        ):
            sizes = [table.sum(axis=1), table.sum(axis=0)]
        else:  # label 0 is then no class
            table[ours.index(0)] = table[:, theirs.index(0)] = 0
            sizes = [
                np.array([k and segments.mask(k).values.sum() / step for k in labels])
                for segments, labels in zip(self.maps, (ours, theirs), strict=True)
            ]
        dice = 2 * table / (sizes[0][:, None] + sizes[1]).clip(1)
        by_key = {}
        for row, column in zip(*linear_sum_assignment(dice, maximize=True), strict=True):
            if ours[row] and (label := theirs[column]) and dice[row, column]:
                plain = dice[ours.index(label), column] if label in ours else 0.0
                by_key[ours[row], label] = float(dice[row, column]), float(plain)
        return by_key


def pairs(overlaps: Overlaps, names: list[dict[int, str]], match: bool) -> list[Pair]:
    """Pair by overlap if `match` is set, and otherwise by name, or else by number."""
    ours, theirs = ([label for label in numbers if label] for numbers in overlaps.labels)
    if match:
        return _completed([*overlaps.best()], ours, theirs)
    by_name = [_unique(name) for name in names]
    matched = [(by_name[0][key], by_name[1][key]) for key in by_name[0] if key in by_name[1]]
    if renumbered := [(a, b) for a, b in matched if a != b]:
        warn(f"the labels are paired by their names, and not by number: {_listed(renumbered)}")
    if not matched and len(ours) == len(theirs) == 1 and ours != theirs and not all(names):
        warn(f"the two masks number their object differently; {_listed([(*ours, *theirs)])}")
        return [(ours[0], theirs[0])]
    taken = [{pair[side] for pair in matched} for side in (0, 1)]
    for label in sorted(set(ours) & set(theirs) - taken[0] - taken[1]):
        if not (taken[0] and all(label in name for name in names)):  # or else they differ in name
            matched.append((label, label))
    if differing := [
        (names[0][a], names[1][a])
        for a, _ in matched
        if not taken[0] and all(a in name for name in names)
    ]:
        warn(f"the maps share no name, so their labels are paired by number: {_listed(differing)}")
    better = [
        pair
        for pair, (best, plain) in overlaps.best().items()
        if best > max(0.5, plain + _CLEARLY_BETTER) and pair not in matched and not taken[0]
    ]
    if better:
        warn(
            f"the two maps seem to number their labels differently: by overlap, {_listed(better)}; "
            "to pair them so, give --match (in Python, match=True)"
        )
    return _completed([(a, b) for a, b in matched if a in ours or b in theirs], ours, theirs)


def _unique(names: dict[int, str]) -> dict[str, int]:
    keys = {k: " ".join(name.replace("_", " ").casefold().split()) for k, name in names.items()}
    counts = Counter(keys.values())
    return {key: label for label, key in keys.items() if counts[key] == 1}


def _listed(matches: Sequence[tuple[object, ...]]) -> str:
    text = ", ".join(f"{a} is the reference's {b}" for a, b in matches[:5])
    return text + " and so on" * (len(matches) > 5)


def _completed(matches: list[tuple[int, int]], ours: list[int], theirs: list[int]) -> list[Pair]:
    alone: list[Pair] = [(label, None) for label in set(ours) - {a for a, _ in matches}]
    alone += [(None, label) for label in set(theirs) - {b for _, b in matches}]
    return sorted([*matches, *alone], key=lambda pair: (pair[0] or pair[1], pair[0] is None))
