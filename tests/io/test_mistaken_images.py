"""Images that are not what their files say."""

import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import gpuseg
from dicom_files import STORED, enhanced, series
from gpuseg.base.errors import collected_warnings
from phantoms import RADIUS, body, noise
from support import agreement, load, nested, report

IMAGE, TRUTH = nested((12, 24, 28), (50, 120, 200))
BYTES = IMAGE.astype(np.uint8)


def loaded(path, **more):
    with collected_warnings() as messages:
        return gpuseg.load(path, **more), " ".join(messages)


def ct(image, **more):
    with collected_warnings() as messages:
        result = gpuseg.segment(image, preset="ct", spacing=(2, 2, 2), **more)
    return result.labels, " ".join(messages)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("window", [(-160, 240), (-200, 200), (-500, 1500), (-1024, 200)])
def test_a_windowed_ct(window, masked):
    image, _, seen = body()
    more = {"mask": seen} if masked else {}
    (labels, said), (wanted, _) = ct(image.clip(*window), **more), ct(image, **more)
    assert "window" in said and agreement(labels, wanted) > 0.95


def test_a_ct_that_was_filled_with_zeros():
    image, _, seen = body()
    labels, said = ct(np.where(seen, image, 0))
    assert "zeros" in said and np.mean(labels[~seen] == 0) > 0.98
    assert agreement(labels[seen], ct(image)[0][seen]) > 0.99


@pytest.mark.parametrize("thickness", [2, 5])
def test_a_skull_without_flesh_is_bone(thickness):
    skull = abs(RADIUS - 18) < thickness / 2
    labels, said = ct(np.where(skull, 900, -1000) + 15 * noise())
    assert agreement(labels, np.where(skull, 4, 1)) > 0.995 and not said


@pytest.mark.parametrize(("name", "shape", "words"), [("z", 3, "stacked"), ("img", 2, "channels")])
def test_slices_as_arguments(run, name, shape, words):
    for k, plane in enumerate(BYTES):
        Image.fromarray(plane).save(f"{name}{k}.png")
    done = run("segment", *sorted(Path().glob("*.png")), "--labels", 3, "-o", "o.npy")
    assert words in done.err and len(report()["shape"]) == shape
    assert shape == 2 or agreement(np.load("o.npy"), TRUTH) > 0.99


def test_dicom_slices_as_arguments(run):
    series()
    assert run("segment", *Path("d").iterdir(), "-o", "o.nii").refused("give their folder")


@pytest.mark.parametrize(("metadata", "axes"), [({"spacing": 2, "unit": "um"}, 3), ({}, 2)])
def test_planes_that_are_tagged_as_channels(run, metadata, axes):
    tifffile.imwrite("i.tif", BYTES, imagej=True, metadata=metadata)
    volume, said = loaded("i.tif")
    assert len(volume.geometry.shape) == axes and "channels" in said
    volume, said = loaded("i.tif", channels=True)
    assert volume.data.shape == (1, *BYTES.shape) and not said


@pytest.mark.parametrize(("count", "unit"), [(96, "inch"), (120, "inch"), (72 / 2.54, "cm")])
def test_a_screens_scale_is_no_voxel_size(run, count, unit):
    metadata = {"unit": unit, "axes": "ZYX"}
    tifffile.imwrite("i.tif", BYTES, imagej=True, resolution=(count, count), metadata=metadata)
    volume, said = loaded("i.tif")
    assert volume.geometry.spacing is None and "dots per inch" in said


@pytest.mark.parametrize("numbers", [3, tuple(range(12))])
def test_a_series_for_each_slice(run, numbers):
    series(
        SeriesInstanceUID=tuple(f"1.2.{7 * k % 12 + 1}" for k in range(12)), SeriesNumber=numbers
    )
    volume, said = loaded("d")
    assert (volume.data[0, 0] == STORED.T).all() and "SeriesInstanceUID" in said


def test_an_enhanced_file_that_still_says_mosaic(run):
    import pydicom

    enhanced("e.dcm", STORED, range(12))
    (file := pydicom.dcmread("e.dcm")).ImageType = ["ORIGINAL", "PRIMARY", "MOSAIC"]
    file.save_as("e.dcm")
    assert (loaded("e.dcm")[0].data[0, 0] == STORED.T).all()


def test_an_archive_with_repeated_names(run):
    series()
    with zipfile.ZipFile("a.zip", "w") as archive, warnings.catch_warnings(action="ignore"):
        for k, path in enumerate(Path("d").iterdir()):
            archive.write(path, f"IM{k % 5}")
    volume, said = loaded("a.zip")
    assert (volume.data[0, 0] == STORED.T).all() and "same name" in said


@pytest.mark.parametrize("folder", ["", "previews/"])
def test_an_archive_with_previews(run, folder):
    tifffile.imwrite("stack.tif", BYTES)
    Image.fromarray(BYTES[0]).save("view.png")
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write("stack.tif")
        (
            archive.write("view.png", f"{folder}view1.png"),
            archive.write("view.png", f"{folder}view2.png"),
        )
    assert "previews" in run("segment", "a.zip", "--labels", 3, "-o", "o.nii").err
    assert agreement(load("o.nii"), TRUTH) > 0.99
