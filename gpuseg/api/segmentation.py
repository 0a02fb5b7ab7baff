"""`gpuseg.segment`. Its stages are in `pipeline.py`."""

from __future__ import annotations

import os
from collections.abc import Sequence

from gpuseg.api import pipeline
from gpuseg.api.models import Model
from gpuseg.api.options import Options
from gpuseg.api.results import Segmentation
from gpuseg.base import checks, defaults
from gpuseg.base.arguments import Labels, Map, Maps, Mask, Spacing
from gpuseg.potts.devices import with_cpu_fallback
from gpuseg.potts.settings import Callback


@with_cpu_fallback
def segment(
    image: Maps,
    labels: Labels | None = None,
    alpha: float = defaults.ALPHA,
    tau: float = defaults.TAU,
    *,
    preset: str | None = None,
    model: Model | str | os.PathLike[str] | None = None,
    mask: Mask | None = None,
    lesion_mask: Map | None = None,
    diameter: float | None = None,
    spacing: Spacing | None = None,
    channel_axis: int | None = None,
    seeds: Map | None = None,
    box: Sequence[slice | int] | None = None,
    connected: bool | Sequence[int] | None = None,
    features: str | None = None,
    priors: Maps | None = None,
    prior_weight: float = defaults.PRIOR_WEIGHT,
    bias: bool | None = None,
    fractions: bool | None = None,
    edge_weight: float | None = None,
    metric: str = "euclidean",
    tol: float = defaults.TOL,
    max_num_iter: int = defaults.MAX_NUM_ITER,
    backend: str = "auto",
    callback: Callback | None = None,
    α: float | None = None,
    τ: float | None = None,
) -> Segmentation:
    """Segment an image or a volume with the convex Potts model.

    A model is fitted to the intensities or to the strokes in `seeds`, or is given. The labels then
    minimise the cost of each voxel's class plus `alpha` times their total variation. This is solved
    as a continuous max-flow problem [2]_ by the I-IDL-ALM [1]_.

    Parameters
    ----------
    image : 2-D or 3-D array, nibabel image, or a list of nibabel images as channels
        Of any real dtype. A CuPy array or CUDA tensor gives CuPy arrays back. Voxels that are NaN
        or infinite are left out, with a warning.
    labels : int, or array of shape (classes,) or (classes, channels), optional
        The number of classes to fit, numbered from 1 by rising mean; or their intensities,
        numbered in the order given. By default the classes of `seeds` or `priors`, or else 2.
    alpha : float
        The weight of the total variation, in nats, whatever the image's unit. Halve it to keep
        finer detail, and double it to remove more speckle. May be spelled `α`.
    tau : float
        The paper's proximal factor, at least 0.75, which is the fastest. May be spelled `τ`.
    preset : {"brain", "brain-structures", "brain-parcels", "brain-lesions", "ct", "nuclei"}
        "brain" registers an atlas to an MR scan of a head, in any contrasts, extracts the brain,
        and gives 1 CSF, 2 grey and 3 white matter, with `bias`, `fractions` and `icv_ml`.
        "brain-structures" labels 32 structures, with the numbers and names of FreeSurfer's aseg.
        "brain-parcels" also splits their cortex into the 68 parcels of Desikan and Killiany.
        "brain-lesions" takes a T1 and a FLAIR scan, and adds white matter lesions as label 4.
        All four register further contrasts rigidly to the first.
        "ct" gives 1 air, 2 fat, 3 soft tissue and 4 bone from Hounsfield units, and leaves out
        padding and table. "nuclei" gives 1 background and 2 nuclei in fluorescence, and numbers
        them in `objects`. Other arguments override a preset, except that all but "brain" and "ct"
        have fixed classes, and so refuse `labels`, `priors` and `model`.
    model : Model, or the path of a saved one, optional
        Apply this model instead of fitting one. It brings its classes, and the defaults of
        `preset`, `bias`, `features` and `edge_weight`. Any `seeds` only correct the result.
    mask : array, nibabel image or "nonzero", optional
        Only its non-zero voxels are segmented, and nothing outside it affects the result.
        A soft mask is cut at its half, with a warning.
    lesion_mask : array or nibabel image, optional
        For the brain presets. Its non-zero voxels are left out of the registration and the fit,
        and get the tissue that the atlas has there. A soft one is cut as `mask` is.
    diameter : float, optional
        For the nuclei preset: that of a typical nucleus, in pixels along the finest axis. By
        default it is estimated from the image.
    spacing : one float for each axis, optional
        The voxel's size in mm. By default that of a nibabel image, or else equal sides.
    channel_axis : int, optional
        The axis of `image` that holds colours or contrasts.
    seeds : array or nibabel image of whole numbers, optional
        Strokes: 0 where unknown, and elsewhere the label that the voxel must get. Strokes in
        colours get the labels 1, 2, ... by their hue: red, yellow, green, cyan, blue, magenta,
        white. In a volume, seeds of a single label are an object's filled outlines on some slices.
    box : a slice for each axis of the grid, optional
        Around one object, which gets the label 1, and all else 2. In a volume it may be a rectangle
        on one slice, as in `np.s_[40:80, 50:90, 33:34]`. Any `seeds` then hold 1 and 2.
    connected : bool or list of labels, optional
        The labels whose strokes mark an object, so that each of its connected components touches
        one of them. The other strokes are samples of classes that may recur. By default their
        geometry and the image decide, and the result's `connected` says how.
    features : {"filters", "dinov2"}, optional
        What is learnt from the strokes. "filters", the default, sees a few pixels around each
        voxel. "dinov2" adds the features of a pretrained network, which know texture and context;
        it needs the `features` extra, and takes seconds for each picture or slice.
    priors : array of shape (classes, *grid), 4-D nibabel image, or a list of maps, optional
        The probability of each class at each voxel, as from an atlas. They fix the class order.
    prior_weight : float
        The factor on the log of `priors`.
    bias : bool, off unless the preset has it
        Estimate a bias field for each channel together with the classes [3]_.
    fractions : bool, off unless the preset has it
        Also estimate partial volumes: the fraction of each voxel that each class fills.
    edge_weight : float, optional
        How much cheaper boundaries are along the image's edges. By default 1 with `seeds` or
        `box`, and otherwise 0, which turns it off.
    metric, tol, max_num_iter, backend, callback
        As for `solve`.

    Returns
    -------
    Segmentation
        `labels` is 0 where nothing was segmented.

    References
    ----------
    .. [1] B. He, S. Xu and J. Yuan, "Indefinite linearized augmented Lagrangian method for convex
       programming with linear inequality constraints", arXiv:2105.02425, 2021.
    .. [2] J. Yuan, E. Bae, X.-C. Tai and Y. Boykov, "A continuous max-flow approach to Potts
       model", European Conference on Computer Vision, 2010.
    .. [3] K. Van Leemput and others, "Automated model-based bias field correction of MR images of
       the brain", IEEE Transactions on Medical Imaging 18(10), 1999.

    Examples
    --------
    >>> import numpy as np
    >>> import gpuseg
    >>> square = np.pad(np.ones((20, 20)), 20) + 1
    >>> image = square + np.random.default_rng(0).normal(0, 0.2, square.shape)
    >>> result = gpuseg.segment(image, 2, alpha=1)
    >>> result.means.round(1).tolist(), result.converged
    ([1.0, 2.0], True)
    >>> bool(np.mean(result.labels == square) > 0.99)
    True
    """
    alpha = checks.one_spelling("alpha", alpha, α, defaults.ALPHA)
    tau = checks.one_spelling("tau", tau, τ, defaults.TAU)
    return pipeline.run(image, Options.among(locals()))
