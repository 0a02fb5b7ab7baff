"""Easy images on which the nearest stroke, or appearance alone, would go wrong."""

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from gpuseg import segment
from phantoms import DISCS, LEFT, RADIUS, STROKES, noise, worst_dice
from support import agreement, blobs, each_kind, energy, one_hot, reported_costs


@pytest.mark.parametrize("slip", [5, 30])
def test_one_bright_pixel_under_a_stroke(slip):
    image = DISCS + 0.2 * noise(DISCS.shape)
    image[48, 20] = slip
    assert worst_dice(segment(image, seeds=STROKES), DISCS) > 0.98


def test_objects_that_look_alike_do_not_flood_the_background():
    assert worst_dice(segment((DISCS > 1) + 0.2 * noise(DISCS.shape), seeds=STROKES), DISCS) > 0.98


def test_a_short_stroke_in_heavy_noise():
    truth, seeds = 1 + (RADIUS < 12), np.zeros(RADIUS.shape, int)
    seeds[3, 24, 3:-3], seeds[24, 24, 19:29] = 1, 2
    assert worst_dice(segment(truth + 0.6 * noise(), seeds=seeds), truth) > 0.93


def scan_with_a_twin(shape=(60, 90, 40)):
    """Return an organ beside a larger one of the same intensity, with bone and air nearby."""
    x, y, z = np.indices(shape)
    organ, twin = np.sqrt((x - 30) ** 2 + (y - 25) ** 2 + (z - 20) ** 2), np.hypot(x - 30, y - 62)
    image = np.select([organ < 12, twin < 24, x < 6, y < 4], [40, 40, -1000, 900], -60)
    on_planes = (x == 30) * 1 + (y == 25) + (z == 20)
    seeds = np.select(
        [(on_planes > 1) & (organ < 9), (on_planes > 0) & (abs(organ - 15) < 0.6)], [2, 1]
    )
    return ndimage.gaussian_filter(1.0 * image, 0.7) + 12 * noise(shape), seeds, 1 + (organ < 12)


def parts_without_a_stroke(labels, seeds, label):
    parts, count = ndimage.label(labels == label)
    return count - len(np.unique(parts[seeds == label]))


@each_kind
def test_an_object_neither_floods_nor_stops_short(backend):
    image, seeds, truth = scan_with_a_twin()
    result = segment(image, seeds=seeds, backend=backend, fractions=True)
    assert worst_dice(result, truth) > 0.93 and result._record.parameters["connected"] == [2]
    np.testing.assert_array_equal(result.memberships.argmax(axis=0) + 1, result.labels)
    for shares in (result.memberships, result.fractions):
        np.testing.assert_allclose(shares.sum(axis=0), 1, atol=1e-5)
    assert [row["voxels"] for row in result.table()] == np.bincount(result.labels.ravel())[
        1:
    ].tolist()
    assert result.means[0] == pytest.approx(image[result.labels == 1].mean())


def test_what_lies_far_from_an_object_or_outside_the_mask_does_not_matter():
    image, seeds, _ = scan_with_a_twin()
    mask = np.indices(image.shape)[2] < 37
    near = segment(image, seeds=seeds, mask=mask)
    far = [
        np.pad(a, ((0, 0), (0, 200), (0, 0)), "edge")
        for a in (np.where(mask, image, np.nan), seeds, mask)
    ]
    result = segment(far[0], seeds=far[1], mask=far[2])
    np.testing.assert_array_equal(
        result.labels, np.pad(near.labels, ((0, 0), (0, 200), (0, 0)), "edge")
    )
    assert result.energy == near.energy and not near.labels[~mask].any()


def test_an_object_may_reach_far_beyond_its_strokes():
    truth, seeds = np.ones((40, 300), int), np.zeros((40, 300), int)
    truth[12:28, 10:120], seeds[20, 14:60], seeds[[5, 35], 5:70] = 2, 2, 1
    assert worst_dice(segment(truth + 0.1 * noise(truth.shape), seeds=seeds), truth) > 0.97


def cells(seed=0):
    """Return 36 bright cells, their numbers, and strokes on one and on the background near it."""
    rows, columns = np.indices((180, 180))
    truth = np.hypot(rows % 30 - 15, columns % 30 - 15) < 9
    seeds = np.zeros(truth.shape, int)
    seeds[[60, 90], 20:150], seeds[75, 70:80] = 1, 2
    image = truth + 0.15 * np.random.default_rng(seed).standard_normal(truth.shape)
    return image, ndimage.label(truth)[0], seeds


def test_the_image_decides_what_the_same_strokes_mark_and_connected_overrules_it():
    many, numbers, seeds = cells()
    marked = numbers == numbers[75, 75]
    one = many - (numbers > 0) + marked
    for image, connected, reading, truth in [
        (many, None, "samples", numbers > 0),
        (one, None, "objects", marked),
        (many, [2], "objects", marked),
        (one, False, "samples", marked),
    ]:
        result = segment(image, seeds=seeds, connected=connected)
        assert worst_dice(result, 1 + truth) > 0.95
        assert result._record.model["reading"] == reading
        assert result.connected == [2] * (reading == "objects")


