"""What the class fit gives: a few named parameters, on the host."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from gpuseg.base.arrays import Floats
from gpuseg.model.intensity.sample import Fill
from gpuseg.model.scene import Scale

DEGREE = 3


@dataclass(frozen=True)
class Classes:
    """In scaled units, and in the order of their labels."""

    means: Floats
    """(classes, channels)."""
    covariances: Floats
    """(classes, channels, channels): of the pure voxels."""
    sizes: Floats
    """Each one's share of the sample."""
    purity: Floats
    """The share of each one's voxels that are not mixed."""
    costs: Floats
    """A cost for each class that is the same at every voxel."""

    @property
    def covariance(self) -> Floats:
        """That of all classes together."""
        return np.tensordot(self.sizes, self.covariances, 1)


@dataclass(frozen=True)
class Diagnostics:
    """The first three have one share for each class."""

    rim: tuple[float, ...]
    """Of its voxels at the rim of the mask."""
    between: tuple[float, ...]
    """Of its voxels that are mixed, if it lies between two other classes; else 0."""
    dip: tuple[float, ...]
    """By which its histogram falls between two modes."""
    unexplained: float
    """The share of all voxels that lie far from every class and mixture."""
    twins: tuple[tuple[int, int], ...]
    """The pairs of classes that are halves of one."""
    fill: Fill | None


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
    classes: Classes
    planes: Floats
    """(classes, n, channels + 1). A class costs the greatest of its planes at (x, 1)."""
    field: BiasField | None
    diagnostics: Diagnostics
    prior_trust: float
    """A factor on the log of priors. They overrule noise, but not what a clean scan shows."""

    def described(self) -> dict[str, Any]:
        """Return the model for a report, in the image's unit."""
        classes, found, (origin, unit) = self.classes, self.diagnostics, self.scale
        with np.errstate(over="ignore", invalid="ignore"):
            slopes = self.planes[..., :-1] / unit
            arrays = {
                "means": self.scale.restore(classes.means),
                "covariance": classes.covariance * unit * unit[:, None],
                "class_costs": classes.costs,
                "covariances": classes.covariances * unit * unit[:, None],
                "pure_shares": classes.purity,
                "cost_planes": np.dstack([slopes, self.planes[..., -1] - slopes @ origin]),
            }
        fill = found.fill and {"value": found.fill.value.tolist(), "share": found.fill.share}
        return {
            "kind": "gaussian",
            **{name: np.nan_to_num(array).tolist() for name, array in arrays.items()},
            "prior_trust": self.prior_trust,
            "fill": fill,
            "diagnostics": {
                **{name: list(getattr(found, name)) for name in ("rim", "between", "dip")},
                "unexplained": found.unexplained,
            },
        }
