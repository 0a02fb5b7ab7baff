"""The options of `segment`, each declared once.

The viewer's cache keys, what blocks refuse and a report's parameters follow from the declarations.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from enum import IntEnum
from functools import cached_property, partial
from typing import Any

from gpuseg import presets
from gpuseg.base import checks, defaults
from gpuseg.model.classes import ClassRequest
from gpuseg.model.costs import Boundaries
from gpuseg.potts.settings import Settings


class Stage(IntEnum):
    """The stages of `segment` in their order. An option bears on its stage and all later ones."""

    REGION = 1
    CLASSES = 2
    FIT = 3
    COSTS = 4
    SOLVE = 5


def _given(value: Any) -> bool:
    return value is not None


def _as_it_is(value: Any) -> Any:
    return value


def _option(
    stage: Stage,
    default: Any = None,
    *,
    in_blocks: bool,
    check: Callable[[Any, str], Any] | None = None,
    report: Callable[[Any], Any] | None = _as_it_is,
) -> Any:
    """Declare an option. `report` gives what a report says of it; with None it is left out."""
    metadata = {"stage": stage, "in_blocks": in_blocks, "check": check, "report": report}
    return field(default=default, metadata=metadata)


_metric = partial(checks.choice, allowed=defaults.METRICS)


@dataclass(frozen=True, eq=False)
class Options:
    """The arguments of `segment` but the image. Making one checks all that needs no image.

    Those whose default depends on others are then filled in.
    """

    preset: str | None = _option(Stage.REGION, in_blocks=False)
    mask: Any = _option(Stage.REGION, in_blocks=True, report=_given)
    spacing: Any = _option(Stage.REGION, in_blocks=True, report=None)
    channel_axis: int | None = _option(Stage.REGION, in_blocks=True, report=None)

    labels: Any = _option(Stage.CLASSES, in_blocks=True)
    bias: bool = _option(Stage.CLASSES, in_blocks=True, check=checks.flag)
    priors: Any = _option(Stage.CLASSES, in_blocks=False, report=_given)
    prior_weight: float = _option(
        Stage.CLASSES, defaults.PRIOR_WEIGHT, in_blocks=True, check=checks.number
    )

    seeds: Any = _option(Stage.FIT, in_blocks=False, report=_given)
    connected: Any = _option(Stage.FIT, in_blocks=False)

    edge_weight: float = _option(Stage.COSTS, in_blocks=False, check=checks.number)

    alpha: float = _option(Stage.SOLVE, defaults.ALPHA, in_blocks=True, check=checks.number)
    metric: str = _option(Stage.SOLVE, "euclidean", in_blocks=True, check=_metric)
    fractions: bool = _option(Stage.SOLVE, in_blocks=False, check=checks.flag, report=None)
    tau: float = _option(Stage.SOLVE, defaults.TAU, in_blocks=True)
    tol: float = _option(Stage.SOLVE, defaults.TOL, in_blocks=True)
    max_num_iter: int = _option(Stage.SOLVE, defaults.MAX_NUM_ITER, in_blocks=True)
    backend: str = _option(Stage.SOLVE, "auto", in_blocks=True, report=None)
    callback: Any = _option(Stage.SOLVE, in_blocks=True, report=None)

    def __post_init__(self) -> None:
        implied = self._implied()
        for option in fields(self):
            value, check = getattr(self, option.name), option.metadata["check"]
            value = implied.get(option.name) if value is None else value
            object.__setattr__(self, option.name, check(value, option.name) if check else value)
        vars(self).update(self.solver.described())  # `Settings` checks these

    def _implied(self) -> dict[str, Any]:
        preset = presets.named(self.preset)
        own = {"labels": preset.labels, "bias": preset.bias, "fractions": preset.fractions}
        return own | {"edge_weight": float(self.seeds is not None)}

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """Take the options from a mapping that holds other things too."""
        return cls(
            **{own.name: arguments[own.name] for own in fields(cls) if own.name in arguments}
        )

    @cached_property
    def solver(self) -> Settings:
        return Settings(self.tau, self.tol, self.max_num_iter, self.backend, self.callback)

    @property
    def boundaries(self) -> Boundaries:
        return Boundaries(self.alpha, self.metric, self.edge_weight)

    def up_to(self, stage: Stage) -> tuple[Any, ...]:
        """Return all that bears on the result of a stage."""
        own = (option for option in fields(self) if option.metadata["stage"] <= stage)
        return tuple(getattr(self, option.name) for option in own)

    def not_in_blocks(self) -> Iterator[str]:
        """Yield the names of the options in use that blocks do not support."""
        for option in fields(self):
            value = getattr(self, option.name)
            is_off = value is None or (isinstance(value, bool | float) and not value)
            if not option.metadata["in_blocks"] and not is_off:
                yield option.name

    def described(self, request: ClassRequest, connected: tuple[int, ...]) -> dict[str, Any]:
        """Return a report's `parameters`, with the classes that the call came to."""
        reports = {option.name: option.metadata["report"] for option in fields(self)}
        return {name: own(getattr(self, name)) for name, own in reports.items() if own} | {
            "labels": request.count if request.means is None else request.means.tolist(),
            "connected": [request.values[k] for k in connected],
        }


def boundaries(alpha: object, metric: object, edge_weight: object = 0.0) -> Boundaries:
    """Check the settings of the total variation, for the calls that fit no model."""
    return Boundaries(
        checks.number(alpha, "alpha"),
        _metric(metric, "metric"),
        checks.number(edge_weight, "edge_weight"),
    )
