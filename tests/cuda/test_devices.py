"""Arrays that are on a GPU already, the choice of a back end, and what goes wrong on a GPU."""

import gc
import itertools
import logging
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import gpuseg
import simulated_gpu
from gpuseg.base.cuda import launch, source
from gpuseg.cli import gpu_check
from gpuseg.imaging.scene import Scene
from gpuseg.models.base import ClassRequest
from gpuseg.models.intensity.model import ClassModel
from gpuseg.potts import backends, devices
from gpuseg.potts.backends import selftest
from support import agreement, blobs, python, random_problem

COSTS, GIVEN = random_problem(0, (9, 10, 11), 3)


@pytest.fixture
def any_size(monkeypatch):
    monkeypatch.setattr(devices, "_WORTH_A_GPU", 0)


def test_all_stays_on_the_callers_device_and_stream(gpu, cupy):
    image, truth = blobs((30, 24, 26), size=3)
    with cupy.cuda.Device(1):
        on_device, stream = cupy.asarray(image), cupy.cuda.Stream(non_blocking=True)
        stream.use()
    gpu.forget()
    try:
        result = gpuseg.segment(on_device, 3, bias=True, fractions=True, tol=0.05)
        arrays = (
            result.labels,
            result.memberships,
            result.means,
            result.bias_field,
            result.fractions,
        )
    finally:
        with cupy.cuda.Device(1):
            cupy.cuda.Stream.null.use()
    assert {(type(array), array.device.id) for array in arrays} == {(cupy.ndarray, 1)}
    assert (result.backend, gpu.device, gpu.places) == ("cuda", 0, {(1, stream.ptr)})
    assert agreement(np.asarray(result), truth) > 0.99


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the choice was close")
def test_strided_arrays_give_what_the_host_gives(cupy):
    def strided(array):
        wide = cupy.asarray(np.repeat(array.T[::-1], 2, axis=-1))
        return wide[::-1, ..., ::2].T

    arrays = {name: strided(GIVEN[name]) for name in ("alpha", "mask")}
    ours = gpuseg.solve(strided(COSTS), **GIVEN | arrays)
    theirs = gpuseg.solve(COSTS, **GIVEN, backend="cuda")
    assert ours.energy == pytest.approx(theirs.energy, rel=1e-6)
    np.testing.assert_allclose(ours.memberships.get(), theirs.memberships, atol=2e-3)

    image, truth = blobs((24, 20, 22))
    seeds, logits = (
        truth * (np.indices(truth.shape)[0] == 5),
        -(np.subtract.outer([1, 2, 3], image) ** 2),
    )
    logits = logits.astype(np.float32)
    for call in (
        lambda on: gpuseg.segment(on(image), seeds=on(seeds), mask=on(image > 0.7)),
        lambda on: gpuseg.refine(on(5 * logits), on(image), logits=True),
    ):
        ours, theirs = call(strided), call(np.asarray)
        assert (ours.backend, theirs.backend, type(ours.labels)) == ("cuda", "cpu", cupy.ndarray)
        assert agreement(np.asarray(ours), theirs.labels) > 0.998


def test_only_a_bounded_sample_comes_to_the_host(gpu, cupy):
    small, fetched = blobs((64, 64, 64), size=5)[0] + 1, []
    for image in (small, np.tile(small, (2, 2, 2))):
        scene, request = Scene(cupy.asarray(image[None]), None, (1, 1, 1)), ClassRequest([1, 2, 3])
        gpu.forget()
        model = ClassModel.fit(scene, replace(request, bias=True))
        assert len(gpu.read_backs) <= 2
        fetched.append(sum(gpu.read_backs))
    assert fetched[0] == fetched[1] < 8 << 20
    assert (
        model.described() == ClassModel.fit(scene.on(np), replace(request, bias=True)).described()
    )


