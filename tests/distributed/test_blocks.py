"""A volume in blocks, against the same volume in one piece."""

import gzip
import json
import time
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

import gpuseg
from gpuseg.distributed import cluster, local, rounds, segment_blocks
from gpuseg.distributed.block import Round
from gpuseg.potts import devices
from support import (
    COMMAND,
    WATCHING_IMPORTS,
    agreement,
    blobs,
    energy,
    load,
    one_hot,
    optional,
    python,
    reported_costs,
    save,
)

da = optional("dask.array")
zarr = optional("zarr")

IMAGE, TRUTH = blobs((50, 45, 40), noise=0.4, size=4)
MASK = np.pad(blobs((40, 42, 30), 4, seed=2, size=6)[1] > 1, ((7, 3), (0, 3), (2, 8)))


@pytest.fixture(params=["threads", "dask"])
def scheduler(request, scheduler):
    """No address stands for workers on this machine."""
    return scheduler if request.param == "dask" else None


@pytest.fixture
def blocks(run, scheduler):
    def blocks(*arguments, side=24):
        outcome = run(
            "segment",
            *arguments,
            "--labels",
            3,
            "--block-size",
            side,
            *(("--scheduler", scheduler) if scheduler else ("--workers", 2)),
            "--json",
        )
        assert outcome.status == 0, outcome.err
        return json.loads(outcome.out)

    return blocks


def assert_certified(report, whole):
    assert report["converged"] and report["gap"] <= 1e-3
    assert report["model"] == whole._record.model
    # Where both reach the optimum, the bounds meet and agree only up to float32 rounding.
    rounding = np.finfo(np.float32).eps * abs(whole.energy)
    assert report["lower_bound"] - whole.energy <= rounding
    assert whole.lower_bound - report["energy"] <= rounding


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "side", "alpha"), [((50, 45, 40), 24, 0.5), ((200, 193), 48, 10.0)]
)
def test_the_certificate_is_that_of_the_whole_and_seams_do_not_show(
    run, scheduler, shape, side, alpha
):
    image = blobs(shape, noise=0.6, size=4 + 2 * alpha)[0]
    whole = gpuseg.segment(image, 3, alpha, tol=1e-5, max_num_iter=20_000)
    report = segment_blocks(
        da.from_array(image, 31), "o.zarr", 3, alpha, block_size=side, scheduler=scheduler
    )
    labels = zarr.open("o.zarr")[...]
    assert_certified(report, whole)
    assert report["blocks"] == np.prod(np.ceil(np.divide(shape, side)))
    assert (report["rounds"] > 1) == (alpha > 1)
    wrong, seams = labels != whole.labels, ((np.indices(shape) + 1) % side < 2).any(axis=0)
    assert wrong.mean() <= 0.002 and wrong[seams].mean() <= wrong[~seams].mean() + 0.001

    costs = reported_costs(report["model"], image[None])
    assert energy(one_hot(labels - 1, 3), costs, alpha) == pytest.approx(
        report["label_energy"], rel=1e-5
    )
    assert sorted(path.name for path in Path().iterdir()) == ["o.json", "o.tsv", "o.zarr"]


@pytest.mark.slow
def test_blocks_that_disagree_show_in_the_gap(run, scheduler):
    """Each block alone has one label and no gap, but together they have boundaries."""
    image = np.random.default_rng(0).standard_normal((32, 400)) + np.linspace(-1, 1, 400)
    with pytest.warns(gpuseg.ConvergenceWarning):
        report = segment_blocks(
            image, "o.zarr", [-0.1, 0.1], 100, block_size=50, max_num_iter=300, scheduler=scheduler
        )
    assert (
        report["lower_bound"]
        <= gpuseg.segment(image, [-0.1, 0.1], 100).energy
        < report["label_energy"]
    )
    assert not report["converged"]


