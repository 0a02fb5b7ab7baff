"""Phantoms, and oracles that share no code with the package."""

import importlib
import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, sparse

ROOT = Path(__file__).resolve().parents[1]
SCRIPTS = Path(sysconfig.get_path("scripts"))
SHARED = ROOT.parent / "shared"

fast_backends = pytest.mark.parametrize("backend", ["cpu", "cuda"], indirect=True)
each_kind = pytest.mark.parametrize("backend", ["numpy", "cpu", "cuda"], indirect=True)


def missing(reason):
    """Skip for lack of a tool, except where those checks are required to run."""
    (pytest.fail if os.environ.get("GPUSEG_REQUIRE_TOOLS") else pytest.skip)(reason)


class _Absent:
    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith("_") or attribute == "pytestmark":  # pytest probes every global
            raise AttributeError(attribute)
        missing(f"{self._name} is not installed")


def optional(name):
    """Import a package that a plain install lacks. Without it, the tests that use it skip."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        return _Absent(name)


def posix(name):
    """Import a module that only POSIX systems have, or skip the test."""
    return pytest.importorskip(name, reason=f"the module {name} needs a POSIX system")


needs_posix = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX signals or links")


def memory_cap(size=2 << 30):
    """Return what limits the memory of a child process, as its `preexec_fn`."""
    resource = posix("resource")
    return lambda: resource.setrlimit(resource.RLIMIT_AS, (size, size))


def need_compiler():
    if not shutil.which("g++") or sys.platform != "linux":
        missing("the simulated GPU needs g++ on Linux")


def python(code, *arguments, env=None, **options):
    """Run code in a new interpreter that can import the tests' helpers."""
    env = os.environ | {"PYTHONPATH": str(ROOT / "tests"), "PYTHONSAFEPATH": ""} | (env or {})
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=200, **options)


COMMAND = "import sys; sys.modules['cupy'] = None; from gpuseg.cli import main; main()"
WATCHING_IMPORTS = """
import sys, threading
def watch(event, arguments):
    if event == "import" and threading.current_thread() is not threading.main_thread():
        print("imported", arguments[0])
sys.addaudithook(watch)
# Which thread gets a task is a race, so the helper is made to win every time.
from concurrent.futures import ThreadPoolExecutor
from gpuseg.base import threads
threads.each = lambda task, items: list(ThreadPoolExecutor(1).map(task, items))
"""


def blobs(shape=(20, 22, 18), count=3, noise=0.2, seed=0, size=2.5):
    """Return an image whose classes have the means 1, 2, ..., and its truth, which is those."""
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.standard_normal(shape), size)
    truth = 1 + np.digitize(field, np.quantile(field, np.arange(1, count) / count))
    return (truth + noise * rng.standard_normal(shape)).astype(np.float32), truth


def noisy_logits(size, classes, grid):
    """Return logits, (size, classes, *grid), images with three channels, and the true labels."""
    rng = np.random.default_rng(0)
    fields = rng.standard_normal((size, classes, *grid))
    truth = ndimage.gaussian_filter(fields, (0, 0, *[4] * len(grid))).argmax(axis=1)
    logits = 3 * one_hot(truth, classes).swapaxes(0, 1) + rng.standard_normal(fields.shape)
    images = truth[:, None] + 0.3 * rng.standard_normal((size, 3, *grid))
    return np.float32(logits), np.float32(images), truth


def nested(shape=(28, 24, 20), means=(100, 200, 300), noise=5):
    """Return three nested classes and their truth. No flip or turn maps them onto themselves."""
    centre = np.array([0.36, 0.41, 0.45])[: len(shape)]
    radius = np.linalg.norm(np.indices(shape).T / shape - centre, axis=-1).T
    truth = np.uint8(1 + (radius < 0.34) + (radius < 0.21))
    return np.take([0, *means], truth) + np.random.default_rng(0).normal(0, noise, shape), truth


def report(name="o.json"):
    return json.loads(Path(name).read_text())


def column(key, name="o.json"):
    return [row[key] for row in report(name)["classes"]]


def agreement(first, second):
    assert np.shape(first) == np.shape(second)
    return float(np.mean(np.asarray(first) == np.asarray(second)))


