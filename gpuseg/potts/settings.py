"""The settings of the solver."""

from collections.abc import Callable
from dataclasses import dataclass

from gpuseg.base import checks, defaults
from gpuseg.base.errors import InputError


@dataclass(frozen=True)
class Progress:
    """What a `callback` is given each time that the certificate is evaluated."""

    iteration: int
    energy: float
    lower_bound: float
    gap: float


Callback = Callable[[Progress], object]


@dataclass(frozen=True)
class SolverSettings:
    tau: float = defaults.TAU
    tol: float = defaults.TOL
    max_num_iter: int = defaults.MAX_NUM_ITER
    backend: str = "auto"
    callback: Callback | None = None
    method: str = "alm"
    beta: float | None = None

    def __post_init__(self) -> None:
        checked = {
            "tau": checks.tau(self.tau),
            "tol": checks.number(self.tol, "tol"),
            "max_num_iter": checks.integer(self.max_num_iter, "max_num_iter"),
            "backend": checks.choice(self.backend, "backend", defaults.BACKENDS),
            "method": checks.choice(self.method, "method", ("alm", "pda")),
            "beta": None if self.beta is None else checks.number(self.beta, "beta", strict=True),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"callback must be a function of one argument, not {self.callback!r}")

    def described(self) -> dict[str, float]:
        """Return, for a report, the settings that bear on a result."""
        return {"tau": self.tau, "tol": self.tol, "max_num_iter": self.max_num_iter}
