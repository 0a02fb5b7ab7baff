"""`gpuseg.solve`: the Potts model for costs that the caller provides."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpuseg.base import checks, defaults, masks
from gpuseg.base.arguments import Spacing, Values
from gpuseg.base.arrays import Array, as_real_array, device_of, extent, namespace, trailing, whole
from gpuseg.base.errors import InputError
from gpuseg.base.inspection import bounding_box, extremes
from gpuseg.potts import devices
from gpuseg.potts.problem import Problem
from gpuseg.potts.settings import Callback, SolverSettings
from gpuseg.potts.solution import Destination, Solution, solve_in


@devices.with_cpu_fallback
def solve(
    costs: Values,
    alpha: float | Values | None = None,
    tau: float = defaults.TAU,
    *,
    mask: Values | None = None,
    spacing: Spacing | None = None,
    metric: str = "euclidean",
    method: str = "alm",
    beta: float | None = None,
    tol: float = defaults.TOL,
    max_num_iter: int = defaults.MAX_NUM_ITER,
    backend: str = "auto",
    callback: Callback | None = None,
    α: float | Values | None = None,
    τ: float | None = None,
) -> Solution:
    """Minimise the sum of u_i cost_i + alpha |grad u_i| over memberships u on the simplex.

    This is the convex relaxation of the Potts model. Its dual, the continuous max-flow problem
    [2]_, is solved by the I-IDL-ALM [1]_.

    Parameters
    ----------
    costs : array of shape (labels, *grid)
        2 to 255 labels on a 2-D or 3-D grid. They must be finite inside the mask.
    alpha : float, or array shaped like the grid
        The weight of the total variation, in the unit of the costs. A face between two labels costs
        twice this. It is required, and may be spelled `α`.
    tau : float
        The paper's proximal factor, at least 0.75, which is the fastest. May be spelled `τ`.
    mask : array shaped like the grid, optional
        Only its non-zero voxels are labelled, and its edge does not count as a boundary.
    spacing : one float for each axis, optional
        The voxel's size. Only the ratios matter.
    metric : {"euclidean", "grid"}
        How boundaries are measured: by length, or by counting faces as graph cuts do.
    method : {"alm", "pda"}
        The I-IDL-ALM, or the Chambolle-Pock algorithm, which ignores `tau`.
    beta : float, optional
        The paper's penalty. Giving it runs the paper's scheme with fixed steps and no coarse start.
    tol : float
        Stop when the relative duality gap is this small. 0 runs exactly `max_num_iter` iterations.
    max_num_iter : int
        Reaching it before `tol` gives a `ConvergenceWarning`.
    backend : {"auto", "cuda", "cpu", "numpy"}
    callback : function, optional
        Called now and then with a `Progress`. An exception from it ends the solve.

    Returns
    -------
    Solution
        `labels` numbers the classes from 0, and is -1 outside the mask.

    References
    ----------
    .. [1] B. He, S. Xu and J. Yuan, "Indefinite linearized augmented Lagrangian method for convex
       programming with linear inequality constraints", arXiv:2105.02425, 2021.
    .. [2] J. Yuan, E. Bae, X.-C. Tai and Y. Boykov, "A continuous max-flow approach to Potts
       model", European Conference on Computer Vision, 2010.

    Examples
    --------
    >>> import numpy as np
    >>> import gpuseg
    >>> image = np.array([[0, 0, 0.6, 0, 0, 1, 1, 1]])
    >>> gpuseg.solve([image**2, (image - 1) ** 2], alpha=0.2).labels.tolist()
    [[0, 0, 0, 0, 0, 1, 1, 1]]
    """
    weight = checks.one_spelling("alpha", alpha, α, None)
    tau = checks.one_spelling("tau", tau, τ, defaults.TAU)
    settings = SolverSettings(tau, tol, max_num_iter, backend, callback, method, beta)
    costs = as_real_array(costs, "costs")
    shape, xp = costs.shape[1:], namespace(costs)
    checks.grid(shape, "costs", "; their first axis is that of the labels")
    count = checks.integer(
        len(costs), "the number of labels (costs.shape[0])", 2, checks.MAX_LABELS
    )

    with device_of(costs):
        inside = masks.read(mask, shape, xp)
        box = whole(shape) if inside is None else bounding_box(inside)
        cropped, inside = costs[(slice(None), *box)], None if inside is None else inside[box]
        if np.ndim(weight) == 0:
            weight = checks.number(weight, "alpha")
        else:
            weight = _alpha_field(checks.on_grid(weight, "alpha", shape, xp)[box], inside)
        problem = Problem(
            extent(box),
            count,
            lambda rows: cropped[:, rows],
            weight,
            checks.spacing(spacing, len(shape)),
            inside,
            checks.choice(metric, "metric", defaults.METRICS),
        )
        frame = Destination(
            shape, lambda array: array[trailing(box)], np.arange(count, dtype=np.int16), -1, xp
        )
        return devices.dispatch(
            backend,
            problem.shape,
            count,
            devices.is_worth_a_gpu(problem.shape, count, xp),
            lambda name: solve_in(frame, problem, replace(settings, backend=name))[0],
        )


def _alpha_field(alpha: Array, inside: Array | None) -> Array:
    alpha = alpha.astype(np.result_type(alpha.dtype, np.float32), order="C", copy=False)
    if inside is not None:
        alpha = namespace(alpha).where(inside, alpha, 0)
    if not extremes(alpha)[0] >= 0:
        raise InputError("alpha must be finite and at least 0 at every voxel of the mask")
    return alpha
