"""The nuclei preset: bright nuclei in 2-D or 3-D fluorescence, numbered as objects."""

from functools import partial

from gpuseg.base.arrays import Box, to_host
from gpuseg.model.classes import ClassRequest
from gpuseg.model.nuclei import NucleiModel
from gpuseg.model.scene import Scene
from gpuseg.presets.base import Found, Prepared, Preset, Review, Scan


def _prepare(scan: Scan) -> Prepared:
    return Prepared(fit=partial(_fit, scan.diameter), review=_review)


def _fit(diameter: float | None, scene: Scene, box: Box, request: ClassRequest) -> NucleiModel:
    return NucleiModel.fit(scene, diameter)


def _review(found: Found) -> Review:
    assert isinstance(found.model, NucleiModel)
    classes = to_host(found.classes)
    objects = found.model.objects(classes == 1, found.scene.spacing) * (classes < 2)
    return Review({"objects": int(objects.max())}, objects=objects)


NUCLEI = Preset(
    "nuclei", _prepare, names=("background", "nuclei"), classes={1: "#56b4e9", 2: "#e69f00"}
)
