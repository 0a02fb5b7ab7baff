"""`gpuseg doctor --gpu`: run every CUDA kernel, and compare the results with the CPU's."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from gpuseg.api import options
from gpuseg.api.minibatches import refine_batch
from gpuseg.api.models import Model
from gpuseg.api.refinement import refine
from gpuseg.api.segmentation import segment
from gpuseg.api.solving import solve
from gpuseg.api.training import train
from gpuseg.base.arrays import Array, move, to_host, whole
from gpuseg.base.cuda import launch, source
from gpuseg.base.errors import collected_warnings
from gpuseg.potts import backends, loop
from gpuseg.potts.problem import Problem
from gpuseg.potts.settings import SolverSettings

Case = Callable[[str, Callable[[Array], Array]], Any]
"""It is given a back end's name, and a function that puts an array on its device."""

_SAME_LABELS = 0.998
_SAME_MAPS = 2e-3  # the mean difference; ties may be resolved either way
_SAME_ENERGY = 5e-3


class GpuCheck:
    def __init__(self) -> None:
        self.passed = True

    def lines(self) -> Iterator[str]:
        """Yield a line for each case as it finishes, and a summary."""
        backends.load("cuda")
        yield f"{'case':<34}{'first call':>11}{'warm':>9}{'CPU':>9}  result"
        with launch.recorded() as launched:
            for title, case in _cases().items():
                try:
                    yield f"{title:<34}{self._run(case)}"
                except Exception as error:  # the other cases may still say something
                    self.passed = False
                    yield f"{title:<34}FAILED: {type(error).__name__}: {str(error)[:200]}"
        files = [path.name for path in source.folder().glob("*.cu")]
        every = {name for file in files for name in source.signatures(source.text(file), {})}
        missed = sorted(every - launched)
        self.passed &= not missed
        yield f"ran {len(every) - len(missed)} of {len(every)} kernels in {len(files)} files" + (
            f"; not run: {', '.join(missed)}" * bool(missed)
        )
        yield "the GPU agrees with the CPU" if self.passed else "FAILED; please report this output"

    def _run(self, case: Case) -> str:
        cupy = launch.cupy()

        def timed(name: str) -> tuple[float, Any]:
            began = time.perf_counter()
            with collected_warnings():
                result = case(name, lambda array: move(array, backends.array_module(name)))
            cupy.cuda.get_current_stream().synchronize()
            return time.perf_counter() - began, result

        first, (warm, on_gpu) = timed("cuda")[0], timed("cuda")
        slow, wanted = [backends.on_cpu(timed) for _ in range(2)][1]
        faults = list(_differences(on_gpu, wanted))
        self.passed &= not faults
        verdict = f"DIFFERS in {', '.join(faults)}" if faults else "agrees"
        return f"{first:>9.3f} s{warm:>7.3f} s{slow:>7.3f} s  {verdict}"


def _differences(on_gpu: Any, wanted: Any) -> Iterator[str]:
    if np.mean(to_host(getattr(on_gpu, "labels", on_gpu)) == np.asarray(wanted)) < _SAME_LABELS:
        yield "labels"
    for name in ("memberships", "fractions", "bias_field"):
        if getattr(wanted, name, None) is not None:
            difference = abs(to_host(getattr(on_gpu, name)) - getattr(wanted, name)).mean()
            if not difference < _SAME_MAPS:
                yield name
    for name in ("energy", "lower_bound") if hasattr(wanted, "energy") else ():
        if not abs(getattr(on_gpu, name) / getattr(wanted, name) - 1) < _SAME_ENERGY:
            yield name
    tables = [[row["voxels"] for row in r.table()] for r in (on_gpu, wanted) if hasattr(r, "table")]
    if tables and abs(np.diff(tables, axis=0)).sum() > 2 * (1 - _SAME_LABELS) * sum(tables[1]):
        yield "volumes"


