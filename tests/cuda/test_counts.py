"""What a call asks of a GPU: modules, launches, transfers and memory."""

import importlib
from time import sleep

import nibabel as nib
import numpy as np
import pytest
from PIL import Image

import gpuseg
from gpuseg.base.cuda import launch
from gpuseg.distributed.local import LocalWorkers
from gpuseg.models.network import cuda as network
from gpuseg.potts import steps
from gpuseg.potts.backends import cuda
from gpuseg.potts.backends.cuda import packing
from gpuseg.potts.backends.cuda.tiles import TileShape
from gpuseg.potts.problem import Problem
from phantoms import organs
from support import ROOT, agreement, blobs, python, random_problem


def sample_call(case):
    """Return a call on a sample, and the bytes of what it is given."""
    if case in ("brain", "bias", "fractions"):
        brain = nib.load(ROOT / "data_samples/brain.nii.gz").slicer[:, :, 40:64]
        more = {"mask": "nonzero", "bias": case != "brain", "fractions": case == "fractions"}
        return lambda on: gpuseg.segment(brain, 3, **more, backend=on), brain.dataobj.nbytes
    camera = np.asarray(Image.open(ROOT / "data_samples/camera.png"))
    if case == "strokes":
        seeds = np.zeros(camera.shape, np.uint8)
        seeds[30:36, 30:150], seeds[200:300, 90:96] = 1, 2
        return lambda on: gpuseg.segment(camera, seeds=seeds, backend=on), 2 * camera.nbytes
    logits = -np.square(np.subtract.outer([20, 120, 200], camera) / 40, dtype=np.float32)
    return lambda on: gpuseg.refine(logits, camera, logits=True, backend=on), 13 * camera.nbytes


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", ["brain", "bias", "fractions", "strokes", "refine"])
def test_a_first_call_compiles_launches_and_reads_back_little(gpu, case):
    call, given = sample_call(case)
    found = call("cuda")  # with the self-test
    others = sum(n for name, n in gpu.launches.items() if name != "iterate")
    assert 0 < len(gpu.used_modules) <= 20 and 0 < others <= 150
    assert 0 < len(gpu.read_backs) <= 30
    # Beside what was given: a mask, and a sample's indices or the strokes' coarse costs.
    assert given / 3 < sum(gpu.uploads) < given + found.labels.size + (5 << 19)
    assert agreement(found, call("cpu").labels) >= 0.999


def test_an_iteration_is_one_launch_and_only_three_numbers_come_back(gpu):
    costs, given = random_problem(0, (9, 10, 11), 3)
    problem, scheme = Problem((9, 10, 11), 3, lambda rows: costs[:, rows], **given), steps.Scheme()
    running = cuda.Cuda(problem, scheme)
    gpu.forget()
    running.iterate(7, steps.step_sizes(problem, 0.3, 0.75, scheme))
    assert gpu.launches == {"iterate": 7}
    running.measure()
    assert (gpu.launches.total(), gpu.read_backs, gpu.uploads) == (10, [24], [])


