"""`gpuseg.nn.Potts`: the convex Potts model as a layer that gradients pass through."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from gpuseg.api import options
from gpuseg.api.minibatches import solve_batch
from gpuseg.base import checks, defaults
from gpuseg.base.arguments import Spacing
from gpuseg.base.errors import InputError
from gpuseg.nn import tensors
from gpuseg.potts.problem import NOT_FINITE
from gpuseg.potts.settings import SolverSettings

_RULED_OUT = 1e20  # the cost of a logit of minus infinity


class Potts(torch.nn.Module):
    """A layer from logits to memberships: a softmax at zero temperature, with total variation.

    The memberships u(z) maximise <z, u> - alpha TV(u) on the simplex. They are almost everywhere
    constant in the logits z, so the backward pass uses the estimator of [1]_ and [2]_. For an
    incoming gradient g, it solves once more and returns (u(z) - u(z - e g)) / e. That is the exact
    gradient of <g, u(z - t g)> averaged over t from 0 to e. No iterate is kept for it.

    Parameters
    ----------
    alpha : float
        The weight of the total variation, in the unit of the logits. It is not trained.
    perturbation : float
        The largest change of a logit in the backward pass, which sets e for each item. Only voxels
        whose decision so small a change can turn get a gradient.
    spacing, metric, tol, max_num_iter, backend
        As for `gpuseg.solve`.

    References
    ----------
    .. [1] J. Domke, "Implicit differentiation by perturbation", NeurIPS, 2010.
    .. [2] M. Vlastelica, A. Paulus, V. Musil, G. Martius and M. Rolínek, "Differentiation of
       blackbox combinatorial solvers", ICLR, 2020.

    Examples
    --------
    >>> import torch
    >>> from gpuseg import nn
    >>> logits = torch.tensor([0.5, 0.0]).view(1, 2, 1, 1).repeat(1, 1, 4, 4).requires_grad_()
    >>> memberships = nn.Potts(alpha=0.5)(logits)
    >>> memberships[:, 0].sum().backward()
    >>> memberships[0, :, 0, 0].tolist(), logits.grad[0, :, 0, 0].sign().tolist()
    ([1.0, 0.0], [1.0, -1.0])
    """

    def __init__(
        self,
        alpha: float = defaults.ALPHA,
        *,
        perturbation: float = 2.0,
        spacing: Spacing | None = None,
        metric: str = "euclidean",
        tol: float = defaults.TOL,
        max_num_iter: int = defaults.MAX_NUM_ITER,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.alpha, self.metric = options.boundaries(alpha, metric).alpha, metric
        self.perturbation = checks.number(perturbation, "perturbation", strict=True)
        self.spacing = spacing
        self._settings = SolverSettings(tol=tol, max_num_iter=max_num_iter, backend=backend)

    @torch.compiler.disable  # the solver is no graph of tensor operations
    def forward(self, logits: torch.Tensor, mask: torch.Tensor | None = None) -> torch.Tensor:
        """Return memberships with the shape, type and device of `logits`, (N, C, *grid).

        With C = 1, both are those of the foreground. Outside `mask`, the memberships are 0.
        """
        tensors.require_tensor(logits, "logits")
        if logits.ndim > 1 and logits.shape[1] == 1:
            return self.forward(torch.cat([torch.zeros_like(logits), logits], 1), mask)[:, 1:]
        if mask is not None:  # the backward pass needs it unchanged
            mask = tensors.of(mask).clone()
        function = partial(
            solve_batch,
            spacing=self.spacing,
            boundaries=options.boundaries(self.alpha, self.metric),
            settings=self._settings,
            backend=self._settings.backend,
        )

        def solve(scores: torch.Tensor) -> torch.Tensor:
            costs = (-scores).clamp(max=_RULED_OUT)
            try:
                return tensors.call(function, torch.float32, costs, mask=mask)
            except InputError as error:
                if str(error) == NOT_FINITE:
                    raise InputError("logits contain NaN or plus infinity") from None
                raise

        return _Perturbed.apply(logits, solve, self.perturbation)

    def extra_repr(self) -> str:
        return f"alpha={self.alpha}, perturbation={self.perturbation}"


class _Perturbed(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any,
        logits: torch.Tensor,
        solve: Callable[[torch.Tensor], torch.Tensor],
        perturbation: float,
    ) -> torch.Tensor:
        memberships = solve(logits.float())
        context.save_for_backward(logits, memberships)
        context.solve, context.perturbation = solve, perturbation
        return memberships.to(logits.dtype)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        logits, memberships = context.saved_tensors
        # What all classes of a voxel share changes nothing, and neither does the mask's outside.
        gradient = gradient.float()
        gradient = (gradient - gradient.mean(1, keepdim=True)) * memberships.any(1, keepdim=True)
        size = gradient.abs().amax(tuple(range(1, gradient.ndim)), keepdim=True)
        # An overflow in mixed precision must reach the gradient scaler, and not the solver.
        direction = (gradient / size).nan_to_num(0, 0, 0)
        moved = context.solve(logits.float() - context.perturbation * direction)
        return ((memberships - moved) * (size / context.perturbation)).to(logits.dtype), None, None
