"""Dice against known truth, with one set of defaults."""

import itertools
from functools import partial

import numpy as np

import gpuseg
from benchmarks import peers
from benchmarks.common import header, row, shared, target, timed


def main() -> None:
    cases = shared("cases")
    header(
        "case",
        "Atropos",
        "N4 and Atropos",
        "gpuseg",
        "with `bias=True`",
        "target",
        "time with bias",
    )
    for name, case, least in (
        ("phantom", cases.phantom(), 0.925),
        ("phantom, 9% more noise", cases.phantom(0.09), 0.885),
        ("phantom, 5% more noise, 40% shading", cases.phantom(0.05, 0.4), 0.91),
        ("the same with another field and noise", cases.phantom(0.05, 0.4, seed=7), 0),
        ("1 mm template, 9% noise", cases.template(), 0.88),
        ("the same with 30% shading", cases.template(bias=0.3, seed=3), 0),
    ):
        image, truth, spacing = case
        theirs = [peers.atropos(image, truth > 0, spacing, n4) for n4 in (False, True)]
        run = partial(gpuseg.segment, image, 3, mask=truth > 0, spacing=spacing, backend="cpu")
        (without, plain), (seconds, corrected) = (
            timed(partial(run, bias=on)) for on in (False, True)
        )
        scores = [cases.dice(labels, truth) for labels in (*theirs, plain.labels, corrected.labels)]
        verdict = target(f"≥ {least}", scores[-1] >= least) if least else ""
        row(
            name,
            *(f"{score:.3f}" for score in scores),
            verdict,
            target(f"{seconds / without:.2f}×", seconds <= 2 * without),
        )

    header(
        "tumour from strokes",
        "watershed",
        "gpuseg, `edge_weight=0`",
        "gpuseg",
        "strokes moved by 2 voxels",
    )
    table = []
    for patient, modality in itertools.product((1, 2, 3), ("MR_T1", "PET")):
        (image, truth, spacing), seeds = cases.tumour(patient, modality)
        run = partial(gpuseg.segment, image, spacing=spacing, backend="cpu")
        moved = cases.tumour(patient, modality, 2)[1]
        results = (
            peers.watershed(image, seeds, spacing),
            run(seeds=seeds, edge_weight=0),
            run(seeds=seeds),
            run(seeds=moved),
        )
        table.append([cases.dice(np.asarray(result), truth, (2,)) for result in results])
        row(
            f"patient {patient}, {modality.removeprefix('MR_')}",
            *(f"{score:.3f}" for score in table[-1]),
        )
    means = np.mean(table, axis=0)
    row(target("mean (target ≥ 0.80)", means[2] >= 0.8), *(f"{score:.3f}" for score in means))
