"""The host code of the CUDA back end, and proof that the emulator's checks can fail."""

import mmap
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import gpuseg
from emulator import arrays, gpu
from emulator.arrays import CARD
from emulator.launch import LaunchError
from gpuseg.model.classes import ClassRequest
from gpuseg.model.intensity.fit import fit
from gpuseg.model.scene import Scene
from gpuseg.potts import steps
from gpuseg.potts.backends import cuda, cuda_source, trial
from gpuseg.potts.problem import Problem
from support import agreement, blobs, missing, need_compiler, python, random_problem

COSTS, GIVEN = random_problem(0, (9, 10, 11), 3)
PROBLEM = Problem((9, 10, 11), 3, lambda rows: COSTS[:, rows], **GIVEN)
SCHEME = steps.Scheme(source=True)
STEPS = steps.step_sizes(PROBLEM, 0.3, 0.75, SCHEME)


def mutate(monkeypatch, old, new):
    code = cuda_source.source()
    assert old in code
    monkeypatch.setattr(cuda_source, "source", lambda: code.replace(old, new))


def test_an_iteration_is_two_launches_and_only_three_numbers_come_back(cupy):
    running = cuda.Cuda(PROBLEM, SCHEME)
    running.iterate(1, STEPS)
    CARD.counts.clear()
    running.iterate(7, STEPS)
    assert CARD.counts == {"launches": 14}
    running.measure()
    assert CARD.counts == {"launches": 17, "transfers": 1, "bytes to host": 24}


def test_device_arrays_stay_on_their_device(cupy):
    image, truth = blobs((30, 24, 26), size=3)
    with cupy.cuda.Device(1):
        on_device = cupy.asarray(image)
    result = gpuseg.segment(on_device, 3, bias=True, tol=0.05)
    for array in (result.labels, result.memberships, result.means, result.bias_field):
        assert (type(array), array.device.id) == (cupy.ndarray, 1)
    assert (result.backend, CARD.device) == ("cuda", 0)
    assert agreement(np.asarray(result), truth) > 0.99


def test_only_a_bounded_sample_comes_to_the_host(cupy):
    small, fetched = blobs((64, 64, 64), size=5)[0] + 1, []
    for image in (small, np.tile(small, (2, 2, 2))):
        scene, request = Scene(cupy.asarray(image[None]), None, (1, 1, 1)), ClassRequest([1, 2, 3])
        CARD.counts.clear()
        model = fit(scene, replace(request, bias=True))
        assert CARD.counts["transfers"] <= 2 and not CARD.counts["launches"]
        fetched.append(CARD.counts["bytes to host"])
    assert fetched[0] == fetched[1] < 8 << 20
    assert model.described() == fit(scene.on(np), replace(request, bias=True)).described()


@pytest.mark.parametrize("backend_name", ["cuda", "cpu", "numpy"])
def test_a_tensor_comes_in_through_dlpack(cupy, backend_name):
    class Tensor:
        def __dlpack_device__(self):
            return 2, 1

        def __dlpack__(self):
            return cupy.asarray(COSTS)

    result = gpuseg.solve(Tensor(), **GIVEN, backend=backend_name)
    assert (type(result.labels), result.labels.device.id) == (cupy.ndarray, 1)
    np.testing.assert_array_equal(result, gpuseg.solve(COSTS, **GIVEN, backend="numpy"))


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [
        ({"devices": 0}, "no CUDA device.*pip install"),
        ({"broken": OSError("libnvrtc.so not found")}, "libnvrtc.*pip install"),
        ({"broken": RuntimeError("CUBLAS_STATUS_ALLOC_FAILED")}, "memory is full"),
        ({"free": 1000}, "does not fit in the GPU"),
        ({"largest_allocation": 35_000}, "does not fit in the GPU"),
    ],
)
def test_auto_warns_once_and_uses_the_cpu_where_cuda_raises(cupy, trouble, cause):
    vars(CARD).update(trouble)
    costs = np.tile(COSTS, 4)
    with pytest.warns(RuntimeWarning, match=cause):
        assert gpuseg.solve(costs, 0.3).backend == "cpu"
    assert gpuseg.solve(costs, 0.3).backend == "cpu"
    with pytest.raises(ValueError, match=cause):
        gpuseg.solve(costs, 0.3, backend="cuda")


def test_a_gpu_that_computes_wrongly_is_not_used(cupy, monkeypatch):
    mutate(monkeypatch, "2.0f * balance", "1.9f * balance")
    with pytest.warns(RuntimeWarning, match="failed its self-test"):
        assert gpuseg.solve(COSTS, 0.3).backend == "cpu"


def test_real_cupy_without_a_card_falls_back(real_cupy):
    try:
        real_cupy.zeros(1)
    except Exception:
        with pytest.warns(RuntimeWarning, match="using the CPU.*driver"):
            assert gpuseg.solve(COSTS, 0.3).backend == "cpu"
    else:
        assert gpuseg.solve(COSTS, 0.3).backend == "cuda"


def test_without_cupy_auto_is_silent_and_cuda_names_the_install():
    assert gpuseg.solve(COSTS, 0.3).backend == "cpu"
    with pytest.raises(ValueError, match=r"pip install.*cupy-cuda13x"):
        gpuseg.solve(COSTS, 0.3, backend="cuda")
    loaded = python(
        "import sys, gpuseg; gpuseg.segment, gpuseg.solve; print('cupy' in sys.modules)"
    )
    assert loaded.stdout == "False\n"


