"""What a preset declares, and the stages of `segment` in which it takes part."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from gpuseg.base.declarations import Option, Output
from gpuseg.base.errors import InputError

if TYPE_CHECKING:
    from gpuseg.base.arrays import Array, Booleans, Box, Floats
    from gpuseg.energy.solving import Labelled
    from gpuseg.imaging.scene import Grid, Scene
    from gpuseg.models.base import ClassRequest, FittedModel
    from gpuseg.presets.brain.transform import Transform


class Findings(NamedTuple):
    """What a preset adds to a result."""

    measurements: Mapping[str, Any] = {}
    """Further entries of the report."""
    maps: Mapping[str, Array] = {}
    """Further arrays on the scene's grid, by their names. "objects" becomes `result.objects`."""


class Preset:
    """The class declares a preset, and an instance holds what it has found out about one image.

    This base class stands for having no preset. The methods are in the order of their calls. `box`
    is the place of the cropped scene in the one that `prepare` was given.
    """

    name: ClassVar[str | None] = None
    summary: ClassVar[str] = ""
    """A sentence for `--help`, which follows the name."""
    options: ClassVar[tuple[Option, ...]] = ()
    outputs: ClassVar[tuple[Output, ...]] = ()
    labels: ClassVar[Any] = None
    bias: ClassVar[bool] = False
    fractions: ClassVar[bool] = False
    """The defaults of these three arguments of `segment`."""
    template: ClassVar[str | None] = None
    """The space that it registers an image to."""
    motion_mm: ClassVar[float | None] = None
    """If set, further channels are registered to the first, and moved if they are this far off."""
    contrasts: ClassVar[tuple[str, ...]] = ("T1w",)
    """The scans that a batch takes from a BIDS dataset by default."""
    percent_of_icv: ClassVar[bool] = False
    """Whether the table has that column."""
    bytes_per_voxel: ClassVar[int | None] = None
    """Its rough peak of memory, if that does not follow from the number of classes."""

    backend = "cpu"
    """The caller's choice, for a stage of its own that can run on a GPU."""
    offset: Floats | None = None
    """The intensity that means no signal in each channel, unless that is 0."""
    transform: Transform | None = None
    """To the `template`, unless the registration has failed."""

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        self.arguments = arguments
        """The values of its `options`. A map is boolean, on the CPU and in the scene's layout."""

    @classmethod
    def names(cls) -> tuple[str, ...] | None:
        """Return the name of each class."""
        return None

    @classmethod
    def colours(cls) -> Mapping[int, str]:
        """Return the colour of each label, if the classes are fixed and `fit` gives their model."""
        return {}

    @classmethod
    def channels(cls, names: Sequence[str], image: str) -> list[int] | None:
        """Return those to segment, or None for all. One that has no name has ""."""
        return None

    def prepare(self, scene: Scene, grid: Grid) -> Booleans | None:
        """Look at the whole image. Return what is to be segmented of it, or None for all."""
        return None

    def adapt(self, scene: Scene, box: Box, request: ClassRequest) -> tuple[Scene, ClassRequest]:
        """Add priors to the cropped scene, or change its intensities."""
        return scene, request

    def fit(self, scene: Scene, box: Box, request: ClassRequest) -> FittedModel | None:
        """Return its own model, if it has one."""
        return None

    def finish(self, scene: Scene, box: Box, model: FittedModel, labelled: Labelled) -> Findings:
        """Measure the result, and warn of what looks wrong."""
        return Findings()

    def tissue_fractions(
        self, scene: Scene, box: Box, model: FittedModel, fractions: Array | None
    ) -> Callable[[], Floats]:
        """Return what makes those of CSF, grey and white matter, if it has a `transform`.

        `fractions` are those of the result's classes on the scene, if it has any.
        """
        raise NotImplementedError

    @classmethod
    def require_spacing(cls, grid: Grid) -> tuple[float, ...]:
        if grid.known_steps is None:
            raise InputError(
                f'preset="{cls.name}" needs the voxel size in mm; pass a nibabel image, or give '
                "it with --spacing (in Python, spacing=)"
            )
        return grid.steps