def _phantom(shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Return a noisy image of three nested classes, the classes from 1, and logits for them."""
    radius = np.linalg.norm(np.indices(shape).T / shape - 0.45, axis=-1).T
    truth = (1 + (radius < 0.4) + (radius < 0.25)).astype(np.uint8)
    image = (truth + np.random.default_rng(0).normal(0, 0.25, shape)).astype(np.float32)
    return image, truth, -6 * np.square(np.subtract.outer([1, 2, 3], image), dtype=np.float32)


def _cases() -> dict[str, Case]:
    (image, truth, logits), (plane, regions, scores) = map(_phantom, ((36, 34, 32), (140, 130)))
    mask, priors = np.indices(truth.shape)[0] > 1, 0.2 + 0.4 * np.equal.outer([1, 2, 3], truth)
    strokes = regions * (np.indices(regions.shape)[0] // 3 == 21)
    probabilities = (np.exp(logits) / np.exp(logits).sum(axis=0)).astype(np.float16)
    many = 3 * np.random.default_rng(0).random((12, 30, 34), np.float32)
    fixed: dict[str, Any] = {"tol": 0, "max_num_iter": 30}
    few: dict[str, Any] = {"tol": 0, "max_num_iter": 2, "alpha": 0.1}
    batch: dict[str, Any] = {"spacing": None, "logits": True, "regions": False, "connected": False}
    batch |= {"boundaries": options.boundaries(0.5, "euclidean"), "settings": SolverSettings()}
    return {
        "3-D, bias field and fractions": lambda name, put: segment(
            put(image + 2), 3, mask=put(mask), bias=True, fractions=True, backend=name
        ),
        "3-D, priors and edge weights": lambda name, put: segment(
            image, priors=priors, edge_weight=1, spacing=(1, 1, 2), backend=name
        ),
        "2-D, strokes": lambda name, put: segment(put(plane), seeds=put(strokes), backend=name),
        "3-D, refine in half precision": lambda name, put: refine(
            put(probabilities), put(image), backend=name
        ),
        "2-D, a batch": lambda name, put: refine_batch(
            put(np.stack([scores, scores[::-1]])), None, None, **batch, backend=name
        ),
        "2-D, coarse start": lambda name, put: solve(put(-scores / 20), 1.0, backend=name),
        "2-D, 12 labels, the paper's steps": lambda name, put: solve(
            put(many), 0.4, beta=0.3, metric="grid", **fixed, backend=name
        ),
        "3-D, brain structures": lambda name, put: segment(
            _small_brain(), preset="brain-structures", **few, backend=name
        ),
        "3-D, a trained model": lambda name, put: segment(
            put(image), model=_trained(), mask=put(mask), backend=name
        ),
        "3-D, registration": lambda name, put: _registered(truth, name),
        "3-D, the atlas of parcels": lambda name, put: _candidates(name),
        "3-D, warm start": lambda name, put: _warm_started(-logits, name),
    }


def _small_brain() -> Any:
    """Return the template at 6 mm."""
    from nibabel import Nifti1Image

    from gpuseg.presets.brain import template

    brain = (template.t1() * (template.depth() > 0))[::3, ::3, ::3]
    return Nifti1Image(np.pad(brain, 2), np.diag([5.5, 5.5, 5.5, 1]))


@cache
def _trained() -> Model:
    image, truth, _ = _phantom((30, 28, 26))
    return train([(image, truth * (np.indices(truth.shape)[0] % 6 == 1))])


def _registered(truth: Array, name: str) -> Array:
    """Return the shift of each node in steps of 0.1, after a round against a shifted copy."""
    from gpuseg.presets.brain.demons import Demons, Moving, Round

    shape = np.array(truth.shape)
    start = 2.0 * np.indices(shape // 2 + 1) - ((shape - 1) / 2)[:, None, None, None] + 0.1
    moving, known = Moving(80 * truth, 1 / 240, 1.0, fineness=2), np.ones(shape, bool)
    demons = Demons(start, known, np.ones(3), (2, 2, 2), moving, backend=name)
    return np.rint(10 * (demons.run(start, np.roll(truth, 2, 1) / 3, Round(3, 2, 1, 6)) - start))


def _candidates(name: str) -> Array:
    """Return the candidates within a small brain, which a GPU looks up only for a large one."""
    from gpuseg.presets.brain.finding import find_brain
    from gpuseg.presets.brain.structure_term import Candidates
    from gpuseg.presets.brain.transform import Transform

    brain = find_brain(np.asarray(_small_brain().dataobj)[None], (5.5,) * 3, True)
    assert brain.tissues is not None and brain.mask is not None
    space = Transform(brain.tissues, brain.mask, brain.registration.matrix)
    source = Candidates(space, whole(brain.mask.shape), brain.mask, has_parcels=True)
    return to_host(source.looked_up_on_gpu() if name == "cuda" else source.packed)[brain.mask]


def _warm_started(costs: Array, name: str) -> Array:
    """Only blocks start from a given state."""
    problem = Problem(costs.shape[1:], len(costs), lambda rows: costs[:, rows], 0.5, (1.0,) * 3)
    settings = SolverSettings(tol=0, max_num_iter=4, backend=name)
    state = loop.run(problem, settings)[0].state()
    return loop.run(problem, replace(settings, max_num_iter=2), state.rows)[0].classes()
