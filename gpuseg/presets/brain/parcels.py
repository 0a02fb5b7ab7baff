"""The cortical parcels of Desikan and Killiany [1], as FreeSurfer numbers, names and colours them.

The atlas gives every voxel of the template its nearest parcel, so it covers any person's cortex.
See `aseg/NOTICE.md`.

[1] R. Desikan and others, "An automated labeling system for subdividing the human cerebral cortex
    on MRI scans into gyral based regions of interest", NeuroImage 31(3), 2006.
"""

from functools import cache

import numpy as np

from gpuseg.base.arrays import Array, Floats, Integers
from gpuseg.presets.brain import structures, template

SIDES = (1000, 2000)
"""What is added to a parcel's number on the left and on the right."""
CORTEX = (3, 42)
PARCELS = {
    1: ("bankssts", "#196428"),
    2: ("caudalanteriorcingulate", "#7d64a0"),
    3: ("caudalmiddlefrontal", "#641900"),
    5: ("cuneus", "#dc1464"),
    6: ("entorhinal", "#dc140a"),
    7: ("fusiform", "#b4dc8c"),
    8: ("inferiorparietal", "#dc3cdc"),
    9: ("inferiortemporal", "#b42878"),
    10: ("isthmuscingulate", "#8c148c"),
    11: ("lateraloccipital", "#141e8c"),
    12: ("lateralorbitofrontal", "#234b32"),
    13: ("lingual", "#e18c8c"),
    14: ("medialorbitofrontal", "#c8234b"),
    15: ("middletemporal", "#a06432"),
    16: ("parahippocampal", "#14dc3c"),
    17: ("paracentral", "#3cdc3c"),
    18: ("parsopercularis", "#dcb48c"),
    19: ("parsorbitalis", "#146432"),
    20: ("parstriangularis", "#dc3c14"),
    21: ("pericalcarine", "#78643c"),
    22: ("postcentral", "#dc1414"),
    23: ("posteriorcingulate", "#dcb4dc"),
    24: ("precentral", "#3c14dc"),
    25: ("precuneus", "#a08cb4"),
    26: ("rostralanteriorcingulate", "#50148c"),
    27: ("rostralmiddlefrontal", "#4b327d"),
    28: ("superiorfrontal", "#14dca0"),
    29: ("superiorparietal", "#14b48c"),
    30: ("superiortemporal", "#8cdcdc"),
    31: ("supramarginal", "#50a014"),
    32: ("frontalpole", "#640064"),
    33: ("temporalpole", "#464646"),
    34: ("transversetemporal", "#9696c8"),
    35: ("insula", "#ffc020"),
}
LABELS = (
    *(label for label in structures.LABELS if label not in CORTEX),
    *(side + number for side in SIDES for number in PARCELS),
)
"""The label of each class."""
STRUCTURE_OF_CLASS = [
    structures.LABELS.index(CORTEX[label // 1000 - 1] if label > 1000 else label)
    for label in LABELS
]
FIRST = LABELS.index(SIDES[0] + 1)
CLASS_OF_STRUCTURE = np.unique(STRUCTURE_OF_CLASS, return_index=True)[1].astype(np.uint8)
"""For the cortex, it is that of the first parcel on its side."""


def name(label: int) -> str:
    if label < 1000:
        return structures.name(label)
    return f"ctx-{'lh' if label < SIDES[1] else 'rh'}-{PARCELS[label % 1000][0]}"


def colour(label: int) -> str:
    return structures.colour(label) if label < 1000 else PARCELS[label % 1000][1]


def candidates(places: Floats) -> tuple[Integers, Integers]:
    """Return `structures.candidates`, with the nearest parcel in place of the cortex."""
    classes, costs = structures.candidates(places)
    classes = CLASS_OF_STRUCTURE.take(classes)
    classes += (classes >= FIRST) * load().take(template.half_index(places))
    return classes, costs


@cache
def load() -> Array:
    return template.stored("aseg/parcels.npz")["parcels"].ravel()
