"""OME-Zarr in and out, checked with ome-zarr-py and ITK."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from gpuseg.io import reading
from support import agreement, column, load, nested, optional, save

sitk = optional("SimpleITK")
zarr = optional("zarr")
ome_io = optional("ome_zarr.io")
ome_zarr_reader = optional("ome_zarr.reader")

IMAGE, TRUTH = nested((10, 24, 28))
SCALE, SHIFT = np.array([2000, 500, 400]), np.array([10000, 20000, 30000])
versions = pytest.mark.parametrize("version", ["0.4", "0.5"])


def write(name, data=IMAGE, axes="zyx", scale=SCALE, shift=SHIFT, version="0.4", **more):
    kinds = {"t": {"type": "time"}, "c": {"type": "channel"}}
    space = {"type": "space", "unit": "micrometer"}
    steps = [
        {"type": kind, kind: list(map(float, values))}
        for kind, values in (("scale", scale), ("translation", shift))
    ]
    image = more | {
        "axes": [{"name": axis} | kinds.get(axis, space) for axis in axes],
        "datasets": [{"path": "s0", "coordinateTransformations": steps}],
    }
    attributes = {"multiscales": [image | {"version": version}]}
    if version == "0.5":
        attributes = {"ome": {"version": version, "multiscales": [image]}}
    group = zarr.create_group(name, zarr_format=2 + (version == "0.5"), attributes=attributes)
    group.create_array("s0", data=np.ascontiguousarray(data))


@versions
@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 0, 2)])
def test_axes_scale_and_translation_place_it(run, version, order):
    order, axes = list(order), ["zyx"[axis] for axis in order]
    outer = [{"type": "scale", "scale": [2, 2, 2]}]
    halves = SCALE[order] / 2, SHIFT[order] / 2
    write("a.zarr", IMAGE.transpose(order), axes, *halves, version, coordinateTransformations=outer)
    assert run("segment", "a.zarr", "--labels", 3, "-o", "o.nrrd", "--preview", "p.png").status == 0
    result = sitk.DICOMOrient(sitk.ReadImage("o.nrrd"), "LPS")
    assert (*result.GetOrigin(), *result.GetSpacing()) == pytest.approx((30, 20, 10, 0.4, 0.5, 2))
    assert agreement(sitk.GetArrayFromImage(result), TRUTH) == 1


@versions
def test_a_public_reader_opens_the_labels_in_place(run, version):
    write("a.zarr", IMAGE[None, None], "tczyx", (1, 1, *SCALE), (0, 0, *SHIFT), version)
    assert run("segment", "a.zarr", "--labels", 3, "--names", "a,b,c", "-o", "o.zarr").status == 0
    location = ome_io.parse_url("o.zarr")
    node = next(iter(ome_zarr_reader.Reader(location)()))
    assert location.version == version and any(
        isinstance(spec, ome_zarr_reader.Label) for spec in node.specs
    )
    assert agreement(node.data[0], TRUTH) == 1
    assert [axis["name"] for axis in node.metadata["axes"]] == list("zyx")
    scale, shift = node.metadata["coordinateTransformations"][0]
    assert (scale["scale"], shift["translation"]) == (list(SCALE), list(SHIFT))
    assert node.metadata["properties"][2]["name"] == "b"
    assert run("segment", "a.zarr", "--seeds", "o.zarr", "-o", "again.nii").status == 0
    for key in ("name", "color", "voxels"):
        assert column(key, "again.json") == column(key)


@versions
def test_a_cropped_mask_is_placed_by_its_translation(run, version):
    write("a.zarr", version=version)
    corner = SHIFT + SCALE * (1, 2, 0)
    write("m.zarr", np.uint8(TRUTH > 1)[1:9, 2:20, :21].T, "xyz", SCALE[::-1], corner[::-1])
    assert run("segment", "a.zarr", "--mask", "m.zarr", "-o", "o.npy")[::2] == (0, "")
    assert (
        agreement(np.load("o.npy"), np.pad(TRUTH[1:9, 2:20, :21] - 1, [(1, 1), (2, 4), (0, 7)]))
        == 1
    )
    write("off.zarr", TRUTH, shift=SHIFT + 700)
    assert run("segment", "a.zarr", "--mask", "off.zarr").refused("another grid", "--resample")


@pytest.mark.parametrize("output", ["o.zarr", "o.ome.zarr"])
@pytest.mark.parametrize("angle", [0, 0.3])
def test_a_scans_place_survives_a_zarr(run, output, angle):
    turn = nib.eulerangles.euler2mat(angle) @ [[0, 0.5, 0], [0, 0, -0.4], [2, 0, 0]]
    affine = nib.affines.from_matvec(turn, (7, -8, 9))
    save("a.nii", IMAGE, affine)
    outcome = run("segment", "a.nii", "--labels", 3, "-o", output, "--memberships", "u.zarr")
    assert ("rotation" in outcome.err) == bool(angle and "ome" in output)
    for name in (output, "u.zarr"):
        np.testing.assert_allclose(reading.read(Path(name)).affine, affine, atol=1e-6)
    assert run("refine", "u.zarr", "-o", "r.nii").status == 0
    assert agreement(load("r.nii"), TRUTH - 1) > 0.99
    if output == "o.ome.zarr" and not angle:
        node = next(iter(ome_zarr_reader.Reader(ome_io.parse_url(output))()))
        scale, shift = node.metadata["coordinateTransformations"][0]
        assert [axis["name"] for axis in node.metadata["axes"]] == list("zxy")
        assert scale["scale"] + shift["translation"] == pytest.approx([2, -0.5, 0.4, 9, -7, 8])


def test_scenes_and_times_are_a_series(run):
    zarr.create_group("a.zarr", zarr_format=2, attributes={"bioformats2raw.layout": 3})
    write("a.zarr/0", IMAGE[:5])
    write("a.zarr/1", np.stack([-IMAGE, IMAGE]), "tzyx", (1, *SCALE), (0, *SHIFT))
    assert run("segment", "a.zarr").refused("series of 3", "--volume")
    np.testing.assert_array_equal(reading.read(Path("a.zarr"), index=2).channels()[0], IMAGE)


def test_metadata_that_cannot_be_followed_is_refused(run):
    write("a.zarr", coordinateTransformations=[{"type": "scale", "path": "elsewhere"}])
    assert run("segment", "a.zarr").refused("not a scale")
    write("b.zarr", axes="yx")
    assert run("segment", "b.zarr").refused("axes")
