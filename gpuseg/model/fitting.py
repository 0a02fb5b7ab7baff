"""Fit the kind of model that a call asks for."""

from gpuseg.base.arrays import whole
from gpuseg.base.errors import InputError
from gpuseg.model.classes import ClassRequest
from gpuseg.model.fitted import FittedModel
from gpuseg.model.intensity.fit import fit as fit_intensities
from gpuseg.model.intensity.model import ClassModel
from gpuseg.model.intensity.parameters import BiasField
from gpuseg.model.scene import Scene, Source
from gpuseg.model.strokes.model import Scribbles


def field_for_strokes(scene: Scene, request: ClassRequest) -> BiasField | None:
    """Estimate the bias field that `fit` takes. It depends only on the number of classes."""
    if not (request.from_strokes and request.bias):
        return None
    plain = Scene(scene.values, scene.inside, scene.spacing).cropped(whole(scene.shape))
    try:  # a stroke's class may mix tissues, so allow one more
        wanted = ClassRequest([*range(min(request.count + 1, 8))], bias=True)
        return fit_intensities(plain, wanted).field
    except InputError:
        return fit_intensities(plain, ClassRequest([0, 1], bias=True)).field


def fit(source: Source, request: ClassRequest, field: BiasField | None = None) -> FittedModel:
    if not request.from_strokes:
        return ClassModel.fit(source, request)
    assert isinstance(source, Scene)  # strokes come only with an image in memory
    return Scribbles.fit(source, request, field)
