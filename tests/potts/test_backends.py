"""What every back end must do, against independent solvers."""

import functools

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph

import gpuseg
from gpuseg.potts import backends, steps
from gpuseg.potts.problem import SCORED, Problem, State
from support import blobs, differences, energy, one_hot, optional, potts_operator, random_problem

cp = optional("cvxpy")

PROBLEMS = [
    ((19, 17), 3, "euclidean"),
    ((18, 15), 6, "grid"),
    ((7, 6, 7), 4, "euclidean"),
    ((5, 8, 7), 2, "grid"),
]


@functools.cache
def conic_optimum(shape, count, metric):
    costs, given = random_problem(count, shape, count)
    inside = given["mask"].ravel()
    u = cp.Variable((inside.size, count), nonneg=True)
    matrices, total = differences(shape, given["spacing"], given["mask"]), 0
    for label in range(count):
        slopes = cp.vstack([matrix @ u[:, label] for matrix in matrices])
        lengths = cp.norm(slopes, 2 if metric == "euclidean" else 1, axis=0)
        total += (costs[label].ravel() * inside) @ u[:, label] + given["alpha"].ravel() @ lengths
    return cp.Problem(cp.Minimize(total), [cp.sum(u, axis=1) == 1]).solve(cp.CLARABEL)


@pytest.mark.parametrize(("shape", "count", "metric"), PROBLEMS)
def test_reaches_the_conic_optimum_and_never_bounds_above_it(backend, shape, count, metric):
    costs, given = random_problem(count, shape, count)
    best, seen = conic_optimum(shape, count, metric), []
    result = gpuseg.solve(
        costs, **given, metric=metric, tol=1e-5, backend=backend, callback=seen.append
    )
    assert (result.backend, result.converged) == (backend, True)
    assert result.energy == pytest.approx(best, abs=3e-3)
    assert len(seen) > 1
    assert all(step.lower_bound <= best + 1e-4 <= step.energy + 2e-4 for step in seen)

    mask, hard = given["mask"], one_hot(result.labels, count)
    assert energy(result.memberships, costs, **given, metric=metric) == pytest.approx(
        result.energy, abs=1e-3
    )
    assert energy(hard, costs, **given, metric=metric) == pytest.approx(
        result.label_energy, abs=1e-3
    )
    excess = result.energy - costs.min(axis=0)[mask].sum()
    assert result.gap == pytest.approx((result.energy - result.lower_bound) / excess, abs=1e-7)
    np.testing.assert_allclose(result.memberships.sum(axis=0), mask, atol=1e-6)
    assert result.memberships.min() >= 0
    np.testing.assert_array_equal(
        result.labels, np.where(mask, result.memberships.argmax(axis=0), -1)
    )


@pytest.mark.parametrize("shape", [(23, 21), (9, 10, 11)])
def test_two_labels_on_the_grid_metric_give_the_minimum_cut(backend, shape):
    costs, alpha = np.random.default_rng(1).integers(200, size=(2, *shape)), 12
    links = sum(
        abs(matrix - sparse.diags_array(matrix.diagonal())) for matrix in differences(shape)
    )
    source, sink = costs.reshape(2, 1, -1)
    graph = sparse.block_array(
        [
            [2 * alpha * (links + links.T), 0 * sink.T, sink.T],
            [source, [[0]], [[0]]],
            [0 * sink, [[0]], [[0]]],
        ]
    )
    cut = csgraph.maximum_flow(graph.tocsr().astype(np.int32), source.size, source.size + 1)
    result = gpuseg.solve(costs, alpha, metric="grid", tol=1e-6, backend=backend)
    assert result.label_energy == pytest.approx(cut.flow_value, abs=0.01)


@pytest.mark.parametrize(("shape", "tau"), [((21, 13), 0.75), ((6, 7, 9), 1.2)])
def test_iterates_are_those_of_the_papers_four_lines(backend, shape, tau):
    count, alpha, beta, size = 3, 0.4, 0.3, int(np.prod(shape))
    costs = np.random.default_rng(2).random((count, *shape))
    matrix, step = potts_operator(shape, count), 1 / (tau * beta * (4 * len(shape) + count + 0.1))
    x, u = np.zeros(matrix.shape[1]), np.zeros(count * size)
    for _ in range(26):
        predicted = np.maximum(0, u - beta * (matrix @ x + (costs - costs.min(axis=0)).ravel()))
        new = x + step * (matrix.T @ predicted)
        new[:size] += step
        flows = new[size:].reshape(len(shape), -1)
        flows /= np.maximum(1, np.linalg.norm(flows, axis=0) / alpha)
        u, x = predicted + beta * (matrix @ (x - new)), new

    problem = Problem(shape, count, lambda rows: costs[:, rows], alpha, (1.0,) * len(shape))
    zero = State(0 * costs, np.zeros((len(shape), *costs.shape)))
    scheme = steps.Scheme(source=True)
    running = backends.load(backend)(problem, scheme, zero.rows)
    for some in (1, 24):  # the first predicted u is zero, and is the start
        running.iterate(some, steps.step_sizes(problem, beta, tau, scheme))
    np.testing.assert_allclose(np.ravel(running.state().u.tolist()), predicted, atol=2e-5)


