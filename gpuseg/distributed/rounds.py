"""Solve a volume in blocks, round after round, until the gap of the whole meets `tol`."""

import math
from dataclasses import replace

import numpy as np

from gpuseg.distributed.block import BlockResult, Round
from gpuseg.distributed.cluster import Workers
from gpuseg.io import atomic
from gpuseg.potts.loop import Certificate
from gpuseg.potts.problem import Sums
from gpuseg.potts.settings import Callback, Progress


def margin_for(alpha: float) -> int:
    """Return how far a block looks into its neighbours. The reach of a voxel grows with alpha."""
    return 2 * math.ceil(min(1.5 + 3 * alpha, 16))


def run(
    first: Round, cluster: Workers, callback: Callback | None
) -> tuple[Certificate, list[BlockResult], int]:
    """Return the certificate of the whole, the blocks' last outcomes, and the number of rounds."""
    settings, keys = first.settings, sorted(first.seams.keys)
    now, done = first, 0
    while True:
        outcomes = cluster.map(now.solve, keys)
        scored = [outcome.sums for outcome in outcomes] + cluster.map(now.seams.rest, keys)
        parts = [sums for some in scored for sums in some]
        done += max(outcome.iterations for outcome in outcomes)
        result = Certificate.of(
            Sums(*map(math.fsum, np.transpose(parts))),
            outcomes[0].unit,
            math.fsum(outcome.offset for outcome in outcomes),
            settings.tol,
            done,
        )
        if callback is not None:
            callback(Progress(done, result.energy, result.lower_bound, result.gap))
        # Where exchanges are needed, labels settle later than the gap, so these go further.
        goal = settings.tol / 2 if now.number else settings.tol
        if done >= settings.max_num_iter or result.gap <= goal or not settings.tol:
            return result, outcomes, now.number + 1

        if not now.save:  # mostly one round is enough, and saving takes longer than solving
            now.folder.mkdir()
            cluster.map(replace(now, save=True).solve, keys)
        atomic.remove(replace(now, number=now.number - 1).folder)
        # A change travels one voxel in an iteration at most, and all but a trace of it a third.
        margin = max(first.margin, 12)
        iterations = min(margin * (2 if settings.tol >= 1e-5 else 1), settings.max_num_iter - done)
        spread = max(outcome.spread for outcome in outcomes)
        now = replace(
            now,
            number=now.number + 1,
            save=True,
            margin=margin,
            iterations=iterations,
            spread=spread,
        )
        now.folder.mkdir()
