"""Bounds, races, offsets and argument types, and proof that each check can fail."""

import mmap
import subprocess
from pathlib import Path

import numpy as np
import pytest

from gpuseg.base.cuda import source
from gpuseg.potts import steps
from gpuseg.potts.backends import cuda
from gpuseg.potts.backends.cuda.tiles import BLOCK
from gpuseg.potts.problem import Problem
from support import missing, python, random_problem

COSTS, GIVEN = random_problem(0, (9, 10, 11), 3)
PROBLEM = Problem((9, 10, 11), 3, lambda rows: COSTS[:, rows], **GIVEN)
SCHEME = steps.Scheme(int16=True)
STEPS = steps.step_sizes(PROBLEM, 0.3, 0.75, SCHEME)


def test_offsets_beyond_two_to_the_32(gpu, cupy):
    """Put a small problem's slots at the end of huge arrays, whose other pages stay untouched."""
    small, huge, shift = cuda.Cuda(PROBLEM, SCHEME), cuda.Cuda(PROBLEM, SCHEME), (1 << 32) // BLOCK

    def shifted(array):
        shape = (len(array) + shift, *array.shape[1:])
        pages = mmap.mmap(-1, array[0].nbytes * shape[0], mmap.MAP_PRIVATE | 0x4000)  # no reserve
        host = np.frombuffer(pages, array.dtype).reshape(shape)
        host[shift:] = array.get()
        memory = cupy.cuda.UnownedMemory(host.ctypes.data, host.nbytes, host, 0)
        return cupy.ndarray(shape, array.dtype, cupy.cuda.MemoryPointer(memory, 0))

    for name in ("u", "q", "costs"):
        setattr(huge, name, shifted(getattr(huge, name)))
    first, links = (huge.tiles[name].get() for name in ("first", "links"))
    huge.tiles["first"] = cupy.asarray(first + shift)
    huge.tiles["links"] = shifted(cupy.asarray(links + np.uint32(shift) * (links > 0)))
    huge.tiles["owners"] = shifted(huge.tiles["owners"])
    huge._second_state = lambda: (shifted(small.u), shifted(small.q))
    for running in (huge, small):
        running.iterate(5, STEPS)
    np.testing.assert_array_equal(huge.q[shift:].get(), small.q.get())
    assert huge.measure() == small.measure() and small.q.get().any()


SANITIZED = """
import sys, warnings
import simulated_gpu
cupy, gpu = simulated_gpu.started()
import numpy as np
import gpuseg, support
from gpuseg.base.cuda import source
from gpuseg.potts import coarse, steps
from gpuseg.potts.backends import cuda
from gpuseg.potts.problem import Problem

text = source.text
source.text = lambda name: text(name).replace(*sys.argv[1:])
cupy.cuda.set_allocator(None)  # so that each array ends where its memory does
cuda.packing.SLAB_ENTRIES = 1500
warnings.simplefilter("ignore")
for shape, count in (((5, 7, 9), 40), ((23, 13), 2), ((1, 1), 3)):
    costs, given = support.random_problem(1, shape, count)
    for more in (given, {"alpha": 0.3, "spacing": given["spacing"]}):
        problem = Problem(shape, count, lambda rows: costs[:, rows], **more)
        first = cuda.Cuda(problem, steps.Scheme(int16=True))
        first.restart(cuda.Cuda(first.coarsened(), steps.Scheme()))
        second = cuda.Cuda(problem, steps.Scheme(source=True), type(first.state())(
            *(part.get() for part in first.state())).rows)
        for running in (first, second):
            running.iterate(2, steps.step_sizes(problem, 0.3, 0.75, steps.Scheme()))
            running.is_cramped = True
            running.iterate(1, steps.step_sizes(problem, 0.3, 0.75, steps.Scheme()))
            running.measure(), running.classes(), running.memberships()
for shape in ((15, 11, 13), (131, 133)):
    image, truth = support.nested(shape)
    given = {"mask": truth > (np.indices(shape)[0] == 1), "tol": 0.1, "backend": "cuda"}
    seeds, maps = truth * (np.indices(shape)[0] == shape[0] // 3), np.equal.outer([1, 2, 3], truth)
    gpuseg.segment(image, 3, priors=maps, bias=True, fractions=True, edge_weight=1, **given)
    gpuseg.segment(image, seeds=seeds, **given)
    gpuseg.refine(0.1 + 0.7 * maps, image, connected=True, **given)
    gpuseg.refine(cupy.asarray(0.1 + 0.7 * maps), cupy.asarray(image), tol=0.1)
from gpuseg.cli import gpu_check
gpuseg.segment(gpu_check._small_brain(), preset="brain-structures", max_num_iter=1, backend="cuda")
image, truth = support.nested((15, 11, 13), noise=40)
gpuseg.segment(image, 3, mask=truth > 1, max_num_iter=1, backend="cuda")
gpuseg.segment(image, model=gpu_check._trained(), mask=truth > 1, max_num_iter=1, backend="cuda")
gpu_check._candidates("cuda")
gpu_check._registered(truth.astype("u1"), "cuda")
print(*gpu.launches, *gpu.faults)
"""


