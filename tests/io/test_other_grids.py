"""Masks, strokes, priors and contrasts that are soft, cropped, or on another grid."""

import json
from pathlib import Path

import nibabel as nib
import nrrd
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import gpuseg
from gpuseg.base import masks
from gpuseg.base.errors import collected_warnings
from gpuseg.io import reading
from gpuseg.io.geometry import placement, resampling
from gpuseg.io.geometry.affines import Geometry
from support import agreement, column, load, nested, optional, save

sitk = optional("SimpleITK")
slicerio = optional("slicerio")

IMAGE, TRUTH = nested()
INSIDE = np.float32(TRUTH > 1)
AFFINE = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.3, 0.2) * [-1, 1.5, 2], [7, -8, 9])
SEEDS = np.zeros_like(TRUTH)
SEEDS[3:24, 9, 8:10] = TRUTH[3:24, 9, 8:10]
FINER = AFFINE @ nib.affines.from_matvec(np.diag([0.7, 0.8, 0.6]), [-1.2, -0.9, -1.4])


def on_other_grid(name, data, order=0):
    """Save it on a finer grid that lies a little askew."""
    matrix = np.linalg.solve(AFFINE, FINER)
    return save(
        name,
        ndimage.affine_transform(data, matrix, 0, (44, 34, 38), order=order, mode="nearest"),
        FINER,
    )


SOFT = {
    "spline": (ndimage.shift(INSIDE, 0.3, order=3), 0.5),
    "linear": (ndimage.shift(INSIDE, 0.3, order=1), 0.5),
    "blurred": (ndimage.gaussian_filter(INSIDE, 2), 0.5),
    "bytes": (np.uint8(ndimage.shift(255 * INSIDE, (0.3, 0.2, 0.4), order=1)), 127.5),
    "labels": (ndimage.shift(np.float32(TRUTH - 1), 0.1, order=3), 0.5),
}
FIRM = {
    "labels": np.uint8([0, 0, 1, 255])[TRUTH],
    "atlas": np.float32(np.arange(TRUTH.size).reshape(TRUTH.shape) % 99 + 1) * INSIDE,
    "stripped": IMAGE * INSIDE,
    "stripped to 1": IMAGE * INSIDE / IMAGE.max() * np.linspace(0.7, 1, 20),
    "z-scores": (IMAGE - 230) / 50 * INSIDE,
    "scaled": 1.002 * INSIDE,
    "faint": 0.2 * INSIDE,
}


@pytest.mark.parametrize("kind", SOFT)
def test_a_soft_mask_is_cut_at_its_half(kind):
    mask, half = SOFT[kind]
    with pytest.warns(UserWarning, match=f"soft.* cut at {half}"):
        result = gpuseg.segment(IMAGE, [200, 300], mask=mask)
    assert agreement(result.labels > 0, mask >= half) == 1


@pytest.mark.parametrize("kind", FIRM)
def test_a_label_map_or_a_stripped_image_is_no_soft_mask(kind):
    assert agreement(masks.read(FIRM[kind], TRUTH.shape, np), INSIDE) == 1


def test_a_soft_cropped_mask_in_blocks(run, scheduler):
    save("a.nii", IMAGE, AFFINE)
    cropped = nib.Nifti1Image(SOFT["spline"][0], AFFINE).slicer[:22, 1:20, 1:]
    nib.save(cropped.as_reoriented([[2, -1], [0, 1], [1, -1]]), "m.nii")
    given = ("segment", "a.nii", "--mask", "m.nii", "--block-size", 12, "--scheduler", scheduler)
    assert "cut at 0.5" in run(*given, "-o", "o.nii").err
    assert agreement(load("o.nii") > 0, SOFT["spline"][0] >= 0.5) == 1
    assert run(*given, "--resample").refused("--resample", "--block-size")


@pytest.mark.parametrize("seed", range(25))
def test_any_crop_or_margin_in_any_order_is_placed(seed):
    rng, big = (
        np.random.default_rng(seed),
        np.arange(1, 12**3 + 1, dtype=np.int32).reshape((12,) * 3),
    )
    boxes = [tuple(map(slice, rng.integers(0, 4, 3), rng.integers(8, 13, 3))) for _ in "ab"]
    image, part = (nib.Nifti1Image(big, AFFINE).slicer[box] for box in boxes)
    part = part.as_reoriented(np.column_stack([rng.permutation(3), rng.choice([-1, 1], 3)]))
    found = placement.find(*(Geometry(each.shape, affine=each.affine) for each in (part, image)))
    expected = np.where(np.isin(image.dataobj, part.dataobj), image.dataobj, 0)
    np.testing.assert_array_equal(found.apply(np.asarray(part.dataobj)), expected)


