"""Decide which label of one map is which label of another."""

from collections import Counter

import numpy as np

from gpuseg.base.arrays import Integers
from gpuseg.base.errors import warn

Pair = tuple[int | None, int | None]
"""None stands for a label that one of the maps lacks."""

_MOST_LABELS = 2000
_CLEARLY_BETTER = 0.3  # in Dice


class Overlaps:
    """The voxels that each label of one map shares with each of the other."""

    def __init__(self, first: Integers, second: Integers) -> None:
        self.maps = first, second
        self.labels = [
            np.union1d(np.unique(values), 0).astype(int).tolist() for values in self.maps
        ]

    def best(self) -> dict[tuple[int, int], tuple[float, float]]:
        """Return the pairs of the best assignment, with their Dice and that by their numbers."""
        from scipy.optimize import linear_sum_assignment

        (ours, theirs), step = self.labels, 1 + self.maps[0].size // (1 << 22) | 1
        if max(len(ours), len(theirs)) > _MOST_LABELS:
            return {}
        a, b = map(np.searchsorted, self.labels, (values.ravel()[::step] for values in self.maps))
        table = np.bincount(a * len(theirs) + b, minlength=len(ours) * len(theirs))
        table = table.reshape(len(ours), -1)
        dice = 2 * table / (table.sum(axis=1)[:, None] + table.sum(axis=0)).clip(1)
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


def _listed(matches: list[tuple[int, ...]] | list[tuple[int, int]]) -> str:
    text = ", ".join(f"{a} is the reference's {b}" for a, b in matches[:5])
    return text + " and so on" * (len(matches) > 5)


def _completed(matches: list[tuple[int, int]], ours: list[int], theirs: list[int]) -> list[Pair]:
    alone: list[Pair] = [(label, None) for label in set(ours) - {a for a, _ in matches}]
    alone += [(None, label) for label in set(theirs) - {b for _, b in matches}]
    return sorted([*matches, *alone], key=lambda pair: (pair[0] or pair[1], pair[0] is None))
