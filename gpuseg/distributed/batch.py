"""Run a cohort's jobs on a Dask cluster."""

from collections.abc import Callable, Generator
from typing import Any

from gpuseg.batch import cohort
from gpuseg.batch.planning import Plan
from gpuseg.batch.summary import Row
from gpuseg.batch.workers import WorkerDiedError
from gpuseg.distributed import cluster


def run_batch(plan: Plan, scheduler: Any, on_row: Callable[[Row], None]) -> list[Row]:
    def outcomes() -> Generator[tuple[int, Any], None, None]:
        for place, row in running.as_done(cohort.attempt, plan.jobs):
            is_killed = isinstance(row, cluster.library().KilledWorker)
            yield place, WorkerDiedError() if is_killed else row

    with cluster.remote(scheduler) as running:
        return cohort.run(plan, outcomes(), on_row)
