"""DICOM, against known truth, dcm2niix, and ITK's reader."""

import shutil
import subprocess
from pathlib import Path

import imagecodecs
import nibabel as nib
import numpy as np
import pydicom
import pytest
from pydicom import uid

from dicom_files import IMAGE, STORED, TILT, TRUTH, TURN, enhanced, series, write
from gpuseg.base.errors import InputError
from gpuseg.io import reading
from support import agreement, column, load, optional, report

dcm2niix = optional("dcm2niix")
sitk = optional("SimpleITK")

SAMPLES = Path(pydicom.__file__).parent / "data" / "test_files"


def values(path, **options):
    return reading.read(Path(path), **options).channels()[0].T


@pytest.mark.parametrize(
    ("step", "directions"),
    [
        ((0, 0, 3), (1, 0, 0, 0, 1, 0)),
        ((-2, 0, 0), (0, 1, 0, 0, 0, -1)),
        (-2.5 * TURN[2], TURN[:2].ravel()),
    ],
)
def test_each_voxel_lies_where_dcm2niix_puts_it(run, step, directions):
    series(step=step, directions=directions, RescaleSlope=0.5, RescaleIntercept=-1024)
    subprocess.run([dcm2niix.bin, "-f", "peer", "-o", ".", "d"], capture_output=True, check=True)
    ours = reading.read(Path("d"))
    ours = nib.as_closest_canonical(nib.Nifti1Image(ours.channels()[0], ours.affine))
    peer = nib.as_closest_canonical(nib.load("peer.nii"))
    np.testing.assert_allclose(ours.affine, peer.affine, atol=1e-3)
    np.testing.assert_array_equal(ours.get_fdata(), peer.get_fdata())


@pytest.mark.parametrize("output", ["o.nii", "o.nrrd", "o.mha", "o.mgz"])
def test_a_tilted_gantry_gives_the_volume_of_the_sheared_voxels(run, output):
    series(directions=(1, 0, 0, 0, np.cos(TILT), -np.sin(TILT)))
    assert run("segment", "d", "--labels", 3, "-o", output)[::2] == (0, "")
    expected = np.bincount(TRUTH.ravel())[1:] * 0.5 * 0.8 * 3 * np.cos(TILT) / 1000
    assert column("volume_ml") == pytest.approx(expected, rel=1e-4)
    assert run("segment", output, "--labels", 3, "-o", "again.nii")[::2] == (0, "")
    assert column("volume_ml", "again.json") == pytest.approx(expected, rel=1e-4)
    assert f"{expected[0]:.3g}" in run("compare", output, "again.nii").out


def test_a_sheared_nifti_with_the_distance_between_its_planes_in_the_header(run):
    affine = np.array([[1, 0, 0, 0], [0, 1, 1.5, 0], [0, 0, 3, 0], [0, 0, 0, 1]])
    image = nib.Nifti1Image(IMAGE, affine)
    image.header["pixdim"][3] = 3
    nib.save(image, "in.nii")
    assert run("segment", "in.nii", "--labels", 3, "-o", "o.nii")[::2] == (0, "")
    assert sum(column("volume_ml")) == pytest.approx(3e-3 * IMAGE.size, rel=1e-5)


def test_each_frame_has_its_own_rescaling(run):
    slopes, intercepts = (1.0, *np.linspace(0.25, 300.25, 11)), tuple(range(0, -120, -10))
    expected = (STORED.T * slopes + intercepts).T
    series(RescaleSlope=slopes, RescaleIntercept=intercepts)
    np.testing.assert_allclose(values("d"), expected, rtol=1e-6)
    steps = [
        {"RescaleSlope": a, "RescaleIntercept": b} for a, b in zip(slopes, intercepts, strict=True)
    ]
    enhanced("e.dcm", STORED, -np.arange(12), PixelValueTransformationSequence=steps)
    np.testing.assert_allclose(values("e.dcm"), expected[::-1], rtol=1e-6)