def test_a_mask_that_has_lost_its_origin_is_not_placed_in_silence(run):
    save("a.nii", IMAGE, nib.affines.from_matvec(np.eye(3), (-14, -12, -10)))
    assert run("segment", "a.nii", "--mask", save("m.nii", TRUTH)).refused("another grid")
    save("near.nii", TRUTH, nib.affines.from_matvec(np.eye(3), (-12, -12, -10)))
    assert "(2, 0, 0) voxels off" in run("segment", "a.nii", "--mask", "near.nii").err


def write_segments(name, layers, corner, segments, affine=AFFINE):
    lps = np.diag([-1, -1, 1]) @ affine[:3]
    header = {"space": "left-posterior-superior", "space origin": lps @ (*corner, 1)}
    header |= {"space directions": lps[:, :3].T, "kinds": ["domain"] * 3}
    if layers.ndim == 4:
        header["space directions"] = np.vstack([[np.nan] * 3, lps[:, :3].T])
        header["kinds"].insert(0, "list")
    for number, segment in enumerate(segments):
        header |= {f"Segment{number}_{key}": str(value) for key, value in segment.items()}
    nrrd.write(name, layers, header)


@pytest.mark.parametrize("kind", ["one layer", "layers", "old"])
def test_slicers_cropped_strokes_with_their_names_and_colours(run, kind):
    crop, names = SEEDS[3:24, 9:10, 8:10], ["rim", "shell", "core: inner"]
    layers, places = {
        "one layer": (crop, [(0, 1), (0, 2), (0, 3)]),
        "layers": (np.uint8([crop * (crop < 3), crop == 3]), [(0, 1), (0, 2), (1, 1)]),
        "old": (np.uint8([crop == k for k in (1, 2, 3)]), [()] * 3),
    }[kind]
    segments = [
        {
            "Name": name,
            "Color": f"1 {k / 5} 0",
            **dict(zip(("Layer", "LabelValue"), at, strict=False)),
        }
        for k, (name, at) in enumerate(zip(names, places, strict=True))
    ]
    write_segments("s.seg.nrrd", layers, (3, 9, 8), segments)
    save("a.nii", IMAGE, AFFINE)
    assert run("segment", "a.nii", "--seeds", "s.seg.nrrd", "-o", "o.seg.nrrd")[::2] == (0, "")
    expected = gpuseg.segment(nib.load("a.nii"), seeds=SEEDS).labels
    written = slicerio.read_segmentation("o.seg.nrrd")
    assert agreement(written["voxels"], expected) == 1
    np.testing.assert_allclose(np.diag([-1, -1, 1, 1]) @ written["ijkToLPS"], AFFINE, atol=1e-5)
    assert [(s["labelValue"], s["name"]) for s in written["segments"]] == [*enumerate(names, 1)]
    assert written["segments"][2]["color"] == pytest.approx([1, 0.4, 0])
    assert column("color", "o.seg.json") == ["#ff0000", "#ff3300", "#ff6600"]


def test_slicers_own_file_with_segments_that_overlap():
    path = Path(slicerio.__file__).parent / "data" / "SegmentationOverlapping.seg.nrrd"
    ours, peer = reading.read(path, indices=True), slicerio.read_segmentation(path)
    assert [row["voxels"] for row in gpuseg.measure(ours)] == [
        np.sum(peer["voxels"][each["layer"]] == each["labelValue"]) for each in peer["segments"]
    ]
    assert [entry.name for entry in ours.legend.values()] == slicerio.segment_names(peer)
    assert agreement(ours.channels()[0] > 0, peer["voxels"].any(axis=0)) == 1
    last = peer["segments"][-1]
    expected = peer["voxels"][last["layer"]] == last["labelValue"]
    assert agreement(ours.channels()[0] == max(ours.legend), expected) == 1


def test_awkward_names_come_back_from_a_seg_nrrd(run):
    names = ["größer", "a\\nb:=c", "脑"]
    gpuseg.segment(IMAGE[..., 9], 3).save("o.seg.nrrd", names=names)
    back = reading.read(Path("o.seg.nrrd"), indices=True)
    assert [entry.name for entry in back.legend.values()] == names


@pytest.mark.parametrize("box", [np.s_[:, :], np.s_[1:19, 2:20]])
def test_a_mask_that_slicer_drew_on_a_square_picture_is_not_transposed(run, box):
    truth = TRUTH[:24, :, 9]
    Image.fromarray(np.uint16(IMAGE[:24, :, 9])).save("a.png")
    corner = (box[1].start or 0, box[0].start or 0, 0)
    layer = np.uint8(truth > 1)[box].T[..., None]
    write_segments("m.seg.nrrd", layer, corner, [{"LabelValue": 1}], np.diag([-1, -1, 1, 1]))
    assert run("segment", "a.png", "--mask", "m.seg.nrrd", "-o", "o.npy").status == 0
    labels = np.load("o.npy")
    assert agreement(labels[box], truth[box] - 1) == 1 and labels.sum() == labels[box].sum()


