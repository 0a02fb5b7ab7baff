"""What the class fit gives: a few named parameters, on the host."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from gpuseg.base.arrays import Floats
from gpuseg.model.scene import Scale

DEGREE = 3
_MIN_VARIANCE = 1e-6
"""In scaled units. It keeps the costs finite for an image without noise."""


@dataclass(frozen=True)
class Gaussians:
    """Classes that share one covariance, in scaled units."""

    means: Floats
    """(classes, channels)."""
    covariance: Floats
    """(channels, channels)."""

    @cached_property
    def whitening(self) -> Floats:
        """The matrix that gives the noise unit variance in every direction."""
        spread, axes = np.linalg.eigh(self.covariance)
        # Channels that repeat each other have a direction without noise, and without signal.
        return axes.T / np.sqrt(np.maximum(spread, max(_MIN_VARIANCE, 1e-4 * spread[-1])))[:, None]

    def separation(self) -> Floats:
        """Return the distances between the means, in standard deviations of the noise."""
        centres = self.means @ self.whitening.T
        return np.linalg.norm(centres[:, None] - centres, axis=2)


def polynomials(size: int) -> Floats:
    """Return the Legendre polynomials along an axis, (size, degree + 1)."""
    return legendre.legvander(np.linspace(-1, 1, size), DEGREE).astype(np.float32)


@dataclass(frozen=True)
class BiasField:
    """The exponential of a polynomial, for each channel."""

    shape: tuple[int, ...]
    coefficients: Floats
    """(channels, degree + 1, ...): of the products of one polynomial along each axis."""
    limits: tuple[float, float] = (0.0, 0.0)
    """On the log of the field: a polynomial runs away where it has no data."""

    def basis(self, axis: int) -> Floats:
        return polynomials(self.shape[axis])


@dataclass(frozen=True)
class IntensityModel:
    """All that turns intensities into costs."""

    scale: Scale
    classes: Gaussians
    class_costs: Floats
    """A cost for each class that is the same at every voxel."""
    field: BiasField | None
    zero_share: float
    """The share of the voxels that are exactly zero, if the others are noisy; otherwise 0."""

    def described(self) -> dict[str, Any]:
        """Return the model for a report, in the image's unit."""
        with np.errstate(over="ignore"):
            covariance = self.classes.covariance * self.scale.unit * self.scale.unit[:, None]
        return {
            "kind": "gaussian",
            "means": self.scale.restore(self.classes.means).tolist(),
            "covariance": np.nan_to_num(covariance).tolist(),
            "class_costs": self.class_costs.tolist(),
        }
