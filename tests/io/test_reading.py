"""Files as people have them."""

import gzip
import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from gpuseg.base.errors import InputError, collected_warnings
from gpuseg.io import reading
from support import COMMAND, SHARED, agreement, blobs, load, memory_cap, optional, python, save

sitk = optional("SimpleITK")

IMAGE, TRUTH = blobs((16, 14, 12), noise=0.05)
BYTES = (60 * IMAGE).astype(np.uint8)
OBLIQUE = nib.affines.from_matvec(
    nib.eulerangles.euler2mat(0.3, 0.2, 0.1) * [-1, 1.5, 2], [7, -8, 9]
)
FOREIGN = sorted(path for path in SHARED.glob("data/nifti_formats/*/*.*") if path.suffix != ".txt")
NO_IMAGE = {"row_major.dconn.nii": "CIFTI", "complex_complex32.nii": "complex"}


def labels_of(run, *arguments):
    outcome = run("segment", *arguments, "--labels", 3, "-o", "out.nii", "-f")
    assert outcome.status == 0, outcome.err
    return load("out.nii")


def reported(key):
    return json.loads(Path("out.json").read_text())[key]


def same_place(first, second):
    for ask in ("GetSize", "GetSpacing", "GetOrigin", "GetDirection"):
        np.testing.assert_allclose(getattr(first, ask)(), getattr(second, ask)(), atol=1e-5)
    return True


@pytest.mark.parametrize("path", FOREIGN or [None], ids=lambda path: path and path.name)
def test_files_that_other_programs_wrote(shared, run, path):
    outcome = run("segment", path, "-o", "out.nii.gz")
    if path.name in NO_IMAGE:
        assert outcome.refused(NO_IMAGE[path.name])
        return
    source = nib.load(path)
    data = np.asarray(source.dataobj)
    if source.ndim > 3 and source.shape[3] > 1:
        assert outcome.refused("series", "--volume", "--channels")
        assert run("segment", path, "-o", "all.nii", "--channels").status == 0
        outcome, data = run("segment", path, "-o", "out.nii.gz", "--volume", 1), data[:, :, :, 1]
    if data.dtype.names:
        data = data["R"]
    elif np.ptp(data) == 0:
        assert outcome.refused("constant")
        return
    assert outcome.status == 0, outcome.err
    labels, first = load("out.nii.gz"), data.reshape(*source.shape[:3], -1)[..., 0]
    np.testing.assert_array_equal(labels > 0, np.isfinite(first))
    np.testing.assert_allclose(nib.load("out.nii.gz").affine, source.affine, atol=1e-6)
    for row in reported("classes"):
        if row["voxels"]:
            assert row["mean"] == pytest.approx(first[labels == row["index"]].mean(dtype=float))


@pytest.mark.parametrize("dtype", ["u1", "i1", ">i2", "<u2", ">u4", "<i8", ">f4", "<f8"])
@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
def test_every_dtype_and_byte_order_with_scaling(run, kind, dtype):
    header = kind.header_class(endianness=">" if dtype[0] == ">" else "<")
    nib.save(kind(IMAGE, OBLIQUE, header, dtype=dtype), "in.nii")
    assert agreement(labels_of(run, "in.nii"), TRUTH) == 1
    result = nib.load("out.nii")
    assert (result.get_data_dtype(), result.dataobj.slope, result.dataobj.inter) == (np.uint8, 1, 0)
    assert reported("classes")[2]["mean"] == pytest.approx(3, abs=0.02)


@pytest.mark.parametrize(
    ("written", "named", "zipped"),
    [
        ("a.nii.gz", "A SCAN é脑.NII.GZ", False),
        ("a.nii.gz", "zipped.nii", False),
        ("a.nii", "plain.nii.gz", False),
        ("a.mgz", "a.MGZ", False),
        ("a.mgh", "a.mgh", False),
        ("a.mgh", "zipped.mgh", True),
        ("a.img", "a.img", False),
        ("a.hdr", "a.hdr", False),
    ],
)
def test_names_do_not_decide(run, written, named, zipped):
    save(written, IMAGE, OBLIQUE)
    content = Path(written).read_bytes()
    Path(named).write_bytes(gzip.compress(content) if zipped else content)
    assert agreement(labels_of(run, named), TRUTH) == 1
    np.testing.assert_allclose(nib.load("out.nii").affine, OBLIQUE, atol=1e-4)


