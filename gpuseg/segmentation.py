"""`gpuseg.segment`: check, bring to one layout, build the costs, solve, restore."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuseg import checks, defaults, inputs, memory
from gpuseg.arrays import Array, all_finite, bounding_box, device_of, move, namespace
from gpuseg.errors import InputError, warn
from gpuseg.io.report import Record
from gpuseg.model import classes, energy
from gpuseg.model.fit import Wish
from gpuseg.model.scene import Scene
from gpuseg.potts import backends
from gpuseg.potts.settings import Callback, Settings
from gpuseg.potts.solution import Frame, solve_in
from gpuseg.results import Segmentation


def segment(
    image: Any,
    labels: Any = None,
    alpha: float = defaults.ALPHA,
    tau: float = defaults.TAU,
    *,
    mask: Any = None,
    spacing: Any = None,
    channel_axis: int | None = None,
    seeds: Any = None,
    priors: Any = None,
    prior_weight: float = defaults.PRIOR_WEIGHT,
    bias: bool = False,
    edge_weight: float | None = None,
    metric: str = "euclidean",
    tol: float = defaults.TOL,
    max_num_iter: int = defaults.MAX_NUM_ITER,
    backend: str = "auto",
    callback: Callback | None = None,
    α: float | None = None,
    τ: float | None = None,
) -> Segmentation:
    """Divide an image into classes of like intensity with short boundaries.

    Parameters
    ----------
    image : 2-D or 3-D array, nibabel image, or a list of nibabel images as channels
        Of any real dtype. A CuPy array or CUDA tensor gives CuPy arrays back. Voxels that are NaN
        or infinite are left out, with a warning.
    labels : int, or array of shape (classes,) or (classes, channels), optional
        The number of classes to fit, numbered from 1 by rising mean; or their intensities,
        numbered in the order given. By default the classes of `seeds` or `priors`, or else 2.
    alpha : float
        The weight of boundaries, in nats, whatever the image's unit. Halve it to keep finer
        detail, double it to remove more speckle. May be spelled `α`.
    tau : float
        The paper's proximal factor, at least 0.75, which is the fastest. May be spelled `τ`.
    mask : array, nibabel image or "nonzero", optional
        Only its non-zero voxels are segmented, and nothing outside it affects the result.
    spacing : one float for each axis, optional
        The voxel's size in mm. By default that of a nibabel image, or else equal sides.
    channel_axis : int, optional
        The axis of `image` that holds colours or contrasts.
    seeds : array or nibabel image of whole numbers, optional
        Strokes: 0 where unknown, and elsewhere the label that the voxel must get.
    priors : array of shape (classes, *grid), 4-D nibabel image, or a list of maps, optional
        The probability of each class at each voxel, as from an atlas. They fix the class order.
    prior_weight : float
        The factor on the log of `priors`.
    bias : bool
        Estimate a smooth multiplicative field for each channel together with the classes.
    edge_weight : float, optional
        How much cheaper boundaries are along the image's edges. By default 1 with `seeds`, and
        otherwise 0, which turns it off.
    metric, tol, max_num_iter, backend, callback
        As for `solve`.

    Returns
    -------
    Segmentation
        `labels` is 0 where nothing was segmented.
    """
    alpha = checks.number(checks.one_spelling("alpha", alpha, α, defaults.ALPHA), "alpha")
    tau = checks.one_spelling("tau", tau, τ, defaults.TAU)
    settings = Settings(tau, tol, max_num_iter, backend, callback)
    metric = checks.choice(metric, "metric", defaults.METRICS)
    prior_weight, bias = checks.number(prior_weight, "prior_weight"), checks.flag(bias, "bias")
    edge_weight = float(seeds is not None) if edge_weight is None else edge_weight
    edge_weight = checks.number(edge_weight, "edge_weight")

    values, geometry, channel_axis = inputs.read_image(image, channel_axis)
    grid = inputs.Grid.of(geometry, spacing, namespace(values))
    if _looks_like_colour(values, grid):
        warn("image is taken as a volume; for a colour picture, pass channel_axis=-1")
    with device_of(values):
        grid, scene, chosen = _scene(grid, values, labels, mask, seeds, priors)
        wish = Wish(len(chosen.values), chosen.means, bias, prior_weight)
        options = energy.Options(wish, alpha, metric, edge_weight, chosen.from_strokes)
        numbers = np.array(chosen.values, np.min_scalar_type(max(chosen.values)))
        frame = Frame(geometry.shape, grid.view, numbers, 0, grid.xp)

        def job(name: str) -> tuple[Any, ...]:
            problem, model = energy.build(scene.on(backends.array_module(name)), options, name)
            return model, *solve_in(frame, problem, replace(settings, backend=name))

        model, solution, index = backends.dispatch(backend, scene.shape, wish.count, job)
        sums = classes.tally(index, scene.values, wish.count)
        if model is not None:
            classes.warn_of_trouble(chosen, model, sums[:, 0], mask is not None, priors is not None)

        described = energy.describe(model, chosen.from_strokes)
        means = np.array(described["means"]) if "means" in described else classes.means_of(sums)
        means = means if chosen.means is None else chosen.means
        record = Record(
            geometry,
            grid.spacing,
            options.described(mask, seeds, priors) | settings.described(),
            chosen.values,
            sums[:, 0].astype(int).tolist(),
            classes.means_of(sums),
            described,
            inputs.files_of(image, mask, seeds, priors),
        )
        return Segmentation(
            **vars(solution),
            _record=record,
            means=move(means[:, 0] if channel_axis is None else means, grid.xp),
            bias_field=_bias_field(model, grid, scene, channel_axis) if bias else None,
        )


def _looks_like_colour(values: Array, grid: inputs.Grid) -> bool:
    shape = values.shape
    is_bytes = values.dtype == np.uint8 and grid.spacing is None
    return (
        is_bytes
        and len(shape) == 4
        and shape[0] == 1
        and shape[3] in (3, 4)
        and min(shape[1:3]) > 31
    )


def _scene(
    grid: inputs.Grid, values: Array, labels: Any, mask: Any, seeds: Any, priors: Any
) -> tuple[inputs.Grid, Scene, classes.Classes]:
    """Check the arrays against each other, and crop them to the mask in the canonical layout."""
    xp, seeded = grid.xp, None
    count = classes.parse_labels(labels, len(values))[0]
    if xp is np:  # before any pass over the image
        memory.require_for_solve(values.shape[1:], values[0].size * (mask is None), count or 2)
    inside = inputs.finite_part(values, grid.mask(mask, values))
    if seeds is not None:
        seeds, seeded = inputs.number_seeds(grid.fields(seeds, "seeds"), inside)
    if priors is not None:
        priors = grid.fields(priors, "priors")
    chosen = classes.choose(labels, len(values), seeded, None if priors is None else len(priors))
    if seeded is not None and seeded != chosen.values:
        seeds = move(np.array([0, *seeded], np.uint8), xp).take(seeds)
    if inside is not None:
        grid = grid.cropped(bounding_box(grid.view(inside)))

    def solved(array: Array | None) -> Any:
        return None if array is None else inputs.contiguous(grid.view(array))

    scene = Scene(solved(values), solved(inside), grid.steps, solved(seeds), solved(priors))
    if priors is not None:
        _check_priors(scene.priors if inside is None else scene.priors[:, scene.inside])  # type: ignore[index]
    return grid, scene, chosen


def _check_priors(priors: Array) -> None:
    # Resampling an atlas with splines leaves small negative values.
    if not all_finite(priors) or float(priors.min()) < -0.05 * float(priors.max()):
        raise InputError("priors must be finite and not negative inside the mask")
    for index, prior in enumerate(priors):
        if not float(prior.max()) > 0:
            raise InputError(f"map {index + 1} of priors is zero all over the mask; leave it out")


def _bias_field(model: Any, grid: inputs.Grid, scene: Scene, channel_axis: int | None) -> Array:
    xp = grid.xp
    field = xp.ones((len(scene.values), *grid.geometry.shape), np.float32)
    inner = model.field.on(scene.box, xp)
    grid.view(field)[...] = inner if scene.inside is None else xp.where(scene.inside, inner, 1)
    return field[0] if channel_axis is None else xp.moveaxis(field, 0, channel_axis)
