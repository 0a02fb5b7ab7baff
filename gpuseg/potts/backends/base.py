"""What the loop asks of a back end."""

from typing import Protocol

from gpuseg.base.arrays import Array
from gpuseg.potts.problem import INSIDE, Problem, Start, State, Summary, Sums
from gpuseg.potts.steps import Steps


class Backend(Protocol):
    name: str
    summary: Summary

    def __init__(self, problem: Problem, start: Start | None = None) -> None:
        """Allocate, and reduce the costs."""

    def iterate(self, count: int, steps: Steps) -> None:
        """Run `count` iterations."""

    def measure(self, flag: int = INSIDE) -> Sums:
        """Evaluate the certificate over the voxels that have this flag."""

    def state(self) -> State:
        """Return the iterates. They may change with the next iteration."""

    def finish(self, labels: Array, memberships: Array | None) -> None:
        """Write what was last measured into zeroed arrays. This ends the back end's life."""
