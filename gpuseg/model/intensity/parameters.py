"""The fitted parameters of the class model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from gpuseg.base.arrays import Floats, Integers
from gpuseg.model.intensity.padding import Padding
from gpuseg.model.scene import Scale

DEGREE = 3


@dataclass(frozen=True)
class Classes:
    """The classes in the order of their labels, in scaled units.

    While several starts are refined together, each array has one more axis in front.
    """

    means: Floats
    """(classes, channels)."""
    covariance: Floats
    """(channels, channels): the covariance that all classes share."""
    sizes: Floats
    """The fraction of the sample's weight in each class."""
    converged: bool = True

    def planes(self) -> Floats:
        """Return (classes, channels + 1): each class's cost, up to a common term, at (x, 1)."""
        slopes = np.linalg.solve(self.covariance, self.means.mT).mT
        return np.concatenate([-slopes, (slopes * self.means).sum(-1, keepdims=True) / 2], -1)

    def costs(self, values: Floats, prior_costs: Floats | None = None) -> Floats:
        """Return (classes, n) for intensities of shape (channels, n)."""
        planes = self.planes()
        costs = np.einsum("...c,cn->...n", planes[..., :-1], values) + planes[..., -1:]
        return costs if prior_costs is None else costs + prior_costs

    def classify(self, values: Floats, prior_costs: Floats | None = None) -> Integers:
        """Return the class of least cost for each column of `values`."""
        best, *others = self.costs(values, prior_costs)
        labels = np.zeros(len(best), np.intp)
        for label, cost in enumerate(others, 1):  # several times faster than argmin over classes
            np.maximum(labels, (cost < best) * label, out=labels)
            best = np.minimum(best, cost)
        return labels


@dataclass(frozen=True)
class Diagnostics:
    """Figures that describe a fit. The first four have one entry for each class."""

    covariances: Floats
    """Of the class's own voxels, (classes, channels, channels)."""
    purity: tuple[float, ...]
    """The fraction of the class's voxels that lie where the image is flat."""
    rim: tuple[float, ...]
    """The fraction of the class's voxels that lie at the rim of the mask."""
    dip: tuple[float, ...]
    """The relative depth of the valley between two modes of the class's histogram."""
    unexplained: float
    """The fraction of all voxels that lie far beyond every class."""
    collapsed: tuple[int, int] | None
    """Two classes that only noise tells apart."""
    padding: Padding | None
    outlying: int | None = None
    """A class far beyond the bulk of the image, which would itself have a use for that label."""
    is_loose: bool = False
    """Whether a wide rim of the mask was left out of the fit, as it would have taken a class."""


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
    """Everything that is needed to turn intensities into costs."""

    scale: Scale
    classes: Classes
    field: BiasField | None
    diagnostics: Diagnostics
    prior_trust: float
    """A factor on the log of priors, so that they overrule noise but not a clean scan."""
    planes: Floats
    """(classes, channels + 1): a class costs the value of its plane at (x, 1)."""
    size_costs: Floats
    """The part of each class's cost that is due to its size."""

    def described(self) -> dict[str, Any]:
        """Return the model for a report, in the image's unit."""
        classes, found, unit = self.classes, self.diagnostics, self.scale.unit
        with np.errstate(over="ignore", invalid="ignore"):
            arrays = {
                "means": self.scale.restore(classes.means),
                "covariance": classes.covariance * unit * unit[:, None],
                "class_costs": self.size_costs,
                "covariances": found.covariances * unit * unit[:, None],
                "pure_shares": np.array(found.purity),
                "cost_planes": planes_in_unit(self.planes, self.scale),
            }
        padding = found.padding
        return {
            "kind": "gaussian",
            **{name: np.nan_to_num(array).tolist() for name, array in arrays.items()},
            "prior_trust": self.prior_trust,
            "converged": classes.converged,
            "fill": padding and {"value": padding.value.tolist(), "share": padding.fraction},
            "diagnostics": {
                "rim": list(found.rim),
                "between": [1 - purity for purity in found.purity],
                "dip": list(found.dip),
                "unexplained": found.unexplained,
            },
        }


def planes_in_unit(planes: Floats, scale: Scale) -> Floats:
    """Return a report's `cost_planes`, which take the image's own intensities."""
    with np.errstate(over="ignore", invalid="ignore"):
        slopes = planes[:, :-1] / scale.unit
        levels = planes[:, -1] - slopes @ scale.origin
    return np.nan_to_num(np.column_stack([slopes, levels])[:, None])
