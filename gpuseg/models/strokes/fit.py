"""Fit the kind of model that some strokes call for."""

from collections.abc import Sequence
from dataclasses import replace

from gpuseg.imaging.scaling import BiasField, bias_field
from gpuseg.imaging.scene import Scene
from gpuseg.models.base import ClassRequest, FittedModel, ReusableModel
from gpuseg.models.classifier import fit as classifier
from gpuseg.models.dinov2.likeness import Likeness
from gpuseg.models.intensity.fit import field_beside_strokes
from gpuseg.models.prompted import fit as prompted
from gpuseg.models.strokes import interpretation
from gpuseg.models.strokes.evidence import Evidence
from gpuseg.models.strokes.prompts import Prompts


def bias_field_for(scene: Scene, request: ClassRequest) -> BiasField | None:
    """Estimate the bias field that `fit` takes. It depends only on the number of classes."""
    return field_beside_strokes(scene, request.count) if request.bias else None


def fit(scene: Scene, request: ClassRequest, field: BiasField | None) -> FittedModel:
    """Fit a pixel classifier if the strokes are samples, and otherwise the model of objects."""
    scene = corrected = scene.on_host()
    prompts = Prompts.of(scene, request)
    if field is not None and prompts.connected != ():
        corrected = replace(scene, values=scene.values / bias_field(field, scene.box))
    if request.box is not None or request.outlined is not None:
        from gpuseg.models.prompted import boxes

        if request.box is not None:
            model = boxes.of_box(corrected, request.box, prompts.places)
        else:
            model = boxes.of_outlines(corrected, request.outlined or 0, prompts.places)
        return replace(model, scaling=replace(model.scaling, field=field))
    meaning = interpretation.interpret(corrected, prompts)
    if not meaning.objects:
        example = classifier.Example(scene, prompts.places, field)
        return classifier.fit([example], meaning.evidence, request.pretrained, keeps=True)
    likeness = Likeness(scene, prompts.places) if request.pretrained else None
    model = prompted.fit(corrected, prompts.places, *meaning, likeness)
    return replace(model, scaling=replace(model.scaling, field=field))


def train(scenes: Sequence[Scene], request: ClassRequest, is_measured: bool) -> ReusableModel:
    """Train a pixel classifier. Unless each voxel size `is_measured`, all count as the first."""
    examples = [
        classifier.Example(
            scene.on_host(),
            Prompts.of(scene.on_host(), request).places,
            bias_field_for(scene, request),
            scene.spacing if is_measured else None,
        )
        for scene in scenes
    ]
    return classifier.fit(examples, Evidence(), request.pretrained)
