"""Presets: the options, the mask and the priors that suit one kind of scan."""

from gpuseg.base import checks, defaults
from gpuseg.presets.base import Preset
from gpuseg.presets.brain import BRAIN
from gpuseg.presets.ct import CT
from gpuseg.presets.nuclei import NUCLEI
from gpuseg.presets.structures import STRUCTURES

_PRESETS = {preset.name: preset for preset in (BRAIN, STRUCTURES, CT, NUCLEI)}
_NO_PRESET = Preset()


def named(name: object) -> Preset:
    return _NO_PRESET if name is None else _PRESETS[checks.choice(name, "preset", defaults.PRESETS)]