@pytest.mark.parametrize("name", ["cuda", "cpu", "numpy"])
def test_a_tensor_comes_in_through_dlpack(gpu, cupy, name):
    with cupy.cuda.Device(1):
        array = cupy.asarray(COSTS)

    class Tensor:
        __dlpack__, __dlpack_device__ = array.__dlpack__, array.__dlpack_device__

    result = gpuseg.solve(Tensor(), **GIVEN, backend=name)
    assert (type(result.labels), result.labels.device.id) == (cupy.ndarray, 1)
    theirs = gpuseg.solve(COSTS, **GIVEN, backend=name)
    np.testing.assert_array_equal(result, theirs)
    np.testing.assert_allclose(result.memberships.get(), theirs.memberships, atol=2e-3)


@pytest.mark.slow
def test_auto_leaves_the_gpu_alone_for_a_small_problem_on_the_host(gpu, cupy):
    assert gpuseg.solve(COSTS, 0.3).backend == gpuseg.segment(blobs(count=2)[0]).backend == "cpu"
    assert not gpu.places
    assert gpuseg.solve(cupy.asarray(COSTS), 0.3).backend == "cuda"
    code = "import sys, gpuseg; gpuseg.solve([[[0, 1]], [[1, 0]]], 1); print('cupy' in sys.modules)"
    assert python(code).stdout == "False\n"


def test_auto_allows_for_the_start_and_for_the_cpus_threads(cupy, monkeypatch):
    def takes(side, threads):
        monkeypatch.setattr(devices.limits, "threads", lambda: threads)
        return devices.is_worth_a_gpu((side,) * 3, 3, np)

    assert [takes(200, 2), takes(300, 2), takes(300, 16), takes(512, 16)] == [0, 1, 0, 1]
    backends.load("cuda")
    assert [takes(64, 2), takes(200, 2), takes(300, 16)] == [0, 1, 1]


def test_the_first_call_says_that_it_compiles(cupy, caplog):
    launch._announce_compilation.cache_clear()
    launch._module.cache_clear()
    with caplog.at_level(logging.INFO, "gpuseg"):
        for _ in range(2):
            gpuseg.solve(COSTS, 0.3, backend="cuda")
    assert caplog.text.count("compiling") == 1


def assert_falls_back(cause):
    with pytest.warns(RuntimeWarning, match=cause):
        assert gpuseg.solve(COSTS, 0.3).backend == "cpu"
    assert gpuseg.solve(COSTS, 0.3).backend == "cpu"
    with pytest.raises(ValueError, match=cause):
        gpuseg.solve(COSTS, 0.3, backend="cuda")


def test_without_a_device(gpu, any_size):
    gpu.devices = 0
    assert_falls_back("no CUDA device.*pip install")


def test_without_nvrtc(gpu, cupy, any_size, monkeypatch):
    def fail(*_):
        raise OSError("libnvrtc.so not found")

    monkeypatch.setattr(launch, "_module", fail)
    assert_falls_back("libnvrtc.*pip install")


def test_with_a_gpu_that_is_full(gpu, cupy, any_size):
    backends.load("cuda")
    gc.collect()  # or the arrays of earlier tests would make room in mid-call
    cupy.get_default_memory_pool().free_all_blocks()
    gpu.memory = gpu.taken + 1000
    assert_falls_back("does not fit in the GPU.*needs over")


def test_with_a_gpu_that_computes_wrongly(cupy, any_size, monkeypatch):
    text = source.text
    monkeypatch.setattr(
        source, "text", lambda name: text(name).replace("2.0f * step", "1.9f * step")
    )
    assert_falls_back("failed its self-test")


