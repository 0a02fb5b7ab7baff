"""Check the options that the entry points share, and describe them for a report."""

from typing import Any

from gpuseg.base import checks, defaults
from gpuseg.model.classes import ClassRequest
from gpuseg.model.energy import Boundaries
from gpuseg.potts.settings import Settings


def boundaries(alpha: object, metric: object, edge_weight: object = 0.0) -> Boundaries:
    return Boundaries(
        checks.number(alpha, "alpha"),
        checks.choice(metric, "metric", defaults.METRICS),
        checks.number(edge_weight, "edge_weight"),
    )


def described(
    boundaries: Boundaries, settings: Settings, request: ClassRequest | None, **given: object
) -> dict[str, Any]:
    """Return a report's `parameters`. Of the inputs in `given`, it says which there were."""
    classes = request and {
        "labels": request.count if request.means is None else request.means.tolist(),
        "bias": request.bias,
        "prior_weight": request.prior_weight,
    }
    inputs = {name: value is not None for name, value in given.items()}
    return (classes or {}) | vars(boundaries) | inputs | settings.described()
