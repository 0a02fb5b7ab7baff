"""The stages of `segment`. The viewer runs them too, and blocks share the fit, costs and record.

Image -> Scene + ClassRequest -> FittedModel -> Costs -> Labelled -> Segmentation
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from gpuseg.api import bias_maps, inputs
from gpuseg.api.cache import StageCache
from gpuseg.api.images import Image
from gpuseg.api.options import Options, Stage
from gpuseg.api.results import Segmentation
from gpuseg.api.template_space import TemplateSpace
from gpuseg.base.arguments import Maps
from gpuseg.base.arrays import Array, device_of, move
from gpuseg.base.errors import InputError, warn
from gpuseg.base.lazy import later, now
from gpuseg.energy import solving
from gpuseg.energy.costs import Boundaries, Costs
from gpuseg.energy.edges import Edges
from gpuseg.energy.solving import Labelled
from gpuseg.imaging.scene import Grid, Scene, Source
from gpuseg.models.base import ClassRequest, FittedModel, ReusableModel
from gpuseg.models.dinov2 import tiles
from gpuseg.models.intensity.model import ClassModel
from gpuseg.models.strokes import fit as strokes
from gpuseg.potts.tally import Tally
from gpuseg.presets.base import Findings, Preset
from gpuseg.reports.report import Record


def run(given: Maps, options: Options, cache: StageCache | None = None) -> Segmentation:
    """Segment an image. With a `cache`, the stages whose inputs have not changed are skipped."""

    def stage(name: str, last: Stage, compute: Callable[[], Any], *more: Any) -> Any:
        key = (given, *options.up_to(last), *more)
        return compute() if cache is None else cache.get(name, key, compute)

    image = inputs.read(given, options)
    kept = (
        nullcontext()
        if options.features == "filters"
        else tiles.kept_in(stage("tiles", Stage.REGION, dict))
    )
    with device_of(image.values), kept:
        preset, inside = stage("region", Stage.REGION, lambda: inputs.prepare(image, options))
        return _segment(image, inside, preset, options, None if cache is None else stage)


def _segment(
    image: Image,
    inside: Array | None,
    preset: Preset,
    options: Options,
    cached: Callable[..., Any] | None = None,
) -> Segmentation:
    stage = cached or (lambda name, last, compute, *more: compute())
    grid, scene, request = inputs.crop(image, inside, options)
    scene, request = preset.adapt(scene, grid.box, request)

    if request.from_strokes:
        estimate = partial(strokes.bias_field_for, scene, request)
        field = stage("bias field", Stage.CLASSES, estimate, request.count)
        model = stage("fit", Stage.FIT, partial(strokes.fit, scene, request, field))
    else:
        model = stage("fit", Stage.FIT, partial(_fit, preset, scene, request, grid, options))

    for message in model.early_warnings(request):
        warn(message)

    def find_costs() -> Costs:
        costs = costs_of(model, scene, request, options.boundaries)
        return costs if cached is None else costs.with_edges_kept()

    costs = stage("costs", Stage.COSTS, find_costs)
    costs = replace(costs, alpha=options.alpha, metric=options.metric)
    afterwards = model.fractions(scene, request).estimate if options.fractions else None
    labelled = solving.label(costs, options.solver, grid, request.values, afterwards)

    model = model.with_confidence(costs.data, labelled.tally.voxels)
    findings = preset.finish(scene, grid.box, model, labelled)
    record = record_of(
        options,
        request,
        model,
        grid,
        labelled.tally,
        inside is not None,
        costs.constraints.connected,
    )
    record = _with_findings(record, image, preset, options, findings, labelled)
    bias = None
    if model.field is not None:
        correct = partial(bias_maps.evaluate, image.values, grid, scene, model.field, preset.offset)
        bias = stage("correction", Stage.REGION, correct, model.field)

    def like_input(maps: Array) -> Array:
        return later(lambda: image.like_input(now(maps)), labelled.classes)

    means = model.means(labelled.tally.means) + (0 if preset.offset is None else preset.offset)
    cropped = fractions = space = None
    if labelled.more is not None:
        cropped = move(labelled.more[0], grid.xp)
        fractions = later(partial(grid.restored, cropped), cropped)
    if preset.transform is not None:
        tissues = preset.tissue_fractions(scene, grid.box, model, cropped)
        space = TemplateSpace(preset.transform, grid, tissues)
    maps = {name: grid.restored(move(a[None], grid.xp))[0] for name, a in findings.maps.items()}
    return Segmentation(
        **vars(labelled.solution),
        _record=record,
        _image=image.values if bias is None else bias.corrected,
        _maps=maps,
        means=move(means[:, 0] if image.channel_axis is None else means, grid.xp),
        bias_field=None if bias is None else like_input(bias.field),
        corrected=None if bias is None else like_input(bias.corrected),
        fractions=fractions,
        objects=maps.get("objects"),
        template_space=space,
        model=options.reusable(model, record, grid, image.names),
    )


def _fit(
    preset: Preset, scene: Scene, request: ClassRequest, grid: Grid, options: Options
) -> FittedModel:
    observed = scene.observed()
    if not observed.count:
        raise InputError("the lesion mask covers all that is to be segmented")
    return preset.fit(observed, grid.box, request) or fit_classes(observed, request, grid, options)


def fit_classes(
    source: Source, request: ClassRequest, grid: Grid, options: Options
) -> ReusableModel:
    """Fit the class model to an image, or match the given model to it."""
    if options.model is None:
        return ClassModel.fit(source, request)
    return options.model._applied(source, request, grid, options.priors is not None)


def costs_of(
    model: FittedModel, scene: Scene, request: ClassRequest, boundaries: Boundaries
) -> Costs:
    """Add the edge weights, the priors, the seeds and the constraints to a model's data term."""
    part, edges = model.part_of(scene), None
    if boundaries.edge_weight:
        edges = Edges(boundaries.edge_weight, model.edge_scaling(part))
    return Costs(
        part,
        model.data_term(part, request),
        boundaries.alpha,
        boundaries.metric,
        edges,
        model.prior_weight(request),
        model.constraints(scene, request),
    )


def record_of(
    options: Options,
    request: ClassRequest,
    model: FittedModel,
    grid: Grid,
    tally: Tally,
    is_masked: bool,
    connected: tuple[int, ...] = (),
) -> Record:
    """Give the model's warnings, and return what the table and the report say of a result."""
    for message in model.warnings(request, tally.voxels, is_masked):
        warn(message)
    return Record(
        grid.geometry,
        grid.spacing,
        options.described(request, connected),
        request.values,
        tally.voxels.tolist(),
        tally.means,
        model.described(),
        legend=options.legend,
    )


def _with_findings(
    record: Record,
    image: Image,
    preset: Preset,
    options: Options,
    findings: Findings,
    labelled: Labelled,
) -> Record:
    """Add what blocks do not have: a preset's names and measurements, and partial volumes."""
    names = preset.names()
    if preset.offset is not None:
        assert record.means is not None and record.model is not None
        described = record.model | {"offset": preset.offset.tolist()}
        record = replace(record, means=record.means + preset.offset, model=described)
    return replace(
        record,
        inputs=image.files,
        fraction_voxels=labelled.more and labelled.more[1],
        names=names if options.model is None and len(names or ()) == len(record.values) else None,
        measurements={**findings.measurements, **image.choice},
        is_relative=preset.percent_of_icv,
    )
