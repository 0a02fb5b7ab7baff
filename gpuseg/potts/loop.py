"""The one loop: iterate, evaluate the certificate, and stop when the gap is small enough."""

import math
from dataclasses import dataclass, replace

from gpuseg.base.errors import ConvergenceWarning, InputError, warn
from gpuseg.potts import backends, coarse, steps
from gpuseg.potts.backends.base import Backend
from gpuseg.potts.problem import Problem, Start, Sums
from gpuseg.potts.settings import Progress, Settings

_FIRST_CHECK = 16
_SLOW_GAP = 0.25  # a gap above this at the first check calls for a coarse start
_MAX_DENSE_BYTES = 1 << 32  # the coarse state is dense, which many labels can make too large


@dataclass(frozen=True)
class Certificate:
    """How good a result is. `gap` is (energy - lower_bound) / (energy - sum of cheapest costs)."""

    energy: float
    label_energy: float
    lower_bound: float
    gap: float
    iterations: int
    converged: bool
    rounded: bool
    """The hard labels have a lower energy than the iterate, and stand as the memberships."""

    @classmethod
    def of(cls, sums: Sums, unit: float, offset: float, tol: float, count: int) -> "Certificate":
        if not all(map(math.isfinite, sums)):
            raise InputError("the iteration overflowed; beta or alpha is far out of scale")
        rounded = tol > 0 and sums.label_energy < sums.energy
        energy = sums.label_energy if rounded else sums.energy
        # Zero flows prove a bound of 0, and only rounding can put a bound above an energy.
        bound = min(max(sums.lower_bound, 0.0), energy, sums.label_energy)
        gap = (energy - bound) / energy if energy > 0 else 0.0
        energy, label_energy, bound = (
            offset + unit * value for value in (energy, sums.label_energy, bound)
        )
        return cls(energy, label_energy, bound, gap, count, gap <= tol, rounded)

    def warn_if_capped(self, tol: float) -> None:
        if tol > 0 and not self.converged:
            warn(
                f"stopped at max_num_iter={self.iterations} with a gap of {self.gap:.2g}, "
                f"above tol={tol:g}; raise max_num_iter or tol",
                ConvergenceWarning,
            )


def run(
    problem: Problem, settings: Settings, start: Start | None = None
) -> tuple[Backend, Certificate]:
    """Solve on `settings.backend`, which is not "auto". The back end holds the result."""
    backend = backends.load(settings.backend)(problem, start)
    may_coarsen = start is None and _can_coarsen(problem, settings)
    done, gaps = 0, [(1, 1.0)]
    while True:
        target = min(_next_check(gaps, settings), settings.max_num_iter)
        backend.iterate(target - done, steps.choose(problem, settings, backend.summary.spread))
        done = target
        result = Certificate.of(
            backend.measure(), problem.unit, backend.summary.offset, settings.tol, done
        )
        if settings.callback is not None:
            settings.callback(Progress(done, result.energy, result.lower_bound, result.gap))
        if done == settings.max_num_iter or (settings.tol > 0 and result.converged):
            return backend, result
        gaps.append((done, result.gap))
        if may_coarsen and result.gap > _SLOW_GAP:
            del backend  # free it first
            backend = backends.load(settings.backend)(problem, _coarse_start(problem, settings))
        may_coarsen = False


def _next_check(gaps: list[tuple[int, float]], settings: Settings) -> int:
    """Predict when the gap will meet `tol`, as a check costs about one iteration.

    It depends on the gaps alone, never on a clock, so that every run stops at the same iteration.
    """
    done, gap = gaps[-1]
    if settings.tol == 0:
        return done + (50 if settings.callback else 5000)
    if len(gaps) == 1:
        return _FIRST_CHECK if settings.tol < 0.01 else _FIRST_CHECK // 2
    before, earlier = gaps[-2]
    # The gap falls a little slower than exponentially, so this errs on the early side.
    rate = max(math.log(earlier / gap) / (done - before), 1e-9)
    wait = 1.15 * math.log(gap / settings.tol) / rate
    most = 0.15 * done + 1 if gap < 2 * settings.tol else 0.4 * done + 10  # it falls in waves
    return done + math.ceil(min(max(wait, 3, 0.05 * done), most, 200))


def _can_coarsen(problem: Problem, settings: Settings) -> bool:
    return (
        settings.tol > 0
        and settings.beta is None
        and max(problem.shape) >= coarse.MIN_SIDE
        and 16 * problem.size * problem.num_labels / 2**problem.ndim < _MAX_DENSE_BYTES
    )


def _coarse_start(problem: Problem, settings: Settings) -> Start:
    small = coarse.coarsen(problem, backends.array_module(settings.backend))
    loose = replace(settings, tol=max(settings.tol, 3e-3), max_num_iter=1000, callback=None)
    return coarse.refine(small, run(small, loose)[0].state(), problem.shape)
