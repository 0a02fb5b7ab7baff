"""`segment_blocks`: check, fit or apply one model, solve in blocks, write."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from gpuseg.api import pipeline
from gpuseg.api.models import Model
from gpuseg.base import checks, defaults, memory
from gpuseg.base.arguments import Labels, Spacing, Values
from gpuseg.base.channels import described, index_of
from gpuseg.base.errors import InputError, warn
from gpuseg.batch.workers import check as check_workers
from gpuseg.distributed import cluster, local, rounds, stores
from gpuseg.distributed.block import Round
from gpuseg.distributed.seams import Seams, SeamsInMemory
from gpuseg.distributed.source import BlockSource, Reader
from gpuseg.distributed.stores import Store
from gpuseg.distributed.tiling import Tiling
from gpuseg.energy.edges import Edges
from gpuseg.imaging.scene import Grid, spread_over
from gpuseg.io import atomic, writing
from gpuseg.io.formats import zarrs
from gpuseg.io.geometry import units
from gpuseg.jobs.destinations import Destinations
from gpuseg.jobs.job import NONZERO, Job
from gpuseg.potts.settings import Callback, SolverSettings
from gpuseg.potts.tally import Tally
from gpuseg.reports import report

_MIN_BLOCK = 8
_MAX_BLOCKS = 200_000
_LAYER = 16  # the most planes of a NIfTI or a TIFF that are written at once
_TIFF = ".tif", ".tiff"


def segment_blocks(
    image: Values | str | os.PathLike[str],
    output: str | os.PathLike[str],
    labels: Labels | None = None,
    alpha: float = defaults.ALPHA,
    tau: float = defaults.TAU,
    *,
    block_size: int = defaults.BLOCK_SIZE,
    model: Model | str | os.PathLike[str] | None = None,
    mask: Values | str | os.PathLike[str] | None = None,
    spacing: Spacing | None = None,
    channel_axis: int | None = None,
    bias: bool | None = None,
    edge_weight: float | None = None,
    metric: str = "euclidean",
    tol: float = defaults.TOL,
    max_num_iter: int = defaults.MAX_NUM_ITER,
    backend: str = "auto",
    callback: Callback | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    names: Sequence[str] | None = None,
    overwrite: bool = False,
    **unsupported: Any,
) -> dict[str, Any]:
    """Segment a volume that need not fit in memory, and write its labels with their sidecars.

    The other arguments are those of `segment` and of its `save`.

    Parameters
    ----------
    image, mask : Dask, Zarr or NumPy array, or a path
        That is of a Zarr, OME-Zarr, NIfTI, TIFF or .npy, or of a folder of slices.
        The mask may also be "nonzero". A NIfTI's series are channels with `channel_axis=-1`.
    output : path ending in .zarr, .nii, .nii.gz or .tif
        Every worker must be able to write to its folder, which also holds any working files.
    block_size : int
        The side of a block, without the margin by which blocks overlap.
    workers : int, optional
        How many blocks are solved at once on this machine. By default one for each core, as far
        as they fit in memory.
    scheduler : address or distributed.Client, optional
        A running Dask cluster to use in its place.

    Returns
    -------
    dict
        The report, as in the JSON file. Its `gap` and `lower_bound` hold for the whole volume.

    References
    ----------
    .. [1] B. He, S. Xu and J. Yuan, "Indefinite linearized augmented Lagrangian method for convex
       programming with linear inequality constraints", arXiv:2105.02425, 2021.

    Examples
    --------
    >>> from gpuseg.distributed import segment_blocks
    >>> report = segment_blocks(
    ...     "data_samples/brain.nii.gz", "blocks.nii.gz", 3, mask="nonzero", workers=1
    ... )
    >>> report["converged"], len(report["classes"])
    (True, 3)
    """
    for name in unsupported:
        raise InputError(f"{name} does not work in blocks; leave it out, or use gpuseg.segment")

    def as_path(value: Any) -> Any:
        is_path = isinstance(value, os.PathLike) or (isinstance(value, str) and value != NONZERO)
        return Path(value) if is_path else value

    image, mask = as_path(image), as_path(mask)
    if isinstance(image, Path) and channel_axis is not None:
        image = stores.with_channel_axis(image, channel_axis)
    job = Job(
        Destinations(Path(output), names=report.check_names(names), overwrite=overwrite),
        (image,) if isinstance(image, Path) else (),
        mask=mask if isinstance(mask, Path | str) else None,
        model=Path(model) if isinstance(model, str | os.PathLike) else model,
        channels=channel_axis is not None,
        options={"labels": labels, "alpha": alpha, "tau": tau, "spacing": spacing, "bias": bias}
        | {"metric": metric, "tol": tol, "max_num_iter": max_num_iter, "backend": backend}
        | {"edge_weight": edge_weight},
    )
    atomic.check(job.outputs.paths(), filter(None, map(stores.root_of, (image, mask))), overwrite)

    def open_arrays(scratch: Path, client: Any) -> list[Store | None]:
        return [
            None
            if array is None or isinstance(array, Path | str)
            else stores.open_array(array, name, axis, scratch, client)
            for array, name, axis in ((image, "image", channel_axis), (mask, "mask", None))
        ]

    if image is None or isinstance(image, str):
        raise InputError("image must be a path, or a Dask, Zarr or NumPy array")
    return run_in_blocks(job, block_size, workers, scheduler, callback, open_arrays)


def run_in_blocks(
    job: Job,
    block_size: int,
    workers: int | None,
    scheduler: Any,
    callback: Callback | None,
    open_arrays: Callable[[Path, Any], list[Store | None]] = lambda *_: [None, None],
) -> dict[str, Any]:
    """Run a job. `open_arrays` gives its image and its mask, where those are not files."""
    _check(job, block_size)
    check_workers(workers, scheduler)
    SolverSettings(callback=callback)
    scratch = atomic.temporary_for(job.outputs.labels.absolute())
    with atomic.naming(job.outputs.labels, OSError), ExitStack() as stack:
        stack.enter_context(units.size_given(job.options.get("spacing")))
        stack.callback(atomic.remove, scratch)  # after the workers have stopped
        scratch.mkdir()
        room = local.IN_MEMORY if scheduler is None else 0
        images = [
            stores.open_file(path, scratch, room, job.volume, job.channels) for path in job.images
        ]
        mask: Any = job.mask
        if isinstance(mask, Path):
            mask = stores.open_file(mask, scratch, room, indices=True)
        running = stack.enter_context(cluster.connect(workers, scheduler, _MAX_BLOCKS))
        image, mask_array = open_arrays(scratch, running.client)
        first, *others = [image] if image else images
        mask = mask_array or mask
        reader = Reader(
            (first, *(other.aligned(first.geometry) for other in others)),
            mask.aligned(first.geometry, may_be_cropped=True) if isinstance(mask, Store) else mask,
        )
        reader = _with_channels(reader, job)
        return _solve(job, reader, block_size, scratch, running, not workers, callback)


def _with_channels(reader: Reader, job: Job) -> Reader:
    """Keep the channel that is asked for, or those that a model was trained on."""
    name = reader.images[0].name
    if job.channel is not None:
        reader = replace(reader, chosen=[index_of(job.channel, reader.names, name)])
    chosen = job.checked.channels_of(reader.names, name)
    return reader if chosen is None else replace(reader, chosen=chosen)


def _check(job: Job, block_size: int) -> None:
    if job.checked.features != "filters":
        raise InputError(
            f"--features {job.checked.features}, and a model with them, do not work with "
            "--block-size; drop that, or train the model with the default features"
        )
    for name in (
        *job.checked.not_in_blocks(),
        *(output.name for output in job.outputs.wanted if output.kind != "model"),
        *["mesh_label"] * (job.outputs.mesh_label is not None),
        *["resample"] * job.resample,
        *["structure"] * bool(job.structures),
    ):
        raise InputError(f"--{name.replace('_', '-')} does not work with --block-size; drop one")
    checks.integer(block_size, "block_size", _MIN_BLOCK)
    job.check()
    if writing.ending_of(job.outputs.labels) not in (".zarr", ".nii", ".nii.gz", *_TIFF):
        raise InputError(
            f"with --block-size, {job.outputs.labels} must end in .zarr, .nii(.gz) or .tif"
        )


def _solve(
    job: Job,
    reader: Reader,
    side: int,
    scratch: Path,
    running: cluster.Workers,
    may_use_fewer: bool,
    callback: Callback | None,
) -> dict[str, Any]:
    options, geometry = replace(job.checked, mask=reader.mask), reader.images[0].geometry
    grid, settings = Grid.of(geometry, options.spacing, np), options.solver
    channels, boundaries = reader.channels(len(grid.steps)), options.boundaries
    options.check_image(channels, grid)
    request = options.request(channels)
    tiling = Tiling.of(geometry.shape, grid.layout, side)
    if np.prod([len(cuts) - 1 for cuts in tiling.edges]) > _MAX_BLOCKS:
        raise InputError(f"block_size={side} gives over {_MAX_BLOCKS} blocks; choose a larger one")

    report.check_names(job.outputs.names, request.count)
    source = BlockSource(reader, tiling, grid.steps, running)
    model, edges = pipeline.fit_classes(source, request, grid, options), None
    for message in model.early_warnings(request):
        warn(message)
    if options.edge_weight and options.alpha:
        parts = spread_over(source, (1,) * len(grid.steps))
        edges = Edges(options.edge_weight, model.scaling).measured_on(parts)
    output, ending = job.outputs.labels, writing.ending_of(job.outputs.labels)
    is_local, staged = running.client is None, scratch / "labels"
    if is_local and ending != ".zarr" and math.prod(geometry.shape) <= local.IN_MEMORY:
        labels, depth = np.zeros(geometry.shape, np.uint8, "C" if ending in _TIFF else "F"), _LAYER
    else:
        depth = side if ending == ".zarr" else max(n for n in range(1, _LAYER + 1) if side % n == 0)
        sides = (*(side,) * (len(geometry.shape) - 1), depth)[:: -1 if ending in _TIFF else 1]
        chunks = tuple(map(min, sides, geometry.shape))
        rows = report.named(request.values, job.outputs.names, options.legend)
        place = geometry, grid.spacing, writing.is_ome(output)
        labels = zarrs.create(staged, geometry.shape, np.uint8, *place, rows, chunks)
    seams = (SeamsInMemory if is_local else Seams)(
        source.tiling, frozenset(source.keys), grid.steps, boundaries.metric, scratch / "seams"
    )
    first = Round(
        source.reader,
        seams,
        grid,
        model,
        request,
        boundaries,
        edges,
        settings,
        labels,
        scratch,
        rounds.margin_for(boundaries.alpha),
    )
    if isinstance(running, local.LocalWorkers):
        first.import_all()
        if may_use_fewer:
            fitting = int(memory.available() // first.bytes_of_a_block)
            running = local.LocalWorkers(max(1, min(running.count, fitting)))
    result, outcomes, count = rounds.run(first, running, callback)
    result.warn_if_capped(settings.tol)
    tally = Tally.total([outcome.tally for outcome in outcomes])
    record = pipeline.record_of(options, request, model, grid, tally, reader.mask is not None)
    record.parameters["block_size"] = side
    backend = "+".join(sorted({outcome.backend for outcome in outcomes}))
    details = record.report(SimpleNamespace(**vars(result), backend=backend), job.outputs.names)
    details |= job.described() | {"blocks": len(outcomes), "rounds": count}
    if reader.chosen is not None:
        details |= described(reader.chosen, replace(reader, chosen=None).names)

    def write(path: Path) -> None:
        if ending == ".zarr":
            staged.rename(path)
        elif ending in _TIFF:
            from gpuseg.io.formats import tiff

            tiff.write(path, labels, geometry, grid.spacing, writing.is_ome(output))
        else:
            writing.stream_labels(path, ending, labels, depth, geometry, grid.spacing)

    saved = options.reusable(model, record, grid, reader.names)
    further = {path: job.outputs.model_writer(saved) for path in job.outputs.files.values()}
    report.write(output, write, record, details, job.outputs.overwrite, further)
    return details
