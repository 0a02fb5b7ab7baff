"""Give a cropped scene what the registered atlas knows: its priors, and the filling of lesions."""

import itertools
from dataclasses import replace

import numpy as np

from gpuseg.base.arrays import Array, Booleans, Box, move, to_host
from gpuseg.base.errors import warn
from gpuseg.base.inspection import gather
from gpuseg.imaging.scene import Scene, scattered
from gpuseg.models.base import ClassRequest
from gpuseg.models.intensity.model import ClassModel
from gpuseg.presets.brain import filling, tissues
from gpuseg.presets.brain.finding import Brain
from gpuseg.presets.brain.tissues import Tissues

NAMES = "CSF", "GM", "WM"


def with_priors(
    registered: Tissues, scene: Scene, box: Box, request: ClassRequest
) -> tuple[Scene, ClassRequest]:
    """Add the priors of the three tissues, or put the caller's into their order."""
    priors = registered.priors(box)
    if scene.priors is not None:
        return replace(scene, priors=_in_order(scene, priors)), request
    anchor = tissues.SETTINGS.anchor if request.prior_weight else None
    request = replace(request, prior_trust=tissues.SETTINGS.trust, anchor=anchor)
    return replace(scene, priors=move(priors, scene.xp)), request


def fit_tissues(registered: Tissues, scene: Scene, box: Box, bias: bool) -> ClassModel:
    """Fit the three tissues as the brain preset does, whatever else the caller has asked for."""
    scene = replace(scene, priors=None, seeds=None)
    return ClassModel.fit(*with_priors(registered, scene, box, ClassRequest([1, 2, 3], bias=bias)))


def _in_order(scene: Scene, atlas: Array) -> Array:
    """Put the caller's priors into the order of the preset's classes, whose names they get."""
    index, sample = scattered(scene, 1 << 14)
    assert scene.priors is not None and sample.priors is not None
    ours, theirs = gather(atlas, index)[:, sample.inside], sample.priors[:, sample.inside]
    table = (ours - ours.mean(axis=1, keepdims=True)) @ (theirs / (theirs.sum(axis=0) + 1e-30)).T
    rows = range(len(table))
    order = list(
        max(itertools.permutations(rows), key=lambda permutation: table[rows, permutation].sum())
    )
    if order == sorted(order):
        return scene.priors
    warn(
        f"the priors are in the order {', '.join(NAMES[order.index(k)] for k in rows)}, and were "
        f"put into the order of the labels, which is {', '.join(NAMES)}"
    )
    return move(to_host(scene.priors)[order], scene.xp)


def filled(brain: Brain, lesion: Booleans | None, scene: Scene, box: Box) -> Scene:
    """Return the scene without its offset, and with what is no tissue filled in."""
    values = to_host(scene.values)
    if brain.tissues is None:
        values, where = brain.head.without_offset(values), None if lesion is None else lesion[box]
    else:
        assert scene.inside is not None
        values, where, erased = filling.repaired(
            brain.tissues, values, to_host(scene.inside), box, brain.erased, lesion
        )
        if erased:
            warn(
                f"{erased * np.prod(scene.spacing) / 1000:.2g} mL within the brain has been "
                "erased, and was filled with the tissue that the atlas has there; if it is a "
                "lesion, give it with --lesion-mask"
            )
    is_filled = where is not None and where.any()
    return replace(scene, values=move(values, scene.xp), filled=where if is_filled else None)
