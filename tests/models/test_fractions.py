"""Partial volumes against those of a finer grid, and the image without its bias field."""

import csv
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from gpuseg import segment
from support import agreement, blobs, each_kind, load, one_hot, save

FINE = one_hot(blobs((90, 84, 78), size=9)[1] - 1, 3)
SHARES = FINE.reshape(3, 30, 3, 28, 3, 26, 3).mean(axis=(2, 4, 6))
MEANS = np.array([[40, 100, 130], [200, 90, 110]])


def scan(noise, channels=1):
    image = np.tensordot(MEANS[:channels], SHARES, 1)
    return image + np.random.default_rng(0).normal(0, noise, image.shape)


def error(found, inside=...):
    return np.sqrt(np.mean((found - SHARES)[:, inside] ** 2))


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize(("noise", "most"), [(0.5, 0.025), (8, 0.09)])
def test_fractions_are_near_the_true_shares_which_memberships_are_not(noise, most, channels):
    result = segment(scan(noise, channels), 3, channel_axis=0, fractions=True)
    assert error(result.fractions) < min(most, 0.85 * error(result.memberships))
    volumes = result.fractions.sum(axis=(1, 2, 3))
    np.testing.assert_allclose(volumes, SHARES.sum(axis=(1, 2, 3)), rtol=0.03)
    assert (result.fractions.dtype, result.fractions.min()) == (np.float32, 0)


@each_kind
def test_with_a_mask_bias_field_priors_and_another_storage_order(backend):
    mask, field = blobs(SHARES.shape[1:], 5, seed=4, size=5)[1] > 1, np.linspace(0.8, 1.2, 26)
    image = np.where(mask, scan(3)[0] * field, np.nan)
    more = {"bias": True, "fractions": True, "backend": backend}
    flipped = nib.Nifti1Image(image, np.diag([-1, 1, -1, 1]))
    result = segment(flipped, priors=SHARES[::-1] + 0.5, mask=mask, **more)
    assert error(result.fractions[::-1], mask) < 0.07
    np.testing.assert_allclose(result.fractions.sum(axis=0), mask, atol=1e-6)
    np.testing.assert_allclose(result.corrected * result.bias_field, image, rtol=1e-6)
    assert np.std((result.corrected / scan(3)[0])[mask]) < 0.015


def test_they_are_none_unless_asked_for_and_change_no_label():
    plain, full = (segment(scan(8)[0], 3, fractions=on) for on in (False, True))
    assert (plain.fractions, plain.corrected, agreement(plain, full)) == (None, None, 1)
    other = segment(1e-6 * scan(8)[0] - 3, 3, fractions=True)
    np.testing.assert_allclose(other.fractions, full.fractions, atol=1e-3)


def test_with_given_intensities_or_strokes():
    seeds = (1 + SHARES.argmax(axis=0)) * (SHARES.max(axis=0) == 1)
    for more in ({"labels": MEANS[0]}, {"seeds": seeds, "connected": False}):
        assert error(segment(scan(1)[0], fractions=True, **more).fractions) < 0.04


def test_on_a_device(cupy):
    result = segment(cupy.asarray(scan(3)[0]), 3, bias=True, fractions=True, tol=0.05)
    assert type(result.fractions) is type(result.corrected) is cupy.ndarray
    assert error(cupy.asnumpy(result.fractions)) < 0.06


@pytest.mark.slow
def test_the_command_and_a_batch_write_them(run, scheduler):
    save("in.nii", np.float32(scan(3)[0]), np.diag([1, 2, 3, 1]))
    expected = segment(nib.load("in.nii"), 3, bias=True, fractions=True)
    common = ("in.nii", "--labels", 3, "--bias")
    outcome = run("segment", *common, "--fractions", "f.nii", "--corrected", "c.nii")
    assert "mL by fractions" in outcome.out
    run("batch", *common, "--fractions", "--corrected", "-o", "out", "--scheduler", scheduler)
    for shares, flat in (
        ("f.nii", "c.nii"),
        ("out/in_fractions.nii.gz", "out/in_corrected.nii.gz"),
    ):
        np.testing.assert_allclose(np.moveaxis(load(shares), -1, 0), expected.fractions, atol=1e-4)
        np.testing.assert_allclose(load(flat), expected.corrected, rtol=1e-5)
    for name, key in (("in_dseg.tsv", ""), ("out/cohort.tsv", "_class_1")):
        row = next(csv.DictReader(Path(name).read_text().splitlines(), delimiter="\t"))
        volume = float(row[f"fraction_volume_ml{key}"])
        assert volume == pytest.approx(0.006 * expected.fractions[0].sum(), rel=1e-4)
    assert run("segment", "in.nii", "--corrected", "d.nii").refused("--corrected needs --bias")
