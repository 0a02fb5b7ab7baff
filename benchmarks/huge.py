"""A 768³ volume on two workers that may each take 3 GB. Needs 3 GB of disk."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import distributed
import numpy as np
import zarr

from benchmarks.common import blobs, header, once, peak_memory, row, target
from gpuseg.distributed import segment_blocks


def main(data: Path | None) -> None:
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
        address = cluster.scheduler_address
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, report, mine = pool.submit(_as_client, path, address).result()
        workers = client.run(peak_memory)
    header("768³, 3 labels", "time", "gap", "rounds", "peak of a worker", "peak of the client")
    most = max(workers.values()) / 1e9
    peak = target(f"{most:.1f} GB", set(workers) == before and most <= 3)
    blocks, gap = f"{report['blocks']} blocks of 192", f"{report['gap']:.1e}"
    row(blocks, f"{seconds:.0f} s", gap, report["rounds"], peak, f"{mine / 1e9:.1f} GB")


def _as_client(path: Path, address: str) -> tuple[float, dict, int]:
    output = path.with_name("out.zarr")
    return *once(lambda: segment_blocks(path, output, 3, scheduler=address)), peak_memory()
