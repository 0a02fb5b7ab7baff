"""A deterministic k-means that neither a stray voxel nor a huge class can lead astray."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Array
from gpuseg.model.intensity.regroup import interleaved, regroup
from gpuseg.model.intensity.sample import Partners

_BINS = {1: 1024, 2: 64, 3: 24}  # for each of that many principal axes
_MAX_STEPS = 100
_FEWEST_PAIRS = 200  # with fewer, chance hides any agreement


class TooFewValues(Exception):
    def __init__(self, found: int) -> None:
        self.found = found


class Clusters(NamedTuple):
    centres: Array
    """(count, channels)."""
    sound: bool = True
    """False if two of them are halves of one class's noise, for want of another class."""


class _Bins(NamedTuple):
    centres: Array
    """(bins, channels), in order along the first principal axis."""
    counts: Array
    pairs: list[Array]
    """For each kind of partner, (2, pairs): the bins of both voxels."""


def strays(values: Array, partners: Partners) -> Array:
    """Mark the points that lie far beyond all the rest, and whose partner does not."""
    count = values.shape[1]
    ordered, rank = np.sort(values, axis=1), min(-(-count // 1000), (count - 1) // 2)
    low, high = ordered[:, rank, None], ordered[:, count - 1 - rank, None]

    def beyond(points: Array) -> Array:
        return ((points > high + (high - low) / 2) | (points < low - (high - low) / 2)).any(axis=0)

    return beyond(values) & ~(partners.present & beyond(partners.values))


def cluster(values: Array, count: int, partners: Sequence[Partners] = ()) -> Clusters:
    """Cluster (channels, n). With each point's near and far partner, prefer what forms regions."""
    bins = _bin(values, partners)
    if len(bins.counts) < count:
        raise TooFewValues(len(bins.counts))
    fits = sorted((_lloyd(bins, start) for start in _starts(bins, count)), key=lambda fit: fit[0])
    if not partners:
        return Clusters(fits[0][1])
    near, far = bins.pairs
    _, centres, members = next((fit for fit in fits if _coherent(near, *fit[1:])), fits[0])
    if far.shape[1] < _FEWEST_PAIRS or _coherent(far, centres, members):
        return Clusters(centres)
    mended, sound = regroup(bins.centres, bins.counts, members, far)
    return Clusters(mended if len(mended) == count else centres, sound)


def _bin(values: Array, partners: Sequence[Partners]) -> _Bins:
    count = values.shape[1]
    axes = np.ones((1, 1))
    if len(values) > 1:
        centred = values - values.mean(axis=1, keepdims=True)
        spread, vectors = np.linalg.eigh((centred @ centred.T).astype(float))
        axes = vectors.T[spread >= 1e-6 * spread[-1]][::-1][:3]
        axes *= np.sign(axes[np.arange(len(axes)), abs(axes).argmax(axis=1)])[:, None]
    points = np.concatenate([values, *(other.values for other in partners)], axis=1)
    key, size = np.zeros(points.shape[1], np.int64), 1
    for line in axes.astype(np.float32) @ points:
        # Half of the edges follow the density and half the range, so that rare values stand apart.
        ordered, half = np.sort(line[:count]), _BINS[len(axes)] // 2
        quantiles = ordered[np.linspace(0, count - 1, half).astype(int)]
        edges = np.union1d(quantiles, np.linspace(quantiles[0], quantiles[-1], half))
        edges = (edges[1:] + edges[:-1]).astype(np.float32) / 2
        key, size = key * (len(edges) + 1) + np.searchsorted(edges, line), size * (len(edges) + 1)
    counts = np.bincount(key[:count], minlength=size)
    (used,) = np.nonzero(counts)
    sums = [np.bincount(key[:count], row.astype(np.float64), size)[used] for row in values]
    nearest = np.minimum(np.searchsorted(used, np.arange(size)), len(used) - 1)
    own, *theirs = nearest[key].reshape(-1, count)
    pairs = [np.stack([own, row])[:, p.present] for row, p in zip(theirs, partners, strict=True)]
    return _Bins(np.array(sums).T / counts[used, None], counts[used], pairs)


def _squares(points: Array, centres: Array) -> Array:
    return ((points[:, None] - centres) ** 2).sum(axis=2)


def _starts(bins: _Bins, count: int) -> Iterator[Array]:
    shares = np.cumsum(bins.counts) / bins.counts.sum()
    yield bins.centres[np.searchsorted(shares, (np.arange(count) + 0.5) / count)]
    # Add the bin with the most error, again and again: by its mass, its root, or distance alone.
    for weights in (bins.counts, np.sqrt(bins.counts), 1):
        chosen = [int(np.searchsorted(shares, 0.5))]
        nearest = np.full(len(shares), np.inf)
        while len(chosen) < count:
            nearest = np.minimum(nearest, _squares(bins.centres, bins.centres[chosen[-1:]])[:, 0])
            chosen.append(int((weights * nearest).argmax()))
        yield bins.centres[chosen]


def _lloyd(bins: _Bins, centres: Array) -> tuple[float, Array, Array]:
    """Return the sum of squares, the centres and each bin's cluster."""
    members = np.full(len(bins.counts), -1)
    for _ in range(_MAX_STEPS):
        squares = _squares(bins.centres, centres)
        before, members = members, squares.argmin(axis=1)
        errors = bins.counts * squares[np.arange(len(members)), members]
        if np.array_equal(before, members):
            break
        sizes = np.bincount(members, bins.counts, len(centres))
        sums = [np.bincount(members, bins.counts * row, len(centres)) for row in bins.centres.T]
        centres = np.array(sums).T / np.maximum(sizes, 1)[:, None]
        (empty,) = np.nonzero(sizes == 0)
        centres[empty] = bins.centres[np.argsort(-errors, kind="stable")[: len(empty)]]
    return float(errors.sum()), centres, members


def _coherent(pairs: Array, centres: Array, members: Array) -> bool:
    count = len(centres)
    first, second = members[pairs]
    table = np.bincount(first * count + second, minlength=count * count)
    return not interleaved(table.reshape(count, count), centres)
