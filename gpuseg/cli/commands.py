"""The commands. Each collects its arguments into a job, makes one call, and reports."""

import importlib.util
import itertools
from collections.abc import Iterable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gpuseg import presets
from gpuseg.base.errors import InputError
from gpuseg.cli import options, preload
from gpuseg.cli.console import Console
from gpuseg.cli.layout import Command
from gpuseg.jobs.outputs import OUTPUTS

if TYPE_CHECKING:
    from gpuseg.jobs.job import Job


def _job(
    images: tuple[Path, ...], output: Path | None, force: bool, given: dict[str, Any]
) -> "Job":
    preload.for_nibabel()
    from gpuseg.io import reading, writing
    from gpuseg.jobs.destinations import Destinations
    from gpuseg.jobs.job import Job

    if output is None:
        source = given.get("probabilities") or images[0]
        output = writing.default_name(source, reading.kind_of(source))
    given = {key: value for key, value in given.items() if value is not None}

    def taken(names: Iterable[str]) -> dict[str, Any]:
        return {name: given.pop(name) for name in names if name in given}

    outputs = Destinations(
        output, taken(OUTPUTS), overwrite=force, **taken(("names", "mesh_label"))
    )
    files = taken(field.name for field in fields(Job))
    return Job(outputs, images, **files, maps=taken(presets.MAPS), options=given)


@click.command(
    cls=Command,
    epilog="gpuseg segment t1.nii.gz --preset brain --preview t1.png\n"
    "gpuseg segment cells.tif --labels 2 --alpha 1 -o cells_dseg.tif\n"
    "gpuseg segment ct.nii.gz --seeds strokes.nii.gz",
)
@click.argument("images", metavar="INPUT...", nargs=-1, required=True, type=options.FILE)
@options.output
@options.classes
@options.model
@options.outputs("segment")
@click.option(
    "--mesh-label",
    type=int,
    metavar="LABEL",
    help="For an output in .stl, .ply or .obj: whose surface it is.  [default: the objects, "
    "or else the last]",
)
@options.atlas
@options.solver
@click.option(
    "--block-size",
    type=int,
    metavar="N",
    help="Solve a volume that is larger than memory in blocks with sides of N voxels.",
)
@options.cluster
@options.behaviour
def segment(
    images: tuple[Path, ...],
    output: Path | None,
    block_size: int | None,
    workers: int | None,
    scheduler: str | None,
    force: bool,
    as_json: bool,
    quiet: bool,
    **given: Any,
) -> None:
    """Segment one image or volume.

    Several INPUTs are its channels. A table (.tsv) and a report (.json) go beside the label map.
    """
    if block_size is None and (workers or scheduler):
        raise InputError("--workers and --scheduler need --block-size; for many scans, see batch")
    with Console(quiet, as_json) as console:
        make_job = partial(_job, images, output, force, given)
        if block_size is None:
            job, details = preload.run_with_kernels(make_job, given["backend"], console.progress)
        else:
            (job := make_job()).check()
            from gpuseg.distributed.api import run_in_blocks

            preload.for_segment()
            details = run_in_blocks(job, block_size, workers, scheduler, console.progress)
        console.summary(details, job.outputs.labels)


@click.command(
    cls=Command,
    epilog="gpuseg train a.tif a_strokes.tif b.tif b_strokes.tif -o model.json\n"
    'gpuseg batch "slices/*.tif" --model model.json -o results',
)
@click.argument("paths", metavar="IMAGE STROKES...", nargs=-1, required=True, type=options.FILE)
@click.option(
    "-o", "--output", type=options.FILE, metavar="FILE.json", required=True, help="The model."
)
@options.features
@click.option(
    "--background",
    type=int,
    metavar="LABEL",
    help="For label maps in which 0 is a class: the label to give it.  [default: 0 is unknown]",
)
@click.option("--bias", is_flag=True, help="Correct the bias field, here and wherever it is used.")
@options.mask
@options.structures
@options.spacing
@options.resample
@options.series
@options.channel
@options.names
@options.force
@options.quiet
def train(paths: tuple[Path, ...], output: Path, force: bool, quiet: bool, **given: Any) -> None:
    """Train a pixel classifier, which segment and batch apply with --model.

    Each IMAGE is followed by its STROKES: samples of the classes, or a full label map.
    """
    with Console(quiet, as_json=False) as console:
        preload.for_nibabel()
        from gpuseg.jobs import training

        given["features"] = given["features"] or "filters"
        scores: list[Any] = []
        model = training.run(
            paths, output, force, on_scores=None if quiet else scores.extend, **given
        )
        console.model_summary(dict(zip(model.labels, model.names, strict=True)), scores, output)


@click.command(
    cls=Command, epilog="gpuseg refine case.npz --image case_0000.nii.gz --connected all"
)
@click.argument("probabilities", type=options.FILE)
@click.option(
    "--image",
    "images",
    type=options.FILE,
    multiple=True,
    help="The image whose edges the boundaries follow.",
)
@options.output
@click.option("--logits", is_flag=True, help="The values are taken before the softmax or sigmoid.")
@click.option("--regions", is_flag=True, help="The maps are sigmoids of regions, nested or apart.")
@options.model
@options.outputs("refine")
@options.solver
@options.behaviour
def refine(
    images: tuple[Path, ...],
    output: Path | None,
    force: bool,
    as_json: bool,
    quiet: bool,
    **given: Any,
) -> None:
    """Turn a network's PROBABILITIES into a clean label map.

    They can be a 4-D NIfTI, a .npy with the classes first, the .npz of nnU-Net, or one map of the
    foreground. Classes are numbered from 0.
    """
    with Console(quiet, as_json) as console:
        make_job = partial(_job, images, output, force, given)
        job, details = preload.run_with_kernels(make_job, given["backend"], console.progress)
        console.summary(details, job.outputs.labels)


