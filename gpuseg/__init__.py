"""Segment images and volumes with the convex Potts model (continuous max-flow)."""

import importlib
from typing import TYPE_CHECKING, Any

from gpuseg.base.version import __version__ as __version__

# Imported on first use, so that the command can answer --help before NumPy has loaded.
_HOMES = {
    "load": "api.loading",
    "segment": "api.segmentation",
    "train": "api.training",
    "load_model": "api.models",
    "Model": "api.models",
    "refine": "api.refinement",
    "correct": "api.correction",
    "Correction": "api.correction",
    "compare": "api.comparison",
    "measure": "api.measurement",
    "find_objects": "api.measurement",
    "solve": "api.solving",
    "Segmentation": "api.results",
    "Refinement": "api.results",
    "Solution": "potts.solution",
    "Progress": "potts.settings",
    "ConvergenceWarning": "base.errors",
}
__all__ = [
    "ConvergenceWarning",
    "Correction",
    "Model",
    "Progress",
    "Refinement",
    "Segmentation",
    "Solution",
    "compare",
    "correct",
    "find_objects",
    "load",
    "load_model",
    "measure",
    "refine",
    "segment",
    "solve",
    "train",
]

if TYPE_CHECKING:
    from gpuseg.api.comparison import compare
    from gpuseg.api.correction import Correction, correct
    from gpuseg.api.loading import load
    from gpuseg.api.measurement import find_objects, measure
    from gpuseg.api.models import Model, load_model
    from gpuseg.api.refinement import refine
    from gpuseg.api.results import Refinement, Segmentation
    from gpuseg.api.segmentation import segment
    from gpuseg.api.solving import solve
    from gpuseg.api.training import train
    from gpuseg.base.errors import ConvergenceWarning
    from gpuseg.potts.settings import Progress
    from gpuseg.potts.solution import Solution


def __getattr__(name: str) -> Any:
    if name in ("optimize", "distributed", "errors", "nn"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__", "distributed", "optimize"]