def test_two_cells_with_a_label_each_are_objects():
    image, numbers, seeds = cells()
    seeds[75, 100:110] = 3
    truth = 1 + (numbers == numbers[75, 75]) + 2 * (numbers == numbers[75, 105])
    assert worst_dice(segment(image, seeds=seeds), truth) > 0.95


def test_samples_tell_textures_of_the_same_mean_and_variance_apart():
    rows, columns = np.indices((160, 160))
    truth = 1 + (rows // 40 + columns // 40) % 2
    image = np.where(truth == 1, noise(truth.shape), noise(truth.shape, 1.5))
    seeds = truth * (abs(rows % 40 - 20) < 2) * (abs(columns % 40 - 20) < 12) * (rows < 80)
    assert worst_dice(segment(image, seeds=seeds, connected=False), truth) > 0.9


def test_an_object_does_not_leak_out_between_two_open_strokes():
    rows, columns = np.indices((200, 200))
    truth = np.hypot(rows - 100, columns - 100) < 30
    image = ndimage.gaussian_filter(1.0 * (truth | (columns > 128)), 1) + 0.15 * noise(truth.shape)
    image[:, 128:132] -= 0.8  # a thin, dark wall to something that looks the same
    seeds = np.zeros(truth.shape, int)
    seeds[100, 82:118], seeds[[55, 145], 80:140] = 2, 1
    assert worst_dice(segment(image, seeds=seeds, connected=[2]), 1 + truth) > 0.95


@pytest.mark.parametrize(
    ("connected", "words"), [(False, "stroke that is held out"), (True, "outline is uncertain")]
)
def test_strokes_on_pure_noise_give_a_warning(connected, words):
    seeds = np.zeros((96, 96), int)
    seeds[10::25, 10:80], seeds[22::25, 30:60] = 1, 2
    with pytest.warns(UserWarning, match=words):
        result = segment(noise(seeds.shape), seeds=seeds, connected=connected)
    np.testing.assert_array_equal(result.labels[seeds > 0], seeds[seeds > 0])


def test_a_run_repeats_exactly():
    image, _, seeds = cells()
    for connected in (True, False):
        first, second = (segment(image, seeds=seeds, connected=connected) for _ in range(2))
        assert first.energy == second.energy and agreement(first, second) == 1


@pytest.mark.filterwarnings("ignore:.*outline is uncertain")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("connected", [True, [2], [1, 3]])
def test_a_connected_label_has_no_part_without_a_stroke(seed, connected):
    image, truth = blobs((40, 44) if seed % 2 else (16, 18, 14), seed=seed, noise=0.4, size=2)
    seeds = truth * (np.random.default_rng(seed).random(truth.shape) < 0.01)
    result = segment(image, [1, 2, 3] if seed < 2 else None, seeds=seeds, connected=connected)
    for label in (1, 2, 3) if connected is True else connected:
        assert parts_without_a_stroke(result.labels, seeds, label) == 0
    np.testing.assert_array_equal(result.labels[seeds > 0], seeds[seeds > 0])
    np.testing.assert_array_equal(result.memberships.argmax(axis=0) + 1, result.labels)
    assert result.converged


def test_the_energy_is_that_of_the_connected_labels():
    image, seeds = (DISCS > 1) + 0.2 * noise(DISCS.shape), 2 * (STROKES == 2)
    result = segment(image, [0, 1], seeds=seeds, connected=True, edge_weight=0)
    costs = reported_costs(result._record.model, image[None]) * (seeds == 0)
    assert worst_dice(result, 1 + LEFT) > 0.98
    assert result.label_energy == pytest.approx(
        energy(one_hot(result.labels - 1, 2), costs, 0.5), rel=1e-5
    )


def test_a_corrective_stroke_mends_its_surroundings_and_leaves_the_rest():
    image, seeds, truth = scan_with_a_twin()
    x, y, z = np.indices(image.shape)
    away = np.sqrt((x - 37) ** 2 + (y - 18) ** 2 + (z - 26) ** 2)
    image[(away < 6) & (truth == 2)] = -60
    before = segment(image, seeds=seeds).labels
    seeds[35:38, 19:22, 25] = 2
    after = segment(image, seeds=seeds).labels
    assert np.sum((after != truth)[away < 6]) < 0.7 * np.sum((before != truth)[away < 6])
    assert np.sum((after != before)[away > 12]) < 0.04 * np.sum(truth == 2)


@pytest.mark.parametrize("canvas", [(0, 0, 0, 255), (255, 255, 255, 255), (9, 9, 9, 0)])
def test_strokes_in_colours_are_numbered_by_hue(run, canvas):
    image = np.uint8(60 * DISCS + 8 * noise(DISCS.shape))
    brushes = np.array([canvas, (250, 10, 20, 255), (20, 200, 0, 255), (0, 40, 255, 255)])
    painted = brushes[STROKES]
    painted[5, 4:90] = (brushes[1] + 3 * brushes[0]) // 4  # the soft edge of a brush
    expected = segment(image, seeds=STROKES)
    assert agreement(segment(image, seeds=np.uint8(painted)), expected) == 1
    Image.fromarray(image).save("in.png"), Image.fromarray(np.uint8(painted)).save("s.png")
    assert (
        run("segment", "in.png", "--seeds", "s.png", "--connected", "2,3", "-o", "o.npy").status
        == 0
    )
    assert agreement(np.load("o.npy"), DISCS) > 0.995


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"connected": [4]}, "list of the labels"),
        ({"connected": "yes"}, "connected"),
        ({"connected": True, "seeds": None}, "needs seeds"),
        ({"seeds": np.random.default_rng(0).random((96, 96, 3))}, "empty layer"),
    ],
)
def test_bad_strokes_are_named(more, words):
    with pytest.raises(ValueError, match=words):
        segment(DISCS, **{"seeds": STROKES} | more)


