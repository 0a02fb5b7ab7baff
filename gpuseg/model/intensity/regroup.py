"""Mend a clustering that has halved the noise of one class and so overlooked another.

Least squares prefers that whenever the overlooked class is small, or the halved one noisy. The
image tells the two cases apart: real classes form regions, and halves of noise lie interleaved.
Voxels are compared a few steps apart, as resampling makes direct neighbours share their noise.
"""

import numpy as np

from gpuseg.base.arrays import Array

_ONE_MODE = 3.6  # in pooled standard deviations; the halves of a flat histogram are 3.46 apart
_REGIONS = 0.15
_FEWEST_PAIRS = 4


def correlation(both: Array, first: Array, second: Array, total: Array | float) -> Array:
    """Return that of two yes-or-no outcomes, from how often both, each and any pair occurred."""
    spread = np.sqrt(first * (total - first) * second * (total - second))
    return (total * both - first * second) / np.maximum(spread, 1)


def interleaved(table: Array, centres: Array) -> list[tuple[int, int]]:
    """Return each cluster and its nearest, if pairs agree between them no more than by chance.

    `table` counts the pairs of voxels by the cluster of either.
    """
    a, table = np.arange(len(centres)), table.astype(float)
    distances = np.linalg.norm(centres[:, None] - centres, axis=2)
    b = (distances + np.diag(np.full(len(a), np.inf))).argmin(axis=1)
    aa, ab, ba, bb = table[a, a], table[a, b], table[b, a], table[b, b]
    total = aa + ab + ba + bb
    agreement = correlation(aa, aa + ab, aa + ba, total)
    order = np.argsort(agreement, kind="stable")
    return [(k, b[k]) for k in order if agreement[k] <= 0.05 + 2 / np.sqrt(total[k] + 16)]


def regroup(points: Array, counts: Array, members: Array, pairs: Array) -> tuple[Array, bool]:
    """Join halves of noise, and spend the freed cluster on the cut that best forms regions.

    `points`, (bins, channels), have `counts` voxels and belong to `members`. `pairs`, (2, n), are
    the bins of voxels some way apart. Returns the centres, and whether no halves are left.
    """
    count = int(members.max()) + 1
    for _ in range(count):
        centres = _centres(points, counts, members, count)
        table = np.bincount(members[pairs[0]] * count + members[pairs[1]], minlength=count**2)
        suspects = interleaved(table.reshape(count, count), centres)
        halves = [pair for pair in suspects if _one_mode(points, counts, members, centres, *pair)]
        if not halves:
            return centres, True
        kept, freed = halves[0]
        joined = np.where(members == freed, kept, members)
        cuts = (
            _best_cut(np.flatnonzero(joined == k), line, pairs)
            for k in np.unique(joined)
            for line in points.T
        )
        merit, chosen = max(cuts, key=lambda cut: cut[0])
        if merit < _REGIONS:
            break
        members = joined
        members[chosen] = freed
    return _centres(points, counts, members, count), False


def _centres(points: Array, counts: Array, members: Array, count: int) -> Array:
    sums = [np.bincount(members, counts * line, count) for line in points.T]
    return np.array(sums).T / np.maximum(np.bincount(members, counts, count), 1)[:, None]


def _one_mode(points: Array, counts: Array, members: Array, centres: Array, a: int, b: int) -> bool:
    axis, own = centres[a] - centres[b], (members == a) | (members == b)
    scatter = np.average(((points - centres[members])[own] @ axis) ** 2, weights=counts[own])
    return bool(axis @ axis < _ONE_MODE * np.sqrt(scatter))


def _best_cut(bins: Array, line: Array, pairs: Array) -> tuple[float, Array]:
    """Return how well pairs agree on a threshold that splits `bins`, and those below the best."""
    bins = bins[np.argsort(line[bins], kind="stable")]
    rank = np.full(len(line), -1)
    rank[bins] = np.arange(len(bins))
    ranks = rank[pairs]
    ranks = ranks[:, ranks.min(axis=0) >= 0]
    both, first, second = (
        np.cumsum(np.bincount(row, minlength=len(bins)), dtype=float)
        for row in (ranks.max(axis=0), *ranks)
    )
    total = np.float64(ranks.shape[1])
    enough = np.minimum(both, total - first - second + both) >= _FEWEST_PAIRS
    merits = enough * correlation(both, first, second, total)
    return float(merits.max()), bins[: merits.argmax() + 1]
