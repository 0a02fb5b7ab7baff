"""The CUDA back end against the CPU's, where there is a card."""

from pathlib import Path

import gpuseg
from benchmarks.common import blobs, header, row, timed
from benchmarks.scaling import dense_costs
from gpuseg.base.errors import BackendError
from gpuseg.potts import backends


def main(data: Path | None) -> None:
    try:
        backends.load("cuda")
    except BackendError as error:
        print(f"skipped: {error}")
        return
    costs, image = dense_costs(192, 4), blobs((256,) * 3, 3, 0.4)
    header("case, from and to NumPy", "cpu", "cuda", "ratio", "labels that agree")
    for name, run in (
        (
            "`solve`, 192³, 4 labels, 200 iterations",
            lambda on: gpuseg.solve(costs, 0.1, tol=0, max_num_iter=200, backend=on),
        ),
        ("`segment`, 256³, 3 labels", lambda on: gpuseg.segment(image, 3, backend=on)),
    ):
        (slow, first), (fast, second) = (
            timed(lambda run=run, on=on: run(on), 3) for on in ("cpu", "cuda")
        )
        row(
            name,
            f"{slow:.3g} s",
            f"{fast:.3g} s",
            f"{slow / fast:.1f}×",
            f"{(first.labels == second.labels).mean():.4%}",
        )
