"""Statistics of an image over each label of a map, from one sort of all labelled voxels."""

from collections.abc import Sequence

import numpy as np

from gpuseg.base.arrays import Array, Floats, Integers

NAMES = "mean", "std", "min", "max", "sum", "median"


def statistics(
    labels: Integers, count: int, image: Array, percentiles: Sequence[float] = ()
) -> list[Floats]:
    """Return `NAMES` and then the percentiles, each for the labels from 0 to `count` - 1.

    Voxels that are not finite are left out. A label without any other has NaN.
    """
    counted = labels != 0
    if image.dtype.kind == "f":
        counted &= np.isfinite(image)
    numbers = labels[counted]
    values, sizes = (
        _sorted_by(numbers, image[counted]),
        np.bincount(numbers.astype(np.intp), minlength=count),
    )
    table = np.full((len(NAMES) + len(percentiles), count), np.nan)
    present = np.flatnonzero(sizes)
    if not len(present):
        return list(table)
    sizes = sizes[present]
    starts = np.cumsum(sizes) - sizes

    def percentile(rank: float) -> Floats:
        place = (sizes - 1) * (rank / 100)
        low, high = (
            values[starts + end(place).astype(int)].astype(float) for end in (np.floor, np.ceil)
        )
        return low + (high - low) * (place % 1)

    sums = np.add.reduceat(values, starts, dtype=float)
    deviations = np.repeat(sums / sizes, sizes)
    deviations -= values
    spreads = np.sqrt(np.add.reduceat(np.square(deviations, out=deviations), starts) / sizes)
    ends = percentile(0), percentile(100)
    table[:, present] = sums / sizes, spreads, *ends, sums, *map(percentile, (50, *percentiles))
    return list(table)


def _sorted_by(numbers: Integers, values: Array) -> Array:
    """Sort by label, and then by value. With both in one 64-bit key, that is ten times as fast."""
    if not np.can_cast(values.dtype, np.float32):
        order = np.argsort(values)
        return values[order[np.argsort(numbers[order], kind="stable")]]
    bits = values.astype(np.float32).view(np.int32)
    bits ^= bits >> 31 & 0x7FFFFFFF  # negative floats then order as their integers do
    keys = numbers.astype(np.int64) << 32
    keys += bits
    keys.sort()
    bits = keys.astype(np.int32)
    return (bits ^ (bits >> 31 & 0x7FFFFFFF)).view(np.float32)
