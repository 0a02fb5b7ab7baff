"""The part of `gpuseg doctor --gpu` that tries tensors."""

from collections.abc import Iterator

import torch

from gpuseg.nn.functional import refine
from gpuseg.nn.layer import Potts

_SAME_LABELS = 0.995


def lines() -> Iterator[tuple[str, bool]]:
    """Yield a line for each GPU that PyTorch has, and whether all was well with it."""
    if not torch.cuda.is_available():
        yield f"PyTorch {torch.__version__} has no GPU, so no tensor was tried", True
    for index in range(torch.cuda.device_count()):
        yield tried(torch.device("cuda", index))


def tried(device: torch.device) -> tuple[str, bool]:
    logits = torch.randn((2, 3, 40, 36), generator=torch.Generator().manual_seed(0))
    logits[:, 1, :20] += 3
    logits[:, 2, 20:] += 3
    try:
        inputs = logits.to(device, copy=True).requires_grad_()
        labels = refine(inputs, logits=True)
        Potts()(inputs)[:, 1].sum().backward()
        same = (labels.cpu() == refine(logits, logits=True)).float().mean() > _SAME_LABELS
        if not (same and labels.device == device and inputs.grad is not None and inputs.grad.any()):
            return f"a tensor on {device} DIFFERS from one on the CPU", False
    except Exception as error:
        return f"a tensor on {device} FAILED: {type(error).__name__}: {str(error)[:200]}", False
    return f"a tensor on {device} agrees", True
