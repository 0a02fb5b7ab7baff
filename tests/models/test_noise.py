"""The class model in strong noise."""

import warnings

import nibabel as nib
import numpy as np
import pytest

import gpuseg
from gpuseg.base import threads
from gpuseg.distributed import segment_blocks
from gpuseg.energy import solving
from gpuseg.imaging.scaling import Averaging, Scale, Scaling
from gpuseg.imaging.scene import Scene
from phantoms import rock
from support import agreement, averaged, blobs, energy, reported_costs


@pytest.mark.parametrize("seed", range(6))
def test_any_rows_are_averaged_as_the_manual_says(seed):
    rng = np.random.default_rng(seed)
    shape, channels = tuple(rng.integers(1, 9, 2 + seed % 2)), 1 + seed % 3
    image, inside = rng.normal(0, 1, (channels, *shape)), rng.random(shape) > 0.2
    spacing, windows = tuple(rng.uniform(1, 2, len(shape))), rng.uniform(1, 3, channels)
    scene = Scene(np.where(inside, image, np.nan), inside, spacing)
    scaling, cut = Scaling(Scale(np.zeros(channels), np.ones(channels))), shape[0] // 2
    runs = [rows for rows in (slice(0, cut), slice(cut, shape[0])) if rows.stop]
    found = np.hstack([Averaging(windows, 0.2).of_rows(scaling, scene, rows) for rows in runs])
    wanted = averaged(image, {"windows": windows, "rate": 0.2}, spacing, inside)
    np.testing.assert_allclose(found[:, inside], wanted[:, inside], atol=1e-5)


def test_the_report_gives_the_energy_that_was_solved():
    image = blobs((40, 36), noise=0.4)[0]
    result = gpuseg.segment(image, 3, spacing=(1, 1.3))
    model = result.report["model"]
    costs = reported_costs(model, image[None], (1, 1.3))
    assert model["averaging"]["rate"] > 0.2
    assert energy(result.memberships, costs, 0.5, (1, 1.3)) == pytest.approx(result.energy, 1e-3)


def test_without_a_boundary_term_each_voxel_is_judged_alone():
    image = blobs(count=2, noise=0.4)[0]
    assert agreement(gpuseg.segment(image, [1, 2], 0), 1 + (image > 1.5)) == 1


def test_weak_noise_is_not_averaged():
    assert gpuseg.segment(blobs(noise=0.12)[0], 3).report["model"]["averaging"] is None


@pytest.mark.parametrize("slope", [0, 0.5])
@pytest.mark.parametrize("noise", [0.25, 0.3])
def test_a_sheet_one_voxel_thick_is_found_as_well_as_without_averaging(monkeypatch, noise, slope):
    i, j, k = np.indices((48, 48, 48))
    sheets = ((i + (slope * j).astype(int)) % 16 == 8) & (k > 18)
    image = np.random.default_rng(0).normal(1.0 + (sheets | (k < 15)), noise)

    def dice():
        result = gpuseg.segment(image, 2)
        found = (result.labels == 2) & (k > 18)
        return 2 * (found & sheets).sum() / (found.sum() + sheets.sum()), result.report["model"]

    now, model = dice()
    monkeypatch.setattr("gpuseg.models.intensity.fit._against_noise", lambda *_: (None, 1.0))
    assert model["averaging"] and now > max(dice()[0] - 0.005, 0.9)


def test_blocks_threads_and_a_saved_model_give_the_same_labels(tmp_path):
    image = blobs((40, 36, 30), noise=0.4)[0]
    whole = gpuseg.segment(image, 3)
    whole.model.save(tmp_path / "model.json")
    with threads.limit(1):
        np.testing.assert_array_equal(gpuseg.segment(image, model=tmp_path / "model.json"), whole)
    report = segment_blocks(image, tmp_path / "o.nii", 3, block_size=16)
    assert report["model"]["averaging"] and report["lower_bound"] <= whole.energy
    assert whole.lower_bound <= report["energy"] < 1.002 * whole.energy
    assert agreement(np.asarray(nib.load(tmp_path / "o.nii").dataobj), whole.labels) > 0.998


def test_too_many_classes_get_their_warning_before_the_solve(monkeypatch):
    monkeypatch.setattr(solving, "label", lambda *_: pytest.fail("the solve has begun"))
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="collapsed"):
        gpuseg.segment(rock()[0], 9)
