"""What the caller has drawn, and what it marks."""

from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Integers
from gpuseg.imaging.scene import Scene
from gpuseg.models.base import ClassRequest


def places_of(seeds: Integers, count: int) -> list[Integers]:
    """Return for each class the indices of its seeds, (n, axes)."""
    order = np.argsort([-abs(stride) for stride in seeds.strides], kind="stable")
    stored = seeds.transpose(order)  # or a flat search would first copy it
    places = np.array(np.unravel_index(np.flatnonzero(stored != 0), stored.shape))
    places = places[np.argsort(order)]
    places = places[:, np.lexsort(places[::-1])]
    numbers = seeds[tuple(places)]
    return [places[:, numbers == index + 1].T for index in range(count)]


class Prompts(NamedTuple):
    """The strokes from which a model is learnt."""

    places: list[Integers]
    """The indices of each class's seeds, (n, axes). An image need not show every class."""
    connected: tuple[int, ...] | None = None
    """The classes whose strokes mark objects. None leaves that to `interpretation`."""

    @classmethod
    def of(cls, scene: Scene, request: ClassRequest) -> "Prompts":
        """Take them from a scene on the CPU."""
        if scene.seeds is None:  # there is only a box
            return cls([np.zeros((0, len(scene.shape)), int)] * request.count, request.connected)
        return cls(places_of(scene.seeds, request.count), request.connected)
