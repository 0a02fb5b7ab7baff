"""The interface between the loop and a back end."""

from typing import Protocol, runtime_checkable

import numpy as np

from gpuseg.base.arrays import Array, Box, Module, to_host, trailing
from gpuseg.potts.problem import INSIDE, Filler, Problem, Start, State, Summary, Sums
from gpuseg.potts.steps import Scheme, Steps
from gpuseg.potts.tally import Tally


class Backend(Protocol):
    name: str
    summary: Summary

    def __init__(self, problem: Problem, scheme: Scheme, start: Start | None = None) -> None:
        """Allocate, and reduce the costs."""

    def iterate(self, count: int, steps: Steps) -> None:
        """Run `count` iterations."""

    def measure(self, flag: int = INSIDE) -> Sums:
        """Evaluate the certificate over the voxels that have this flag."""
        return Sums.total(self.measure_items(flag))

    def measure_items(self, flag: int = INSIDE) -> list[Sums]:
        """Do so for each item of a batch."""

    def state(self) -> State:
        """Return the iterates. They may change with the next iteration."""

    def states(self, boxes: list[Box]) -> list[State]:
        """Return copies of the iterates within some boxes, on the host."""
        state = self.state()
        return [
            State(*(np.array(to_host(array[trailing(box)])) for array in state)) for box in boxes
        ]

    def classes(self) -> Array:
        """Return the labels that were last measured, as uint8: their number outside the mask."""

    def memberships(self, xp: Module = np) -> Filler:
        """Return a function that writes the last measured memberships into an array of `xp`.

        It keeps no more than it needs.
        """

    @staticmethod
    def tally(classes: Array, values: Array, count: int) -> Tally:
        """Count the voxels of each class, and add up their (channels, *grid) of `values`."""


@runtime_checkable
class Restarting(Protocol):
    """A back end that makes its coarse start in place, from its own storage."""

    def coarsened(self) -> Problem:
        """Return the problem at half the resolution."""

    def restart(self, small: Backend) -> None:
        """Go on from the state of that problem."""
