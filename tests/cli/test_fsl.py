"""`gpuseg fast` and `gpuseg bet`, called as nipype, sMRIPrep and MRtrix call FSL."""

import os
import re
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from heads import SIDE, T2, odd_head
from support import ROOT, SCRIPTS, load, needs_posix, save

os.environ["NIPYPE_NO_ET"] = "1"  # or nipype looks online for a newer version of itself

HEAD, TISSUES = odd_head()
BRAIN = TISSUES > 0
AFFINE = np.diag([-SIDE, SIDE, SIDE, 1])


@pytest.fixture(autouse=True)
def _scans(run, monkeypatch):
    monkeypatch.setenv("FSLOUTPUTTYPE", "NIFTI")
    monkeypatch.setenv("PATH", f"{SCRIPTS}{os.pathsep}{os.environ['PATH']}")
    save("head.nii.gz", np.int16(HEAD), AFFINE)
    save("T1.nii", HEAD * BRAIN, AFFINE)


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.skipif(os.name == "nt", reason="nipype selects on pipes, which Windows cannot")
def test_nipype_finds_every_file(monkeypatch):
    from nipype.interfaces import fsl

    monkeypatch.setenv("FSLOUTPUTTYPE", "NIFTI_GZ")
    bet = fsl.BET(command="gpuseg bet", in_file="head.nii.gz", mask=True, outline=True, frac=0.3)
    bet.inputs.vertical_gradient, bet.inputs.center = -0.1, [30, 40, 35]
    brain = bet.run().outputs
    assert dice(load(brain.mask_file) > 0, BRAIN) > 0.96
    assert (load(brain.out_file) == np.int16(HEAD) * load(brain.mask_file)).all()
    assert nib.load(brain.out_file).get_data_dtype() == np.int16

    wanted = {"segments": True, "no_bias": True, "probability_maps": True, "args": "-I 0"}
    found = fsl.FAST(command="gpuseg fast", in_files=brain.out_file, **wanted).run().outputs
    fractions = np.array([load(path) for path in found.partial_volume_files])
    inside = load(brain.out_file) > 0
    np.testing.assert_allclose(fractions.sum(axis=0), inside, atol=1e-5)
    assert (load(found.partial_volume_map) == (fractions.argmax(axis=0) + 1) * inside).all()
    assert dice(load(found.tissue_class_files[2]) == 1, TISSUES == 3) > 0.93
    types = load(found.mixeltype)
    assert fractions[2][types == 2].min() >= 0.95 and fractions[0][types == 5].mean() < 0.02
    assert len(found.probability_maps) == 3


@pytest.mark.slow
def test_as_mrtrix_calls_them(run):
    rough = ndimage.binary_dilation(BRAIN, iterations=2)
    save("pre.nii.gz", HEAD * rough, AFFINE)
    save("T2.nii", odd_head(means=T2)[0], AFFINE)
    assert run("bet", "pre.nii.gz", "T1_BET.nii.gz", "-f", "0.15", "-R") == (0, "", "")
    assert dice(load("T1_BET.nii") > 0, BRAIN) > 0.96 > dice(rough, BRAIN)
    assert run("fast", "-S", 2, "-b", "-B", "T2.nii", "T1_BET").status == 0
    assert min(dice(load(f"T1_BET_pve_{k}.nii") > 0.5, k + 1 == TISSUES) for k in (1, 2)) > 0.9
    for k, name in ((1, "T1_BET.nii"), (2, "T2.nii")):
        restored = load(f"T1_BET_restore_{k}.nii") * load(f"T1_BET_bias_{k}.nii")
        np.testing.assert_allclose(restored, load(name), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 4])
def test_csf_comes_first_in_a_t2_scan(run, count):
    save("T2.nii", odd_head(means=T2)[0] * BRAIN, AFFINE)
    assert run("fast", "-t", 2, f"--class={count}", "--nopve", "-o", "o.nii.gz", "T2").status == 0
    assert np.mean(TISSUES[load("o_seg.nii") == 1] == 1) > 0.9
    assert {path.name for path in Path().glob("o_*")} == {"o_seg.nii", "o_mixeltype.nii"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "name", "reader"),
    [("NIFTI2_GZ", "o.nii.gz", nib.Nifti2Image), ("NIFTI_PAIR_GZ", "o.img.gz", nib.Nifti1Pair)],
)
def test_a_series_in_other_formats(run, monkeypatch, kind, name, reader):
    monkeypatch.setenv("FSLOUTPUTTYPE", kind)
    series = nib.Nifti1Image(np.stack([HEAD, 2 * HEAD], -1), AFFINE)
    series.header["pixdim"][4] = 2.5
    series.to_filename("series.nii")
    assert run("bet", "series", "o", "-F").status == 0
    found = nib.load(name)
    assert type(found) is reader and found.header.get_zooms() == (3, 3, 3, 2.5)
    np.testing.assert_allclose(found.affine, AFFINE)
    assert (load(name)[..., 1] == 2 * HEAD * load(name.replace("o", "o_mask"))).all()


def test_refusals(run, monkeypatch):
    for flag in ("-s", "-e", "-A"):
        assert run("bet", "head", "o", flag).refused(flag, "cannot make")
    assert run("bet", "head", "o", "-A2", "T1").refused("-A2")
    assert run("fast", "-S", 2, "T1").refused("-S is 2")
    assert run("fast", "absent").refused("absent does not exist")
    monkeypatch.setenv("FSLOUTPUTTYPE", "MINC")
    assert run("fast", "T1").refused("FSLOUTPUTTYPE is MINC")
    assert {path.name for path in Path().iterdir()} == {"head.nii.gz", "T1.nii"}


@needs_posix
def test_the_manual_puts_them_on_the_path():
    (script,) = re.findall(r"```bash\n(.*?)```", (ROOT / "docs/fsl.md").read_text(), re.DOTALL)
    done = subprocess.run(["bash", "-c", f"{script}bet a b -e"], capture_output=True, text=True)
    assert done.returncode == 2 and "gpuseg bet cannot make" in done.stderr


def test_bet_replaces_its_input_but_no_mask_does(run):
    save("a.nii", HEAD, AFFINE)
    assert run("bet", "a", "a", "-S").status == 0
    assert (load("a.nii") == HEAD * load("a_mask.nii")).all()
    assert run("bet", "a_mask", "a", "-m").refused("also an input")


@pytest.mark.parametrize(("kind", "is_rising"), [(1, True), (2, False), (3, True)])
def test_the_order_and_the_mixtures_of_four_classes(run, kind, is_rising):
    radius = np.linalg.norm(np.indices((40,) * 3).T - 19.5, axis=-1).T
    clean = 100 * (1 + sum((edge - radius + 0.5).clip(0, 1) for edge in (15, 11, 7)))
    noise = np.random.default_rng(0).normal(0, 3, clean.shape)
    save("i.nii", np.float32((clean + noise) * (radius < 19)), np.diag([3, 3, 3, 1]))
    assert run("fast", "-n", 4, "-t", kind, "-N", "i").status == 0
    types = load(next(Path().glob("i_mixeltype.*"))).astype(int)
    found = [np.bincount(types[abs(clean - level) < 20]).argmax() for level in (150, 250, 350)]
    assert found == [4, 5, 6][:: 1 if is_rising else -1] and types.max() == 6
    save("series.nii", np.stack([clean, clean], -1))
    assert run("fast", "series").refused("channels with -S")
