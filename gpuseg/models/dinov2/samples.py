"""The pixel classifier's term from pretrained features.

It is a shrunk linear discriminant on the network's features and the filters together. The filters
place its boundaries within a patch.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuseg.base.arrays import Floats, Integers
from gpuseg.imaging.lattice import Lattice
from gpuseg.imaging.scaling import Scale
from gpuseg.imaging.scene import Scene
from gpuseg.models.classifier import discriminant
from gpuseg.models.dinov2 import linear, weights
from gpuseg.models.dinov2.palette import Palette
from gpuseg.models.dinov2.settings import SETTINGS
from gpuseg.models.dinov2.tiles import Patches, side_for
from gpuseg.models.dinov2.weights import Provenance


def shown_alike(scenes: list[Scene], scales: list[Scale], samples: list[Floats]) -> list[Patches]:
    """Give the training images one palette and one size of a patch."""
    shape, spacing = max(
        ((scene.shape, scene.spacing) for scene in scenes), key=lambda x: math.prod(x[0])
    )
    side = side_for(shape, spacing, SETTINGS.patches[len(shape) > 2])
    palette = Palette.of(np.hstack([*map(Scale.apply, scales, samples)]), scales[0])
    loaded = weights.load()
    return [Patches(loaded, *pair, palette, side) for pair in zip(scenes, scales, strict=True)]


@dataclass(frozen=True, eq=False)
class Pretrained:
    provenance: Provenance
    palette: Palette
    side: float
    """Of a patch, in the unit of the filters' spacing."""
    of_network: Floats
    """(classes, features + 1)."""
    of_filters: Floats
    """(classes, standardised filters)."""
    weight: float
    floor: float

    @classmethod
    def fit(
        cls, patches: Patches, seen: list[Floats], filtered: list[Floats], strokes: list[Integers]
    ) -> tuple["Pretrained", float | None]:
        """Return it with its accuracy on held-out strokes.

        Each class has its (features, n) from the network and from the filters, and n strokes.
        """
        standard, standardisation = linear.standardised(seen)
        both = [np.vstack([a, SETTINGS.gain * b]) for a, b in zip(filtered, standard, strict=True)]
        planes = discriminant.fit(both, SETTINGS.shrinkage)
        of_filters, rest = np.split(planes, [len(filtered[0])], axis=1)
        rest[:, :-1] *= SETTINGS.gain
        view = patches.network.provenance, patches.palette, patches.side
        of_network = linear.for_raw(rest, standardisation)
        term = cls(*view, of_network, of_filters, SETTINGS.sample_weight, SETTINGS.floor)
        return term, discriminant.held_out_accuracy(both, strokes, SETTINGS.shrinkage)

    def costs(self, scene: Scene, scale: Scale, lattice: Lattice, filter_scores: Floats) -> Floats:
        """Return (classes, *coarse grid)."""
        patches = Patches(weights.load(self.provenance), scene, scale, self.palette, self.side)
        scores = patches.mapped(lambda table: discriminant.scores(self.of_network, table), lattice)
        return linear.costs(scores + filter_scores, self.weight, self.floor)

    def to_json(self) -> dict[str, Any]:
        numbers = vars(self) | self.palette._asdict()
        del numbers["provenance"], numbers["palette"]
        plain = {name: np.asarray(value).tolist() for name, value in numbers.items()}
        return self.provenance.described() | plain

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Pretrained":
        names = "matrix", "offset", "of_network", "of_filters"
        matrix, offset, of_network, of_filters = (np.array(stored[name], float) for name in names)
        view = Provenance(**stored["weights"]), Palette(matrix, offset), stored["side"]
        return cls(*view, of_network, of_filters, stored["weight"], stored["floor"])
