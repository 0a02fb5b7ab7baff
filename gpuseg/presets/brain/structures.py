"""The structures of FreeSurfer's aseg, and their atlas. See `aseg/NOTICE.md`."""

from functools import cache
from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Array, Floats, Integers
from gpuseg.presets.brain import template
from gpuseg.presets.brain.atlas import CSF, GREY, WHITE

CANDIDATES = 4
"""The structures that the atlas keeps for each voxel: a fluid, and then the likeliest tissues."""
NATS = 0.125
"""The unit in which it stores minus the log of their probabilities."""
ABSENT = 96
"""What it stores where a voxel has fewer candidates. Such an entry repeats the first tissue."""


class Kind(NamedTuple):
    name: str
    labels: tuple[int, ...]
    """The left and the right one, or one on the midline."""
    colour: str
    tissue: int


KINDS = (
    Kind("Cerebral-White-Matter", (2, 41), "#f5f5f5", WHITE),
    Kind("Cerebral-Cortex", (3, 42), "#cd3e4e", GREY),
    Kind("Lateral-Ventricle", (4, 43), "#781286", CSF),
    Kind("Inf-Lat-Vent", (5, 44), "#c43afa", CSF),
    Kind("Cerebellum-White-Matter", (7, 46), "#dcf8a4", WHITE),
    Kind("Cerebellum-Cortex", (8, 47), "#e69422", GREY),
    Kind("Thalamus", (10, 49), "#00760e", GREY),
    Kind("Caudate", (11, 50), "#7abadc", GREY),
    Kind("Putamen", (12, 51), "#ec0db0", GREY),
    Kind("Pallidum", (13, 52), "#0c30ff", WHITE),
    Kind("Hippocampus", (17, 53), "#dcd814", GREY),
    Kind("Amygdala", (18, 54), "#67ffff", GREY),
    Kind("Accumbens-area", (26, 58), "#ffa500", GREY),
    Kind("VentralDC", (28, 60), "#a52a2a", WHITE),
    Kind("3rd-Ventricle", (14,), "#ccb68e", CSF),
    Kind("4th-Ventricle", (15,), "#2acca4", CSF),
    Kind("Brain-Stem", (16,), "#779fb0", WHITE),
    Kind("CSF", (24,), "#3c3c3c", CSF),
)
KIND_OF = {label: index for index, kind in enumerate(KINDS) for label in kind.labels}
LABELS = tuple(sorted(KIND_OF))
"""The label of each class."""
CLASS_OF_KIND = np.array([LABELS.index(k.labels[side]) for side in (0, -1) for k in KINDS], "u1")
"""Those of the left side, and then those of the right."""
TISSUE_OF_CLASS = np.array([KINDS[KIND_OF[label]].tissue for label in LABELS], np.uint8)


def name(label: int) -> str:
    kind = KINDS[KIND_OF[label]]
    side = ("Left-", "Right-")[kind.labels.index(label)] if len(kind.labels) > 1 else ""
    return side + kind.name


def colour(label: int) -> str:
    return "#0d30ff" if label == 52 else KINDS[KIND_OF[label]].colour  # as in FreeSurfer's table


def candidates(places: Floats) -> tuple[Integers, Integers]:
    """Return the candidates' classes at (3, n) of the template, and their costs in `NATS`.

    Both are (`CANDIDATES`, n).
    """
    entries = load().take(template.half_index(places))
    entries = np.ascontiguousarray(entries.view(np.uint8).reshape(-1, 8).T)
    kinds = entries[:CANDIDATES] + (places[0] > 0) * np.uint8(len(KINDS))
    return CLASS_OF_KIND.take(kinds), entries[CANDIDATES:]


def likeliest(places: Floats) -> Integers:
    """Return the label that the atlas alone gives to (3, n) of the template."""
    classes, costs = candidates(places)
    return np.take(LABELS, np.take_along_axis(classes, costs.argmin(axis=0)[None], 0)[0])


@cache
def load() -> Array:
    """Return eight bytes for each voxel of the right half of the template at 1 mm."""
    return template.stored("aseg/structures.npz")["entries"].view(np.uint64).ravel()