def sanitized(old, new):
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not Path(libraries[0]).is_absolute():
        missing("g++ has no AddressSanitizer")
    env = {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}
    return python(SANITIZED, old, new, env=env | {"GPUSEG_SIMULATED_GPU": "1"})


@pytest.mark.slow
def test_no_kernel_leaves_its_arrays(gpu):
    done = sanitized("", "")
    assert done.returncode == 0, done.stderr
    files = source.folder().glob("*.cu")
    every = {name for path in files for name in source.signatures(source.text(path.name), {})}
    assert every ^ set(done.stdout.split()) <= {"bias_field"}


@pytest.mark.slow
def test_a_missing_bounds_test_is_caught(gpu):
    assert "heap-buffer-overflow" in sanitized("if (voxel >= volume(box)) return;", "").stderr


def test_a_race_is_caught_by_the_three_orders(gpu, monkeypatch):
    def outcomes():
        found = set()
        for gpu.order in ("forward", "reversed", "shuffled"):
            running = cuda.Cuda(PROBLEM, SCHEME)
            running.iterate(3, STEPS)
            found.add(running.measure())
        return len(found)

    assert outcomes() == 1
    text = source.text
    monkeypatch.setattr(
        source, "text", lambda name: text(name).replace("__syncthreads();\n#", "\n#")
    )
    assert outcomes() == 3
    monkeypatch.setattr(source, "text", text)
    monkeypatch.setattr(cuda.Cuda, "_second_state", lambda self: (self.u, self.q))
    assert outcomes() == 3


@pytest.mark.parametrize(
    ("name", "spoil", "cause"),
    [
        ("costs", lambda costs: costs.get(), "not on the current device"),
        ("costs", lambda costs: costs.view(np.int32), "contiguous float32"),
        ("q", lambda q: q[:, ::-1], "contiguous int16"),
        ("fewest", lambda fewest: 2.0, "integer"),
        ("tiles", lambda tiles: tiles | {"weight": (1, 1)}, "cannot take 2"),
        ("tiles", lambda tiles: tiles | {"wieght": 1}, "wieght"),
    ],
)
def test_a_wrong_argument_is_refused(cupy, name, spoil, cause):
    running = cuda.Cuda(PROBLEM, SCHEME)
    setattr(running, name, spoil(getattr(running, name)))
    with pytest.raises(TypeError, match=cause):
        running.iterate(1, STEPS)


def test_an_array_on_another_device_is_refused(gpu, cupy):
    running = cuda.Cuda(PROBLEM, SCHEME)
    with cupy.cuda.Device(1), pytest.raises(TypeError, match="current device"):
        running.iterate(1, STEPS)
