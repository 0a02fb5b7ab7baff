"""`gpuseg.nn.refine`: `gpuseg.refine` for a batch of tensors."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Literal

import torch

from gpuseg.api import options
from gpuseg.api.minibatches import refine_batch
from gpuseg.base import checks, defaults
from gpuseg.base.arguments import Spacing
from gpuseg.base.errors import InputError
from gpuseg.nn import tensors
from gpuseg.potts.settings import Callback, SolverSettings


@torch.compiler.disable  # the solver is no graph of tensor operations
def refine(
    x: torch.Tensor,
    image: torch.Tensor | None = None,
    alpha: float = defaults.ALPHA,
    tau: float = defaults.TAU,
    *,
    mask: torch.Tensor | Literal["nonzero"] | None = None,
    spacing: Spacing | None = None,
    channel_axis: int | None = 1,
    logits: bool = False,
    regions: bool | Sequence[int] = False,
    connected: bool | Sequence[int] = False,
    edge_weight: float = 1.0,
    metric: str = "euclidean",
    tol: float = defaults.TOL,
    max_num_iter: int = defaults.MAX_NUM_ITER,
    backend: str = "auto",
    callback: Callback | None = None,
    α: float | None = None,
    τ: float | None = None,
) -> torch.Tensor:
    """Turn a batch of a network's outputs into labels, as `gpuseg.refine` does for each item.

    The items are solved together, and each is solved until its own duality gap is within `tol`.
    With `regions` or `connected` they are solved one after another.

    Parameters
    ----------
    x : tensor of shape (N, C, H, W) or (N, C, D, H, W)
        Probabilities, or logits with `logits=True`, of any floating-point type and on any device.
        With C = 1 they are those of the foreground. No gradient flows back to them.
    image : tensor of shape (N, channels, *grid), optional
        Boundaries are cheaper along its edges. `channel_axis` may name another axis.
    mask : tensor of shape (N, *grid), (N, 1, *grid) or (*grid), or "nonzero", optional
        Voxels outside it get label 0. An item's mask may be empty.
    spacing : one float for each axis of the grid, optional
        The voxel size, which all items share.
    alpha, tau, logits, regions, connected, edge_weight, metric, tol, max_num_iter, backend
        As for `gpuseg.refine`.
    callback : function, optional
        As for `gpuseg.refine`. It is given the largest gap among the items.

    Returns
    -------
    int64 tensor of shape (N, *grid), on the device of `x`

    References
    ----------
    .. [1] B. He, S. Xu and J. Yuan, "Indefinite linearized augmented Lagrangian method for convex
       programming with linear inequality constraints", arXiv:2105.02425, 2021.

    Examples
    --------
    >>> import torch
    >>> from gpuseg import nn
    >>> foreground = torch.full((2, 1, 16, 16), 0.05)
    >>> foreground[0, 0, :8], foreground[1, 0, 3, 3] = 0.95, 0.6
    >>> nn.refine(foreground).sum(dim=(1, 2)).tolist()
    [128, 0]
    """
    tensors.require_tensor(x, "x")
    alpha = checks.one_spelling("alpha", alpha, α, defaults.ALPHA)
    tau = checks.one_spelling("tau", tau, τ, defaults.TAU)
    if image is not None:
        image = tensors.of(image)
        if image.ndim == x.ndim - 1:
            image = image[:, None]
        elif channel_axis is not None and image.ndim == x.ndim:
            axis = checks.integer(channel_axis, "channel_axis", 1 - x.ndim, x.ndim - 1)
            if axis == 0:
                raise InputError("channel_axis cannot be 0, which is the axis of the batch")
            image = image.movedim(axis, 1)
    function = partial(
        refine_batch,
        spacing=spacing,
        logits=checks.flag(logits, "logits"),
        regions=regions,
        connected=connected,
        boundaries=options.boundaries(alpha, metric, edge_weight),
        settings=SolverSettings(tau, tol, max_num_iter, backend, callback),
        backend=backend,
    )
    return tensors.call(function, torch.int64, x, image=image, mask=mask)