def save(path, data, affine=None):
    nib.save(nib.Nifti1Image(data, np.eye(4) if affine is None else affine, dtype=data.dtype), path)
    return path


def load(path):
    return np.asarray(nib.load(path).dataobj)


def differences(shape, spacing=None, mask=None):
    """Return for each axis the sparse matrix of forward differences, built pair by pair."""
    steps = np.ones(len(shape)) if spacing is None else np.divide(spacing, min(spacing))
    inside, size = np.ones(shape, bool) if mask is None else mask, int(np.prod(shape))
    numbers, matrices = np.arange(size).reshape(shape), []
    for axis, step in enumerate(steps):
        here, there = np.delete(numbers, -1, axis).ravel(), np.delete(numbers, 0, axis).ravel()
        linked = inside.ravel()[here] & inside.ravel()[there]
        here, there = here[linked], there[linked]
        entries = np.repeat([-1 / step, 1 / step], len(here))
        matrices.append(
            sparse.csr_array((entries, (np.r_[here, here], np.r_[here, there])), (size, size))
        )
    return matrices


def energy(u, costs, alpha, spacing=None, mask=None, metric="euclidean"):
    shape, u = costs.shape[1:], np.asarray(u, float).reshape(len(costs), -1).T
    steps = np.array([matrix @ u for matrix in differences(shape, spacing, mask)])
    lengths = np.linalg.norm(steps, 2 if metric == "euclidean" else 1, axis=0).sum(axis=1)
    terms = (u * costs.reshape(len(costs), -1).T).sum(axis=1) + np.ravel(alpha) * lengths
    return float(terms.sum() if mask is None else terms[mask.ravel()].sum())


def averaged(image, averaging, spacing=None, mask=None):
    """Return (channels, *grid) after the averaging that docs/method.md describes."""
    spacing = spacing or (1,) * (image.ndim - 1)
    mask = np.ones(image.shape[1:], bool) if mask is None else mask
    values, windows = image.astype(float), np.reshape(averaging["windows"], (-1, *(1,) * mask.ndim))
    for axis, side in enumerate(spacing):
        raw, lines = (np.moveaxis(array, axis + 1, 1) for array in (image / windows, values))
        inside, apart = np.moveaxis(mask, axis, 0), abs(np.diff(raw, axis=1)).max(axis=0)
        part = averaging["rate"] * (min(spacing) / side) ** 2 * np.clip(2 - 2 * apart**2, 0, 1)
        flow = np.where(inside[1:] & inside[:-1], part * np.diff(lines, axis=1), 0)
        lines[:, :-1] += flow
        lines[:, 1:] -= flow
    return values


def reported_costs(model, image, spacing=None, mask=None):
    """Return the costs of (channels, *grid), as docs/report.md says to make them from a report."""
    if model.get("averaging"):
        image = averaged(image, model["averaging"], spacing, mask)
    costs = np.tensordot(model["cost_planes"], [*image, np.ones(image.shape[1:])], 1).max(axis=1)
    return costs - costs.min(axis=0)


def one_hot(labels, count):
    return np.equal.outer(np.arange(count), labels)


def random_problem(seed, shape, count):
    """Return costs, and the rest of the arguments of `solve`, with everything switched on."""
    rng = np.random.default_rng(seed)
    return 3 * rng.random((count, *shape)) - 1, {
        "alpha": 0.1 + 0.4 * rng.random(shape),
        "spacing": tuple(rng.uniform(0.5, 2, len(shape))),
        "mask": rng.random(shape) > 0.15,
    }


def potts_operator(shape, count):
    """Return the paper's A: from (source flow, flows by axis and label) to div q - p."""
    blocks = [sparse.vstack([-sparse.eye_array(int(np.prod(shape)))] * count)]
    blocks += [sparse.block_diag([-matrix.T] * count) for matrix in differences(shape)]
    return sparse.hstack(blocks).tocsr()


def small_network(folder, seed):
    """Save a DINOv2 with one layer and random weights."""
    import torch
    import transformers

    torch.manual_seed(seed)
    config = transformers.Dinov2Config(hidden_size=16, num_hidden_layers=1, num_attention_heads=1)
    transformers.Dinov2Model(config).save_pretrained(folder)
    return folder


def not_yet(reason):
    """Mark a result that the model should reach, and does not."""
    return pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason)