@pytest.mark.slow
def test_a_hundred_classes_take_what_is_counted(gpu, cupy, monkeypatch):
    """The benchmark's case at a 64th of its size, with the limits on slabs and maps to match."""
    monkeypatch.setattr(packing, "SLAB_ENTRIES", packing.SLAB_ENTRIES // 64)
    monkeypatch.setattr(network, "RESIDENT_BYTES", network.RESIDENT_BYTES // 64)
    slots, pack = [], packing.pack

    def counted(*arguments):
        packed = pack(*arguments)
        slots.append(len(packed.costs))
        return packed

    monkeypatch.setattr(packing, "pack", counted)
    maps = organs((50, 128, 128))
    cupy.get_default_memory_pool().free_all_blocks()
    gpu.forget()
    before, result = gpu.taken, gpuseg.refine(maps, backend="cuda")
    assert agreement(result, gpuseg.refine(maps, backend="cpu").labels) >= 0.999
    assert sum(gpu.uploads) < maps.nbytes / 2

    def count(shape, slots):  # `refine` keeps the argmax and its confidence too
        return TileShape(shape).device_bytes(slots, 100, int16=True, weighted=False) + 5 * np.prod(
            shape
        )

    assert gpu.peak - before == pytest.approx(count(maps.shape[1:], slots[-1]), rel=0.15)
    assert count((200, 512, 512), 64 * slots[-1]) < 4e9  # its boundaries meet fewer of its tiles


def test_memberships_come_when_read_and_only_two_results_keep_them_on_the_gpu(gpu, cupy):
    costs, given = random_problem(0, (19, 20, 21), 3)
    pool, results, held = cupy.get_default_memory_pool(), [], []
    gpuseg.solve(costs, **given, tol=0.1, backend="cuda")
    gpu.forget()
    before = pool.used_bytes()
    for _ in range(4):
        results.append(gpuseg.solve(costs, **given, tol=0, max_num_iter=9, backend="cuda"))
        held.append(pool.used_bytes() - before)
        if len(results) == 2:
            assert sum(gpu.read_backs) < 2 * 2 * costs[0].size
    assert held[0] > 0 and held[1:] == [2 * held[0]] * 3
    for result in results:
        np.testing.assert_allclose(result.memberships.sum(axis=0), given["mask"], atol=1e-6)
    assert pool.used_bytes() <= before


@pytest.mark.slow
def test_a_noisy_volume_fits_in_two_thirds_of_what_it_likes_to_take(gpu, cupy, monkeypatch):
    """That is 512 cubed on a GPU with 8 GB, here at a 512th of the size."""
    monkeypatch.setattr(packing, "SLAB_ENTRIES", packing.SLAB_ENTRIES // 512)
    monkeypatch.setattr(launch, "_MAX_COLUMNS", 256)
    costs = np.random.default_rng(0).random((3, 128, 64, 32), np.float32)
    given = {"tol": 0.3, "max_num_iter": 8, "backend": "cuda"}
    wanted, pool = gpuseg.solve(costs, 0.2, **given), cupy.get_default_memory_pool()
    _ = wanted.memberships
    pool.set_limit(size=int(6.5e9 / 512))
    try:
        found = gpuseg.solve(costs, 0.2, **given)
    finally:
        pool.set_limit(size=0)
    np.testing.assert_array_equal(found.memberships, wanted.memberships)


def test_blocks_on_threads_keep_the_callers_gpu(gpu, cupy):
    with cupy.cuda.Device(1):
        seen = LocalWorkers(2).map(lambda _: (sleep(0.05), cupy.cuda.runtime.getDevice()), [0, 1])
    assert [device for _, device in seen] == [1, 1]


@pytest.fixture
def benchmark(gpu, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    monkeypatch.setenv("CUPY_CACHE_DIR", "")
    module = importlib.import_module("benchmarks.gpu")
    monkeypatch.setattr(module, "timed", lambda call, _: module.once(call))
    return module


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", range(4))
def test_each_row_of_the_benchmark(benchmark, capsys, case):
    benchmark.table([benchmark._measured(benchmark.CASES[case], 1 / 6 if case < 2 else 1 / 9)])
    _, titles, _, cells = (line.split(" | ") for line in capsys.readouterr().out.splitlines())
    assert len(titles) == len(cells) == 9 and float(cells[-1].split()[0]) > 0.1
    assert cells[-2].endswith("GB/s")


@pytest.mark.slow
def test_the_benchmark_refuses_other_labels(benchmark, monkeypatch):
    image, alphas = blobs((30, 40))[0], {"cuda": 0, "cpu": 0.5}
    case = "", lambda on: gpuseg.segment(image, 3, alphas[on], backend=on)
    monkeypatch.setattr(benchmark, "_call", lambda *_: case)
    with pytest.raises(SystemExit, match="differ"):
        benchmark.table([benchmark._measured("")])


@pytest.mark.slow
def test_the_benchmark_needs_only_the_solvers_packages():
    others = "PIL", "skimage", "click", "nilearn", "SimpleITK", "pydicom", "tifffile", "zarr"
    code = f"import sys; sys.modules |= dict.fromkeys({others}); sys.path.append({str(ROOT)!r})\n"
    code += "from benchmarks import gpu; print(gpu._call('brain', 1 / 5)[1]('numpy').converged)"
    assert python(code).stdout == "True\n"
