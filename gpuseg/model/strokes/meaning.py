"""Whether strokes mark one object each, or are samples of classes that recur."""

import numpy as np

from gpuseg.base.arrays import Floats, Integers

_WIDER = 1.15  # the surrounding strokes lie at least this much further out
_ONE_SIDED = 0.6  # the length of the mean direction to them; a half circle has 0.64
_TOUCHING = 0.2


def places_of(seeds: Integers, count: int) -> list[Integers]:
    """Return for each class the indices of its seeds, (n, axes)."""
    order = np.argsort([-abs(stride) for stride in seeds.strides], kind="stable")
    stored = seeds.transpose(order)  # or a flat search would first copy it
    places = np.array(np.unravel_index(np.flatnonzero(stored != 0), stored.shape))[
        np.argsort(order)
    ]
    places = places[:, np.lexsort(places[::-1])]
    numbers = seeds[tuple(places)]
    return [places[:, numbers == index + 1].T for index in range(count)]


def background(places: list[Integers], seeds: Integers, spacing: tuple[float, ...]) -> int | None:
    """Return the class whose strokes surround those of every other, without running into them."""
    points = [own * spacing for own in places]
    centre = np.concatenate(points).mean(axis=0)
    outer = int(np.argmax([_radius(own - centre) for own in points]))
    for index, own in enumerate(points):
        if index == outer:
            continue
        ways = points[outer] - np.median(own, axis=0)
        directions = ways / (np.linalg.norm(ways, axis=1)[:, None] + 1e-30)
        if (
            _radius(ways) < _WIDER * _radius(own - np.median(own, axis=0))
            or np.linalg.norm(directions.mean(axis=0)) > _ONE_SIDED
            or _touching(places[index], seeds) > _TOUCHING
        ):
            return None
    return outer


def _radius(ways: Floats) -> float:
    return float(np.median(np.linalg.norm(ways, axis=1)))


def _touching(places: Integers, seeds: Integers) -> float:
    """Return the share of a class's seeds that have another class's next to them."""
    steps = np.concatenate([np.eye(seeds.ndim, dtype=int), -np.eye(seeds.ndim, dtype=int)])
    around = seeds[tuple(np.clip(places[:, None] + steps, 0, np.array(seeds.shape) - 1).T)]
    return float(((around != 0) & (around != seeds[tuple(places[0])])).any(axis=0).mean())
