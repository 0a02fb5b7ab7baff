"""An object from a box or from outlines, and the convention that it is label 1."""

import nibabel as nib
import numpy as np
import pytest

import gpuseg
from gpuseg import segment
from gpuseg.base.errors import collected_warnings
from gpuseg.errors import InputError
from support import ROOT, load, report, save


def lobed(shape, seed=0, noise=0.15):
    """Return an image of an object that is no ellipse, beside another like it, and the object."""
    rng, places = np.random.default_rng(seed), np.indices(shape).T / shape
    centres = 0.45 + rng.uniform(-0.09, 0.09, (3, len(shape)))
    truth = np.any([np.linalg.norm(places - c, axis=-1).T < 0.16 for c in centres], axis=0)
    other = np.linalg.norm(places - 0.88, axis=-1).T < 0.09
    return (truth | other) + rng.normal(0, noise, shape), truth


def around(mask, margin=1):
    places = np.argwhere(mask)
    return tuple(map(slice, places.min(axis=0) - margin, places.max(axis=0) + 1 + margin))


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


IMAGE, TRUTH = lobed((48, 44, 40))
PLANE, DISC = lobed((150, 170))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", [(150, 170), (48, 44, 40)])
def test_a_box_gives_its_object_and_nothing_outside(seed, shape):
    image, truth = lobed(shape, seed)
    result = segment(image * (-1) ** seed, box=(box := around(truth)))
    assert dice(result == 1, truth) > 0.96 and result.connected == [1] and result.converged
    assert (result == 1)[box].sum() == (result == 1).sum() and (result.labels > 0).all()


@pytest.mark.parametrize("axis", range(3))
def test_a_rectangle_on_a_slice_along_any_axis(axis):
    at = int(np.moveaxis(TRUTH, axis, 0).sum(axis=(1, 2)).argmax())
    flat = around(TRUTH.take(at, axis))
    assert dice(segment(IMAGE, box=(*flat[:axis], at, *flat[axis:])) == 1, TRUTH) > 0.95


def test_the_storage_order_and_a_mask_do_not_move_the_box():
    scan, box = nib.Nifti1Image(IMAGE, np.eye(4)), around(TRUTH)
    turn = [[2, -1], [0, 1], [1, -1]]
    turned = nib.orientations.apply_orientation(TRUTH, turn)
    result = segment(scan.as_reoriented(turn), box=around(turned))
    wanted = nib.orientations.apply_orientation(segment(scan, box=box).labels, turn)
    assert (result.labels == wanted).all()
    mask = np.indices(TRUTH.shape)[0] > 19
    masked = segment(np.where(mask, IMAGE, np.nan), box=box, mask=mask).labels
    assert not masked[~mask].any() and dice(masked == 1, TRUTH & mask) > 0.93


def test_channels_spacing_and_the_whole_image_as_the_box():
    colour = np.stack([PLANE, np.random.default_rng(1).normal(0, 0.2, PLANE.shape)], -1)
    assert dice(segment(colour, box=around(DISC), channel_axis=-1) == 1, DISC) > 0.96
    thick = segment(IMAGE[..., ::3], box=around(TRUTH[..., ::3]), spacing=(1, 1, 3))
    assert dice(thick == 1, TRUTH[..., ::3]) > 0.95
    tight = around(DISC, 3)
    assert dice(segment(PLANE[tight], box=np.s_[:, :]) == 1, DISC[tight]) > 0.93
    assert (segment(np.ones((30, 30)), box=np.s_[5:25, 5:25]) == 1)[10:20, 10:20].all()


def test_strokes_come_with_a_box():
    image, seeds = np.zeros((80, 80)), np.zeros((80, 80), np.uint8)
    image[20:60, 20:40], image[20:60, 40:60] = 1, 1.5
    image += np.random.default_rng(0).normal(0, 0.05, image.shape)
    assert (segment(image, box=np.s_[18:62, 18:62]) == 1)[25:55, 43:55].all()
    seeds[22:58, 48:52], seeds[40, 28] = 2, 1
    found = segment(image, box=np.s_[18:62, 18:62], seeds=seeds) == 1
    assert found[25:55, 25:38].all() and found[20:60, 40:60].mean() < 0.1


