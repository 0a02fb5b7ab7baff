"""gpuseg against its first release, the tools in use today, and other solvers."""

from functools import partial
from pathlib import Path

import numpy as np

import gpuseg
from benchmarks import baseline, cases, peers
from benchmarks.common import header, once, row, target, timed
from gpuseg.base import defaults

ALPHA = 0.5

Timed = tuple[float, np.ndarray]


def cut(costs: np.ndarray, tol: float) -> tuple[float, gpuseg.Solution]:
    """Time a whole solve with the metric of a graph cut, which stops on its own gap."""
    return timed(lambda: gpuseg.solve(costs, ALPHA, metric="grid", tol=tol, backend="cpu"), 9)


def compare(
    case: str, peer: str, theirs: float, ours: float, quality: str, least: float, good: bool = True
) -> None:
    ratio = theirs / ours
    verdict = target(f"≥ {least}×", good and ratio >= least)
    row(case, peer, f"{theirs:.3g} s", f"{ours:.3g} s", f"{ratio:.3g}×", verdict, quality)


def _against_baseline(brain: cases.Case) -> None:
    image, truth, mask = brain.image, brain.truth, brain.mask
    with baseline.side_by_side() as both:
        old, new = both("solve", cases.template_costs(), ALPHA, mask=mask)
        quality = f"energy {old.energy:,.0f}; {new.energy:,.0f}"
        compare("1 mm brain, `solve`", baseline.COMMIT, old.seconds, new.seconds, quality, 2.5)
        old, new = both("segment", image, 3, mask=mask)
    quality = "Dice {:.3f}; {:.3f}".format(*(cases.dice(run.labels, truth) for run in (old, new)))
    compare("1 mm brain, `segment`", baseline.COMMIT, old.seconds, new.seconds, quality, 2)


def _by_dice(
    case: str, peer: str, theirs: Timed, ours: Timed, truth: np.ndarray, least: float
) -> None:
    dice = cases.dice(theirs[1], truth), cases.dice(ours[1], truth)
    quality = "Dice {:.3f}; {:.3f}".format(*dice)
    compare(case, peer, theirs[0], ours[0], quality, least, dice[1] >= dice[0])


def _against_tools(brain: cases.Case) -> None:
    def ours(case: cases.Case) -> Timed:
        mask = case.mask
        return timed(lambda: gpuseg.segment(case.image, 3, mask=mask, backend="cpu").labels, 9)

    slab = cases.Case(brain.image[..., 70:115], brain.truth[..., 70:115], brain.spacing)
    mask = brain.mask
    for case, title, least in ((brain, "the same", 75), (slab, "45 of its slices", 50)):
        theirs = once(partial(peers.atropos, case.image, case.mask, case.spacing))
        _by_dice(title, "ANTs Atropos", theirs, ours(case), case.truth, least)
    theirs = once(lambda: peers.hmrf(brain.image, mask))
    _by_dice("1 mm brain, `segment`", "DIPY HMRF", theirs, ours(brain), brain.truth, 75)


def _against_solvers() -> None:
    costs = cases.block_costs()
    theirs, u = once(lambda: peers.plain_numpy(costs, ALPHA, 0.26, 100))
    ours, result = timed(lambda: gpuseg.solve(costs, ALPHA, tol=0, max_num_iter=100, backend="cpu"))
    quality = f"energy {peers.energy(u, costs, ALPHA, 2):,.0f}; {result.energy:,.0f}"
    compare("102 × 101 × 100, 4 labels, 100 iterations", "plain NumPy", theirs, ours, quality, 20)

    theirs, labels = once(lambda: peers.expansion(costs, ALPHA))
    energy = peers.energy(np.equal.outer(range(len(costs)), labels), costs, ALPHA, 1)
    ours, result = cut(costs, defaults.TOL)
    quality = f"energy {energy:,.0f}; {result.label_energy:,.0f}"
    compare("the same, at the default `tol`", "PyMaxflow α-expansion", theirs, ours, quality, 20)

    costs = cases.block_costs(2)
    theirs, energy = timed(lambda: peers.minimum_cut(costs, ALPHA), 5)
    for tol in (defaults.TOL, 2e-4):
        ours, result = cut(costs, tol)
        quality = f"energy {energy:,.0f}; {result.label_energy:,.0f}"
        is_near = result.label_energy <= (1 + tol) * energy
        compare(f"2 labels, `tol={tol:g}`", "minimum cut", theirs, ours, quality, 5, is_near)


def main(data: Path | None) -> None:
    header("case", "peer", "peer's time", "gpuseg's", "ratio", "target", "peer's result; gpuseg's")
    brain = cases.template().degraded(0.09)
    _against_baseline(brain)
    _against_tools(brain)
    _against_solvers()
