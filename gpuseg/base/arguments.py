"""The types of the public functions' arguments."""

from collections.abc import Sequence
from typing import Any, Literal, Protocol, TypeAlias

from numpy.typing import ArrayLike


class Tensor(Protocol):
    """An array of CuPy, PyTorch or JAX, which may be on a GPU."""

    def __dlpack_device__(self) -> tuple[int, int]: ...


class ImageWithAffine(Protocol):
    """An array with an affine, such as a nibabel image."""

    @property
    def affine(self) -> Any: ...


class ItkImage(Protocol):
    def GetDirection(self) -> Any: ...


class AntsImage(Protocol):
    @property
    def direction(self) -> Any: ...


Values: TypeAlias = ArrayLike | Tensor
Map: TypeAlias = Values | ImageWithAffine | ItkImage | AntsImage
"""One value for each voxel, or several."""
Maps: TypeAlias = Map | Sequence[Map]
Mask: TypeAlias = Map | Literal["nonzero"]
Labels: TypeAlias = int | Values
"""A number of classes, or their intensities."""
Spacing: TypeAlias = Sequence[float] | Values
