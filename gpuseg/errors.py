"""The exceptions, under the names by which programs catch them."""

from gpuseg.base.errors import (
    BackendError,
    ConvergenceWarning,
    InputError,
    OutputExistsError,
    TooLargeError,
)

__all__ = ["BackendError", "ConvergenceWarning", "InputError", "OutputExistsError", "TooLargeError"]
