"""The commands that take a label map further: to a table, a mesh or a DICOM file."""

from pathlib import Path
from typing import Any

import click

from gpuseg.cli import options, preload
from gpuseg.cli.console import Console
from gpuseg.cli.layout import Command

_source = options.together(
    click.argument("path", metavar="LABELS", type=options.FILE),
    click.option(
        "--label",
        "labels",
        type=int,
        multiple=True,
        help="Take only this label. It may be repeated.  [default: all but 0]",
    ),
    options.structures,
    options.spacing,
    options.resample,
)


@click.command(
    cls=Command,
    epilog="gpuseg measure rock_dseg.tif --slices 0 -o porosity.tsv\n"
    "gpuseg measure nuclei_objects.tif --image nuclei.tif -o nuclei.tsv",
)
@_source
@click.option("--image", type=options.FILE, help="Add each channel's mean and standard deviation.")
@click.option("--mask", type=options.FILE, help="Count only these voxels, as the whole.")
@click.option("--objects", is_flag=True, help="Give a row for each connected component.")
@click.option("--split", is_flag=True, help="The same, and split round objects that touch.")
@click.option("--slices", type=int, metavar="AXIS", help="Give the fractions along AXIS, from 0.")
@click.option("-o", "--output", type=options.FILE, metavar="FILE.tsv", help="Write the table.")
@options.behaviour
def measure(
    image: Path | None,
    mask: Path | None,
    objects: bool,
    split: bool,
    slices: int | None,
    output: Path | None,
    force: bool,
    as_json: bool,
    quiet: bool,
    **given: Any,
) -> None:
    """Measure the size, shape and place of each label or object of any label map."""
    with Console(quiet, as_json) as console:
        preload.for_nibabel()
        from gpuseg.jobs import label_maps

        how = objects or split, split, slices
        rows = label_maps.measure(label_maps.LabelFile(**given), image, mask, *how, output, force)
        console.measurements(rows, output)


@click.command(
    cls=Command,
    epilog="gpuseg export ct_dseg.nii.gz --label 4 -o bone.stl\n"
    "gpuseg export tumour.nii.gz --source ct_folder --rtstruct -o structures.dcm",
)
@_source
@click.option(
    "-o",
    "--output",
    type=options.FILE,
    required=True,
    help="A .stl, .ply, .obj or .dcm. Several meshes get _label-N added to this name.",
)
@click.option("--merge", is_flag=True, help="Join the labels into one.")
@click.option("--source", type=options.FILE, help="The DICOM series that a .dcm refers to.")
@click.option("--rtstruct", is_flag=True, help="Write a structure set, and not a DICOM-SEG.")
@options.names
@options.force
@options.quiet
def export(
    output: Path,
    merge: bool,
    source: Path | None,
    rtstruct: bool,
    names: tuple[str, ...] | None,
    force: bool,
    quiet: bool,
    **given: Any,
) -> None:
    """Write any label map as meshes, as a DICOM-SEG or as an RT Structure Set."""
    with Console(quiet, as_json=False) as console:
        preload.for_nibabel()
        from gpuseg.jobs import label_maps

        labels = label_maps.LabelFile(**given)
        console.files(label_maps.export(labels, output, source, rtstruct, merge, names, force))
