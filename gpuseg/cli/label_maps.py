"""The commands that take a label map further: to a correction, a table, meshes or DICOM."""

from pathlib import Path
from typing import Any

import click

from gpuseg.cli import options, preload
from gpuseg.cli.console import Console
from gpuseg.cli.layout import FullHelp

_OF_THE_FILE = "labels", "structures", "spacing", "resample"
_source = options.together(
    click.option(
        "--label",
        "labels",
        type=int,
        multiple=True,
        help="Take only this label. It may be repeated.  [default: all but 0; for a mesh or a "
        "structure set, the objects of a box or of strokes]",
    ),
    options.structures,
    options.spacing,
    options.resample,
)


@click.command(
    cls=FullHelp,
    epilog="gpuseg correct liver.nii.gz --image ct.nii.gz --seeds strokes.nii.gz --background 2 "
    "-o mended.nii.gz",
)
@click.argument("labels", type=options.FILE)
@click.option(
    "--image",
    "images",
    type=options.FILE,
    multiple=True,
    required=True,
    help="The image that the labels belong to. Repeat it for channels.",
)
@click.option("--seeds", type=options.FILE, help="The strokes, each with the label that it gives.")
@click.option(
    "--edits", type=options.FILE, help="Like strokes, but they change nothing around them."
)
@click.option("--background", type=int, metavar="VALUE", help="Strokes of this value paint 0.")
@click.option("-o", "--output", type=options.FILE, required=True, help="The corrected label map.")
@click.option("--preview", type=options.FILE, help="Draw a QC image of the result, as a PNG.")
@options.structures
@options.spacing
@options.resample
@options.series
@options.behaviour
def correct(
    output: Path, preview: Path | None, force: bool, as_json: bool, quiet: bool, **given: Any
) -> None:
    """Correct any label map around strokes, as far as the image supports them."""
    if not (given["seeds"] or given["edits"]):
        raise click.UsageError("give the corrective strokes with --seeds")
    with Console(quiet, as_json) as console:
        preload.for_nibabel()
        preload.for_segment()
        from gpuseg.jobs.correction import Correct
        from gpuseg.jobs.destinations import Destinations

        outputs = Destinations(output, {"preview": preview} if preview else {}, overwrite=force)
        console.summary(Correct(outputs=outputs, **given).run(), output)


@click.command(
    cls=FullHelp,
    epilog="gpuseg measure rock_dseg.tif --slices 0 -o porosity.tsv\n"
    "gpuseg measure nuclei_objects.tif --image nuclei.tif -o nuclei.tsv",
)
@click.argument("path", metavar="LABELS", type=options.FILE)
@_source
@click.option("--image", type=options.FILE, help="Add the statistics of each of its channels.")
@click.option(
    "--mask",
    metavar="FILE|nonzero",
    callback=options.parsed(options.parse_mask),
    help="Count only these voxels, as the whole.",
)
@click.option("--objects", is_flag=True, help="Give a row for each connected component.")
@click.option("--split", is_flag=True, help="The same, and split round objects that touch.")
@click.option(
    "--slices", type=int, metavar="AXIS", help="Give a row for each slice along AXIS, from 0."
)
@click.option(
    "--percentiles",
    metavar="A,B,...",
    callback=options.parsed(options.parse_numbers),
    help="Add these percentiles of the image.",
)
@click.option(
    "--unit",
    type=click.Choice(["mm", "um", "µm"]),
    default="mm",
    metavar="mm|um",
    help="Of the lengths, areas and volumes.  [default: mm]",
)
@click.option("-o", "--output", type=options.FILE, metavar="FILE.tsv", help="Write the table.")
@options.behaviour
def measure(
    path: Path, output: Path | None, force: bool, as_json: bool, quiet: bool, **given: Any
) -> None:
    """Measure the size, shape, place and intensity of each label or object of any label map."""
    with Console(quiet, as_json) as console:
        preload.for_nibabel()
        from gpuseg.jobs import label_maps

        source = label_maps.LabelFile(path, **{key: given.pop(key) for key in _OF_THE_FILE})
        given["percentiles"] = given["percentiles"] or ()
        console.measurements(label_maps.measure(source, output, force, **given), output)


@click.command(
    cls=FullHelp,
    epilog="gpuseg export ct_dseg.nii.gz --label 4 --largest -o bone.stl\n"
    "gpuseg export structures.dcm --source ct_folder -o mask.nii.gz\n"
    "gpuseg export a.nii b.nii --source ct_folder --rtstruct -o rs.dcm",
)
@click.argument("paths", metavar="LABELS...", nargs=-1, required=True, type=options.FILE)
@_source
@click.option(
    "-o",
    "--output",
    type=options.FILE,
    required=True,
    help="A .stl, .ply, .obj, .nii.gz or .dcm. Several meshes get _label-N added to this name, and "
    "masks get _NAME.",
)
@click.option("--merge", is_flag=True, help="Join the labels into one.")
@click.option("--largest", is_flag=True, help="Keep only each label's largest connected component.")
@click.option("--fill-cavities", is_flag=True, help="Fill the cavities that a label encloses.")
@click.option(
    "--source", type=options.FILE, help="The image whose grid masks get, or that a .dcm refers to."
)
@click.option("--rtstruct", is_flag=True, help="Write a structure set, and not a DICOM-SEG.")
@click.option(
    "--types",
    metavar="A,B,...",
    callback=options.parsed(options.parse_names),
    help="The type of each structure of a structure set, such as GTV or ORGAN. One may be empty.",
)
@options.names
@options.force
@options.quiet
def export(paths: tuple[Path, ...], quiet: bool, **given: Any) -> None:
    """Write any label maps as meshes, as NIfTI masks, as a DICOM-SEG or as an RT Structure Set."""
    with Console(quiet, as_json=False) as console:
        preload.for_nibabel()
        from gpuseg.jobs.export import Export
        from gpuseg.jobs.label_maps import LabelFile

        shared = {key: given.pop(key) for key in _OF_THE_FILE}
        console.exported(Export([LabelFile(path, **shared) for path in paths], **given).run())
