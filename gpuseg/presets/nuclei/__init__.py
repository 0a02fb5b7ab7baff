"""The nuclei preset: bright nuclei in 2-D or 3-D fluorescence, numbered as objects."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from gpuseg.base.channels import listed
from gpuseg.base.declarations import Option
from gpuseg.base.errors import InputError, warn
from gpuseg.presets.base import Findings, Preset

if TYPE_CHECKING:
    from gpuseg.base.arrays import Box
    from gpuseg.energy.solving import Labelled
    from gpuseg.imaging.scene import Scene
    from gpuseg.models.base import ClassRequest, FittedModel

_REFUSAL = 'diameter needs preset="nuclei", and is in pixels, so at least 2'
_STAINS = (  # the dyes of DNA come first
    r"dapi|hoechst|draq|to-?pro|sytox|yoyo|propidium|nuc(blue|red|spot)|7-?aad|h333?42|\bpi\b",
    r"\bnuc(le(i|us|ar))?\b|dna\b|h2b|histone",
)


def _check_diameter(value: object, name: str) -> float:
    from gpuseg.base import checks

    if (diameter := checks.number(value, name, strict=True)) < 2:
        raise InputError(_REFUSAL)
    return diameter


class NucleiPreset(Preset):
    name = "nuclei"
    summary = "finds and numbers nuclei in fluorescence."
    options = (
        Option(
            "diameter",
            "With --preset nuclei: that of a typical nucleus.  [default: estimated]",
            _REFUSAL,
            _check_diameter,
            "PIXELS",
        ),
    )

    @classmethod
    def names(cls) -> tuple[str, ...]:
        return "background", "nuclei"

    @classmethod
    def colours(cls) -> Mapping[int, str]:
        return {1: "#56b4e9", 2: "#e69f00"}

    @classmethod
    def channels(cls, names: Sequence[str], image: str) -> list[int] | None:
        if len(names) == 1:
            return None
        for stains in _STAINS:
            for k, name in enumerate(names):
                if re.search(stains, name.replace("_", " "), re.IGNORECASE):
                    return [k]
        warn(
            f"{image} has the channels {listed(names)}, and none is named after a nuclear stain, "
            "so they are added up; pick that of the nuclei with --channel (in Python, with "
            "channel= of gpuseg.load)"
        )
        return None

    def fit(self, scene: Scene, box: Box, request: ClassRequest) -> FittedModel:
        from gpuseg.presets.nuclei.model import NucleiModel

        return NucleiModel.fit(scene.on_host(), self.arguments["diameter"])

    def finish(self, scene: Scene, box: Box, model: Any, labelled: Labelled) -> Findings:
        from gpuseg.base.arrays import to_host

        classes = to_host(labelled.classes)
        objects = model.objects(classes == 1, scene.spacing) * (classes < 2)
        return Findings({"objects": int(objects.max())}, {"objects": objects})
