"""The CT preset: four classes at their Hounsfield units, within the patient."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from gpuseg.base.errors import InputError
from gpuseg.presets.base import Preset

if TYPE_CHECKING:
    from gpuseg.base.arrays import Booleans, Box
    from gpuseg.imaging.scene import Grid, Scene
    from gpuseg.models.base import ClassRequest
    from gpuseg.presets.ct.hounsfield import Window


class CtPreset(Preset):
    name = "ct"
    summary = "labels air, fat, soft tissue and bone."
    labels = (-1000, -100, 40, 400)

    window: Window | None = None

    @classmethod
    def names(cls) -> tuple[str, ...]:
        return "air", "fat", "soft_tissue", "bone"

    def prepare(self, scene: Scene, grid: Grid) -> Booleans:
        from gpuseg.presets.ct import body, hounsfield

        if (channels := len(scene.values)) > 1:
            raise InputError(f'preset="ct" needs one channel of Hounsfield units, not {channels}')
        image, seen, self.window = hounsfield.corrected(scene.finite_values()[0])
        if scene.inside is not None:
            return seen
        return body.find_patient(image, seen, self.require_spacing(grid), grid.geometry.is_oriented)

    def adapt(self, scene: Scene, box: Box, request: ClassRequest) -> tuple[Scene, ClassRequest]:
        from gpuseg.base.arrays import move, to_host

        if self.window is None:
            return scene, request
        values = self.window.undone(to_host(scene.values))
        return replace(scene, values=move(values, scene.xp)), request