@pytest.mark.slow
@pytest.mark.parametrize("call", ["segment", "refine"])
def test_memory_may_run_out_at_any_allocation(cupy, any_size, call):
    class Exhausted(cupy.cuda.MemoryHook):
        def __init__(self, left):
            self.left = left

        def malloc_preprocess(self, mem_size, **_):
            self.left -= 1
            if self.left < 0:
                raise cupy.cuda.memory.OutOfMemoryError(mem_size, 0)

    image = blobs((24, 26), 2, size=4)[0]

    def run(backend):
        if call == "refine":
            return gpuseg.refine(9 * (image - 1.5), image, logits=True, backend=backend)
        return gpuseg.segment(image, [1, 2], 2.0, edge_weight=1, fractions=True, backend=backend)

    wanted = run("cpu").labels
    for count in itertools.count():
        with simulated_gpu.as_cupy(cupy), gpuseg.base.errors.collected_warnings() as said:
            if count > 2:  # the first few fail in the self-test
                backends.load("cuda")
            with Exhausted(count):
                result = run("auto")
            if result.backend == "cuda":
                break
            assert len(said) == 1 and "GPU's memory" in said[0]
            np.testing.assert_array_equal(result, wanted)
            with Exhausted(count), pytest.raises(MemoryError, match=r"memory.*Out of memory"):
                run("cuda")
    assert count > 40


@pytest.mark.slow
def test_real_cupy_without_a_driver_falls_back(gpu):
    done = python(
        "import gpuseg.potts.devices, numpy\ngpuseg.potts.devices._WORTH_A_GPU = 0\n"
        "print(gpuseg.solve(numpy.zeros((2, 64, 64), 'u1'), 0.0).backend)"
    )
    assert done.stdout == "cuda\n" or ("using the CPU" in done.stderr and done.stdout == "cpu\n")


def test_without_cupy_auto_is_silent_and_cuda_names_the_install(any_size):
    assert gpuseg.solve(COSTS, 0.3).backend == "cpu"
    with pytest.raises(ValueError, match=r"pip install.*cupy-cuda13x"):
        gpuseg.solve(COSTS, 0.3, backend="cuda")


def test_doctor_lists_each_back_end(gpu, run, monkeypatch):
    monkeypatch.setattr(selftest, "nanoseconds", lambda kind: 1.0)
    said = run("doctor").out
    assert said.count("agrees with numpy") == 3 and "auto   uses cuda for" in said
    gpu.devices = 0
    lines = run("doctor").out.splitlines()
    assert "unavailable" in lines[-4] and "no CUDA device" in lines[-4]
    assert lines[-1].split() == ["auto", "uses", "cpu"]


@pytest.mark.slow
def test_doctor_runs_every_kernel_and_notices_a_wrong_one(gpu, run, monkeypatch):
    monkeypatch.setattr(selftest, "nanoseconds", lambda kind: 1.0)
    outcome = run("doctor", "--gpu")
    assert outcome.status == 0 and "not run" not in outcome.out, outcome.out
    assert "the GPU agrees with the CPU\n" in outcome.out
    text, cases = source.text, dict([*gpu_check._cases().items()][2:3])
    monkeypatch.setattr(gpu_check, "_cases", lambda: cases)
    monkeypatch.setattr(source, "text", lambda name: text(name).replace("1.0f - least", "0.3f"))
    outcome = run("doctor", "--gpu")
    assert outcome.status == 1 and "DIFFERS" in outcome.out and "not run" in outcome.out
    gpu.devices = 0
    assert run("doctor", "--gpu").refused("no CUDA device")


@pytest.mark.parametrize("call", ["segment", "refine", "solve"])
def test_arrays_on_the_gpu_need_no_reduction_of_cupys(gpu, cupy, call):
    image, truth = blobs((40, 42, 44), 2, size=4)
    costs = 4 * np.float32([(image - 1) ** 2, (image - 2) ** 2])
    given = {"segment": [image], "refine": [-costs, image], "solve": [costs]}[call]
    options = {"refine": {"logits": True}, "solve": {"alpha": 0.5}}.get(call, {})
    arrays, mask = [*map(cupy.asarray, given)], cupy.asarray(np.indices(image.shape)[0] > 1)
    backends.load("cuda"), gpu.forget()
    result = getattr(gpuseg, call)(*arrays, mask=mask, **options)
    assert {name.split("__")[0] for name in gpu.launches if "cupy" in name} <= {
        "cupy_copy",
        "cupy_fill",
    }
    gpu.forget()
    assert cupy.from_dlpack(result).data.ptr == result.labels.data.ptr and not gpu.read_backs
    assert agreement(np.asarray(result)[2:] + (call != "segment"), truth[2:]) > 0.98


