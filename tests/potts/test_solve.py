"""The loop, the step sizes, the arguments of `solve`, and the CPU back end's threads."""

import dataclasses
import pickle
import shutil
import signal
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from llvmlite import binding as llvm
from scipy import sparse

import gpuseg
from gpuseg.base import memory, threads
from gpuseg.potts import steps
from gpuseg.potts.backends import plain
from gpuseg.potts.backends.cpu import Cpu, bricks, schedule
from gpuseg.potts.problem import INSIDE, Problem
from support import ROOT, blobs, differences, energy, python, random_problem

COSTS = np.random.default_rng(0).random((3, 12, 14))


def noisy_costs(shape):
    return np.subtract.outer([1, 2, 3], blobs(shape, noise=0.6)[0]).astype(np.float32) ** 2


@pytest.mark.parametrize("seed", range(8))
def test_divergence_is_adjoint_and_the_steps_meet_the_papers_condition(seed):
    rng = np.random.default_rng(seed)
    shape, count = tuple(rng.integers(1, 7, 2 + seed % 2)), int(rng.integers(2, 7))
    costs, given = random_problem(seed, shape, count)
    given["spacing"] = tuple(10 ** rng.uniform(-1, 1, len(shape)))
    problem = Problem(shape, count, lambda rows: costs[:, rows], **given)
    grid = plain.Differences(problem, problem.flags())
    u, q = rng.random(costs.shape), grid.gradient(rng.random(costs.shape))
    assert (grid.gradient(u) * q).sum() == pytest.approx(-(u * grid.div(q)).sum(), rel=1e-5)

    flows = [
        sparse.block_diag([d.T] * count).toarray() for d in differences(shape, given["spacing"])
    ]
    source = np.kron(np.ones((count, 1)), np.eye(problem.size))
    for scheme, columns in ((steps.Scheme(), flows), (steps.Scheme(source=True), [source, *flows])):
        beta, sigma = steps.step_sizes(problem, 0.7, 0.75, scheme)
        assert 0.75 * beta * sigma * np.linalg.norm(np.hstack(columns), 2) ** 2 < 1


def test_iterations_rise_with_tau_and_pda_is_tau_one():
    costs = noisy_costs((40, 40))
    gaps = [gpuseg.solve(costs, 0.5, tau, tol=0, max_num_iter=60).gap for tau in (0.75, 1, 1.5)]
    assert gaps[0] < gaps[1] < gaps[2]
    assert gpuseg.solve(costs, 0.5, method="pda", tol=0, max_num_iter=60).gap == gaps[1]


def test_reaching_the_cap_warns_at_the_callers_line():
    with pytest.warns(gpuseg.ConvergenceWarning, match="max_num_iter=3") as caught:
        result = gpuseg.solve(COSTS, 0.3, max_num_iter=3)
    assert (result.iterations, result.converged, caught[0].filename) == (3, False, __file__)


def test_inputs_stay_as_they_were_and_the_result_is_frozen():
    costs, given = random_problem(0, (8, 9), 3)
    costs[:, ~given["mask"]] = np.nan  # nothing outside the mask is read
    for array in (costs, given["alpha"], given["mask"]):
        array.flags.writeable = False
    result = gpuseg.solve(costs, α=given.pop("alpha"), τ=1.0, **given)
    assert np.isfinite(result.energy)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.gap = 0


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"alpha": -1}, "alpha"),
        ({"alpha": None}, "alpha"),
        ({"alpha": np.nan}, "alpha"),
        ({"alpha": np.ones((3, 3))}, "alpha has shape"),
        ({"alpha": -np.ones((12, 14))}, "alpha must be"),
        ({"α": 0.2}, "twice"),
        ({"tau": 0.74}, "tau must be at least 0.75"),
        ({"costs": COSTS[0]}, "2-D or 3-D"),
        ({"costs": COSTS[:1]}, "number of labels"),
        ({"costs": np.zeros((256, 2, 2))}, "255"),
        ({"costs": COSTS * np.inf}, "NaN or infinity"),
        ({"costs": COSTS * 1j}, "complex"),
        ({"costs": np.zeros((2, 0, 3))}, "empty"),
        ({"mask": np.zeros((12, 14))}, "mask is empty"),
        ({"mask": np.ones((14, 12))}, "mask has shape"),
        ({"spacing": (1, 0)}, "spacing"),
        ({"spacing": (1, 1, 1)}, "spacing"),
        ({"metric": "l1"}, "metric"),
        ({"method": "admm"}, "method"),
        ({"backend": "gpu"}, "backend"),
        ({"beta": 0}, "beta"),
        ({"tol": -1}, "tol"),
        ({"max_num_iter": 2.5}, "max_num_iter"),
        ({"callback": 1}, "callback"),
    ],
)
def test_bad_arguments_are_named(change, words):
    with pytest.raises(ValueError, match=words):
        gpuseg.solve(**{"costs": COSTS, "alpha": 0.3} | change)


