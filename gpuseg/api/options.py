"""The options of `segment`, each declared once.

The viewer's cache keys, what blocks refuse and a report's parameters follow from the declarations.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from functools import cached_property, partial
from typing import Any

from gpuseg import presets
from gpuseg.api.grid import Grid
from gpuseg.api.models import Model, Training, load_model
from gpuseg.base import checks, defaults
from gpuseg.base.errors import InputError
from gpuseg.io.volume import Entry
from gpuseg.model import classes
from gpuseg.model.classes import ClassRequest
from gpuseg.model.costs import Boundaries
from gpuseg.model.fitted import FittedModel
from gpuseg.model.pretrained import network
from gpuseg.potts.settings import Settings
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


def _positive_or_none(value: Any, name: str) -> float | None:
    return None if value is None else checks.number(value, name, strict=True)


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
    lesion_mask: Any = _option(Stage.REGION, in_blocks=False, report=_given)
    diameter: float | None = _option(Stage.REGION, in_blocks=False, check=_positive_or_none)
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
            value, check = getattr(self, option.name), option.metadata["check"]
            value = implied.get(option.name) if value is None else value
            object.__setattr__(self, option.name, check(value, option.name) if check else value)
        vars(self).update(self.solver.described())  # `Settings` checks these
        preset = presets.named(self.preset)
        for name in ("model", "labels", "priors") if preset.classes else ():
            if getattr(self, name) is not None:
                raise InputError(f'preset="{preset.name}" has classes of its own; leave {name} out')
        if self.diameter is not None and (preset.name != "nuclei" or self.diameter < 2):
            raise InputError('diameter needs preset="nuclei", and is in pixels, so at least 2')
        if self.lesion_mask is not None and not preset.is_of_brains:
            raise InputError(
                'a lesion mask needs preset="brain"; otherwise leave it out of the mask'
            )
        self._check_features()

    def _check_features(self) -> None:
        if self.model is not None and self.features != self.model._fitted.features:
            raise InputError(
                f'the model was trained with features="{self.model._fitted.features}"; leave '
                "features out, or train it again"
            )
        if self.features != "filters":
            preset = presets.named(self.preset)
            has_classes = preset.classes or isinstance(preset.labels, tuple)
            if self.model is None and (self.seeds is None or has_classes):
                raise InputError(_NEEDS_STROKES.format(self.features))
            network.require_extra()

    def _implied(self) -> dict[str, Any]:
        model = self.model
        preset = presets.named(
            model._training.preset if model and self.preset is None else self.preset
        )
        features = model._fitted.features if model else "filters"
        own = {"preset": preset.name, "fractions": preset.fractions, "features": features}
        if model is not None:
            return own | {"bias": model._training.bias, "edge_weight": model._fitted.edge_weight}
        edge_weight = float(self.seeds is not None and not preset.classes)
        return own | {"labels": preset.labels, "bias": preset.bias, "edge_weight": edge_weight}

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

    def count(self, channels: int) -> int | None:
        """Return the number of classes, unless only the seeds or the priors can tell it."""
        count, means = classes.parse_labels(self.labels, channels)
        if self.model is None:
            return len(presets.named(self.preset).classes or ()) or count
        if means is not None or count not in (None, len(self.model.labels)):
            raise InputError(
                f"the model has {len(self.model.labels)} classes of its own; leave labels out"
            )
        return len(self.model.labels)

    def request(
        self, channels: int, seeded: list[int] | None = None, priors: int | None = None
    ) -> ClassRequest:
        """Reconcile the labels or the model with the seeds' values and the number of priors."""
        if fixed := self.model.labels if self.model else presets.named(self.preset).classes:
            request = classes.of_model(list(fixed), seeded, priors)
        else:
            request = classes.choose(self.labels, channels, seeded, priors)
        pretrained = self.features != "filters"
        if pretrained and self.model is None and not request.from_strokes:
            raise InputError(_NEEDS_STROKES.format(self.features))
        return replace(
            request, bias=self.bias, prior_weight=self.prior_weight, pretrained=pretrained
        )

    def check_image(self, channels: int, grid: Grid) -> None:
        """Refuse an image that does not suit the labels or the model."""
        if self.model is not None:
            self.model._check(channels, grid)
        self.count(channels)

    @property
    def legend(self) -> Mapping[int, Entry]:
        """The names and colours that came with the preset, the model or the strokes."""
        if colours := presets.named(self.preset).classes:
            return {label: Entry(None, colour) for label, colour in colours.items()}
        return self.model._legend if self.model else getattr(self.seeds, "legend", {})

    def reusable(
        self, fitted: FittedModel, record: Record, grid: Grid, channels: int
    ) -> Model | None:
        """Return the model of a result, unless it belongs to its image."""
        if self.model is not None or fitted.reusable is None:
            return self.model
        training = Training.of(grid, channels, self.preset, self.bias, self.priors is not None)
        return Model._of(fitted.reusable, record.classes(None), training)

    def up_to(self, stage: Stage) -> tuple[Any, ...]:
        """Return all that bears on the result of a stage."""
        own = (option for option in fields(self) if option.metadata["stage"] <= stage)
        return tuple(getattr(self, option.name) for option in own)

    def not_in_blocks(self) -> Iterator[str]:
        """Yield the names of the options in use that blocks do not support."""
        for option in fields(self):
            value = getattr(self, option.name)
            is_default = option.name == "features" and value == "filters"
            is_off = value is None or is_default or (isinstance(value, bool | float) and not value)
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
