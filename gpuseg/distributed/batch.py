"""Run a cohort's jobs on a cluster."""

from collections.abc import Callable
from typing import Any

from gpuseg.distributed import cluster
from gpuseg.jobs import cohort
from gpuseg.jobs.cohort import Row
from gpuseg.jobs.planning import Plan


def run_batch(
    plan: Plan, workers: int | None, scheduler: Any, on_row: Callable[[Row], None]
) -> list[Row]:
    """Run every job. Whenever this ends, the table says how far each subject has come."""
    with cluster.connect(workers, scheduler, len(plan.jobs)) as running:
        rows = cohort.begin(plan)
        try:
            for place, row in running.as_done(cohort.attempt, plan.jobs):
                if isinstance(row, cluster.library().KilledWorker):
                    row = OSError("every worker that tried it died, perhaps for lack of memory")
                if isinstance(row, Exception):
                    row = cohort.failure(*plan.jobs[place], row)
                rows[place] = row
                on_row(row)
        finally:
            cohort.write_summaries(plan, rows)
    cohort.warn_of_mixed_releases(plan.table.parent)
    return rows
