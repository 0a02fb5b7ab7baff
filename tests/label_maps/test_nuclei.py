"""The nuclei preset and `find_objects`, on nuclei whose number is known."""

import csv
import itertools
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

import gpuseg
from support import report


def nuclei(shape, spacing, radius, photons=30, seed=0):
    """Return pairs that touch, of many brightnesses and with shot noise, and their numbers."""
    rng, places = np.random.default_rng(seed), (np.indices(shape).T * spacing).T
    pitches = [4.6 * radius] + [2.8 * radius] * (len(shape) - 1)
    lines = (
        np.arange(0.5, n * s / p - 0.45) * p
        for n, s, p in zip(shape, spacing, pitches, strict=True)
    )
    step = np.eye(len(shape))[0] * 0.92 * radius
    centres = [np.add(at, side * step) for at in itertools.product(*lines) for side in (-1, 1)]
    distances = np.array([np.linalg.norm(places.T - centre, axis=-1).T for centre in centres])
    truth = (distances.argmin(axis=0) + 1) * (distances.min(axis=0) < radius)
    levels = np.r_[0, np.repeat(rng.uniform(0.35, 1.3, len(centres) // 2), 2)]
    light = ndimage.gaussian_filter(levels[truth], 0.08 * radius / np.array(spacing))
    return np.uint16(100 + rng.poisson(photons * (light + 0.04))), truth


def assert_same_objects(found, truth):
    table = np.zeros((found.max() + 1, truth.max() + 1))
    np.add.at(table, (found, truth), 1)
    union = table.sum(axis=0) + table.sum(axis=1)[:, None] - table
    assert found.max() == truth.max() == (table > 0.6 * union)[1:, 1:].sum()


@pytest.mark.parametrize(
    ("shape", "spacing", "radius"),
    [((130, 120), (1, 1), 6), ((280, 260), (1, 1), 20), ((80, 50, 18), (1, 1, 2.5), 8)],
)
def test_touching_nuclei_of_any_size_are_counted(shape, spacing, radius):
    image, truth = nuclei(shape, spacing, radius)
    result = gpuseg.segment(image, preset="nuclei", spacing=spacing)
    assert_same_objects(result.objects, truth)
    assert result._record.model["diameter"] == pytest.approx(2 * radius, 0.3)
    assert_same_objects(gpuseg.find_objects(truth > 0, spacing, split=True), truth)
    assert gpuseg.find_objects(truth > 0).max() == truth.max() / 2


def test_nucleoli_do_not_split_a_nucleus_and_glowing_cytoplasm_is_left_out():
    y, x = np.indices((300, 300)) % 100 - 50
    truth = ndimage.label(np.hypot(y, x) < 18)[0]
    holed = (truth > 0) & (np.hypot(y - 2, x) > 5)
    glowing = (truth > 0) * 0.45 + 0.8 * np.exp(-((np.hypot(y, x / 1.2) / 30) ** 2))
    for light in (holed, glowing):
        image = np.random.default_rng(0).poisson(
            2000 * ndimage.gaussian_filter(1.0 * light, 1) + 50
        )
        assert_same_objects(gpuseg.segment(image, preset="nuclei").objects, truth)


@pytest.mark.parametrize(
    ("box", "gain", "offset", "more"),
    [
        (np.s_[63:66], 0, 30000, 1),
        (np.s_[:128, :128], 0, 65535, -16),
        (np.s_[:128], 1, 500, 0),
    ],
    ids=["a fibre", "a white tile", "brighter tiles"],
)
def test_flaws_of_a_stitched_image(box, gain, offset, more):
    light = ndimage.gaussian_filter(600.0 * (np.hypot(*np.indices((256, 256)) % 32 - 16) < 7), 1)
    image = np.random.default_rng(0).poisson(light + 500)
    image[box] = gain * image[box] + offset
    assert gpuseg.segment(image, preset="nuclei").objects.max() == 64 + more


@pytest.mark.parametrize(("photons", "blur"), [(0.1, 0), (100, 1)])
def test_single_photons_and_smooth_noise_are_no_nuclei(photons, blur):
    counts = np.random.default_rng(0).poisson(photons, (300, 300))
    image = ndimage.gaussian_filter(1.0 * counts, blur)
    with pytest.warns(UserWarning, match="no nucleus"):
        assert not gpuseg.segment(image, preset="nuclei").objects.any()


def test_a_slope_hot_pixels_a_mask_and_a_given_size():
    image, truth = nuclei((200, 180), (1, 1), 8)
    image = image + np.linspace(0, 25, 180)
    image[::23, ::19] = 60000
    assert_same_objects(gpuseg.segment(image, preset="nuclei").objects, truth)
    mask = np.indices(truth.shape)[0] < 147
    result = gpuseg.segment(image, preset="nuclei", mask=mask, diameter=16)
    assert_same_objects(result.objects, truth * mask)
    assert result._record.model["diameter"] == 16


def test_an_image_without_nuclei_gets_a_warning():
    with pytest.warns(UserWarning, match="may be noise"):
        gpuseg.segment(np.random.default_rng(0).poisson(20, (200, 200)), preset="nuclei")


@pytest.mark.filterwarnings("ignore:no nucleus was found")
@pytest.mark.parametrize("seed", range(40))
def test_the_count_holds_at_any_density_and_noise_with_debris_and_blank_regions(seed):
    rng = np.random.default_rng(seed)
    side, radius, base = rng.choice([200, 360]), rng.uniform(5, 10), rng.choice([20, 100, 2000])
    y, x = np.indices((side, side))
    cells = np.argwhere(np.ones((int(side / 3.4 / radius),) * 2))
    count = min([0, 1, 3, 20, 60][seed % 5], len(cells) - 1)
    fleck, *centres = (rng.permutation(cells)[: count + 1] + 0.5) * 3.4 * radius
    light, has_fleck = np.zeros((side, side)), count >= 20 and seed % 2
    for row, column in centres:
        light[np.hypot(y - row, x - column) < radius] = rng.uniform(0.7, 1.3)
    light[np.hypot(y - fleck[0], x - fleck[1]) < 1.4 * radius] = has_fleck * rng.uniform(10, 60)
    light = ndimage.gaussian_filter(light, 1) * rng.uniform(5, 30) * base**0.5
    shading = 1 - rng.choice([0, 0.2]) * (np.hypot(y - side / 2, x - side / 3) / side) ** 2
    image = rng.poisson((light + base) * shading)
    edge = 3.4 * radius * 2 * (seed % 3 == 0)
    image[(y < edge) & (x < 2 * edge)] = 0
    kept = [c for c in [*centres, *[fleck] * has_fleck] if c[0] > edge or c[1] > 2 * edge]
    assert gpuseg.segment(image, preset="nuclei").objects.max() == len(kept)


@pytest.mark.parametrize("noise", [0, 0.03])
def test_a_background_that_is_cut_off_at_zero_is_no_blank_region(noise):
    truth = nuclei((130, 120), (1, 1), 6)[1]
    image = (truth > 0) * np.random.default_rng(0).normal(1, noise, truth.shape)
    assert_same_objects(gpuseg.segment(image, preset="nuclei").objects, truth)


@pytest.mark.parametrize("split", [False, True])
def test_more_objects_than_16_bits_hold(split):
    mask = np.tile([[1, 1, 0], [1, 1, 0], [0, 0, 0]], (260, 260))
    objects = gpuseg.find_objects(mask, split=split)
    assert objects.max() == 260**2 and ((objects > 0) == mask).all()


def test_splitting_keeps_every_voxel_and_joins_no_components():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        noise = rng.standard_normal(rng.integers(1, 24, rng.integers(2, 4)))
        mask = ndimage.gaussian_filter(noise, rng.uniform(0, 2)) > rng.choice([-9, 0, 0.1, 9])
        parts, whole = (gpuseg.find_objects(mask, split=split) for split in (True, False))
        assert ((parts > 0) == mask).all()
        assert len(np.unique([parts[mask], whole[mask]], axis=1).T) == parts.max()


@pytest.mark.slow
def test_a_batch_counts_them(run):
    for name, rows in (("a", 130), ("b", 60)):
        Image.fromarray(nuclei((rows, 120), (1, 1), 6)[0]).save(f"{name}.png")
    given = "--preset", "nuclei", "--objects"
    assert run("batch", "a.png", "b.png", *given, "-o", "out", "--workers", 1).status == 0
    rows = list(csv.DictReader(Path("out/cohort.tsv").read_text().splitlines(), delimiter="\t"))
    counts = [int(tifffile.imread(f"out/{name}_objects.tif").max()) for name in "ab"]
    assert [int(row["objects"]) for row in rows] == counts and counts[1] == 28
    assert "<button>objects<" in Path("out/index.html").read_text()
    assert "28 objects" in run("segment", "b.png", *given, "n.tif", "-o", "o.tif").out
    assert run("segment", "b.png", "--objects", "n.tif", "-o", "o.tif", "-f").status == 0
    assert report()["objects"] >= 10
    assert run("segment", "b.png", "--diameter", 9).refused('preset="nuclei"')


def test_real_nuclei(shared):
    folder = shared / "real" / "nuclei"
    image, truth = (
        np.asarray(Image.open(folder / f"003cee89_{k}.png")) for k in ("image", "instances")
    )
    assert gpuseg.segment(image, preset="nuclei").objects.max() / truth.max() == pytest.approx(
        1, 0.15
    )