@pytest.mark.parametrize(("unit", "mm"), [("mm", 1), ("meter", 1000), ("micron", 0.001)])
def test_lengths_follow_the_headers_units(run, unit, mm):
    image = nib.Nifti1Image(IMAGE, OBLIQUE)
    image.header.set_xyzt_units(unit)
    nib.save(image, "in.nii")
    labels_of(run, "in.nii")
    assert reported("classes")[0]["volume_ml"] == pytest.approx((TRUTH == 1).sum() * 3e-3 * mm**3)
    assert same_place(sitk.ReadImage("out.nii"), sitk.ReadImage("in.nii"))


def patch_pixdim(path, axis, value):
    content = bytearray(Path(path).read_bytes())
    content[76 + 4 * axis : 80 + 4 * axis] = np.float32(value).tobytes()
    Path(path).write_bytes(content)


def test_spacings_of_zero(run):
    patch_pixdim(save("four.nii", IMAGE[..., None]), 4, 0)
    assert agreement(labels_of(run, "four.nii"), TRUTH) == 1
    patch_pixdim(save("placed.nii", IMAGE, OBLIQUE), 3, 0)
    labels_of(run, "placed.nii")
    assert reported("spacing_mm") == pytest.approx([1, 1.5, 2])
    nib.save(nib.Nifti1Image(IMAGE, None), "bare.nii")
    patch_pixdim("bare.nii", 3, 0)
    assert run("segment", "bare.nii").refused("--spacing")
    labels_of(run, "bare.nii", "--spacing", "1,2,3")
    assert reported("spacing_mm") == [1, 2, 3]


@pytest.mark.parametrize(("qform", "sform"), [(1, 4), (2, 2), (1, 0), (0, 3), (0, 0)])
def test_both_transforms_and_their_codes_are_kept(run, qform, sform):
    image = nib.Nifti1Image(IMAGE, None)
    image.header.set_qform(OBLIQUE, qform)
    image.header.set_sform(OBLIQUE if qform == sform else np.diag([1, 1.5, 2, 1]), sform)
    nib.save(image, "in.nii")
    labels_of(run, "in.nii")
    before, after = nib.load("in.nii").header, nib.load("out.nii").header
    for ask in ("get_qform", "get_sform", "get_zooms"):
        np.testing.assert_array_equal(getattr(before, ask)(), getattr(after, ask)())
    assert (after["qform_code"], after["sform_code"], after.get_intent()[0]) == (
        qform,
        sform,
        "label",
    )


def test_masks_and_seeds_on_the_same_voxels_are_used_and_others_refused(run):
    save("in.nii", IMAGE, OBLIQUE)
    mask = np.uint8(blobs(TRUTH.shape, seed=4)[1] > 1)
    turned = np.array([[2, -1], [0, 1], [1, -1]])
    nib.save(
        nib.Nifti1Image(mask, OBLIQUE + 1e-5 * np.eye(4, k=1)).as_reoriented(turned), "mask.nii"
    )
    assert agreement(labels_of(run, "in.nii", "--mask", "mask.nii"), TRUTH * mask) == 1
    nib.save(nib.Nifti1Image(np.uint8(4 - TRUTH), OBLIQUE).as_reoriented(turned), "seeds.nii")
    assert agreement(labels_of(run, "in.nii", "--seeds", "seeds.nii"), 4 - TRUTH) == 1

    save("coarse.nii", mask[..., ::2], OBLIQUE @ np.diag([1, 1, 2, 1]))
    assert run("segment", "in.nii", "--mask", "coarse.nii").refused("16 x 14 x 6", "16 x 14 x 12")
    save("moved.nii", mask, OBLIQUE + 5 * np.eye(4, k=3))
    assert run("segment", "in.nii", "--mask", "moved.nii").refused("(12, -8, 9)", "(7, -8, 9)")
    assert run("segment", "in.nii", "moved.nii").refused("another grid", "--resample")


def itk_image(data):
    image = sitk.GetImageFromArray(data.T)
    image.SetSpacing((0.5, 1.5, 2))
    image.SetOrigin((10, -20, 30))
    image.SetDirection(nib.eulerangles.euler2mat(0.3, 0.2).ravel())
    return image


@pytest.mark.parametrize("name", ["in.nrrd", "in.nhdr", "in.mha", "in.mhd", "in.nii.gz"])
@pytest.mark.parametrize("output", ["out.nii.gz", "out.nrrd", "out.mha"])
def test_simpleitk_lays_output_exactly_over_input(run, name, output):
    sitk.WriteImage(itk_image(IMAGE), name)
    sitk.WriteImage(itk_image(np.uint8(TRUTH > 1)), "mask.nii")
    assert run("segment", name, "--mask", "mask.nii", "-o", output).status == 0
    result = sitk.ReadImage(output)
    assert same_place(result, itk_image(IMAGE))
    assert agreement(sitk.GetArrayFromImage(result).T, TRUTH - 1) == 1


