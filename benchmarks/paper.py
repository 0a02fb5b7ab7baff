"""The three tables of He, Xu and Yuan, at their sizes, parameters and stopping rules."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
from PIL import Image
from scipy import ndimage

from benchmarks.common import ROOT, SAMPLES, header, row
from gpuseg.optimize import Quadratic, Result, minimize
from gpuseg.potts.backends.cpu import Cpu
from gpuseg.potts.backends.cpu.bricks import ONE
from gpuseg.potts.problem import Problem, State
from gpuseg.potts.steps import Scheme, Steps

TAUS = (0.75, 1.0, 1.2, 1.5)
METHODS = ("PDA", *(f"τ = {tau:g}" for tau in TAUS))
SVM = {  # the paper's iterations for each of METHODS
    100: (3635, 959, 1346, 1784, 2210),
    500: (9640, 7729, 9491, 11041, 13073),
    1000: (12861, 9326, 13857, 16984, 21120),
    2000: (32414, 28580, 36243, 41925, 50770),
}
POTTS = (  # labels, shape, alpha, beta, r / beta, the PDA's r and r s, the paper's iterations
    (2, (238, 238), 0.5, 0.3, 9.1, 3, 9.1, (212, 188, 206, 213, 227)),
    (2, (238, 238), 0.5, 0.3, 10.1, 3, 9.1, (212, 188, 206, 213, 227)),
    (2, (208, 112, 114), 0.2, 1.0, 9.1, 10, 13.1, (115, 101, 117, 130, 148)),
    (2, (208, 112, 114), 0.2, 1.0, 13.1, 10, 13.1, (115, 101, 117, 130, 148)),
    (4, (256, 256), 1.0, 0.4, 12.1, 2, 12.1, (168, 141, 166, 194, 231)),
    (4, (102, 101, 100), 1.0, 0.2, 16.1, 2, 16.1, (238, 219, 249, 272, 306)),
)
_CAP = 1500


def svm_errors(samples: int) -> list[list[float]]:
    """Return |u+ - u| at each iteration of each method, on two separable normal clouds."""
    rng, y = np.random.default_rng(0), np.resize([-1.0, 1.0], samples)
    X = rng.standard_normal((samples, 2)) + 3 * y[:, None]
    A, theta = y[:, None] * np.column_stack([X, np.ones(samples)]), Quadratic([1, 1, 0])
    bound = np.linalg.norm(A, 2) ** 2 + 0.1

    def run(**options: float | str) -> list[float]:
        errors, last = [], np.zeros(3)

        def settled(now: Result) -> bool:
            errors.append(float(np.linalg.norm(now.x - last)))
            last[:] = now.x
            return errors[-1] < 1e-11

        minimize(theta, A, np.ones(samples), tol=0, max_num_iter=10**6, callback=settled, **options)
        return errors

    pda = run(method="pda", beta=bound**-0.5, r=bound**0.5)
    return [pda, *(run(tau=tau, beta=0.01, r=0.01 * bound) for tau in TAUS)]


def potts_costs(count: int, shape: tuple[int, ...]) -> np.ndarray:
    """Return |image - level| for evenly spaced levels, on one of the samples scaled to [0, 1]."""
    if len(shape) == 2:
        image = np.asarray(Image.open(SAMPLES / "camera.png"), float)
    else:
        image = nib.load(SAMPLES / "brain.nii.gz").get_fdata()
    image = ndimage.zoom(image / image.max(), np.divide(shape, image.shape), order=1)
    return abs(np.subtract.outer((np.arange(count) + 0.5) / count, image)).astype(np.float32)


def potts_errors(
    costs: np.ndarray, alpha: float, beta: float, step: float
) -> tuple[list[float], float]:
    """Return the paper's ADE at each iteration, from zero, and the last relative gap."""
    count, *shape = costs.shape
    problem = Problem(tuple(shape), count, lambda rows: costs[:, rows], alpha, (1.0,) * len(shape))
    zero = State(0 * costs, np.zeros((len(shape), *costs.shape), np.float32))
    running, errors = Cpu(problem, Scheme(source=True), zero.rows), []
    u = running.bricks.u  # the voxels in another order, and zeros
    while len(errors) < _CAP and not (errors and errors[-1] < 1e-7):
        before = u.copy()
        running.iterate(1, Steps(beta, step))
        errors.append(float(np.linalg.norm(u - before)) / ONE / costs.size)
    energy, _, bound = running.measure()
    return errors, 1 - bound / energy


def _rows(
    name: str, curves: list[list[float]], paper: tuple[int, ...], cap: int, more: str = ""
) -> None:
    for who, counts, note in (("ours", list(map(len, curves)), more), ("paper", paper, "")):
        saving = f"{1 - counts[1] / counts[2]:.0%}" if max(counts[1:3]) < cap else "-"
        row(
            name if who == "ours" else "",
            who,
            *(n if n < cap else "stalls" for n in counts),
            saving,
            note,
        )


def main(data: Path | None) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    header("problem", "", *METHODS, "saved by 0.75", "gap at 0.75")
    for samples, paper in SVM.items():
        curves = svm_errors(samples)
        _rows(f"SVM, m = {samples}", curves, paper, 10**6)
        if samples == 500:
            _plot(axes[0], curves, "SVM, m = 500", "change of (w, a)")
    for count, shape, alpha, beta, ratio, r, product, paper in POTTS:
        run: Callable = partial(potts_errors, potts_costs(count, shape), alpha)
        # Folded, the PDA steps the flows by 1 / r and the memberships by 1 / s.
        runs = [run(r / product, 1 / r), *(run(beta, 1 / (tau * ratio * beta)) for tau in TAUS)]
        curves, name = (
            [errors for errors, _ in runs],
            f"{count} labels, {' × '.join(map(str, shape))}",
        )
        _rows(f"{name}, r = {ratio}β", curves, paper, _CAP, f"{runs[1][1]:.0e}")
    _plot(axes[1], curves, f"Potts, {name}", "ADE")
    figure.savefig(ROOT / "docs" / "images" / "convergence.png", dpi=100)


def _plot(axes: plt.Axes, curves: list[list[float]], title: str, quantity: str) -> None:
    for method, errors in zip(METHODS, curves, strict=True):
        axes.semilogy(errors, label=method, linewidth=1)
    axes.set(title=title, xlabel="iteration", ylabel=quantity)
    axes.legend()
