"""`measure`, against geometry and scikit-image."""

import csv
import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import tifffile
from skimage.measure import regionprops

import gpuseg
from dicom_files import TURN
from gpuseg.morphometry import properties
from phantoms import ball, rock
from support import blobs, column, save


@pytest.mark.parametrize("spacing", [(1, 1, 1), (0.5, 0.7, 2), (3, 0.6, 0.6), (0.4, 1.5), (1, 1)])
def test_a_ball_in_any_grid(spacing):
    (row,) = gpuseg.measure(ball(20, spacing), spacing=spacing)
    size, surface = (row[key] for key in row if key.startswith(("vol", "area", "sur", "peri")))
    wanted = (
        (4 / 3 * np.pi * 20**3, 4 * np.pi * 400) if len(spacing) == 3 else (np.pi * 400, np.pi * 40)
    )
    assert size == pytest.approx(wanted[0], 0.01) and surface == pytest.approx(wanted[1], 0.015)
    assert row["diameter_mm"] == pytest.approx(40, 0.005) and row["sphericity"] > 0.98
    assert row["fraction"] < 0.7 and not row["touches_border"]


@pytest.mark.parametrize("order", "CF")
def test_the_figures_are_scikit_images(order, monkeypatch):
    monkeypatch.setattr(properties, "_RUN", 900)
    image, truth = blobs()
    objects = np.array(gpuseg.find_objects(truth == 3), order=order)
    affine = nib.affines.from_matvec(TURN * [1, 2, -3], [5, 6, 7])
    channels = np.stack([image + 1e7, -image], -1, dtype=float)
    rows = gpuseg.measure(nib.Nifti1Image(objects, affine), channels, channel_axis=-1)
    for row, own in zip(rows, regionprops(objects, channels), strict=True):
        place = [row[f"centroid_{axis}_mm"] for axis in "xyz"]
        np.testing.assert_allclose(place, nib.affines.apply_affine(affine, own.centroid), atol=1e-4)
        figures = [row[key] for key in ("voxels", "volume_mm3", "mean_2", "std", "std_2")]
        wanted = [own.area, 6 * own.area, own.intensity_mean[1], *own.intensity_std]
        np.testing.assert_allclose(figures, wanted, 1e-5, 1e-6)
        assert row["touches_border"] == any(
            0 in (p.start, n - p.stop) for p, n in zip(own.slice, truth.shape, strict=True)
        )
    monkeypatch.undo()
    whole = gpuseg.measure(nib.Nifti1Image(objects, affine))
    assert [row["surface_mm2"] for row in whole] == pytest.approx([r["surface_mm2"] for r in rows])


def test_what_a_fraction_is_of():
    labels = np.array([[0, 0, 1, 1], [0, -4, 10**9, 1]])

    def fractions(labels, **more):
        return {row["index"]: row["fraction"] for row in gpuseg.measure(labels, **more)}

    assert fractions(labels) == {-4: 0.2, 1: 0.6, 10**9: 0.2}
    assert fractions(labels == 1) == {1: 3 / 8} and fractions(0 * labels) == {}
    assert fractions(labels, mask=np.indices(labels.shape)[0] == 0) == {1: 0.5}


def test_an_unknown_voxel_size_gives_no_millimetres():
    (row,) = gpuseg.measure(ball(10, (1, 1, 1)), np.full((26, 26, 26), np.nan))
    assert row["volume_mm3"] is row["centroid_x_mm"] is row["mean"] is None
    assert row["diameter_voxels"] == pytest.approx(20, 0.01)


def test_a_rocks_porosity(run):
    image, truth = rock()
    size = {"PhysicalSizeX": 2, "PhysicalSizeY": 2, "PhysicalSizeZ": 2, "axes": "ZYX"}
    tifffile.imwrite("rock.tif", image, ome=True, metadata=size)
    done = run("segment", "rock.tif", "--labels", 3, "-o", "o.tif", "--names", "=pore,2020,grain")
    assert column("fraction")[0] == pytest.approx(0.15, abs=0.01) and "µm³" in done.out
    assert run("measure", "o.tif", "--label", 1, "--slices", 0, "-o", "slices.tsv").status == 0
    rows = list(csv.DictReader(Path("slices.tsv").read_text().splitlines(), delimiter="\t"))
    found = [float(row["fraction"]) for row in rows]
    np.testing.assert_allclose(found, (truth == 1).mean(axis=(1, 2)), atol=0.02)

    assert "µm³" in run("measure", "o.tif", "--image", "rock.tif", "-o", "t.tsv").out
    assert "\t'=pore\t" in Path("t.tsv").read_text() and "\t'2020\t" in Path("t.tsv").read_text()
    pores = json.loads(run("measure", "o.tif", "--label", 1, "--objects", "--json").out)
    assert len(pores) > 5 and sum(row["fraction"] for row in pores) == pytest.approx(
        column("fraction")[0]
    )
    assert run("measure", "o.tif", "-o", "o.tsv").refused("also an input")


def test_a_pictures_area_and_centroid(run):
    labels = np.zeros((20, 30), np.uint8)
    labels[2:6, 20:26] = 1
    tifffile.imwrite("a.tif", labels, imagej=True, resolution=(2, 2), metadata={"unit": "mm"})
    (row,) = json.loads(run("measure", "a.tif", "--json").out)
    assert (row["area_mm2"], row["centroid_x_mm"], row["centroid_y_mm"]) == (6, 11.25, 1.75)
    result = gpuseg.segment(labels + 1, 2, spacing=(0.5, 0.5))
    assert [row["area_mm2"] for row in result.table()] == [144, 6]


def test_refusals(run):
    save("a.nii", np.uint8(blobs()[1])), save("empty.nii", np.zeros((4, 4, 4), np.uint8))
    assert run("measure", "a.nii", "--label", 7).refused("label 7 has no voxel", "1, 2, 3")
    assert "zero everywhere" in run("measure", "empty.nii").err
    assert run("measure", "a.nii", "--image", "empty.nii").refused("another grid")
    assert run("measure", "a.nii", "--slices", 3).refused("slices")