@pytest.mark.slow
def test_nifti_with_channels_bias_spacing_and_a_mask_in_another_orientation(blocks):
    affine = np.array([[0, -1.5, 0, 4], [1, 0, 0, 5], [0, 0, -2, 6], [0, 0, 0, 1]])
    nib.save(nib.Nifti1Image(IMAGE + 2, affine, dtype=np.int16), "a.nii.gz")
    second = 6 - IMAGE[::-1] * 0.1 - TRUTH.astype(np.float32)
    second[20, 20, 20] = np.nan
    save("b.nii", second, affine)
    nib.save(
        nib.as_closest_canonical(nib.Nifti1Image(np.uint8(MASK | np.isnan(second)), affine)),
        "m.nii",
    )
    report = blocks("a.nii.gz", "b.nii", "--mask", "m.nii", "--bias", "-o", "o.nii.gz", side=17)
    with pytest.warns(UserWarning, match="1 voxel"):
        whole = gpuseg.segment(
            [nib.load("a.nii.gz"), nib.load("b.nii")], 3, mask=nib.load("m.nii"), bias=True
        )
    assert_certified(report, whole)
    assert agreement(load("o.nii.gz"), whole) >= 0.998
    np.testing.assert_array_equal(nib.load("o.nii.gz").affine, affine)
    assert [row["voxels"] for row in report["classes"]] == np.bincount(load("o.nii.gz").ravel())[
        1:
    ].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_keeps_its_scale(blocks, run, version):
    axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    level = {
        "path": "s0",
        "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 3, 1, 1]}],
    }
    metadata = {"multiscales": [{"axes": axes, "datasets": [level]}]}
    group = zarr.create_group(
        "in.ome.zarr",
        zarr_format=version,
        attributes=metadata if version == 2 else {"ome": metadata},
    )
    group.create_array("s0", data=(IMAGE * MASK)[None, None], chunks=(1, 1, 16, 16, 16))
    report = blocks("in.ome.zarr", "--mask", "nonzero")
    whole = gpuseg.segment(IMAGE, 3, mask=MASK, spacing=(3, 1, 1))
    result = zarr.open("in_dseg.zarr")
    assert agreement(result["0"][...], whole) >= 0.998
    assert report["spacing_mm"] == pytest.approx([0.003, 0.001, 0.001])
    (image,) = result.attrs.get("ome", result.attrs)["multiscales"]
    assert image["datasets"][0]["coordinateTransformations"][0]["scale"] == [3, 1, 1]
    assert result.metadata.zarr_format == version
    assert (
        run("segment", "in.ome.zarr", "--mask", "nonzero", "--labels", 3, "-o", "one.npy").status
        == 0
    )
    assert agreement(np.load("one.npy"), whole) == 1


@pytest.mark.slow
def test_zarr_arrays_from_python(run, scheduler):
    image = zarr.create_array(
        "in.zarr", data=np.stack([IMAGE, IMAGE[::-1] - TRUTH[::-1] - TRUTH], axis=1)
    )
    options = {"mask": MASK, "channel_axis": 1, "spacing": (1, 2, 1)}
    report = segment_blocks("in.zarr", "o.nii", 3, block_size=32, scheduler=scheduler, **options)
    whole = gpuseg.segment(image[...], 3, **options)
    assert_certified(report, whole)
    assert agreement(load("o.nii"), whole) >= 0.998
    with pytest.raises(ValueError, match="also an input"):
        segment_blocks(image, "in.zarr", overwrite=True)
    with pytest.raises(ValueError, match="seeds does not work"):
        segment_blocks(image, "p.zarr", seeds=MASK)


@pytest.mark.parametrize(
    "option",
    [
        ("--seeds", "in.nii"),
        ("--priors", "in.nii"),
        ("--connected", "2"),
        ("--resample",),
        ("--memberships", "u.nii"),
        ("--preview", "p.png"),
        ("--fractions", "f.nii"),
        ("--corrected", "c.nii"),
    ],
)
def test_what_does_not_work_in_blocks_is_refused_by_name(run, option):
    save("in.nii", IMAGE)
    assert run("segment", "in.nii", "--block-size", 32, *option).refused(option[0])


@pytest.mark.slow
def test_an_interrupted_run_leaves_nothing(run, scheduler):
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        segment_blocks(IMAGE, "o.zarr", 3, block_size=32, scheduler=scheduler, callback=interrupt)
    assert not list(Path().iterdir())


