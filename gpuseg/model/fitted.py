"""The type of every fitted model. Nothing outside this package asks which kind it has."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

from gpuseg.base.arrays import Box, Floats, Integers, whole
from gpuseg.model.classes import ClassRequest
from gpuseg.model.costs import Boundaries, Costs
from gpuseg.model.intensity.fractions import Fractions
from gpuseg.model.intensity.parameters import BiasField, Diagnostics
from gpuseg.model.scaling import Scaling
from gpuseg.model.scene import Scene, Source


@dataclass(frozen=True, eq=False)
class FittedModel(ABC):
    """The parameters that turn an image into the costs of its labels."""

    scaling: Scaling
    """How the present image is brought to the model's intensities."""

    @property
    def field(self) -> BiasField | None:
        return self.scaling.field

    @property
    def diagnostics(self) -> Diagnostics | None:
        """Figures on the classes, if they were fitted to the present image's intensities."""
        return None

    @property
    def reusable(self) -> "ReusableModel | None":
        """The model itself, unless it belongs to its image."""
        return None

    @abstractmethod
    def costs(self, scene: Scene, request: ClassRequest, boundaries: Boundaries) -> Costs:
        """Return the whole energy of a scene."""

    @abstractmethod
    def warnings(self, request: ClassRequest, voxels: Integers, masked: bool) -> Iterator[str]:
        """Yield what a user should know before trusting the labels. `voxels` counts each label.

        The duality gap cannot say this, as it ignores how well the model fits.
        """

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