@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 9), (300, 1), (1, 1, 1), (1, 5, 3), (3, 1, 9), (7, 3, 1), (3, 5, 19)]
)
def test_thin_and_odd_grids_in_any_memory_order(backend, shape):
    costs = np.random.default_rng(3).random((3, *shape))
    result = gpuseg.solve(np.asfortranarray(costs), 0.2, backend=backend)
    assert result.energy == pytest.approx(energy(result.memberships, costs, 0.2), abs=1e-4)
    assert result.gap <= 1e-3
    again = gpuseg.solve(costs[..., ::-1].astype(">f8")[..., ::-1], 0.2, backend=backend)
    np.testing.assert_array_equal(result.memberships, again.memberships)


@pytest.mark.parametrize("seed", range(8))
def test_agrees_with_numpy_where_most_labels_are_ruled_out(backend, seed):
    rng = np.random.default_rng(seed)
    shape, count = tuple(rng.integers(3, 15, 2 + seed % 2)), [5, 12, 255, 2][seed // 2]
    image = blobs(shape, count, 0.5, seed)[0]
    costs = np.subtract.outer(1 + np.arange(count), image) ** 2 * (9 if count == 2 else 1)
    given = random_problem(seed, shape, 2)[1] | {"tol": 0, "max_num_iter": 30}
    ours, plain = (gpuseg.solve(costs, **given, backend=name) for name in (backend, "numpy"))
    assert ours.iterations == 30
    np.testing.assert_allclose(ours.memberships, plain.memberships, atol=1e-4)
    assert ours.lower_bound == pytest.approx(plain.lower_bound, rel=1e-5)


def test_a_large_alpha_starts_coarse_and_is_still_certified(backend):
    image = blobs((26, 29), 2, 1.0, size=6)[0]
    costs = np.subtract.outer([1, 2], image) ** 2 / 2
    seen = []
    result = gpuseg.solve(costs, 2.5, backend=backend, callback=seen.append)
    plain = gpuseg.solve(costs, 2.5, beta=0.1, tol=1e-4, backend="numpy")
    assert seen[0].gap > 0.25
    assert result.lower_bound <= plain.energy
    assert result.energy == pytest.approx(energy(result.memberships, costs, 2.5), rel=1e-5)
    assert result.energy == pytest.approx(plain.energy, rel=1e-3)


def test_the_sums_of_two_halves_add_up(backend):
    costs, given = random_problem(0, (9, 8, 7), 3)
    parts = []
    for rows in (slice(0, 4), slice(4, 9)):
        box = (rows, slice(0, 8), slice(0, 7))
        problem = Problem((9, 8, 7), 3, lambda rows: costs[:, rows], **given, scored=box)
        running = backends.load(backend)(problem, steps.Scheme())
        running.iterate(10, steps.step_sizes(problem, 0.3, 0.75, steps.Scheme()))
        parts.append(running.measure(SCORED))
    assert min(parts[0]) > 0
    np.testing.assert_allclose(np.sum(parts, axis=0), running.measure(), rtol=1e-9)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_the_unit_of_the_costs_does_not_matter(backend, unit):
    costs = np.random.default_rng(4).random((3, 12, 13))
    plain, scaled = (gpuseg.solve(costs * k, 0.2 * k, backend=backend) for k in (1, unit))
    np.testing.assert_array_equal(plain.labels, scaled.labels)
    assert scaled.energy == pytest.approx(unit * plain.energy, rel=1e-5)


def test_without_a_boundary_term_the_cheapest_label_wins(backend):
    costs = np.random.default_rng(5).random((4, 9, 31))
    result = gpuseg.solve(costs, 0, backend=backend)
    np.testing.assert_array_equal(result, costs.argmin(axis=0))
    assert result.gap == 0