@pytest.mark.parametrize("rest", [0, 2])
def test_filled_outlines_on_a_few_slices(rest):
    seeds = np.zeros(TRUTH.shape, np.uint8)
    seeds[:, 14:27:6] = np.where(TRUTH[:, 14:27:6], 1, rest)
    result = segment(IMAGE, seeds=seeds)
    assert dice(result == 1, TRUTH) > 0.96 and result.report["model"]["reason"] == "outlines"


@pytest.mark.slow
def test_every_back_end_gives_the_same(cupy):
    cpu, *others = (segment(PLANE, box=around(DISC), backend=b) for b in ("cpu", "numpy", "cuda"))
    assert all(np.mean(other.labels == cpu.labels) > 0.999 for other in others)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"box": np.s_[1:9, 2:9]}, "it has 2"),
        ({"box": np.s_[9:3, 2:9, 4:9]}, "empty along axis 0"),
        ({"box": np.s_[1:9, 2:9, 70:80]}, "empty along axis 2"),
        ({"box": np.s_[1:9, 2, 4]}, "a line or a point"),
        ({"box": np.s_[1:9:2, 2:9, 4:9]}, "a slice for each axis"),
        ({"box": 5}, "a slice for each axis"),
        ({"box": np.s_[1:9, 2:9, 4:9], "labels": 3}, "leave labels out"),
        ({"box": np.s_[1:9, 2:9, 4:9], "preset": "ct"}, "leave preset out"),
        ({"box": np.s_[1:9, 2:9, 4:9], "seeds": 3 * TRUTH}, "but have 3"),
        ({"box": np.s_[1:5, 2:6, 1:5], "mask": TRUTH}, "outside the mask"),
    ],
)
def test_refusals(more, words):
    with pytest.raises(InputError, match=words):
        segment(IMAGE, **more)


@pytest.mark.parametrize("seed", range(6))
def test_two_clicks_never_swap_object_and_background_in_silence(seed):
    image, truth = lobed((150, 170), seed, noise=(0.15, 1.0)[seed % 2])
    seeds, rng = np.zeros(truth.shape, np.uint8), np.random.default_rng(seed)
    for label, region in enumerate((truth, ~truth)[:: 1 if seed < 4 else -1], 1):
        seeds.flat[rng.choice(np.flatnonzero(region))] = label
    with collected_warnings() as messages:
        result = segment(image, seeds=seeds)
    assert result.connected != [2] or "second label was taken as the object" in " ".join(messages)


def test_meshes_and_structure_sets_take_the_object(run):
    series = ROOT / "data_samples/tumour"
    box = "--box", "23:50,25:48,10"
    assert run("segment", series, *box, "-o", "o.stl").status == 0 and report()["mesh_label"] == 1
    assert "background" in run("segment", series, *box, "-o", "b.stl", "--mesh-label", 2).err
    assert "object is label 1" in run("segment", series, *box, "-o", "t.nii").out
    to_contours = "--names", "GTV", "--source", series, "--rtstruct", "-f", "-o", "s.dcm"
    done = run("export", "t.nii", *to_contours)
    assert done.status == 0 and not done.err
    assert (
        np.asarray(gpuseg.load("s.dcm")) > 0
    ).any() and f"{(load('t.nii') == 1).sum():,}" in done.out
    assert "looks like the background" in run("export", "t.nii", "--label", 2, *to_contours).err
    save("foreign.nii", load("t.nii"))
    assert "label 2 of foreign.nii looks" in run("export", "foreign.nii", "-o", "m.ply").err
    assert run("segment", series, "--box", "1:2:3,4").refused("list of ranges")
    assert run("segment", "t.nii", *box, "--block-size", 32, "-o", "x.nii").refused("box")


@pytest.mark.slow
def test_a_batch_takes_a_box_and_skips_it_later(run):
    save("a.nii", IMAGE)
    box = ",".join(f"{side.start}:{side.stop}" for side in around(TRUTH))
    for word in ("1 done", "1 skipped"):
        assert word in run("batch", "a.nii", "--box", box, "-o", "out", "--workers", 1).out
    assert dice(load("out/a_dseg.nii.gz") == 1, TRUTH) > 0.96
