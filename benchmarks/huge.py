"""A 768³ volume on two workers that may each take 3 GB. Needs 3 GB of disk."""

import json
import resource
import tempfile
from pathlib import Path

import distributed
import numpy as np
import zarr

from benchmarks.common import blobs, command, header, once, row, target


def _peak() -> float:
    status = Path("/proc/self/status").read_text()  # unlike getrusage, this starts anew at exec
    return 1024 * int(status.split("VmHWM:")[1].split()[0]) / 1e9


def main() -> None:
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        tempfile.TemporaryDirectory() as name,
        distributed.LocalCluster(n_workers=2, memory_limit="3GB", **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        path = Path(name) / "in.zarr"
        volume = zarr.create_array(str(path), shape=(768,) * 3, dtype=np.float32, chunks=(64,) * 3)
        for seed, corner in enumerate(np.ndindex(6, 6, 6)):
            volume[tuple(slice(128 * k, 128 * k + 128) for k in corner)] = blobs(
                (128,) * 3, 3, 0.4, seed
            )
        before = set(client.nthreads())
        options = (
            "--labels",
            3,
            "--block-size",
            192,
            "--scheduler",
            cluster.scheduler_address,
            "--json",
        )
        seconds, text = once(lambda: command("segment", path, *options))
        report, workers = json.loads(text), client.run(_peak)
        mine = 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e9
    header("768³, 3 labels", "time", "gap", "rounds", "peak of a worker", "peak of the client")
    peak = target(
        f"{max(workers.values()):.1f} GB", set(workers) == before and max(workers.values()) <= 3
    )
    row(
        f"{report['blocks']} blocks of 192",
        f"{seconds:.0f} s",
        f"{report['gap']:.1e}",
        report["rounds"],
        peak,
        f"≤ {mine:.1f} GB",
    )