def test_too_large_a_problem_is_refused_with_its_size_and_a_remedy(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 2e9)
    with pytest.raises(ValueError, match=r"needs about [\d,.]+ GB.*--block-size"):
        gpuseg.segment(np.broadcast_to(np.uint8(0), (2000,) * 3), 3)


def test_the_refusal_gives_the_size_of_the_solve(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 1e8)
    with pytest.raises(ValueError, match="50 labels needs about 729 MB"):
        gpuseg.solve(np.broadcast_to(np.float32(0), (50, 100, 100, 100)), 1.0)


@pytest.mark.parametrize("shape", [(60, 50, 70), (400, 500)])
def test_the_result_is_the_same_for_any_number_of_threads(shape):
    costs = noisy_costs(shape)

    def solve(count):
        with threads.limit(count):
            return gpuseg.solve(costs, 0.5, tol=0.01, backend="cpu")

    first = solve(1)
    with ThreadPoolExecutor(3) as pool:  # and from several Python threads at once
        for other in pool.map(solve, (2, 3, 5)):
            np.testing.assert_array_equal(first.memberships, other.memberships)
            assert (first.energy, first.lower_bound) == (other.energy, other.lower_bound)


@pytest.mark.parametrize("seed", range(10))
def test_rounding_and_resting_leave_the_certificate_exact(seed):
    """The state in 16 bits, scored by the definition in float64."""
    rng = np.random.default_rng(seed)
    shape, count = tuple(rng.integers(9, 30, 2 + seed % 2)), [2, 3, 4, 6, 40][seed // 2]
    costs = np.subtract.outer(1 + np.arange(count), blobs(shape, count, 0.5, seed)[0]) ** 2
    given = random_problem(seed, shape, 2)[1] | {"metric": ["euclidean", "grid"][seed % 3 == 0]}
    problem = Problem(shape, count, lambda rows: np.float32(costs[:, rows]), **given)
    int16, exact = (kind(problem, steps.Scheme(int16=True)) for kind in (Cpu, plain.Plain))
    for running in (int16, exact):
        running.iterate(80, steps.step_sizes(problem, 0.7, 0.75, steps.Scheme()))
    u, q = (part.astype(float) for part in int16.state())
    assert int16.bricks.q.itemsize == 2
    np.testing.assert_array_equal(exact.grid.project(q), q)
    np.testing.assert_allclose(int16.measure(), exact.grid.sums(exact.costs, u, q, INSIDE)[0], 2e-6)
    np.testing.assert_allclose(u, exact.u, atol=0.02)


@pytest.mark.parametrize("seed", range(12))
def test_tiles_and_resting_cells_alter_no_iterate(monkeypatch, seed):
    """Against one iteration at a time on one thread, with every cell awake."""
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(20, 45, 3) if seed % 3 else rng.integers(20, 300, 2))
    count, scheme = 2 + seed % 4, steps.Scheme(source=seed == 7, int16=seed % 6 < 5)
    costs = 4 * np.subtract.outer(1 + np.arange(count), blobs(shape, count, 0.2, seed, 8)[0]) ** 2
    given = random_problem(seed, shape, 2)[1]
    problem = Problem(shape, count, lambda rows: np.float32(costs[:, rows]), **given)
    tiled, awake = Cpu(problem, scheme), Cpu(problem, scheme)
    chosen = steps.step_sizes(problem, 0.7, 0.75, scheme)
    for _ in range(40):
        awake.bricks.status[awake.bricks.status != 0] = bricks.AWAKE
        awake.iterate(1, chosen)
    monkeypatch.setattr(schedule, "_CACHE_BYTES", int(rng.integers(20_000, 300_000)))
    monkeypatch.setattr(schedule, "_MIN_LAYER", 1 if seed < 9 else 128)
    tiled.pool = threads.ThreadPool(1 + seed % 3)
    tiled.iterate(13, chosen), tiled.iterate(27, chosen)
    assert scheme.source or (tiled.bricks.status == bricks.USED).any()
    for ours, theirs in zip(tiled.state(), awake.state(), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("count", [2, 3])
def test_costs_too_small_for_24_bits_leave_the_gap_a_true_bound(count):
    """The optimum is the second label everywhere, and one voxel makes the costs' range wide."""
    costs = np.zeros((count, 12, 16), np.float32)
    costs[0, :, :8], costs[1, :, 8:], costs[2:], costs[0, 0, 0] = 3e-8, 1e-8, 1e3, 1e3
    problem = Problem((12, 16), count, lambda rows: costs[:, rows], 0.5, (1.0, 1.0))
    running = Cpu(problem, steps.Scheme(int16=True))
    running.iterate(199, steps.step_sizes(problem, 0.34, 0.75, steps.Scheme()))
    found, u = running.measure(), running.state().u
    assert running.bricks.costs.itemsize == 2
    assert found.lower_bound <= costs[1].sum()
    assert found.energy >= energy(u, costs, 0.5) * (1 - 1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_state_within_boxes_is_that_of_the_whole(seed):
    rng = np.random.default_rng(seed)
    costs, given = random_problem(seed, (9, 21, 19)[seed % 2 :], 2 + seed // 2)
    problem = Problem(costs.shape[1:], len(costs), lambda rows: 9 * costs[:, rows], **given)
    ours, exact = (kind(problem, steps.Scheme()) for kind in (Cpu, plain.Plain))
    ends = [[np.sort(rng.choice(n + 1, 2, replace=False)) for n in problem.shape] for _ in range(9)]
    boxes = [tuple(slice(*pair) for pair in own) for own in ends]
    for running in (ours, exact):
        running.iterate(10, steps.step_sizes(problem, 0.3, 0.75, steps.Scheme()))
    for found, wanted in zip(ours.states(boxes), exact.states(boxes), strict=True):
        np.testing.assert_allclose(found.u, wanted.u, atol=1e-4)
        np.testing.assert_allclose(found.q, wanted.q, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("features", ["", "+avx2"], ids=["generic", "avx2"])
def test_a_processor_with_other_registers_gets_the_same_result(tmp_path, features):
    if features and not llvm.get_host_cpu_features().get("avx512bw"):
        pytest.skip("the other tests use AVX2 here, if the processor has it")
    code = (
        "import sys, gpuseg, numpy as np\n"
        "result = gpuseg.solve(np.load(sys.argv[1]), 0.5, backend='cpu')\n"
        "np.save(sys.argv[1], result.memberships); print(result.gap)"
    )
    costs, path = noisy_costs((20, 22, 24)), tmp_path / "array.npy"
    np.save(path, costs)
    done = python(code, path, env={"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features})
    assert 0 < float(done.stdout) <= 1e-3, done.stderr
    np.testing.assert_array_equal(np.load(path), gpuseg.solve(costs, 0.5).memberships)


@pytest.mark.parametrize("count", [2, 3])
def test_memberships_are_made_when_read_and_owe_nothing_to_the_callers_arrays(count):
    costs, given = random_problem(0, (40, 50, 60), count)
    wanted = gpuseg.solve(costs, **given).memberships
    tracemalloc.start()
    results = [gpuseg.solve(costs, **given) for _ in range(3)]
    for array in (costs, given["mask"], given["alpha"], *(result.labels for result in results)):
        array[...] = 0
    kept = tracemalloc.get_traced_memory()[0] / 3
    tracemalloc.stop()
    assert kept < wanted.nbytes + results[0].labels.nbytes
    copies = pickle.loads(pickle.dumps(results[0])), replace(results[1], gap=0), results[2]
    for result in copies:
        np.testing.assert_array_equal(result.memberships, wanted)
        assert result.memberships is result.memberships


def test_a_long_solve_goes_on_exactly():
    costs = noisy_costs((40, 40))
    problem = Problem((40, 40), 3, lambda rows: costs[:, rows], 0.5, (1.0, 1.0))
    running = Cpu(problem, steps.Scheme(int16=True))
    for _ in range(20):
        running.iterate(200, steps.step_sizes(problem, 0.34, 0.75, steps.Scheme()))
    found, _, bound = running.measure()
    assert found - bound < 3e-6 * found


def test_ctrl_c_ends_a_solve_that_would_never_end_and_its_threads():
    costs = noisy_costs((60, 60, 60))
    gpuseg.solve(costs, 0.5, tol=0, max_num_iter=1)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    threading.Timer(0.5, signal.raise_signal, (signal.SIGINT,)).start()
    with pytest.raises(KeyboardInterrupt):
        gpuseg.solve(costs, 0.5, tol=0, max_num_iter=10**9)
    used = time.process_time()
    time.sleep(0.3)
    assert time.process_time() - used < 0.1


@pytest.mark.slow
def test_without_numba_it_works_and_says_so_once():
    done = python(
        "import sys; sys.modules['numba'] = sys.modules['cupy'] = None\n"
        "import gpuseg, support, warnings; warnings.simplefilter('always')\n"
        "for _ in 'ab': print(gpuseg.segment(support.blobs()[0], 3).backend)\n"
        "gpuseg.segment(support.blobs()[0], 3, backend='cpu')"
    )
    assert done.stdout.split() == ["numpy", "numpy"]
    assert done.stderr.count("slow numpy back end") == 1
    assert "backend 'cpu' needs Numba" in done.stderr.splitlines()[-1]


@pytest.mark.slow
def test_if_numba_cannot_compile_auto_warns_and_uses_numpy(tmp_path):
    done = python(
        "import sys; sys.modules['cupy'] = None\n"
        "import gpuseg, support, numba.core.compiler as compiler\n"
        "compiler.compile_extra = None\n"
        "image, truth = support.nested()\n"
        "seeds = truth * (truth.cumsum(axis=0) % 9 == 0)\n"
        "result = gpuseg.segment(image, seeds=seeds, connected=True)\n"
        "print(result.backend, support.agreement(result, truth) > 0.95)\n"
        "gpuseg.segment(image, 3, backend='cpu')",
        env={"NUMBA_CACHE_DIR": str(tmp_path)},
    )
    assert done.stdout.split() == ["numpy", "True"], done.stderr
    assert done.stderr.count("slow numpy back end") == 1
    assert "cannot compile the kernels" in done.stderr.splitlines()[-1]


@pytest.mark.slow
def test_kernels_are_cached_where_the_package_cannot_be_written(tmp_path):
    shutil.copytree(
        ROOT / "gpuseg", tmp_path / "gpuseg", ignore=shutil.ignore_patterns("__pycache__")
    )
    (tmp_path / "gpuseg/potts/backends/cpu/__pycache__").touch()  # this stops even root
    code = (
        "import gpuseg, logging, numpy; logging.basicConfig(level='INFO'); print(gpuseg.__file__)\n"
        "gpuseg.solve(numpy.ones((2, 3, 3)), 1.0, backend='cpu')"
    )
    env = {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path), "NUMBA_CACHE_DIR": ""}
    first, second = (python(code, env=env, cwd=tmp_path) for _ in range(2))
    assert (second.returncode, str(tmp_path) in second.stdout) == (0, True)
    assert (first.stderr.count("compiling"), second.stderr.count("compiling")) == (1, 0)
