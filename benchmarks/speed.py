"""gpuseg against plain NumPy, graph cuts, Atropos and DIPY."""

import itertools
from pathlib import Path

import numpy as np

import gpuseg
from benchmarks import cases, peers
from benchmarks.common import header, once, row, target, timed

ALPHA = 0.5


def until(costs: np.ndarray, energy: float) -> tuple[float, gpuseg.Solution]:
    """Time the shortest whole solve, in steps of 5 iterations, whose labels reach `energy`."""

    def solve(count: int) -> gpuseg.Solution:
        return gpuseg.solve(costs, ALPHA, metric="grid", tol=0, max_num_iter=count, backend="cpu")

    count = next(n for n in itertools.count(5, 5) if n > 1000 or solve(n).label_energy <= energy)
    if count > 1000:
        raise RuntimeError(f"the labels never reached an energy of {energy}")
    return timed(lambda: solve(count))


def compare(
    case: str, peer: str, theirs: float, ours: float, quality: str, least: int, good: bool = True
) -> None:
    ratio = theirs / ours
    row(
        case,
        peer,
        f"{theirs:.3g} s",
        f"{ours:.3g} s",
        f"{ratio:.1f}×",
        target(f"≥ {least}×", good and ratio >= least),
        quality,
    )


def main(data: Path | None) -> None:
    header("case", "peer", "peer's time", "gpuseg's", "ratio", "target", "peer's result; gpuseg's")

    costs = cases.block_costs()
    theirs, u = once(lambda: peers.plain_numpy(costs, ALPHA, 0.26, 100))
    ours, result = timed(lambda: gpuseg.solve(costs, ALPHA, tol=0, max_num_iter=100, backend="cpu"))
    quality = f"energy {peers.energy(u, costs, ALPHA, 2):,.0f}; {result.energy:,.0f}"
    compare("102 × 101 × 100, 4 labels, 100 iterations", "plain NumPy", theirs, ours, quality, 20)

    theirs, labels = once(lambda: peers.expansion(costs, ALPHA))
    energy = peers.energy(np.equal.outer(range(len(costs)), labels), costs, ALPHA, 1)
    ours, result = until(costs, energy)
    quality = f"energy {energy:,.0f}; {result.label_energy:,.0f}"
    compare("the same, until the peer's energy", "PyMaxflow α-expansion", theirs, ours, quality, 15)

    costs = cases.block_costs(2)
    theirs, energy = timed(lambda: peers.minimum_cut(costs, ALPHA), 3)
    ours, result = until(costs, 1.0002 * energy)
    quality = f"energy {energy:,.0f}; {result.label_energy:,.0f}"
    compare("2 labels, until within 0.02%", "PyMaxflow minimum cut", theirs, ours, quality, 6)

    image, truth, spacing = cases.template().degraded(0.09)
    mask = truth > 0
    for name, peer in (
        ("ANTs Atropos", lambda: peers.atropos(image, mask, spacing)),
        ("DIPY HMRF", lambda: peers.hmrf(image, mask)),
    ):
        theirs, labels = once(peer)
        ours, result = timed(lambda: gpuseg.segment(image, 3, mask=mask, backend="cpu"))
        dice = cases.dice(labels, truth), cases.dice(result.labels, truth)
        quality = "Dice {:.3f}; {:.3f}".format(*dice)
        compare("1 mm brain, all of `segment`", name, theirs, ours, quality, 30, dice[1] >= dice[0])
