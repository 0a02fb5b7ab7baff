"""Pass tensors to the array functions and back, without leaving their device."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import Any

import numpy as np
import torch

from gpuseg.base.arrays import Array, as_real_array, namespace
from gpuseg.base.errors import BackendError, InputError


def require_tensor(value: Any, name: str) -> None:
    if not isinstance(value, torch.Tensor):
        raise InputError(f"{name} must be a tensor, not a {type(value).__name__}")
    if not value.is_floating_point():
        raise InputError(f"{name} must have a floating-point type, not {value.dtype}")


def of(value: Any) -> torch.Tensor:
    """Return a tensor, also for a flipped NumPy array, which PyTorch cannot view."""
    return torch.as_tensor(np.ascontiguousarray(value) if isinstance(value, np.ndarray) else value)


def call(
    function: Callable[..., Array], dtype: torch.dtype, first: torch.Tensor, **others: Any
) -> torch.Tensor:
    """Call `function` with arrays, and return its result as a tensor on the device of `first`."""
    with _on_stream(first.device):
        arrays = [
            _array(value, name, first.device) for name, value in {"x": first, **others}.items()
        ]
        result = function(*arrays)
        is_cupys = namespace(result).__name__ == "cupy"
        # A copy belongs to PyTorch's allocator, which knows of PyTorch's streams.
        return torch.from_dlpack(result).to(first.device, dtype, copy=is_cupys)


def _array(value: Any, name: str, device: torch.device) -> Any:
    if isinstance(value, torch.Tensor):
        value = value.detach().as_subclass(torch.Tensor)
        value = value.to(device if device.type == "cuda" else "cpu")
    return value if value is None or isinstance(value, str) else as_real_array(value, name)


def _on_stream(device: torch.device) -> AbstractContextManager[Any]:
    """Make PyTorch's current stream on `device` that of CuPy too, so that neither has to wait."""
    stack = ExitStack()
    if device.type != "cuda":
        return stack
    try:
        import cupy
    except ImportError as error:
        raise BackendError(
            "a tensor on a GPU needs CuPy; install the cuda13 or cuda12 extra, or pass x.cpu()"
        ) from error
    stack.enter_context(torch.cuda.device(device))  # DLPack exports only from the current one
    stack.enter_context(cupy.cuda.Device(device.index))
    pointer = torch.cuda.current_stream(device).cuda_stream
    stack.enter_context(cupy.cuda.ExternalStream(pointer) if pointer else cupy.cuda.Stream.null)
    return stack