@click.command(
    cls=Command,
    epilog="gpuseg batch BIDS_FOLDER --preset brain -o derivatives/gpuseg\n"
    'gpuseg batch "scans/*/t1.nii.gz" --labels 3 --mask nonzero --bias -o results',
)
@click.argument("sources", metavar="INPUT...", nargs=-1, required=True)
@click.option(
    "-o", "--output-dir", type=options.FILE, required=True, help="The folder for all results."
)
@click.option(
    "--participant-label",
    "--participant_label",
    "participants",
    multiple=True,
    metavar="LABEL...",
    help="Process only these participants of a BIDS folder.",
)
@click.option(
    "--contrasts",
    metavar="A,B,...",
    callback=options.parsed(options.parse_contrasts),
    help="The scans of a BIDS folder to use together, of T1w, T2w and FLAIR. The results are on "
    "the grid of the first.  [default: T1w, and FLAIR for brain-lesions]",
)
@click.option("--frames", is_flag=True, help="Take each time point of a movie as a subject.")
@options.classes
@options.model
@options.outputs("batch")
@options.atlas
@options.solver
@options.cluster
@options.behaviour
def batch(
    sources: tuple[str, ...],
    output_dir: Path,
    participants: tuple[str, ...],
    contrasts: tuple[str, ...] | None,
    workers: int | None,
    scheduler: str | None,
    force: bool,
    as_json: bool,
    quiet: bool,
    **given: Any,
) -> int:
    """Segment many subjects, and write a table and a web page for all of them.

    An INPUT is a BIDS folder, an image, a folder, a pattern in quotes, or a CSV or TSV list with
    the columns image and, optionally, subject, mask, lesion_mask and seeds. A second run skips the
    finished subjects.
    """
    with Console(quiet, as_json) as console:
        preload.for_nibabel()
        from gpuseg.batch import cohort, planning, subjects
        from gpuseg.batch import workers as local

        local.check(workers, scheduler)
        wanted = [name for name in OUTPUTS if given.pop(name, False)]
        template = _job((), output_dir / "unused.nii", force, given)
        usual = presets.named(template.options.get("preset")).contrasts
        found = subjects.collect(sources, participants, contrasts, usual)
        if "objects" in wanted or template.options.get("preset") == "nuclei":
            subjects.warn_of_stacks(found)
        if template.frames:
            found = subjects.by_frame(found, template)
        plan = planning.plan(found, output_dir, template, wanted)
        on_row = console.counter(len(plan.jobs))
        if scheduler is None:
            workers = workers or local.count_that_fits([job.peak_memory() for _, job in plan.jobs])
            rows = cohort.run(plan, local.as_done(cohort.attempt, plan.jobs, workers), on_row)
        else:
            from gpuseg.distributed.batch import run_batch

            rows = run_batch(plan, scheduler, on_row)
        return console.cohort_summary(rows, plan.table)


@click.command(cls=Command)
@click.argument("labels", type=options.FILE)
@click.argument("reference", type=options.FILE)
@options.spacing
@options.resample
@options.structures
@click.option("--tolerance", type=float, metavar="MM", help="Add the surface Dice within MM.")
@click.option("--ignore", type=int, metavar="LABEL", help="Leave out this label of REFERENCE.")
@click.option("--match", is_flag=True, help="Pair the labels by their overlap.")
@click.option("--json", "as_json", is_flag=True, help="Print the rows as JSON.")
def compare(labels: Path, reference: Path, resample: bool, as_json: bool, **given: Any) -> None:
    """Print for each label its Dice overlap, both volumes and the distance between its surfaces.

    Labels are paired by name where both maps have names, and otherwise by number.
    A label that one map lacks has a Dice of 0, and distances of inf (null in JSON).
    """
    from gpuseg.api import comparison
    from gpuseg.io import marks
    from gpuseg.io.geometry import units

    with Console(quiet=False, as_json=as_json) as console, units.size_given(given["spacing"]):
        first, second = marks.read([labels, reference], given.pop("structures"))
        console.comparison(comparison.compared(first, second, resample=resample, **given))


@click.command(cls=Command)
@click.argument("image", type=options.FILE)
@click.argument("labels", type=options.FILE, required=False)
@click.option("--seeds", type=options.FILE, help="Start from these saved strokes.")
@options.mask
@options.series
def view(
    image: Path,
    labels: Path | None,
    seeds: Path | None,
    mask: Path | str | None,
    volume: int | None,
    channels: bool,
) -> None:
    """Open IMAGE in napari, paint strokes and see the result. LABELS are opened for editing."""
    from gpuseg.napari import window
    from gpuseg.napari.live import Origin

    if volume is not None and channels:
        raise InputError("--volume and --channels exclude each other; give one")
    with Console(quiet=False, as_json=False):
        window.view(Origin(image, volume, channels), labels, seeds, mask)


@click.command(cls=Command)
@click.option(
    "--gpu", is_flag=True, help="Also run every CUDA kernel against the CPU, and time it."
)
def doctor(gpu: bool) -> int:
    """Show which back ends run, whether they agree, and how fast they are.

    The output can be pasted into a bug report.
    """
    from gpuseg.cli.diagnosis import diagnose
    from gpuseg.cli.gpu_check import GpuCheck

    check = GpuCheck()
    with Console(quiet=False, as_json=False):
        for line in itertools.chain(diagnose(), check.lines() if gpu else ()):
            click.echo(line)
        if gpu and importlib.util.find_spec("torch"):
            from gpuseg.nn import diagnosis

            for line, passed in diagnosis.lines():
                click.echo(line)
                check.passed &= passed
    return int(not check.passed)
