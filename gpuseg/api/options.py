"""The options of `segment`, each declared once.

The viewer's cache keys, what blocks refuse and a report's parameters follow from the declarations.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from functools import cached_property, partial
from typing import Any

from gpuseg import presets
from gpuseg.api import boxes, models
from gpuseg.api.models import Model, Training, load_model
from gpuseg.base import checks, defaults
from gpuseg.base.channels import like
from gpuseg.base.declarations import Option
from gpuseg.base.errors import InputError
from gpuseg.energy.costs import Boundaries
from gpuseg.imaging.scene import Grid
from gpuseg.io.segments import Entry
from gpuseg.models.base import ClassRequest, FittedModel, choose, of_model, parse_labels
from gpuseg.models.dinov2 import weights
from gpuseg.potts.settings import SolverSettings
from gpuseg.presets.base import Preset
from gpuseg.reports.report import Record

_NEEDS_STROKES = (
    'features="{}" needs seeds with strokes on every class, and no preset, intensities or priors'
)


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


def _is_first(labels: Any) -> bool:
    return isinstance(labels, list | tuple) and list(labels) == [1]


def _box(value: Any, name: str) -> Any:
    return None if value is None else boxes.parsed(value)


def _listed(pairs: Any) -> Any:
    return pairs and [*map(list, pairs)]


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
_features = partial(checks.choice, allowed=defaults.FEATURES)


@dataclass(frozen=True, eq=False)
class Options:
    """The arguments of `segment` but the image. Making one checks all that needs no image.

    Those whose default depends on others are then filled in.
    """

    model: Model | None = _option(Stage.REGION, in_blocks=True, report=_given)
    preset: str | None = _option(Stage.REGION, in_blocks=False)
    mask: Any = _option(Stage.REGION, in_blocks=True, report=_given)
    of_presets: Mapping[str, Any] = field(default_factory=dict)
    """The arguments that `presets.OPTIONS` declares. A missing one is None."""
    spacing: Any = _option(Stage.REGION, in_blocks=True, report=None)
    channel_axis: int | None = _option(Stage.REGION, in_blocks=True, report=None)

    labels: Any = _option(Stage.CLASSES, in_blocks=True)
    bias: bool = _option(Stage.CLASSES, in_blocks=True, check=checks.flag)
    priors: Any = _option(Stage.CLASSES, in_blocks=False, report=_given)
    prior_weight: float = _option(
        Stage.CLASSES, defaults.PRIOR_WEIGHT, in_blocks=True, check=checks.number
    )

    seeds: Any = _option(Stage.FIT, in_blocks=False, report=_given)
    box: Any = _option(Stage.FIT, in_blocks=False, check=_box, report=_listed)
    connected: Any = _option(Stage.FIT, in_blocks=False)
    features: str = _option(Stage.FIT, in_blocks=False, check=_features)

    edge_weight: float = _option(Stage.COSTS, in_blocks=True, check=checks.number)

    alpha: float = _option(Stage.SOLVE, defaults.ALPHA, in_blocks=True, check=checks.number)
    metric: str = _option(Stage.SOLVE, "euclidean", in_blocks=True, check=_metric)
    fractions: bool = _option(Stage.SOLVE, in_blocks=False, check=checks.flag, report=None)
    tau: float = _option(Stage.SOLVE, defaults.TAU, in_blocks=True)
    tol: float = _option(Stage.SOLVE, defaults.TOL, in_blocks=True)
    max_num_iter: int = _option(Stage.SOLVE, defaults.MAX_NUM_ITER, in_blocks=True)
    backend: str = _option(Stage.SOLVE, "auto", in_blocks=True, report=None)
    callback: Any = _option(Stage.SOLVE, in_blocks=True, report=None)

    def __post_init__(self) -> None:
        if self.model is not None and not isinstance(self.model, Model):
            vars(self)["model"] = load_model(self.model)
        implied = self._implied()
        for option in fields(self):
            value, check = getattr(self, option.name), option.metadata.get("check")
            value = implied.get(option.name) if value is None else value
            object.__setattr__(self, option.name, check(value, option.name) if check else value)
        vars(self).update(self.solver.described())  # `SolverSettings` checks these
        vars(self)["of_presets"] = {
            name: self._checked(option) for name, option in presets.OPTIONS.items()
        }
        for name in ("model", "labels", "priors") if self.preset_type.colours() else ():
            if getattr(self, name) is not None:
                raise InputError(f'preset="{self.preset}" has classes of its own; leave {name} out')
        self._check_box()
        self._check_features()

    def _checked(self, option: Option) -> Any:
        if (value := self.of_presets.get(option.name)) is None:
            return None
        value = option.check(value, option.name) if option.check else value
        if option not in self.preset_type.options:
            raise InputError(option.refusal)
        return value

    def _check_box(self) -> None:
        others = {name: getattr(self, name) for name in ("model", "preset", "priors")}
        others["labels"] = (
            None if isinstance(self.labels, int) and self.labels == 2 else self.labels
        )
        others["features"] = None if self.features == "filters" else self.features
        others["connected"] = (
            None if self.connected is True or _is_first(self.connected) else self.connected
        )
        for name, value in others.items() if self.box is not None else ():
            if value is not None:
                raise InputError(f"a box gives one object and its background; leave {name} out")

    def _check_features(self) -> None:
        if self.model is not None and self.features != self.model._fitted.features:
            raise InputError(
                f'the model was trained with features="{self.model._fitted.features}"; leave '
                "features out, or train it again"
            )
        if self.features != "filters":
            preset = self.preset_type
            has_classes = preset.colours() or isinstance(preset.labels, tuple)
            if self.model is None and (self.seeds is None or has_classes):
                raise InputError(_NEEDS_STROKES.format(self.features))
            weights.require_extra()

    def _implied(self) -> dict[str, Any]:
        brought = models.implied_options(self.model) if self.model else {}
        preset = presets.named(brought.get("preset") if self.preset is None else self.preset)
        is_prompted = self.seeds is not None or self.box is not None
        implied = brought or {
            "labels": preset.labels,
            "bias": preset.bias,
            "features": "filters",
            "edge_weight": float(is_prompted and not preset.colours()),
        }
        return implied | {"preset": preset.name, "fractions": preset.fractions}

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """Take the options from a mapping that holds other things too."""
        names = [option.name for option in fields(cls) if option.name in arguments]
        of_presets = {name: arguments.get(name) for name in presets.OPTIONS}
        return cls(**{name: arguments[name] for name in names}, of_presets=of_presets)

    @property
    def preset_type(self) -> type[Preset]:
        return presets.named(self.preset)

    def _declared(self) -> Iterator[tuple[str, Any, Mapping[str, Any]]]:
        """Yield the name, the value and the declaration of each option, the presets' too."""
        for option in fields(self):
            if option.name != "of_presets":
                yield option.name, getattr(self, option.name), option.metadata
                continue
            for name, value in self.of_presets.items():
                report = _given if name in presets.MAPS else _as_it_is
                yield name, value, _option(Stage.REGION, in_blocks=False, report=report).metadata

    @cached_property
    def solver(self) -> SolverSettings:
        return SolverSettings(self.tau, self.tol, self.max_num_iter, self.backend, self.callback)

    @property
    def boundaries(self) -> Boundaries:
        return Boundaries(self.alpha, self.metric, self.edge_weight)

    def count(self, channels: int) -> int | None:
        """Return the number of classes, unless only the seeds or the priors can tell it."""
        count, means = parse_labels(self.labels, channels)
        if self.model is None:
            return len(self.preset_type.colours()) or count
        if means is not None or count not in (None, len(self.model.labels)):
            raise InputError(
                f"the model has {len(self.model.labels)} classes of its own; leave labels out"
            )
        return len(self.model.labels)

    def request(
        self, channels: int, seeded: list[int] | None = None, priors: int | None = None
    ) -> ClassRequest:
        """Reconcile the labels or the model with the seeds' values and the number of priors."""
        if fixed := self.model.labels if self.model else self.preset_type.colours():
            request = of_model(list(fixed), seeded, priors)
        else:
            request = choose(self.labels, channels, seeded, priors)
        pretrained = self.features != "filters"
        if pretrained and self.model is None and not request.from_strokes:
            raise InputError(_NEEDS_STROKES.format(self.features))
        return replace(
            request, bias=self.bias, prior_weight=self.prior_weight, pretrained=pretrained
        )

    def channels_of(self, names: Sequence[str], image: str) -> list[int] | None:
        """Return those that the model or the preset needs, unless that is all as they are."""
        if self.model is not None:
            return like(self.model._training.channel_names, names, image)
        return self.preset_type.channels(names, image)

    def check_image(self, channels: int, grid: Grid) -> None:
        """Refuse an image that does not suit the labels or the model."""
        if self.model is not None:
            self.model._check(channels, grid)
        self.count(channels)

    @property
    def legend(self) -> Mapping[int, Entry]:
        """The names and colours that came with the preset, the model or the strokes."""
        if colours := self.preset_type.colours():
            return {label: Entry(None, colour) for label, colour in colours.items()}
        return self.model._legend if self.model else getattr(self.seeds, "legend", {})

    def reusable(
        self, fitted: FittedModel, record: Record, grid: Grid, channels: Sequence[str]
    ) -> Model | None:
        """Return the model of a result, unless it belongs to its image."""
        if self.model is not None or fitted.reusable is None:
            return self.model
        training = Training.of(grid, channels, self.preset, self.bias, self.priors is not None)
        return Model._of(fitted.reusable, record.classes(None), training)

    def up_to(self, stage: Stage) -> tuple[Any, ...]:
        """Return all that bears on the result of a stage."""
        return tuple(value for _, value, declared in self._declared() if declared["stage"] <= stage)

    def not_in_blocks(self) -> Iterator[str]:
        """Yield the names of the options in use that blocks do not support."""
        for name, value, declared in self._declared():
            is_default = name == "features" and value == "filters"
            is_off = value is None or is_default or (isinstance(value, bool | float) and not value)
            if not declared["in_blocks"] and not is_off:
                yield name

    def described(self, request: ClassRequest, connected: tuple[int, ...]) -> dict[str, Any]:
        """Return a report's `parameters`, with the classes that the call came to."""
        reported = ((name, value, how["report"]) for name, value, how in self._declared())
        return {name: report(value) for name, value, report in reported if report} | {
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