@pytest.mark.parametrize("gap", [0, 0.6])
@pytest.mark.parametrize("labels", [(1, 2), (2, 1)])
def test_a_loop_means_an_object_however_many_others_look_like_it(labels, gap):
    image, numbers, _ = cells()
    rows, columns = np.indices(image.shape) - 75
    seeds = (
        labels[0]
        * (abs(np.hypot(rows, columns) - 14) < 1)
        * (np.arctan2(rows, columns) < 3.2 - gap)
    )
    seeds[75, 70:80], seeds[[30, 150], 5:175] = labels[1], labels[0]
    result = segment(image, seeds=seeds)
    assert (result.connected, result._record.model["reason"]) == ([labels[1]], "loop")
    assert agreement(result.labels == labels[1], numbers == numbers[75, 75]) > 0.998


def test_many_numbered_marks_are_objects():
    image, numbers, seeds = cells()
    seeds[seeds == 2] = 0
    for number, (row, column) in enumerate(np.argwhere(np.ones((3, 3))) * 30 + 45, 2):
        seeds[row, column - 4 : column + 4] = number
        image[numbers == numbers[row, column]] += number  # so that no two look alike
    result = segment(image, seeds=seeds)
    assert result.connected == [*range(2, 11)]
    assert result._record.model["reason"] == "numbered marks"


def test_a_fully_labelled_slice_is_no_loop():
    image, numbers, _ = cells()
    seeds = np.zeros((5, *image.shape), int)
    seeds[2] = 1 + (numbers > 0)
    assert segment(image + 0.1 * noise(seeds.shape), seeds=seeds).connected == []


@pytest.mark.filterwarnings("ignore:.*the choice was close")
def test_a_long_stroke_on_an_object_is_not_taken_for_the_background():
    truth, seeds = np.ones((120, 200), int), np.zeros((120, 200), int)
    truth[48:72, 25:175], seeds[60, 35:165], seeds[[25, 95], 80:120] = 2, 2, 1
    result = segment(truth + 0.2 * noise(truth.shape), seeds=seeds)
    assert result.connected == [2] and worst_dice(result, truth) > 0.97


def test_a_close_choice_gets_a_warning_and_the_command_names_its_reading(run):
    image, numbers, seeds = cells()
    np.save("many.npy", image), np.save("s.npy", seeds)
    done = run("segment", "many.npy", "--seeds", "s.npy")
    assert "taken as samples of classes that recur" in done.out and not done.err
    seeds[:] = 0
    seeds[75, 70:80], seeds[60, 70:80] = 2, 1  # either could be the background of the other
    (
        np.save("one.npy", image - (numbers > 0) + (np.indices(image.shape)[0] > 67)),
        np.save("s.npy", seeds),
    )
    done = run("segment", "one.npy", "--seeds", "s.npy")
    assert "taken as objects (--connected " in done.out and "choice was close" in done.err


def test_an_object_that_shrinks_to_its_stroke_gets_a_warning():
    seeds = np.zeros(RADIUS.shape, int)
    seeds[24, 24, 22:27], seeds[24, [14, 34], 9:39], seeds[[14, 34], 24, 9:39] = 2, 1, 1
    with pytest.warns(UserWarning, match="label 2 covers hardly more than its strokes"):
        segment((RADIUS < 4) + 0.5 * noise(), alpha=6, seeds=seeds, connected=[2])


def test_loops_on_three_slices_hold_an_object_with_edges_inside_it():
    x, y, z = np.indices(RADIUS.shape) - 24
    planes, truth = (x == 0) * 1 + (y == 0) + (z == 0), 1 + (RADIUS < 15)
    image = (truth == 2) * (1 + 2.0 * (x * y * z > 60)) + 0.1 * noise()
    seeds = np.select(
        [(planes > 1) & (RADIUS < 11), (planes > 0) & (abs(RADIUS - 19) < 0.6)], [2, 1]
    )
    assert worst_dice(segment(image, seeds=seeds), truth) > 0.95
