"""The bias field and the corrected sample of an image whose classes are known from elsewhere."""

from dataclasses import replace

from gpuseg.base.errors import InputError
from gpuseg.model.classes import ClassRequest
from gpuseg.model.intensity import fit
from gpuseg.model.intensity.parameters import BiasField
from gpuseg.model.intensity.sample import Sample, draw
from gpuseg.model.scaling import bias_field_at
from gpuseg.model.scene import Scene, Source


def field_beside_strokes(source: Source, count: int) -> BiasField | None:
    """Estimate the bias field without the strokes, so that it stays the same as they change."""
    if isinstance(source, Scene):
        source = replace(source, seeds=None, priors=None).cropped(source.box)
    try:  # a stroke's class may mix tissues, so allow one more
        return fit.fit(source, ClassRequest([*range(min(count + 1, 8))], bias=True)).model.field
    except InputError:
        return fit.fit(source, ClassRequest([0, 1], bias=True)).model.field


def corrected_sample(source: Source, field: BiasField | None) -> Sample:
    sample = draw(source, 1, fit.SETTINGS)
    return sample if field is None else sample.corrected(bias_field_at(field, sample.positions))