@pytest.mark.parametrize("seed", range(8))
def test_seams_of_any_tiling_are_scored_once_and_then_forgotten(run, monkeypatch, seed):
    rng, kept = np.random.default_rng(seed), []
    shape = tuple(8 * rng.integers(2, 4, 2 + seed % 2) + rng.integers(0, 4, 2 + seed % 2))
    image, mask = blobs(shape, noise=0.6, seed=seed)[0], blobs(shape, 3, seed=9, size=5)[1] > 1
    mask[: 7 - seed % 3] = False  # the first blocks are one to three voxels thick
    spacing, run_rounds = tuple(rng.uniform(1, 2, len(shape))), rounds.run
    monkeypatch.setattr(rounds, "run", lambda now, *a: kept.append(now) or run_rounds(now, *a))
    report = segment_blocks(image, "o.nii", 3, mask=mask, spacing=spacing, block_size=8, workers=3)
    hard = one_hot(load("o.nii").reshape(shape) - 1, 3)
    wanted = energy(
        hard, reported_costs(report["model"], image[None], spacing, mask), 0.5, spacing, mask
    )
    assert report["label_energy"] == pytest.approx(wanted, rel=1e-5)
    assert_certified(report, gpuseg.segment(image, 3, mask=mask, spacing=spacing))
    assert not kept[0].seams._borders


@pytest.mark.parametrize("room", [1 << 28, 0])
def test_one_round_needs_working_files_only_for_a_large_input_and_output(run, monkeypatch, room):
    files = set()
    monkeypatch.setattr(local, "IN_MEMORY", room)
    save("a.nii.gz", IMAGE)

    def look(_):
        files.update(path.suffix or path.name for path in Path().glob(".*/*"))

    report = segment_blocks("a.nii.gz", "o.nii.gz", 3, block_size=24, callback=look)
    assert (report["rounds"], files) == (1, set() if room else {".raw", "labels"})
    assert agreement(load("o.nii.gz"), gpuseg.segment(IMAGE, 3)) >= 0.998


def test_a_cut_zipped_input_is_refused(run):
    save("a.nii", IMAGE)
    Path("a.nii.gz").write_bytes(gzip.compress(Path("a.nii").read_bytes()[:-999]))
    assert run("segment", "a.nii.gz", "--labels", 3, "--block-size", 24).refused("a.nii.gz")


def test_a_failing_block_stops_one_that_would_never_end(run, monkeypatch):
    solve = Round.solve

    def failing(self, key):
        if key == (0, 0, 1):
            time.sleep(0.3)
            raise OSError("the disk is gone")
        return solve(self, key)

    monkeypatch.setattr(Round, "solve", failing)
    with pytest.raises(OSError, match="the disk is gone"):
        segment_blocks(IMAGE, "o.nii", 3, block_size=24, workers=2, tol=0, max_num_iter=10**9)
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_local_workers_need_no_dask_and_import_nothing(run):
    save("a.nii", IMAGE)
    code = "import sys; sys.modules.update(dask=None, zarr=None, distributed=None)\n"
    options = "--labels", 3, "--edge-weight", 1, "--block-size", 24, "-qo", "o.nii.gz"
    assert run("segment", "a.nii", *options).status == 0  # so that the kernels are compiled
    done = python(code + WATCHING_IMPORTS + COMMAND, "segment", "a.nii", "-f", *options)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr


@pytest.mark.slow
def test_a_worker_with_a_gpu_uses_it(run, cupy, monkeypatch):
    here = SimpleNamespace(client=None, map=lambda function, items: list(map(function, items)))
    monkeypatch.setattr(cluster, "connect", lambda *_: nullcontext(here))
    image = blobs((60, 70), noise=0.6, size=12)[0]
    assert segment_blocks(image, "small.zarr", 3, block_size=32)["backend"] == "cpu"
    monkeypatch.setattr(devices, "_WORTH_A_GPU", 3 * image.size)  # the whole, and no block
    monkeypatch.setattr(devices, "_ONCE_STARTED", 1)
    monkeypatch.setattr(devices, "_SCALING", 0)
    report = segment_blocks(image, "o.zarr", 3, 15.0, block_size=32)
    assert (report["backend"], report["rounds"] > 1) == ("cuda", True)
    assert_certified(report, gpuseg.segment(image, 3, 15.0, backend="cpu"))