@pytest.mark.parametrize("kind", ["in turn", "interleaved", "folder", "two series"])
def test_two_volumes_are_a_series(run, kind):
    both, path = np.concatenate([STORED, STORED // 2]), "d"
    if kind in ("folder", "two series"):
        series(name="b", EchoNumbers=1)
        other = {"SeriesInstanceUID": "1.1", "SeriesNumber": 2} if kind == "two series" else {}
        series(STORED // 2, name="a", EchoNumbers=2, **other)
    else:
        order = np.arange(24) if kind == "in turn" else np.random.default_rng(0).permutation(24)
        echoes = [{"EffectiveEchoTime": 10.0 + k // 12} for k in order]
        enhanced(path := "e.dcm", both[order], 3 * (order % 12), MREchoSequence=echoes)
    assert run("segment", path).refused("series of 2", "--volume", "--channels")
    assert run("segment", path, "--volume", 2).refused("0 to 1")
    np.testing.assert_array_equal(values(path, index=1), STORED // 2)
    assert run("segment", path, "--channels", "--labels", 3, "-o", "o.nii").status == 0
    assert agreement(load("o.nii").T, TRUTH) == 1
    assert report()["spacing_mm"] == [0.8, 0.5, 3]


@pytest.mark.parametrize("declared", ["value", "unsigned", "range", "air"])
def test_declared_padding_is_outside(run, declared):
    outside = np.hypot(*(np.indices((24, 28)).T - (11.5, 13.5)).T) > 14
    stored, expected = STORED.copy(), TRUTH * ~outside
    stored[:, outside] = -2000 + (declared == "range") * np.arange(outside.sum()) % 9
    if declared == "air":  # the declared value is also the least that the image has
        stored[stored < 98], stored[:, outside] = 98, 98
    series(stored, RescaleIntercept=-1024, RescaleSlope=1)
    for path in Path("d").iterdir():
        dataset = pydicom.dcmread(path)
        kinds = {"unsigned": ("US", 65536 - 2000), "air": ("SS", 98)}
        dataset.add_new("PixelPaddingValue", *kinds.get(declared, ("SS", -2000)))
        if declared == "range":
            dataset.add_new("PixelPaddingRangeLimit", "SS", -1990)
        dataset.save_as(path)
    assert run("segment", "d", "--labels", 3, "-o", "o.nii").status == 0
    labels = load("o.nii").T
    assert not labels[:, outside].any()
    if declared == "air":
        holes = (stored == 98)[:, 8:16, 8:20]
        assert labels[:, 8:16, 8:20][holes].astype(bool).mean() > 0.5
    else:
        assert agreement(labels, expected) == 1


def test_what_else_lies_in_a_folder_is_passed_over(run):
    series()
    shutil.copy("d/3.dcm", "d/3 (copy).dcm")
    shutil.copy(SAMPLES / "rtplan.dcm", "d")
    write("d/scout", STORED[0], ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    Path("d/notes.txt").write_text("no image"), Path("d/._0.dcm").write_text("a fork")
    np.testing.assert_array_equal(values("d"), STORED)


@pytest.mark.parametrize("name", ["0", "3", "7"])
def test_a_slice_that_is_cut_short_or_missing_is_noticed(run, name):
    series()
    path = Path(f"d/{name}.dcm")
    content = path.read_bytes()
    for length in (0, 100, 140, *range(150, 700, 37), len(content) - 10):
        path.write_bytes(content[:length])
        with pytest.raises(InputError):
            values("d")
    path.unlink()
    assert name != "3" or run("segment", "d").refused("unevenly spaced", "3 to 6 mm")


@pytest.mark.parametrize("dtype", [np.int16, np.uint16])
@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (uid.ImplicitVRLittleEndian, None),
        (uid.DeflatedExplicitVRLittleEndian, None),
        (uid.JPEGLosslessSV1, lambda a: imagecodecs.ljpeg_encode(a.view("u2"), bitspersample=16)),
        (uid.JPEGLSLossless, lambda a: imagecodecs.jpegls_encode(a.view("u2"))),
        (uid.JPEG2000Lossless, lambda a: imagecodecs.jpeg2k_encode(a, codecformat="j2k")),
    ],
)
def test_compressed_pixels(run, syntax, encode, dtype):
    stored = (STORED - 200 * (dtype is np.int16)).astype(dtype)
    series(stored, syntax=syntax, encode=encode)
    np.testing.assert_array_equal(values("d"), stored)


@pytest.mark.parametrize(
    "name",
    [
        *("CT_small", "MR_small_RLE", "MR_small_bigendian", "MR_small_jpeg_ls_lossless"),
        *("693_J2KI", "SC_rgb_jpeg_gdcm", "SC_rgb_jls_lossy_line", "examples_jpeg2k"),
    ],
)
def test_other_writers_files_read_as_in_itk(name):
    ours, peer = reading.read(SAMPLES / f"{name}.dcm"), sitk.ReadImage(SAMPLES / f"{name}.dcm")
    np.testing.assert_allclose(
        ours.channels().T.squeeze(), sitk.GetArrayFromImage(peer).squeeze(), atol=1
    )
    # ITK fills in a pixel size of 1 and an origin of 0 where the file has none.
    np.testing.assert_allclose((ours.geometry.spacing or (1, 1))[:2], peer.GetSpacing()[:2])
    origin = ours.geometry.placement((1, 1, 1))[:3, 3]
    np.testing.assert_allclose(origin * (-1, -1, 1), peer.GetOrigin())


def test_the_older_files_with_several_frames(run):
    dose = reading.read(SAMPLES / "rtdose.dcm")
    assert (dose.geometry.shape, dose.geometry.spacing) == ((10, 10, 15), (10, 10, 5))
    assert dose.data.max() == pytest.approx(1.254)
    write("film.dcm", STORED, FrameTime=30)
    assert run("segment", "film.dcm").refused("series of 12")
    write("mosaic.dcm", STORED[0], ImageType=["ORIGINAL", "PRIMARY", "M", "MOSAIC"])
    assert run("segment", "mosaic.dcm").refused("mosaic", "dcm2niix")
    write("negative.dcm", STORED[0], PhotometricInterpretation="MONOCHROME1")
    np.testing.assert_array_equal(values("negative.dcm")[0], STORED[0])
