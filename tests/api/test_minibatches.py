"""A batch of arrays gives what its items give alone, on every back end."""

import numpy as np
import pytest

import gpuseg
from gpuseg.api import minibatches, options
from gpuseg.base.errors import collected_warnings
from gpuseg.potts import batches, loop
from gpuseg.potts.settings import SolverSettings
from support import agreement, each_kind, energy, noisy_logits


def refine_batch(maps, images=None, mask=None, alpha=0.5, backend="cpu", **given):
    defaults = {"spacing": None, "logits": True, "regions": False, "connected": False}
    boundaries, settings = options.boundaries(alpha, "euclidean", 1), SolverSettings()
    return minibatches.refine_batch(
        maps,
        images,
        mask,
        boundaries=boundaries,
        settings=settings,
        backend=backend,
        **defaults | given,
    )


def solve_batch(costs, backend="cpu", mask=None, spacing=None, **settings):
    given = {
        "boundaries": options.boundaries(0.5, "euclidean"),
        "settings": SolverSettings(**settings),
    }
    return minibatches.solve_batch(costs, mask, spacing=spacing, backend=backend, **given)


@each_kind
@pytest.mark.parametrize(("grid", "classes"), [((23, 30), 3), ((8, 11, 9), 2), ((4, 40), 10)])
def test_joining_the_items_changes_no_iterate(backend, grid, classes):
    costs, spacing = -noisy_logits(3, classes, grid)[0], (1, 2, 1.5)[: len(grid)]
    mask = np.random.default_rng(0).random((3, *grid)) > 0.1
    fixed = {"tol": 0, "max_num_iter": 9, "spacing": spacing}
    for found, own, inside in zip(
        solve_batch(costs, backend, mask, **fixed), costs, mask, strict=True
    ):
        alone = gpuseg.solve(own, 0.5, mask=inside, backend="numpy", **fixed)
        np.testing.assert_allclose(found, alone.memberships, atol=1e-4)


@each_kind
def test_a_hard_item_meets_its_own_gap_among_easy_ones(backend, monkeypatch):
    costs, sizes, run = -noisy_logits(8, 3, (24, 20))[0], [], loop.run
    costs[5] *= 0.3
    monkeypatch.setattr(loop, "run", lambda p, *rest: sizes.append(p.items) or run(p, *rest))
    monkeypatch.setattr(batches, "_MAX_ITEMS", 6)
    monkeypatch.setattr(loop, "_LONG", 16)
    found = solve_batch(costs, backend)
    assert sizes[0] == 6 and sum(sizes) > 8  # some item was solved again
    for memberships, own in zip(found, costs - costs.min(axis=1, keepdims=True), strict=True):
        best = gpuseg.solve(own, 0.5, tol=1e-5, max_num_iter=20000, backend="cpu").energy
        assert energy(memberships, own, 0.5) <= 1.0011 * best


@pytest.mark.parametrize("kind", ["plain", "masks", "foreground", "connected", "regions"])
def test_each_argument_of_refine_works_item_by_item(kind):
    logits, images, truth = noisy_logits(4, 3, (30, 26))
    images[1] *= 1000
    mask, given = None, {"spacing": (1, 2)}
    if kind == "masks":
        mask = np.uint8(truth != np.arange(4)[:, None, None]) * (np.arange(4) != 2)[:, None, None]
    elif kind == "foreground":
        logits = logits[:, :1] - logits[:, 1:2]
    elif kind == "regions":
        logits, given["regions"] = logits[:, :1] - np.float32([1, 2])[:, None, None], True
    given["connected"] = kind == "connected"
    with collected_warnings():
        found = refine_batch(logits, images, mask, **given)
        for k in range(4):
            own, alone = None if mask is None else mask[k], np.zeros(truth.shape[1:])
            if own is None or own.any():
                alone = gpuseg.refine(
                    logits[k], images[k], mask=own, logits=True, channel_axis=0, **given
                )
            assert agreement(found[k], alone) >= 0.995


@pytest.mark.slow
def test_a_batch_on_the_gpu_stays_there(gpu, cupy):
    logits, images, truth = noisy_logits(3, 3, (20, 22))
    found = refine_batch(*map(cupy.asarray, (logits, images, truth < 2)), backend="auto")
    assert agreement(found.get(), refine_batch(logits, images, truth < 2)) >= 0.998


def test_plain_refine_is_not_misled_by_batches_or_pictures():
    logits, images, truth = noisy_logits(8, 3, (32, 32))
    maps = np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True)
    assert agreement(gpuseg.refine(maps[0], images[0]), truth[0]) > 0.9
    assert gpuseg.refine(maps[0], images[0], 0, spacing=(1, 1, 1)).labels.shape == (3, 32, 32)
    for batch in (maps, maps[:, :1], maps[..., None]):
        with pytest.raises(ValueError, match=r"gpuseg\.nn"):
            gpuseg.refine(batch)
    with pytest.warns(UserWarning, match=r"gpuseg\.nn"):
        gpuseg.refine(logits, alpha=0, logits=True)
    with pytest.warns(UserWarning, match="channel_axis=0"):
        gpuseg.refine(logits[0], images[0], 0, logits=True)
    gpuseg.refine(logits, alpha=0, logits=True, spacing=(1, 1, 1))


def test_plain_refine_keeps_thin_volumes_apart_from_batches_and_pictures():
    sheet = np.zeros((8, 32, 32))
    sheet[4, :, :20] = 1
    assert agreement(gpuseg.refine(sheet, sheet, 0), sheet) == 1
    one_slice = np.stack([0.2 * sheet[4:5, ..., 14:], 0.8 * sheet[4:5, ..., 14:]])
    assert gpuseg.refine(one_slice, alpha=0).labels.sum() == 32 * 6
    logits, images, _ = noisy_logits(2, 21, (24, 24))
    maps = np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True)
    for image in (None, images):
        with pytest.raises(ValueError, match=r"gpuseg\.nn"):
            gpuseg.refine(maps, image)
    assert gpuseg.refine(list(maps[0]), images[0], 0).labels.shape == (24, 24)


def test_padding_without_any_class_counts_as_outside_the_mask():
    logits, images, _ = noisy_logits(2, 3, (20, 24))
    maps = np.exp(logits / 3) / np.exp(logits / 3).sum(axis=1, keepdims=True)
    maps[0, :, :6] = maps[1] = 0
    inside = maps.any(axis=1)
    images = (images + 20) * inside[:, None]
    found = refine_batch(maps, images, logits=False)
    np.testing.assert_array_equal(found, refine_batch(maps, images, inside, logits=False))
    assert found[0].any() and not refine_batch(maps[1:], logits=False).any()


def test_a_batch_on_the_gpu_does_not_work_item_by_item(gpu, cupy):
    logits, images, _ = noisy_logits(24, 3, (20, 24))
    images *= np.geomspace(1, 1e4, 24, dtype=np.float32)[:, None, None, None]
    images[0, 0, 0, 0], mask = np.nan, np.ones((24, 20, 24), bool)
    mask[5], mask[7, :6] = False, False
    arrays = [*map(cupy.asarray, (logits, images, mask))]
    refine_batch(*arrays, backend="cuda"), gpu.forget()
    labels = refine_batch(*arrays, backend="cuda")
    assert len(gpu.read_backs) < 24 and gpu.launches.total() - gpu.launches["iterate"] < 120
    assert agreement(labels.get(), refine_batch(logits, images, mask)) > 0.998
