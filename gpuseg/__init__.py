"""Segment images and volumes with the convex Potts model, with a proof of near-optimality."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Imported on first use, so that the command can answer --help before NumPy has loaded.
_HOMES = {
    "segment": "segmentation",
    "refine": "refinement",
    "solve": "potts.api",
    "Segmentation": "results",
    "Refinement": "results",
    "Solution": "potts.solution",
    "Progress": "potts.settings",
    "ConvergenceWarning": "errors",
}
__all__ = [
    "ConvergenceWarning",
    "Progress",
    "Refinement",
    "Segmentation",
    "Solution",
    "refine",
    "segment",
    "solve",
]

if TYPE_CHECKING:
    from gpuseg.errors import ConvergenceWarning
    from gpuseg.potts.api import solve
    from gpuseg.potts.settings import Progress
    from gpuseg.potts.solution import Solution
    from gpuseg.refinement import refine
    from gpuseg.results import Refinement, Segmentation
    from gpuseg.segmentation import segment


def __getattr__(name: str) -> Any:
    if name in ("optimize", "distributed"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__", "distributed", "optimize"]
