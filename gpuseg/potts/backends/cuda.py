"""The `cuda` back end: the kernels of `kernels/`, launched through CuPy.

All of it runs on the current device and stream. A raw kernel checks nothing, so each scalar is
given its exact C type here, and each array is C-contiguous.
"""

import functools
import math
from typing import Any

import numpy as np

from gpuseg.base.arrays import Array, move, namespace, to_host
from gpuseg.potts.backends import cuda_source
from gpuseg.potts.backends.cuda_source import BLOCK, variant
from gpuseg.potts.backends.plain import Plain
from gpuseg.potts.problem import INSIDE, Filler, Problem, Start, State, Sums
from gpuseg.potts.steps import Scheme, Steps
from gpuseg.potts.tally import Tally

_SLAB_ENTRIES = 1 << 24
_MAX_PARTIAL_SUMS = 2048


@functools.cache
def _module(cupy: Any) -> Any:
    """CuPy compiles this for each device on which it is first used, and caches it on disk."""
    return cupy.RawModule(
        code=cuda_source.source(), options=cuda_source.OPTIONS, name_expressions=cuda_source.NAMES
    )


class Cuda:
    name = "cuda"

    def __init__(self, problem: Problem, scheme: Scheme, start: Start | None = None) -> None:
        import cupy

        self.module, self.problem = _module(cupy), problem
        self.flags = problem.flags(cupy)
        self.costs, self.summary, _ = problem.reduce_all(self.flags, _SLAB_ENTRIES)
        self.u, self.q = problem.initial_state(self.costs, self.flags, start)
        self.p, self.source = cupy.zeros(problem.shape, np.float32), np.int32(scheme.source)
        self.w, self.beta = cupy.zeros_like(self.u), math.nan
        alphas = cupy.ascontiguousarray(problem.radius(cupy))
        self.alpha = (alphas, np.int32(not isinstance(problem.alpha, float)))

        self.blocks = -(-problem.size // BLOCK)
        self.scales = cupy.empty(problem.shape, np.float32)
        self.winners = cupy.empty(problem.shape, np.uint8)
        self.partial = cupy.empty((min(self.blocks, _MAX_PARTIAL_SUMS), 3), np.float64)
        self.sums = cupy.empty(3, np.float64)
        self.sizes = (np.int64(problem.size), np.int32(problem.num_labels))
        strides = (np.int64(math.prod(problem.shape[axis:])) for axis in (1, 2))
        self.grid = (*self.sizes, *strides, *map(np.float32, (*problem.weights, 0)[:3]))

    def iterate(self, count: int, steps: Steps) -> None:
        ndim, euclidean = self.problem.ndim, self.problem.metric == "euclidean"
        beta, sigma = map(np.float32, steps)
        flows = (*self.grid, self.flags, *self.alpha, self.u, self.p, self.q)
        labels = (*self.grid, self.flags, self.costs, self.p, self.q, self.u, self.w, beta)
        labels = (*labels, self.source)
        if steps.beta != self.beta:
            self._launch(variant("update_labels", ndim, False), *labels)
            self.beta = steps.beta
        update_flows = self.module.get_function(variant("update_flows", ndim, euclidean))
        update_labels = self.module.get_function(variant("update_labels", ndim, True))
        for _ in range(count):
            update_flows((self.blocks,), (BLOCK,), (*flows, sigma, self.source))
            update_labels((self.blocks,), (BLOCK,), labels)

    def measure(self, flag: int = INSIDE) -> Sums:
        name = variant("measure", self.problem.ndim, self.problem.metric == "euclidean")
        rounding, rows = (self.scales, self.winners), len(self.partial)
        fields = (self.flags, np.int32(flag), *self.alpha, self.costs, self.u, self.q, *rounding)
        self._launch("normalise", *self.sizes, self.costs, self.u, *rounding)
        self._launch(name, *self.grid, *fields, self.partial, blocks=rows)
        self._launch("total", np.int32(rows), self.partial, self.sums, blocks=1)
        return Sums(*to_host(self.sums).tolist())

    def state(self) -> State:
        return State(self.u, self.q)

    def classes(self) -> Array:
        count = np.uint8(self.problem.num_labels)
        return namespace(self.u).where(self.flags & INSIDE, self.winners, count)

    def memberships(self) -> Filler:
        shares = self.u.copy()
        self._launch("round_off", *self.sizes, self.flags, self.scales, self.winners, shares)

        def fill(out: Array) -> None:
            out[...] = move(shares, namespace(out))

        return fill

    @staticmethod
    def tally(classes: Array, values: Array, count: int) -> Tally:
        return Plain.tally(to_host(classes), to_host(values), count)

    def _launch(self, name: str, *arguments: Any, blocks: int | None = None) -> None:
        self.module.get_function(name)((blocks or self.blocks,), (BLOCK,), arguments)
