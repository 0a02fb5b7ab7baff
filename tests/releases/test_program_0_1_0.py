"""A program written against release 0.1.0: every public name, argument, flag, key and column.

It passes on that release too. Never change it to suit a later one.
"""

import csv
import inspect
import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import gpuseg
from gpuseg import optimize
from gpuseg.distributed import segment_blocks
from support import agreement, blobs, load, one_hot, save

IMAGE, TRUTH = blobs((16, 14, 12), noise=0.05)
MAPS = np.float32(0.7 * one_hot(TRUTH - 1, 3) + 0.1)
SEEDS = np.uint8(TRUTH * (np.indices(TRUTH.shape)[0] % 4 == 0))
SOLVER = {"metric": "grid", "tol": 1e-3, "max_num_iter": 900, "backend": "cpu"}
GRID = {"mask": TRUTH > 0, "spacing": (1, 1, 2)}
CERTIFICATE = {"iterations", "gap", "converged", "backend", "energy", "label_energy", "lower_bound"}
REPORT = {"format_version", "gpuseg_version", "parameters", "shape", "spacing_mm", "model"}
REPORT |= {"classes", *CERTIFICATE}
COLUMNS = ["index", "name", "color", "voxels", "volume_ml", "mean"]
SHARED_PARAMETERS = {"alpha", "metric", "edge_weight", "mask", "tau", "tol", "max_num_iter"}
PARAMETERS = SHARED_PARAMETERS | {"labels", "bias", "prior_weight", "seeds", "priors"}
FLAGS = "--alpha 0.4 --spacing 1,1,2 --names a,b,c --tau 0.8 --tol 0.001 --max-num-iter 900"
FLAGS = f"{FLAGS} --metric grid --backend cpu".split()


