"""A 1024³ volume in blocks, under a limit on memory. Needs Linux and 1 GB of disk."""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import zarr

from benchmarks import cases
from benchmarks.common import header, once, row, target

_LIMIT = 3 << 30  # of the address space, which is more than the memory in use
_COMMAND = (
    "import atexit, sys; from gpuseg.cli import main; "
    "atexit.register(lambda: print(open('/proc/self/status').read(), file=sys.stderr)); main()"
)


def main(data: Path | None) -> None:
    rock = cases.rock(256)
    parts = [  # mirror images, so that they join smoothly
        (tuple(slice(256 * k, 256 * k + 256) for k in at), tuple(np.flatnonzero(np.mod(at, 2))))
        for at in np.ndindex(4, 4, 4)
    ]
    with tempfile.TemporaryDirectory() as name:
        source, output = Path(name, "in.zarr"), Path(name, "out.zarr")
        volume = zarr.create_array(source, shape=(1024,) * 3, dtype=np.uint8, chunks=(128,) * 3)
        for box, axes in parts:
            volume[box] = np.flip(rock.image, axes)
        options = ["--labels", "3", "--block-size", "192", "--backend", "cpu", "--json", "-o"]
        seconds, done = once(
            lambda: subprocess.run(
                [sys.executable, "-c", _COMMAND, "segment", source, *options, output],
                preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (_LIMIT, _LIMIT)),
                capture_output=True,
                text=True,
                check=True,
            )
        )
        labels = zarr.open(output)
        right = np.mean([(labels[box] == np.flip(rock.truth, a)).mean() for box, a in parts])
    report, peak = json.loads(done.stdout), int(done.stderr.split("VmHWM:")[1].split()[0]) * 1024
    header(
        "1024³ rock, 3 labels", "time", "gap", "rounds", "peak memory", "voxels labelled rightly"
    )
    row(
        f"{report['blocks']} blocks of 192",
        f"{seconds:.0f} s",
        target(f"{report['gap']:.1e}", report["converged"]),
        report["rounds"],
        f"{peak / 1e9:.1f} GB",
        f"{right:.3f}",
    )
