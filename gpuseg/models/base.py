"""Which classes a call asks for, and what every fitted model offers."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gpuseg.base import checks, defaults
from gpuseg.base.arrays import Box, Floats, Integers, as_real_array, to_host, whole
from gpuseg.base.errors import InputError
from gpuseg.energy.constraints import Constraints
from gpuseg.energy.costs import DataTerm
from gpuseg.imaging.scaling import BiasField, Scaling
from gpuseg.imaging.scene import Scene, Source
from gpuseg.models.fractions import Fractions


@dataclass(frozen=True)
class ClassRequest:
    """What the caller says of the classes."""

    values: list[int]
    """The label of each class."""
    means: Floats | None = None
    """(classes, channels), in the image's unit, if the caller gave them."""
    from_strokes: bool = False
    """Whether the seeds say what the classes look like, and not only where they are."""
    bias: bool = False
    prior_weight: float = defaults.PRIOR_WEIGHT
    prior_trust: float | None = None
    """A factor on `prior_weight` for priors of known quality. By default the noise decides it."""
    anchor: float | None = None
    """For a registered atlas: the factor by which a class's prior must exceed the others for a
    voxel to count as a sample of it. The class means are then those of these samples."""
    connected: tuple[int, ...] | None = None
    """The classes that are one object for each stroke. None leaves that to the strokes."""
    pretrained: bool = False
    """Whether a fit to strokes also uses the features of a pretrained network."""
    box: Box | None = None
    """Around the first class, in the scene. The second is all else."""
    outlined: int | None = None
    """If the first class's seeds are its filled outlines, the axis across which they lie."""

    @property
    def count(self) -> int:
        return len(self.values)


def choose(
    labels: Any, channels: int, seeded: list[int] | None, priors: int | None
) -> ClassRequest:
    """Reconcile `labels`, the values of the seeds and the number of priors."""
    count, means = parse_labels(labels, channels)
    if priors is not None:
        if priors == 1:
            raise InputError("priors has one map; give one for each class, the background too")
        checks.integer(priors, "the number of priors", 2, checks.MAX_LABELS)
        if count not in (None, priors):
            raise InputError(f"labels asks for {count} classes, but priors has {priors} maps")
        count = priors
    if seeded is None:
        return ClassRequest(list(range(1, (count or 2) + 1)), means, False)
    if count in (None, len(seeded)):
        if len(seeded) < 2:
            raise InputError(
                f"seeds mark only one class, {seeded[0]}; mark at least two, such as the object "
                "and its background, or give a box, or filled outlines on parallel slices"
            )
        return ClassRequest(seeded, means, means is None)
    assert count is not None
    if (means is None and priors is None) or seeded[-1] > count:
        raise InputError(
            f"there are {count} classes, but seeds has the values {seeded}; mark every class, or "
            "leave labels out"
        )
    return ClassRequest(list(range(1, count + 1)), means, False)  # the seeds correct some of them


def of_model(labels: list[int], seeded: list[int] | None, priors: int | None) -> ClassRequest:
    """Return the classes of a fitted model. Seeds only correct its result."""
    if priors not in (None, len(labels)):
        raise InputError(f"the model has {len(labels)} classes, but priors has {priors} maps")
    if unknown := set(seeded or ()) - set(labels):
        raise InputError(f"seeds has the value {min(unknown)}, but the model's labels are {labels}")
    return ClassRequest(labels)


def parse_connected(connected: Any, values: list[int], every: list[int]) -> tuple[int, ...]:
    """Return the classes that `connected` names. Their labels are `values`; True means `every`."""
    if isinstance(connected, bool | np.bool_):
        connected = every if connected else []
    labels = np.atleast_1d(to_host(as_real_array(connected, "connected"))).tolist()
    if wrong := [label for label in labels if label not in values]:
        raise InputError(
            f"connected must be True, False or a list of the labels {values}, but has {wrong[0]}"
        )
    return tuple(sorted({values.index(label) for label in labels}))