FLAT, FLAT_TRUTH = blobs((40, 56), noise=0.05, size=6)
GREY = (60 * FLAT).astype(np.uint8)


def palette_picture(indices, colours):
    picture = Image.fromarray(indices.astype(np.uint8))
    picture.putpalette(bytes(np.ravel(colours).tolist()))
    return picture


PICTURES = {
    "grey": lambda: Image.fromarray(GREY),
    "deep": lambda: Image.fromarray((30000 + 60 * FLAT).astype(np.uint16)),
    "colour": lambda: Image.fromarray(np.dstack([GREY, 255 - GREY, GREY // 2])),
    "alpha": lambda: Image.fromarray(np.dstack([GREY, GREY, GREY, GREY[::-1]])),
    "palette": lambda: palette_picture(3 - FLAT_TRUTH, [[200] * 3, [100] * 3, [0] * 3]),
}


@pytest.mark.parametrize("ending", [".png", ".tif"])
@pytest.mark.parametrize("kind", PICTURES)
def test_pictures_give_pictures(run, kind, ending):
    PICTURES[kind]().save(f"in{ending}")
    assert run("segment", f"in{ending}", "--labels", 3, "--preview", "p.png").status == 0
    with Image.open(f"in_dseg{ending}") as result:
        assert agreement(result, FLAT_TRUTH) == 1
        assert result.mode == ("P" if ending == ".png" else "L")


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("ending", [".jpg", ".png", ".tif"])
def test_exif_rotation_is_applied_as_a_viewer_would(tmp_path, ending, orientation):
    picture, path = Image.fromarray(GREY), tmp_path / f"in{ending}"
    picture.getexif()[274] = orientation
    picture.save(path, exif=picture.getexif(), **({"quality": 100} if ending == ".jpg" else {}))
    upright = np.asarray(ImageOps.exif_transpose(picture), float)
    np.testing.assert_allclose(reading.read(path).channels()[0], upright, atol=2)


def test_palette_seeds_and_masks_are_their_indices(run):
    Image.fromarray(GREY).save("in.png")
    seeds = np.where(np.indices(GREY.shape)[0] % 5 == 0, 4 - FLAT_TRUTH, 0)
    palette_picture(seeds, [[255] * 3, [255, 0, 0], [0, 0, 0], [0, 0, 255]]).save("seeds.png")
    assert agreement(labels_of(run, "in.png", "--seeds", "seeds.png"), 4 - FLAT_TRUTH) > 0.99
    assert agreement(labels_of(run, "in.png", "--mask", "seeds.png") > 0, seeds > 0) == 1


def test_stacks_and_arrays(run):
    metadata = {"axes": "ZYX", "spacing": 4.0, "unit": "um"}
    tifffile.imwrite("stack.tif", BYTES, imagej=True, resolution=(2, 1), metadata=metadata)
    assert agreement(labels_of(run, "stack.tif"), TRUTH) == 1
    assert reported("spacing_mm") == pytest.approx([0.004, 0.001, 0.0005])
    first, *rest = map(Image.fromarray, BYTES)
    first.save("pages.tif", save_all=True, append_images=rest, compression="tiff_lzw")
    np.save("array.npy", np.asfortranarray(IMAGE.astype(">f8")))
    for name in ("pages.tif", "array.npy"):
        assert agreement(labels_of(run, name), TRUTH) == 1
    np.save("pickle.npy", np.array([[{}]]))
    assert run("segment", "pickle.npy").refused("pickle.npy")


@pytest.mark.parametrize("name", ["huge.nii", "huge.nii.gz", "empty.nii", "cut.nii.gz"])
def test_hopeless_files_are_refused_under_a_memory_cap(tmp_path, name):
    header = nib.Nifti1Image(IMAGE, None).header
    header.set_data_shape((30000,) * 3)
    huge = header.binaryblock + bytes(5000)
    whole = save(tmp_path / "whole.nii.gz", IMAGE).read_bytes()
    contents = {"huge.nii": huge, "huge.nii.gz": gzip.compress(huge), "empty.nii": b""}
    (tmp_path / name).write_bytes(contents.get(name, whole[:-2000]))
    done = python(
        COMMAND,
        "segment",
        name,
        cwd=tmp_path,
        preexec_fn=memory_cap(),
    )
    assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr
    assert name in done.stderr and ("truncated" in done.stderr or "empty" in done.stderr)


WRITERS = {
    ".nii": lambda path: save(path, BYTES, OBLIQUE),
    ".nii.gz": lambda path: save(path, BYTES, OBLIQUE),
    ".mgz": lambda path: save(path, BYTES, OBLIQUE),
    ".npy": lambda path: np.save(path, BYTES),
    ".npz": lambda path: np.savez(path, BYTES),
    ".png": lambda path: Image.fromarray(GREY).save(path),
    ".jpg": lambda path: Image.fromarray(GREY).save(path),
    ".tif": lambda path: tifffile.imwrite(path, BYTES),
    ".nrrd": lambda path: sitk.WriteImage(itk_image(BYTES), path),
    ".mha": lambda path: sitk.WriteImage(itk_image(BYTES), path),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_a_truncated_file_is_refused_or_whole(tmp_path, ending):
    path = tmp_path / f"in{ending}"
    WRITERS[ending](path)
    content, whole = path.read_bytes(), reading.read(path).data
    for length in np.linspace(0, len(content) - 1, 60).astype(int):
        path.write_bytes(content[:length])
        try:
            np.testing.assert_array_equal(reading.read(path).data, whole)
        except InputError as error:
            assert path.name in str(error)


@pytest.mark.slow
@pytest.mark.parametrize("ending", WRITERS)
def test_a_damaged_file_never_ends_in_a_traceback(run, ending):
    rng, path = np.random.default_rng(0), Path(f"in{ending}")
    WRITERS[ending](path)
    content, expected = path.read_bytes(), labels_of(run, path)
    for _ in range(60):
        damaged = np.frombuffer(content, np.uint8).copy()
        damaged[rng.integers(min(350, len(content)), size=3)] = rng.choice(
            [0, 255, 127, *rng.integers(256, size=3)], 3
        )
        path.write_bytes(damaged)
        with collected_warnings():
            outcome = run("segment", path, "--labels", 3, "-o", "out.nii", "-f")
        if outcome.status:
            assert outcome.refused()
        elif ending in (".nii.gz", ".mgz", ".npz", ".png"):  # these have checksums
            assert agreement(load("out.nii"), expected) == 1


@pytest.mark.parametrize("kind", [nib.AnalyzeImage, nib.Spm2AnalyzeImage])
def test_analyze(run, kind):
    nib.save(kind(IMAGE, np.diag([1, 2, 3, 1])), "in.img")
    assert agreement(labels_of(run, "in.img"), TRUTH) == 1
    assert reported("spacing_mm") == [1, 2, 3]


@pytest.mark.parametrize("output", ["out.nii", "out.nrrd"])
@pytest.mark.parametrize(
    ("name", "image", "truth"), [("in.png", GREY, FLAT_TRUTH), ("in.tif", BYTES, TRUTH)]
)
def test_labels_of_a_picture_overlay_it_in_a_medical_format(run, name, image, truth, output):
    sitk.WriteImage(sitk.GetImageFromArray(image), name)
    assert run("segment", name, "--labels", 3, "-o", output).status == 0
    over = sitk.Resample(
        sitk.ReadImage(output), sitk.ReadImage(name), interpolator=sitk.sitkNearestNeighbor
    )
    assert agreement(sitk.GetArrayFromImage(over), truth) == 1


def test_an_oblique_slice_keeps_its_place_in_an_nrrd(run):
    assert run("segment", save("in.nii", FLAT, OBLIQUE), "-o", "out.nrrd").status == 0
    place = sitk.ReadImage("out.nrrd").TransformIndexToPhysicalPoint((5, 7, 0))
    np.testing.assert_allclose(
        np.multiply(place, [-1, -1, 1]), (OBLIQUE @ [5, 7, 0, 1])[:3], atol=1e-4
    )


def test_masks_with_a_transparent_palette_entry_or_as_a_jpeg(tmp_path):
    inside = FLAT_TRUTH == 3
    palette_picture(~inside, [[255, 0, 0], [0, 0, 0]]).save(tmp_path / "m.png", transparency=1)
    Image.fromarray(np.uint8(255 * inside)).save(tmp_path / "m.jpg")
    for name in ("m.png", "m.jpg"):
        assert (
            agreement(reading.read(tmp_path / name, indices=True).channels()[0] != 0, inside) == 1
        )
