"""Presets: the options, the mask, the priors and the checks that suit one kind of scan.

`--help` reads their declarations, so each imports NumPy and its models only within its methods.
"""

from gpuseg.base.declarations import Option, Output
from gpuseg.presets.base import Preset
from gpuseg.presets.brain import BrainPreset, LesionsPreset, ParcelsPreset, StructuresPreset
from gpuseg.presets.ct import CtPreset
from gpuseg.presets.nuclei import NucleiPreset

_ALL = (BrainPreset, CtPreset, StructuresPreset, ParcelsPreset, LesionsPreset, NucleiPreset)
PRESETS: dict[str, type[Preset]] = {str(preset.name): preset for preset in _ALL}
OPTIONS: dict[str, Option] = {
    option.name: option for preset in PRESETS.values() for option in preset.options
}
OUTPUTS: dict[str, Output] = {
    output.name: output for preset in PRESETS.values() for output in preset.outputs
}
MAPS = tuple(name for name, option in OPTIONS.items() if option.is_map)


def named(name: object) -> type[Preset]:
    from gpuseg.base import checks

    return Preset if name is None else PRESETS[checks.choice(name, "preset", tuple(PRESETS))]


def with_output(name: str) -> list[str]:
    """Return the names of the presets that have an output."""
    return [key for key, preset in PRESETS.items() if OUTPUTS[name] in preset.outputs]