def parse_labels(labels: Any, channels: int) -> tuple[int | None, Floats | None]:
    """Return the number of classes, and their means if those are given."""
    if labels is None:
        return None, None
    if isinstance(labels, numbers.Number | str) or getattr(labels, "ndim", None) == 0:
        number = labels.item() if hasattr(labels, "item") else labels
        return checks.integer(number, "labels", 2, checks.MAX_LABELS), None
    means = to_host(as_real_array(labels, "labels")).astype(float)
    means = means[:, None] if means.ndim == 1 else means
    if means.ndim != 2 or means.shape[1] != channels:
        raise InputError(
            f"labels must be a number of classes, or their intensities with shape (classes, "
            f"{channels}) for an image with {channels} channel(s), not shape {np.shape(labels)}"
        )
    checks.integer(len(means), "the number of intensities in labels", 2, checks.MAX_LABELS)
    if not np.isfinite(means).all() or len(np.unique(means, axis=0)) < len(means):
        raise InputError(f"the intensities in labels must be finite and all different: {labels}")
    return len(means), means


@dataclass(frozen=True, eq=False)
class FittedModel(ABC):
    """The parameters that turn an image into the costs of its labels."""

    scaling: Scaling
    """How the present image is brought to the model's intensities."""

    @property
    def field(self) -> BiasField | None:
        return self.scaling.field

    @property
    def reusable(self) -> "ReusableModel | None":
        """The model itself, unless it belongs to its image."""
        return None

    @abstractmethod
    def data_term(self, scene: Scene, request: ClassRequest) -> DataTerm:
        """Return what each class costs at each voxel of the scene that `part_of` gives."""

    def part_of(self, scene: Scene) -> Scene:
        """Return the part of a scene in which the labels are in question."""
        return scene

    def constraints(self, scene: Scene, request: ClassRequest) -> Constraints:
        return Constraints(request.connected or ())

    def edge_scaling(self, scene: Scene) -> Scaling:
        """Return the intensities whose edges the boundaries follow."""
        return self.scaling

    def prior_weight(self, request: ClassRequest) -> float:
        return request.prior_weight

    def early_warnings(self, request: ClassRequest) -> Iterator[str]:
        """Yield what a user should know before waiting for the solve."""
        yield from ()

    @abstractmethod
    def warnings(self, request: ClassRequest, voxels: Integers, masked: bool) -> Iterator[str]:
        """Yield what a user should know before trusting the labels. `voxels` counts each label.

        The duality gap cannot say this, as it ignores how well the model fits.
        """

    def with_confidence(self, term: DataTerm, voxels: Integers) -> "FittedModel":
        """Return it with its confidence in its own data term, if it has such a measure."""
        return self

    @abstractmethod
    def described(self) -> dict[str, Any]:
        """Return the model for a report."""

    def means(self, measured: Floats) -> Floats:
        """Return the class means, given the image's mean over each label."""
        return measured

    def fractions(self, scene: Scene, request: ClassRequest) -> Fractions:
        """Return the settings with which partial volumes are estimated from the labels."""
        scaling = Scaling.robust(scene.cropped(whole(scene.shape)), self.field)
        return Fractions(scaling, request.count, None)


@dataclass(frozen=True, eq=False)
class ReusableModel(FittedModel):
    """A model that holds no image, and so can be saved and applied to others."""

    kind: ClassVar[str]
    edge_weight: ClassVar[float]
    """The default for the option of that name."""
    needs_same_axes: ClassVar[bool]
    """Whether it tells 2-D from 3-D."""

    @property
    def reusable(self) -> "ReusableModel":
        return self

    @property
    def features(self) -> str:
        """The option of that name with which it was trained."""
        return "filters"

    @abstractmethod
    def applied(
        self, source: Source, request: ClassRequest, spacing: tuple[float, ...] | None
    ) -> "ReusableModel":
        """Return the model with the brightness and the bias field of another image.

        Without `spacing`, its voxels are taken to be those of the training images.
        """

    def support(self, box: Box, within: Box) -> Box:
        """Return the part of the image that the costs in `box` depend on."""
        return box

    @abstractmethod
    def to_json(self) -> dict[str, Any]:
        """Return what was learnt, without what `applied` sets for each image."""

    @classmethod
    @abstractmethod
    def from_json(cls, stored: dict[str, Any]) -> "ReusableModel": ...
