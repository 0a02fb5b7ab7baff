"""The one loop: iterate, evaluate the certificate, and stop when the gap is small enough."""

import math
from dataclasses import dataclass, replace

from gpuseg.base.errors import ConvergenceWarning, InputError, warn
from gpuseg.potts import backends, coarse, steps
from gpuseg.potts.backends.base import Backend, Restarting
from gpuseg.potts.problem import Problem, Start, Sums
from gpuseg.potts.settings import Progress, SolverSettings

_FIRST_CHECK = 16
_LONG = 64  # iterations, after which a few slow items no longer hold up a batch
_POWER = 2.2  # the gap falls about as this power of the iterations
_SLOW_GAP = 0.25  # a gap above this at the first check calls for a coarse start
_FAR_GAP = 0.02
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
    items: tuple["Certificate", ...] = ()
    """Those of a batch's items, without their cheapest costs. `gap` is the largest of theirs."""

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

    @classmethod
    def of_items(
        cls, sums: list[Sums], unit: float, offset: float, tol: float, count: int
    ) -> "Certificate":
        items = tuple(cls.of(of_item, unit, 0, tol, count) for of_item in sums)
        gap = max(item.gap for item in items)
        whole = cls.of(Sums.total(sums), unit, offset, tol, count)
        return replace(whole, gap=gap, converged=gap <= tol, items=items)

    @property
    def is_final(self) -> bool:
        """A batch also stops if it had better start again with just its unfinished items.

        That is so if they are few, or if steps that suit the others have left them far behind.
        """
        left = sum(not item.converged for item in self.items)
        are_few = 4 * left <= len(self.items) and self.iterations >= _LONG
        are_behind = left < len(self.items) and self.iterations >= 4 * _LONG
        return self.converged or are_few or (are_behind and self.gap > _FAR_GAP)

    def warn_if_capped(self, tol: float) -> None:
        if tol > 0 and not self.converged:
            warn(
                f"stopped at max_num_iter={self.iterations} with a gap of {self.gap:.2g}, "
                f"above tol={tol:g}; raise max_num_iter or tol",
                ConvergenceWarning,
            )


def run(
    problem: Problem, settings: SolverSettings, start: Start | None = None
) -> tuple[Backend, Certificate]:
    """Solve on `settings.backend`, which is not "auto". The back end holds the result."""
    kind, scheme = backends.load(settings.backend), steps.scheme_of(problem, settings)
    backend = kind(problem, scheme, start)
    may_coarsen = start is None and _can_coarsen(problem, settings)
    done = 0
    gaps: list[tuple[int, float]] = []
    while True:
        target = min(_next_check(gaps, settings), settings.max_num_iter)
        backend.iterate(target - done, steps.choose(problem, settings, backend.summary.spread))
        done = target
        result = Certificate.of_items(
            backend.measure_items(), problem.unit, backend.summary.offset, settings.tol, done
        )
        if settings.callback is not None:
            settings.callback(Progress(done, result.energy, result.lower_bound, result.gap))
        if done == settings.max_num_iter or (settings.tol > 0 and result.is_final):
            return backend, result
        gaps.append((done, result.gap))
        if may_coarsen and result.gap > _SLOW_GAP:
            if isinstance(backend, Restarting):
                backend.restart(_roughly_solved(backend.coarsened(), settings))
            else:
                del backend  # free it first
                backend = kind(problem, scheme, _coarse_start(problem, settings))
        may_coarsen = False


def _next_check(gaps: list[tuple[int, float]], settings: SolverSettings) -> int:
    """Predict when the gap will meet `tol`, as a check costs two or three iterations.

    It depends on the gaps alone, never on a clock, so that every run stops at the same iteration.
    """
    if settings.tol == 0:
        return (gaps[-1][0] if gaps else 0) + (50 if settings.callback else 5000)
    if not gaps:
        return _FIRST_CHECK if settings.tol < 0.01 else _FIRST_CHECK // 2
    (done, gap), power = gaps[-1], _POWER
    if len(gaps) > 1:
        before, earlier = gaps[-2]
        power = max(math.log(earlier / gap) / math.log(done / before), _POWER / 2)
    wait = done * ((gap / settings.tol) ** (1 / power) - 1)
    most = done if done <= _FIRST_CHECK else 0.4 * done + 10
    return done + 2 * math.ceil(min(max(wait, 3, 0.06 * done), most, 200) / 2)  # for two threads


def _can_coarsen(problem: Problem, settings: SolverSettings) -> bool:
    return (
        settings.tol > 0
        and settings.beta is None
        and max(problem.shape) >= coarse.MIN_SIDE
        and 16 * problem.size * problem.num_labels / 2**problem.ndim < _MAX_DENSE_BYTES
    )


def _coarse_start(problem: Problem, settings: SolverSettings) -> Start:
    small = coarse.coarsen(problem)
    return coarse.refine(small, _roughly_solved(small, settings).state(), problem.shape)


def _roughly_solved(problem: Problem, settings: SolverSettings) -> Backend:
    loose = replace(settings, tol=max(settings.tol, 3e-3), max_num_iter=1000, callback=None)
    return run(problem, loose)[0]
