"""The stages of `segment`, which the viewer runs too."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuseg import presets
from gpuseg.api import pipeline, tasks
from gpuseg.api.cache import StageCache
from gpuseg.api.grid import Grid
from gpuseg.api.options import Options, Stage
from gpuseg.api.pipeline import Labelled
from gpuseg.api.results import Segmentation
from gpuseg.api.tasks import Inputs, Task
from gpuseg.base.arguments import Maps
from gpuseg.base.arrays import Array, Floats, device_of, move
from gpuseg.base.errors import warn
from gpuseg.base.lazy import later, now
from gpuseg.model import fitting
from gpuseg.model.classes import ClassRequest
from gpuseg.model.costs import Costs
from gpuseg.model.cuda import images as cuda_images
from gpuseg.model.fitted import FittedModel
from gpuseg.model.intensity.parameters import BiasField
from gpuseg.model.pretrained import patches
from gpuseg.model.scaling import bias_field
from gpuseg.model.scene import Source
from gpuseg.presets.base import Found, Prepared
from gpuseg.reports.report import Record

Result = TypeVar("Result")


class BiasMaps(NamedTuple):
    """Both are (channels, *grid), on the caller's grid. On the host they are made when read."""

    field: Array
    corrected: Array


def run(image: Maps, options: Options, cache: StageCache | None = None) -> Segmentation:
    """Segment an image. With a `cache`, the stages whose inputs have not changed are skipped."""

    def stage(name: str, last: Stage, compute: Callable[[], Result], *more: Any) -> Result:
        key = (image, *options.up_to(last), *more)
        return compute() if cache is None else cache.get(name, key, compute)

    def fit() -> FittedModel:
        if region.prepared.fit is not None:
            return region.prepared.fit(observed.on_host(), grid.box, request)
        return fit_or_apply(observed, request, grid, options, field)

    def find_costs() -> Costs:
        costs = model.costs(scene, request, options.boundaries)
        return costs if cache is None else costs.with_edges_kept()

    inputs = tasks.read_inputs(image, options)
    with device_of(inputs.image.values), patches.kept_in(stage("tiles", Stage.REGION, dict)):
        region = stage("region", Stage.REGION, lambda: tasks.find_region(inputs, options))
        task = grid, scene, request, observed = tasks.make_task(inputs, region, options)
        field = stage(
            "bias field",
            Stage.CLASSES,
            lambda: fitting.field_for_strokes(scene, request),
            request.from_strokes,
            request.count,
        )
        model = stage("fit", Stage.FIT, fit)
        costs = stage("costs", Stage.COSTS, find_costs)
        costs = replace(costs, alpha=options.alpha, metric=options.metric)
        fractions = model.fractions(scene, request) if options.fractions else None
        labelled = pipeline.label(costs, options.solver, grid, request.values, fractions)
        prepared = region.prepared
        correct = partial(_corrected, inputs, task, model.field, prepared.offset)
        maps = stage("correction", Stage.REGION, correct, model.field)
        return _result(inputs, options, prepared, task, model, costs, labelled, maps)


def fit_or_apply(
    source: Source,
    request: ClassRequest,
    grid: Grid,
    options: Options,
    field: BiasField | None = None,
) -> FittedModel:
    """Fit a model to an image, or match the given one to it."""
    if options.model is None:
        return fitting.fit(source, request, field)
    return options.model._applied(source, request, grid, options.priors is not None)


def _corrected(
    inputs: Inputs, task: Task, fitted: BiasField | None, offset: Floats | None
) -> BiasMaps | None:
    """Evaluate the fitted bias field, if there is one, and divide the image by it."""
    if fitted is None:
        return None
    values, grid, scene = inputs.image.values, task.grid, task.scene
    if grid.xp is not np:
        field = _whole_field(grid, cuda_images.bias_field(fitted, scene), values)
        return BiasMaps(field, _divided(grid, values, field, offset))
    box, outside = scene.box, None if scene.inside is None else ~scene.inside
    values = values.copy("K")  # the caller may change theirs

    def make_field() -> Array:
        inner = bias_field(fitted, box)
        if outside is not None:
            np.copyto(inner, np.float32(1), where=outside)
        return _whole_field(grid, inner, values)

    field = later(make_field, values)
    return BiasMaps(field, later(lambda: _divided(grid, values, now(field), offset), values))


def _whole_field(grid: Grid, inner: Array, values: Array) -> Array:
    field = grid.xp.ones_like(values, np.float32)
    grid.view(field)[...] = inner
    return field


def _divided(grid: Grid, values: Array, field: Array, offset: Floats | None) -> Array:
    corrected = values.astype(np.result_type(values.dtype, np.float32))
    with np.errstate(over="ignore", invalid="ignore"):  # values outside the mask are arbitrary
        grid.view(corrected)[...] /= grid.view(field)
        if offset is not None:  # the field scales only the signal above it
            column = move(offset.astype(np.float32).reshape(-1, 1, 1, 1), grid.xp)
            grid.view(corrected)[...] += column * (1 - 1 / grid.view(field))
    return corrected


def _result(
    inputs: Inputs,
    options: Options,
    prepared: Prepared,
    task: Task,
    model: FittedModel,
    costs: Costs,
    labelled: Labelled,
    bias: BiasMaps | None,
) -> Segmentation:
    """Warn of what looks wrong, and put the result together with its report."""
    image, (grid, scene, request, _) = inputs.image, task
    voxels, offset = labelled.tally.voxels, 0 if prepared.offset is None else prepared.offset
    means = model.means(labelled.tally.means) + offset
    preset = presets.named(options.preset)
    names = preset.names if len(preset.names or ()) == request.count else None
    review = prepared.review(Found(scene, grid.box, labelled.classes, voxels, model))
    objects = review.objects
    for message in (*review.warnings, *model.warnings(request, voxels, scene.inside is not None)):
        warn(message)

    def like_input(fields: Array) -> Array:
        return later(lambda: image.like_input(now(fields)), labelled.classes)

    record = Record(
        image.geometry,
        grid.spacing,
        options.described(request, costs.connected),
        request.values,
        voxels.tolist(),
        labelled.tally.means + offset,
        model.described()
        | ({} if prepared.offset is None else {"offset": prepared.offset.tolist()}),
        inputs.files,
        labelled.fraction_voxels,
        None if options.model else names,
        legend=options.legend,
        measurements=review.measurements,
        is_relative=preset.is_of_brains and preset.classes is not None,
    )
    return Segmentation(
        **vars(labelled.solution),
        _record=record,
        _image=image.values if bias is None else bias.corrected,
        means=move(means[:, 0] if image.channel_axis is None else means, grid.xp),
        bias_field=None if bias is None else like_input(bias.field),
        corrected=None if bias is None else like_input(bias.corrected),
        fractions=labelled.fractions,
        objects=None if objects is None else grid.restored(move(objects[None], grid.xp))[0],
        _space=prepared.space,
        model=options.reusable(model, record, grid, len(image.values)),
    )
