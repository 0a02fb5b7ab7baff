"""Cross-validation of a pixel classifier: how well it labels images that it has not seen."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpuseg.api import pipeline
from gpuseg.api.options import Options
from gpuseg.base.arrays import Floats, to_host
from gpuseg.base.errors import collected_warnings
from gpuseg.energy import solving
from gpuseg.imaging.scene import Grid, Scene
from gpuseg.io.geometry.affines import Geometry
from gpuseg.models.base import ClassRequest, ReusableModel

_MOST_FOLDS = 10  # beyond so many images, several are left out together


def left_out(
    scenes: list[Scene],
    request: ClassRequest,
    train: Callable[[list[Scene]], ReusableModel],
    is_measured: bool,
) -> Floats:
    """Return each image's Dice on its strokes, (images, classes), by a model of the others."""
    scores = np.full((len(scenes), request.count), np.nan)
    folds = np.arange(len(scenes)) % _MOST_FOLDS
    marked = np.array([np.isin(np.arange(request.count) + 1, np.asarray(s.seeds)) for s in scenes])
    for fold in np.unique(folds):
        if not marked[folds != fold].any(axis=0).all():
            continue
        with collected_warnings():  # they would be about a model that is not kept
            model = train([scenes[k] for k in np.flatnonzero(folds != fold)])
            for k in np.flatnonzero(folds == fold):
                dice = _dice(model, scenes[k], replace(request, from_strokes=False), is_measured)
                scores[k, marked[k]] = dice[marked[k]]
    return scores


def _dice(model: ReusableModel, scene: Scene, request: ClassRequest, is_measured: bool) -> Floats:
    seeds, scene = np.asarray(scene.seeds), replace(scene, seeds=None)
    scene, options = scene.cropped(scene.box), Options(edge_weight=model.edge_weight)
    applied = model.applied(scene, request, scene.spacing if is_measured else None)
    costs = pipeline.costs_of(applied, scene, request, options.boundaries)
    grid = Grid.of(Geometry(scene.shape), None, np)
    classes = to_host(solving.label(costs, options.solver, grid, request.values, None).classes)
    table = np.zeros((request.count, request.count + 1))
    np.add.at(table, (seeds[seeds > 0] - 1, classes[seeds > 0]), 1)
    return 2 * table.diagonal() / np.maximum(table.sum(axis=1) + table.sum(axis=0)[:-1], 1)