def table(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def assert_sidecars(stem, parameters, more=(), columns=COLUMNS):
    report = json.loads(Path(f"{stem}.json").read_text())
    assert set(report) >= REPORT | set(more) and set(report["parameters"]) >= parameters
    assert list(table(f"{stem}.tsv")[0])[: len(columns)] == columns
    assert set(report["classes"][0]) >= set(columns) and "kind" in report["model"]
    assert [row["name"] for row in report["classes"]] == ["a", "b", "c"]
    return report


def assert_solution(result, truth):
    assert isinstance(result, gpuseg.Solution) and agreement(result.labels, truth) > 0.99
    assert result.memberships.shape == (3, *TRUTH.shape) and result.backend == "cpu"
    assert result.lower_bound <= result.energy <= result.label_energy
    assert result.converged and result.gap <= 1e-3 and result.iterations > 0
    np.testing.assert_array_equal(np.asarray(result), result.labels)


@pytest.mark.parametrize(
    ("function", "names"),
    [
        (gpuseg.segment, "image labels alpha tau"),
        (gpuseg.refine, "probabilities image alpha tau"),
        (gpuseg.solve, "costs alpha tau"),
        (segment_blocks, "image output labels alpha tau"),
        (gpuseg.Segmentation.save, "self path"),
        (gpuseg.Progress, "iteration energy lower_bound gap"),
        (optimize.minimize, "prox A b"),
        (optimize.L1, "weight within"),
        (optimize.Ball, "radius centre"),
        (optimize.Box, "lower upper"),
        (optimize.Linear, "c within"),
        (optimize.Quadratic, "P q within"),
        (optimize.LinearSVM, "tau beta tol method max_num_iter"),
        (optimize.LinearSVM.fit, "self X y"),
        (optimize.Result, "x multipliers primal_residual dual_residual iterations status"),
    ],
)
def test_arguments_go_by_name_or_by_place(function, names):
    given = list(inspect.signature(function).parameters.values())[: len(names.split())]
    assert [p.name for p in given if p.kind is p.POSITIONAL_OR_KEYWORD] == names.split()


def test_segment(run):
    seen, both = [], np.stack([IMAGE + 1, 6 - IMAGE])
    model = {"seeds": SEEDS, "priors": MAPS, "prior_weight": 0.5, "bias": True, "edge_weight": 0.5}
    result = gpuseg.segment(
        both, 3, 0.4, 0.8, channel_axis=0, callback=seen.append, **model, **GRID, **SOLVER
    )
    assert_solution(result, TRUTH)
    assert isinstance(result, gpuseg.Segmentation) and isinstance(seen[-1], gpuseg.Progress)
    assert seen[-1] == gpuseg.Progress(
        result.iterations, result.energy, result.lower_bound, result.gap
    )
    assert (result.means.shape, result.bias_field.shape) == ((3, 2), both.shape)
    result.save("o.nii.gz", names=["a", "b", "c"], overwrite=True)
    assert_sidecars("o", PARAMETERS, columns=[*COLUMNS, "mean_2"])

    images = [nib.Nifti1Image(IMAGE, np.eye(4))]
    assert_solution(gpuseg.segment(images, [1, 2, 3], α=0.4, τ=1, mask="nonzero"), TRUTH)


def test_refine(run):
    more = {"channel_axis": -1, "logits": True, "edge_weight": 0.5, "callback": [].append}
    result = gpuseg.refine(4 * np.log(MAPS), IMAGE[..., None], 0.2, 0.8, **more, **GRID, **SOLVER)
    assert isinstance(result, gpuseg.Refinement)
    assert_solution(result, TRUTH - 1)
    result.save(Path("o.nii"), names=("a", "b", "c"), overwrite=False)
    assert_sidecars("o", SHARED_PARAMETERS | {"logits"})
    assert_solution(gpuseg.refine(MAPS, α=0.1, τ=1), TRUTH - 1)


def test_solve():
    more = {"method": "pda", "beta": 0.5, "callback": [].append}
    assert_solution(gpuseg.solve(-9 * MAPS, 0.2, 0.8, **more, **GRID, **SOLVER), TRUTH - 1)
    assert_solution(gpuseg.solve(-9 * MAPS, α=0.1 * TRUTH, τ=1), TRUTH - 1)
    with pytest.warns(gpuseg.ConvergenceWarning):
        gpuseg.solve(-MAPS, 1, max_num_iter=1)
    with pytest.raises(gpuseg.errors.InputError) as caught:
        gpuseg.solve(MAPS, -1)
    assert isinstance(caught.value, ValueError)


@pytest.mark.slow
def test_blocks(run, scheduler):
    more = {"block_size": 8, "channel_axis": 0, "bias": True, "callback": [].append}
    more |= {"workers": None, "scheduler": scheduler, "names": ["a", "b", "c"], "overwrite": True}
    report = segment_blocks(IMAGE[None] + 1, "o.nii", 3, 0.4, 0.8, **more, **GRID, **SOLVER)
    assert report == assert_sidecars("o", PARAMETERS | {"block_size"}, {"blocks", "rounds"})
    assert agreement(load("o.nii"), TRUTH) > 0.99


def test_optimize():
    solver = {"tau": 0.8, "beta": 1.0, "tol": 1e-9, "max_num_iter": 9999}
    start = {"x0": [0, 0], "multipliers0": [0], "callback": [].append, "equality": False}
    box = optimize.Box(lower=0, upper=1)
    for prox, more, answer in (
        (optimize.Linear([1, 2], within=box), {"rho": 2.0}, [1, 0]),
        (optimize.L1([2, 1], within=optimize.Ball(5, centre=0)), {"r": 3.0}, [0, 1]),
        (optimize.Quadratic(1, 0, within=box), {"method": "pda"}, [0.5, 0.5]),
        (optimize.Quadratic(), {"method": "extension", "delta": 0.1, "x_step": None}, [0.5, 0.5]),
    ):
        result = optimize.minimize(prox, [[1, 1]], [1], **solver, **start, **more)
        assert isinstance(result, optimize.Result) and result.converged
        assert result.status == "converged" and result.multipliers.shape == (1,)
        assert max(result.primal_residual, result.dual_residual) < 1e-6 < result.iterations
        np.testing.assert_allclose(result.x, answer, atol=1e-6)
    svm = optimize.LinearSVM(method="alm", **solver).fit([[0], [2]], ["low", "top"])
    assert svm.predict(X=[[3]]) == svm.classes_[1] == "top" and svm.n_iter_ > 0
    found = [svm.coef_[0, 0], svm.intercept_[0], svm.decision_function(X=[[3]])[0]]
    np.testing.assert_allclose(found, [1, -1, 2], atol=1e-6)


@pytest.fixture
def files(run):
    save("in.nii", IMAGE + 1), save("seeds.nii", SEEDS), save("mask.nii", np.uint8(TRUTH))
    save("maps.nii", np.moveaxis(MAPS, 0, -1))
    save("series.nii", np.stack([IMAGE + 1, 6 - IMAGE], axis=-1))


def test_the_segment_command(run, files, scheduler):
    flags = "--labels 2,3,4 --seeds seeds.nii --priors maps.nii --prior-weight 0.5 --bias"
    flags += " --volume 0 --mask mask.nii --edge-weight 0.5 --memberships u.nii --preview p.png"
    flags += " --bias-field b.nii --output o.nii --force --json"
    outcome = run("segment", "series.nii", *flags.split(), *FLAGS)
    report = assert_sidecars("o", PARAMETERS, {"inputs"})
    assert json.loads(outcome.out) == report and agreement(load("o.nii"), TRUTH) > 0.99
    assert set(report["inputs"]) >= {"images", "mask", "seeds", "priors", "volume"}
    assert set(report["model"]) >= {"means", "covariance", "class_costs"}
    assert np.shape(report["model"]["covariance"]) == (1, 1)
    assert (load("u.nii").shape[-1], load("b.nii").shape) == (3, TRUTH.shape)
    assert Path("p.png").exists()

    flags = "--channels --labels 2:5,3:4,4:3 --mask nonzero -o o.nii -f -q --block-size 8"
    assert run("segment", "series.nii", *flags.split(), "--scheduler", scheduler) == (0, "", "")
    assert agreement(load("o.nii"), TRUTH) > 0.99
    assert run("segment", "in.nii", "--workers", 1, "--quiet").refused("--block-size")


def test_the_refine_command(run, files):
    save("logits.nii", np.moveaxis(4 * np.log(MAPS), 0, -1))
    flags = "--image series.nii --logits --mask mask.nii --edge-weight 0.5 --memberships u.nii"
    for more in ("--volume 1 -o o.nii -f -q", "--channels --output o.nii --force --json --quiet"):
        arguments = f"{flags} {more} --preview p.png".split()
        assert run("refine", "logits.nii", *arguments, *FLAGS).status == 0
        assert agreement(load("o.nii"), TRUTH - 1) > 0.99
    report = assert_sidecars("o", SHARED_PARAMETERS | {"logits"}, {"inputs"})
    assert "probabilities" in report["inputs"]


@pytest.mark.slow
def test_the_batch_command(run, files, scheduler):
    flags = "--labels 3 --seeds seeds.nii --priors maps.nii --prior-weight 0.5 --bias --volume 0"
    flags += " --mask mask.nii --edge-weight 0.5 --memberships --preview --bias-field"
    flags += f" --output-dir out --force --json --quiet --scheduler {scheduler}"
    outcome = run("batch", "series.nii", *flags.split(), *FLAGS)
    columns = [
        "subject",
        "status",
        "image",
        "output",
        "message",
        "gap",
        "iterations",
        "converged",
        "backend",
    ]
    columns += [f"{unit}_{name}" for unit in ("volume_ml", "voxels") for name in "abc"]
    assert list(table("out/cohort.tsv")[0])[: len(columns)] == columns
    assert set(json.loads(outcome.out)[0]) >= set(columns)
    assert_sidecars("out/series_dseg", PARAMETERS, {"inputs"})
    for ending in ("dseg.nii.gz", "probseg.nii.gz", "biasfield.nii.gz", "preview.png"):
        assert Path(f"out/series_{ending}").exists()
    flags = "--channels --labels 3 -o other -f -q --workers 1"
    assert run("batch", "series.nii", *flags.split()) == (0, "", "")
    assert agreement(load("other/series_dseg.nii.gz"), TRUTH) > 0.99


@pytest.mark.slow
def test_the_other_commands(run):
    assert gpuseg.__version__ in run("--version").out
    assert "doctor" in run("-h").out == run("--help").out
    assert "auto   uses cpu" in run("doctor").out
