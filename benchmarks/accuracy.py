"""Dice against known truth, with one set of defaults."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage

import gpuseg
from benchmarks import cases, peers
from benchmarks.common import header, row, target, timed


def _brains(data: Path | None) -> Iterator[tuple[str, cases.Case, float]]:
    if phantom := cases.phantom(data):
        yield "phantom", phantom, 0.915
        yield "phantom, 9% more noise", phantom.degraded(0.09), 0.885
        yield "phantom, 5% more noise, 40% bias field", phantom.degraded(0.05, 0.4), 0.91
        yield "the same with another field and noise", phantom.degraded(0.05, 0.4, seed=7), 0
    yield "1 mm template, 9% noise", cases.template().degraded(0.09), 0.88
    yield "the same with 30% bias field", cases.template().degraded(0.09, 0.3, seed=3), 0


def _fractions(phantom: cases.Case, path: Path) -> None:
    true = cases.read(path)[0][phantom.mask].T / 255
    header("phantom", "error of the memberships", "of the fractions", "worst error of a volume")
    for name, (image, truth, spacing) in (
        ("as it is", phantom),
        ("5% more noise, 40% bias field", phantom.degraded(0.05, 0.4, 12)),
        ("9% more noise", phantom.degraded(0.09, 0, 11)),
    ):
        result = gpuseg.segment(image, 3, mask=truth, spacing=spacing, bias=True, fractions=True)
        found = [shares[:, truth > 0] for shares in (result.memberships, result.fractions)]
        worst = abs(found[1].sum(axis=1) / true.sum(axis=1) - 1).max()
        row(name, *(f"{np.sqrt(np.mean((f - true) ** 2)):.3f}" for f in found), f"{worst:.1%}")


def _thin_phase() -> None:
    """The table of docs/results.md."""
    image, truth, _ = cases.rock(128)
    plain, size = gpuseg.segment(image, 3, fractions=True), np.count_nonzero(truth == 2)
    header("128³ rock", "voxels labelled rightly", "error of the coating's volume")
    row("the fractions", "", f"{plain.fractions[1].sum(dtype=float) / size - 1:+.1%}")
    for name, result in {
        "the defaults": plain,
        "the fitted means as labels": gpuseg.segment(image, plain.means),
        "the same at alpha=1": gpuseg.segment(image, plain.means, 1),
        "a blur of 0.7 first": gpuseg.segment(ndimage.gaussian_filter(np.float32(image), 0.7), 3),
    }.items():
        error = np.count_nonzero(result.labels == 2) / size - 1
        row(name, f"{np.mean(result.labels == truth):.1%}", f"{error:+.1%}")


def main(data: Path | None) -> None:
    header(
        "case",
        "Atropos",
        "N4 and Atropos",
        "gpuseg",
        "with `bias=True`",
        "target",
        "time with bias",
    )
    for name, case, least in _brains(data):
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

    if data is not None and (phantom := cases.phantom(data)):
        _fractions(phantom, data / "brain_phantom" / "fractions_csf_gm_wm.nii.gz")

    header(
        "tumour from strokes",
        "watershed",
        "gpuseg, `edge_weight=0`",
        "gpuseg",
        "strokes moved by 2 voxels",
    )
    table = []
    for name, case in cases.objects(data).items():
        (image, truth, spacing), seeds = case, cases.strokes(case)
        run = partial(gpuseg.segment, image, spacing=spacing, backend="cpu")
        moved = cases.strokes(case, 2)
        results = (
            peers.watershed(image, seeds, spacing),
            run(seeds=seeds, edge_weight=0),
            run(seeds=seeds),
            run(seeds=moved),
        )
        table.append([cases.dice(np.asarray(result), truth, (2,)) for result in results])
        row(
            name,
            *(f"{score:.3f}" for score in table[-1]),
        )
    means = np.mean(table[1:] or table, axis=0)  # of the real ones, if there are any
    row(target("mean (target ≥ 0.80)", means[2] >= 0.8), *(f"{score:.3f}" for score in means))
    _thin_phase()