def test_compare_counts_what_lies_beyond_either_grid(run):
    whole = nib.Nifti1Image(TRUTH - 1, AFFINE)
    part, kept = whole.slicer[:10, 1:], (TRUTH[:10, 1:] == 3).sum()
    for pair in ((whole, part), (part, whole)):
        dice = gpuseg.compare(*pair)[1]["dice"]
        assert dice == pytest.approx(2 * kept / (kept + (TRUTH == 3).sum()))
    save("a.nii", TRUTH, AFFINE), on_other_grid("b.nii", TRUTH)
    assert run("compare", "a.nii", "b.nii").refused("--resample")
    rows = json.loads(run("compare", "a.nii", "b.nii", "--resample", "--json").out)
    assert min(row["dice"] for row in rows[1:]) > 0.99
    beyond = np.sum(load("b.nii") == 1) * abs(np.linalg.det(FINER)) / 1000  # it fills its grid
    assert rows[0]["reference_volume_ml"] == pytest.approx(beyond, 0.02) and rows[0]["dice"] < 0.9


@pytest.mark.parametrize("nearest", [True, False])
def test_resampling_agrees_with_itk(run, nearest):
    save("a.nii", IMAGE, AFFINE)
    turn = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.2, 0, 0.1) * 1.3, (2, -1, 1))
    save("b.nii", np.float32(IMAGE[::-1]), turn @ AFFINE)
    target, source = (reading.read(Path(name)) for name in ("a.nii", "b.nii"))
    with collected_warnings():
        ours = resampling.resample(source, target.geometry, nearest=nearest)
    kind = sitk.sitkNearestNeighbor if nearest else sitk.sitkLinear
    peer = sitk.Resample(sitk.ReadImage("b.nii"), sitk.ReadImage("a.nii"), interpolator=kind)
    assert np.mean(abs(ours.channels()[0] - sitk.GetArrayFromImage(peer).T) < 0.01) > 0.999
    assert 0.5 < ours.valid.mean() < 0.95


@pytest.mark.parametrize("role", ["--mask", "--seeds", "--priors", "contrast", "refine"])
def test_each_kind_of_input_is_resampled_on_request(run, role):
    save("a.nii", IMAGE, AFFINE)
    maps = [np.float32(0.1 + 0.7 * (k == TRUTH)) for k in (3, 2, 1)]
    data = {"--mask": np.uint8(INSIDE), "--seeds": 4 - TRUTH, "contrast": -IMAGE}.get(role)
    if data is None:
        save(
            "b.nii", np.stack([load(on_other_grid("b.nii", m, 1)).copy() for m in maps], -1), FINER
        )
    else:
        on_other_grid("b.nii", data)
    given, expected = {
        "--mask": (["segment", "a.nii", role, "b.nii"], TRUTH - 1),
        "contrast": (["segment", "a.nii", "b.nii", "--labels", 3], TRUTH),
        "refine": (["refine", "b.nii", "--image", "a.nii"], 3 - TRUTH),
    }.get(role, (["segment", "a.nii", role, "b.nii"], 4 - TRUTH))
    assert run(*given).refused("another grid", "--resample")
    assert "does not register" in run(*given, "--resample", "-o", "o.nii").err
    assert agreement(load("o.nii"), expected) > 0.99
    np.testing.assert_allclose(nib.load("o.nii").affine, AFFINE, atol=1e-5)


def test_files_that_hardly_overlap_or_have_no_place_are_refused(run):
    save("a.nii", IMAGE, AFFINE)
    save("far.nii", TRUTH, AFFINE @ nib.affines.from_matvec(np.eye(3), (26.3, 0, 0)))
    assert run("segment", "a.nii", "--mask", "far.nii", "--resample").refused("hardly overlap")
    np.save("bare.npy", TRUTH[1:])
    assert run("segment", "a.nii", "--mask", "bare.npy", "--resample").refused("where it lies")


def test_where_a_contrast_has_no_data_nothing_is_labelled(run):
    save("a.nii", IMAGE, AFFINE), save("b.nii", -IMAGE[:14], AFFINE)
    assert "only 50%" in run("segment", "a.nii", "b.nii", "--labels", 3, "-o", "o.nii").err
    assert agreement(load("o.nii"), np.pad(TRUTH[:14], [(0, 14), (0, 0), (0, 0)])) == 1