def test_doctor_lists_each_back_end(cupy, run, monkeypatch):
    monkeypatch.setattr(trial, "nanoseconds", lambda kind: 1.0)
    assert run("doctor").out.count("agrees with numpy") == 3
    CARD.devices = 0
    lines = run("doctor").out.splitlines()
    assert "unavailable" in lines[-4] and "no CUDA device" in lines[-4]
    assert lines[-1].split() == ["auto", "uses", "cpu"]


def test_offsets_beyond_two_to_the_31(cupy):
    """Put a small problem at the end of huge arrays, whose other pages are never touched."""
    small, huge = cuda.Cuda(PROBLEM, SCHEME), cuda.Cuda(PROBLEM, SCHEME)
    voxels = PROBLEM.size + (1 << 31) + 512

    def sparse(shape, dtype):
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        pages = mmap.mmap(-1, size, mmap.MAP_PRIVATE | 0x4000)  # MAP_NORESERVE
        return np.frombuffer(pages, dtype).reshape(shape)

    def at_the_end(array):
        data = sparse((*array.shape[:-3], voxels), array.dtype)
        data[..., -PROBLEM.size :] = array.host().reshape(*array.shape[:-3], -1)
        return arrays.ndarray(data)

    for name in ("flags", "costs", "u", "w", "p", "q", "scales", "winners"):
        setattr(huge, name, at_the_end(getattr(huge, name)))
    huge.alpha = (at_the_end(huge.alpha[0]), huge.alpha[1])
    huge.sizes = (np.int64(voxels), huge.sizes[1])
    huge.grid, huge.blocks = (*huge.sizes, *huge.grid[2:]), -(-voxels // cuda_source.BLOCK)
    huge.partial = arrays.ndarray(sparse((huge.blocks, 3), np.float64))
    CARD.last_blocks = small.blocks
    for running in (small, huge):
        running.iterate(5, STEPS)
    np.testing.assert_array_equal(huge.u.host()[:, -PROBLEM.size :].ravel(), small.u.host().ravel())
    np.testing.assert_allclose(huge.measure(), small.measure(), rtol=1e-12)


SANITIZED = """
import sys
import gpuseg, support
from emulator import gpu
from gpuseg.potts.backends import cuda_source

code = cuda_source.source().replace(*sys.argv[1:])
cuda_source.source = lambda: code
with gpu.installed(sanitize=True, order="shuffled"):
    for shape, metric in (((5, 7, 9), "grid"), ((23, 13), "euclidean"), ((1, 1), "grid")):
        costs, given = support.random_problem(1, shape, 2 if len(shape) == 2 else 5)
        for given in (given, {"alpha": 0.3}):
            gpuseg.solve(costs, **given, metric=metric, tol=0, max_num_iter=3, backend="cuda")
"""


def sanitized(old, new):
    need_compiler()
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not Path(libraries[0]).is_absolute():
        missing("g++ has no AddressSanitizer")
    env = {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}
    return python(SANITIZED, old, new, env=env)


def test_no_kernel_leaves_its_arrays():
    done = sanitized("", "")
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("test", ["if (voxel >= voxels) return;", "voxel >= grid.stride[axis]"])
def test_a_missing_bounds_test_is_caught(test):
    assert "heap-buffer-overflow" in sanitized(test, "" if test.endswith(";") else "true").stderr


def test_a_race_between_blocks_is_caught(monkeypatch):
    """Each block reads what the one before has written, which is right only in forward order."""
    need_compiler()
    mutate(
        monkeypatch,
        "const float source = p[voxel];",
        "const float source = p[voxel] * (!STEP && voxel >= BLOCK && flags[voxel - BLOCK] & INSIDE "
        "&& u[voxel - BLOCK] != 0 ? w[voxel - BLOCK] != 0 : 1);",
    )
    outcomes = []
    for order in ("forward", "reversed", "shuffled"):
        with gpu.installed(order=order):
            running = cuda.Cuda(PROBLEM, SCHEME)
            running.p += 0.5
            running.iterate(3, STEPS)
            outcomes.append(running.measure())
    assert len(set(outcomes)) == 3


@pytest.mark.parametrize("wrong", [3, np.int64(3), np.float32(3)])
def test_a_wrongly_typed_scalar_is_caught(cupy, wrong):
    running = cuda.Cuda(PROBLEM, SCHEME)
    running.grid = (running.grid[0], wrong, *running.grid[2:])
    with pytest.raises(LaunchError, match="takes int, not"):
        running.iterate(1, STEPS)


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("u", lambda u: u.host()),
        ("u", lambda u: u.astype(np.float64)),
        ("u", lambda u: u[:, ::-1]),
        ("blocks", lambda _: 2**31),
        ("blocks", lambda _: 0),
    ],
)
def test_a_wrong_array_or_grid_is_caught(cupy, name, spoil):
    running = cuda.Cuda(PROBLEM, SCHEME)
    setattr(running, name, spoil(getattr(running, name)))
    with pytest.raises(LaunchError):
        running.iterate(1, STEPS)


def test_the_stand_in_keeps_host_and_device_apart(cupy):
    ones = cupy.ones(3)
    for slip in (
        np.asarray,
        np.sum,
        np.exp,
        lambda a: a + np.ones(3),
        lambda _: cupy.exp(np.ones(3)),
    ):
        with pytest.raises(TypeError):
            slip(ones)
    assert not hasattr(cupy, "errstate")