def test_refine_downloads_no_volume(gpu, cupy):
    logits = cupy.asarray(np.pad(np.full((9, 9, 9), 5, "f4"), 20, constant_values=-5))
    backends.load("cuda"), gpu.forget()
    result = gpuseg.refine(logits, logits=True)
    assert sum(gpu.read_backs) < logits.size / 100 and result.table()[1]["voxels"] == 9**3


def test_the_pool_is_emptied_after_a_call(gpu, cupy):
    gc.collect(), cupy.get_default_memory_pool().free_all_blocks()
    before = gpu.taken
    gpuseg.solve(COSTS, 0.3, backend="cuda")
    assert gpu.taken <= before


@pytest.mark.parametrize("spoil", [np.nan, np.inf, -0.5, 0.7, "zeros"])
def test_maps_on_the_gpu_are_checked_as_on_the_host(cupy, spoil):
    def outcome(xp):
        try:
            return np.asarray(gpuseg.refine(xp.asarray(maps), alpha=0, spacing=(1, 1))).tolist()
        except ValueError as error:
            return str(error)

    maps = np.float32([0.1, 0.1, 0.8])[:, None, None] * np.ones((9, 10), np.float32)
    maps[slice(None) if spoil == "zeros" else 0, 3, 4] = 0 if spoil == "zeros" else spoil
    assert outcome(cupy) == outcome(np) and isinstance(outcome(np), list) == (spoil == "zeros")


@pytest.mark.parametrize("call", ["segment", "refine"])
def test_arrays_on_a_full_gpu_are_solved_on_the_cpu_and_come_back_there(cupy, call):
    image, pool = blobs((60, 70), 2, size=4)[0], cupy.get_default_memory_pool()
    function = gpuseg.segment if call == "segment" else lambda x: gpuseg.refine(x, logits=True)
    given = cupy.asarray(6 * (image - 1.5))
    backends.load("cuda"), gc.collect(), pool.free_all_blocks()

    class Limited(cupy.cuda.MemoryHook):
        def malloc_preprocess(self, mem_size, **_):
            if mem_size > 2 * image.size:
                raise cupy.cuda.memory.OutOfMemoryError(mem_size, 0)

    with Limited(), pytest.warns(RuntimeWarning, match="using the CPU"):
        result = function(given)
    assert (result.backend, type(result.labels)) == ("cpu", cupy.ndarray)
    np.testing.assert_array_equal(result.memberships.get(), function(given.get()).memberships)


def test_a_mask_on_another_gpu_is_copied_and_memberships_follow_the_stream(gpu, cupy):
    with cupy.cuda.Device(1):
        mask = cupy.asarray(GIVEN["mask"])
    with cupy.cuda.Stream(non_blocking=True) as stream:
        result = gpuseg.solve(cupy.asarray(COSTS), 0.3, mask=mask)
    gpu.forget()
    memberships = result.memberships
    assert gpu.places == {(0, stream.ptr)}
    np.testing.assert_allclose(memberships.get().sum(axis=0), GIVEN["mask"], atol=1e-5)


def test_memory_that_pytorch_has_cached_is_taken_back(gpu, cupy, monkeypatch):
    backends.load("cuda")
    gpu.memory, reserved = gpu.taken - cupy.get_default_memory_pool().free_bytes(), [10**9]

    def empty_cache():
        gpu.memory, reserved[0] = gpu.memory + reserved[0], 0

    cuda = {"is_initialized": lambda: True, "device_count": lambda: 1, "empty_cache": empty_cache}
    cuda["memory_reserved"] = lambda _: reserved[0]
    torch = SimpleNamespace(cuda=SimpleNamespace(**cuda), Tensor=type("Tensor", (), {}))
    monkeypatch.setitem(sys.modules, "torch", torch)
    assert gpuseg.solve(COSTS, 0.3, backend="cuda").backend == "cuda" and reserved == [0]
