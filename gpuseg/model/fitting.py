"""Fit the kind of model that a call asks for, or make one from its stored parameters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gpuseg.model import reading
from gpuseg.model.classes import ClassRequest
from gpuseg.model.classifier import fit as classifier
from gpuseg.model.classifier.fit import Example
from gpuseg.model.classifier.model import PixelClassifier
from gpuseg.model.fitted import FittedModel, ReusableModel
from gpuseg.model.intensity.correction import field_beside_strokes
from gpuseg.model.intensity.model import ClassModel
from gpuseg.model.intensity.parameters import BiasField
from gpuseg.model.objects import fit as objects
from gpuseg.model.pretrained.objects import Likeness
from gpuseg.model.scaling import bias_field
from gpuseg.model.scene import Scene, Source
from gpuseg.model.strokes.coarse import places_of
from gpuseg.model.strokes.evidence import Evidence

_KINDS: tuple[type[ReusableModel], ...] = (ClassModel, PixelClassifier)


def field_for_strokes(scene: Scene, request: ClassRequest) -> BiasField | None:
    """Estimate the bias field that `fit` takes. It depends only on the number of classes."""
    is_wanted = request.from_strokes and request.bias
    return field_beside_strokes(scene, request.count) if is_wanted else None


def fit(source: Source, request: ClassRequest, field: BiasField | None = None) -> FittedModel:
    if not request.from_strokes:
        return ClassModel.fit(source, request)
    assert isinstance(source, Scene)  # strokes come only with an image in memory
    example = _example(source, request, field)
    scene, places = example.scene, example.places
    if field is not None and request.connected != ():
        scene = replace(scene, values=scene.values / bias_field(field, scene.box))
    found = reading.read(scene, places, request.connected)
    if not found.objects:
        return classifier.fit([example], found.evidence, request.pretrained)
    likeness = Likeness(example.scene, places) if request.pretrained else None
    model = objects.fit(scene, places, *found, likeness)
    return replace(model, scaling=replace(model.scaling, field=field))


def train(scenes: Sequence[Scene], request: ClassRequest, is_measured: bool) -> ReusableModel:
    """Train a pixel classifier. Unless each voxel size `is_measured`, all count as the first."""
    examples = (_example(own, request, field_for_strokes(own, request)) for own in scenes)
    sized = [own._replace(spacing=own.scene.spacing if is_measured else None) for own in examples]
    return classifier.fit(sized, Evidence(), request.pretrained)


def from_json(kind: str, parameters: dict[str, Any]) -> ReusableModel:
    return {own.kind: own for own in _KINDS}[kind].from_json(parameters)


def _example(scene: Scene, request: ClassRequest, field: BiasField | None) -> Example:
    scene = scene.on_host()
    assert scene.seeds is not None
    return Example(scene, places_of(scene.seeds, request.count), field)
