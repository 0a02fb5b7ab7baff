"""The general methods and the SVM, against HiGHS, CVXPY, libsvm and the paper's own analysis."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import gpuseg
from gpuseg.base.errors import collected_warnings
from gpuseg.optimize import L1, Ball, Box, Linear, LinearSVM, Quadratic, minimize
from gpuseg.optimize.constraints import LinearConstraints
from support import optional, potts_operator

cp = optional("cvxpy")
sklearn_svm = optional("sklearn.svm")

FORMS = [np.asarray, sparse.csr_matrix, aslinearoperator]


def feasible(seed, rows=8, columns=6):
    rng = np.random.default_rng(seed)
    A, equality = rng.standard_normal((rows, columns)), np.arange(rows) < 2
    b = A @ rng.uniform(-0.3, 0.3, columns) - rng.random(rows) * ~equality
    root = rng.standard_normal((columns, columns))
    return A, b, equality, root @ root.T, 3 * rng.standard_normal(columns)


def conic(objective, x, A, b, equality, *more):
    rows = [A[equality] @ x == b[equality], A[~equality] @ x >= b[~equality]]
    cp.Problem(cp.Minimize(objective), [*rows, *more]).solve(
        cp.CLARABEL, tol_gap_rel=1e-10, tol_gap_abs=1e-10
    )
    return x.value, np.r_[-rows[0].dual_value, rows[1].dual_value]


@pytest.mark.parametrize("seed", range(12))
def test_linear_programs_end_as_highs_says(seed):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(3, 20, 2)
    A, b, c = (rng.standard_normal(size) for size in ((rows, columns), rows, columns))
    for bounds in ((-np.inf, np.inf), (0, np.inf), (-1, 1)):
        with collected_warnings() as said:
            ours = minimize(Linear(c, Box(*bounds)), FORMS[seed % 3](A), b)
        theirs = linprog(c, -A, -b, bounds=bounds)
        assert ours.status == {0: "converged", 2: "infeasible", 3: "unbounded"}[theirs.status]
        if theirs.success:
            assert c @ ours.x == pytest.approx(theirs.fun, abs=1e-5)
        else:
            assert ours.status in said[0] and not ours.converged and ours.iterations < 20_000


@pytest.mark.parametrize("method", ["alm", "extension", "pda"])
@pytest.mark.parametrize("seed", range(3))
def test_quadratic_programs_with_mixed_rows(method, seed):
    A, b, equality, P, q = feasible(seed)
    x = cp.Variable(len(q))
    best, multipliers = conic(cp.quad_form(x, P) / 2 + q @ x, x, A, b, equality)
    theta = Quadratic(FORMS[seed % 2](P), q)
    result = minimize(theta, FORMS[seed](A), b, equality=equality, method=method)
    np.testing.assert_allclose(result.x, best, atol=1e-5)
    np.testing.assert_allclose(result.multipliers, multipliers, atol=1e-4)
    warm = {"x0": result.x, "multipliers0": result.multipliers, "tol": 1e-6}
    assert minimize(theta, A, b, equality=equality, method=method, **warm).iterations < 5


@pytest.mark.parametrize("kind", range(5))
def test_each_proximal_map_within_its_set(kind):
    A, b, equality, _, q = feasible(kind)
    x = cp.Variable(len(q))
    prox, objective, inside = [
        (Linear(q, Ball(0.8, 0.05)), q @ x, cp.norm(x - 0.05) <= 0.8),
        (L1(abs(q), Box(-0.3, 0.3)), abs(q) @ cp.abs(x), cp.abs(x) <= 0.3),
        (Linear(q, L1(0.5, Ball(0.7))), q @ x + cp.norm1(x) / 2, cp.norm(x) <= 0.7),
        (Quadratic(q**2, q, Box(-0.3)), q**2 @ x**2 / 2 + q @ x, x >= -0.3),
        (Quadratic(2, q), cp.sum_squares(x) + q @ x, x <= 1e3),
    ][kind]
    best = conic(objective, x, A, b, equality, inside)[0]
    np.testing.assert_allclose(minimize(prox, A, b, equality=equality).x, best, atol=1e-4)


def test_basis_pursuit_finds_the_sparse_signal():
    rng = np.random.default_rng(0)
    A, signal = rng.standard_normal((120, 300)), rng.standard_normal(300) * (rng.random(300) < 0.05)
    np.testing.assert_allclose(minimize(L1(), A, A @ signal, equality=True).x, signal, atol=1e-6)


@pytest.mark.parametrize(
    ("prox", "A", "b", "status"),
    [
        (Ball(1), [[1, 1]], [1.5], "infeasible"),
        (Quadratic(1), [[1, 2], [-1, -2]], [1, -0.999], "infeasible"),
        (Quadratic(1), [[0, 0]], [1], "infeasible"),
        (Quadratic([1, 0], [1, -1]), [[1, 1]], [0], "unbounded"),
        (Linear([-2, 0], L1()), [[0, 1]], [1], "unbounded"),
        (Linear([-1, 0], Box(0, 1e5)), [[1, 1]], [1], "converged"),
        (Quadratic([1e-6, 1], [-1, 0]), [[1, 1]], [1], "converged"),
        (Linear([1e-9, -1e-9]), [[1, 1]], [1], "unbounded"),
        (Box(1, 2), [[-1e-9]], [0], "infeasible"),
        (Linear([-1], Box(0, 1e9)), [[1]], [1], "converged"),
        (Quadratic(1e-10, -1), [[1]], [1], "converged"),
        (Quadratic(1), [[1, 0], [0, 1]], [1e9, 1e-9], "converged"),
    ],
)
def test_only_hopeless_problems_are_called_so(prox, A, b, status):
    with collected_warnings():
        assert minimize(prox, A, b, max_num_iter=20_000).status == status


@pytest.mark.parametrize("tau", [0.75, 0.9, 1.0])
@pytest.mark.parametrize("seed", range(4))
def test_the_contraction_inequality_holds_at_every_iteration(seed, tau):
    A, b, _, P, q = feasible(seed)
    beta, theta = 0.5, Quadratic(P / 10**seed, q)
    r, best, seen = beta * (np.linalg.norm(A, 2) ** 2 + 0.1), minimize(theta, A, b, tol=1e-12), []
    minimize(theta, A, b, tau=tau, beta=beta, r=r, tol=0, max_num_iter=150, callback=seen.append)
    x = np.array([0 * q] + [step.x for step in seen])
    dx = -np.diff(x, axis=0)
    multipliers = np.vstack(
        [0 * b, np.array([step.multipliers for step in seen]) + beta * dx @ A.T]
    )

    def squares(rows):
        return (rows**2).sum(axis=1)

    distance = tau * r * squares(x - best.x) + squares(multipliers - best.multipliers) / beta
    in_a, in_d = beta * squares(dx @ A.T), r * squares(dx) - beta * squares(dx @ A.T)
    merit = distance[1:] + (tau * in_d + (1 - tau) * in_a) / 2
    drop = tau * in_d + 2 * (tau - 0.75) * (in_a + squares(np.diff(multipliers, axis=0)) / beta)
    assert (merit[1:] <= merit[:-1] - drop[1:] + 1e-8 * merit[0]).all()


@pytest.mark.parametrize(("proximal_term", "status"), [(0.74, "diverged"), (0.76, "converged")])
def test_the_bound_of_three_quarters_is_sharp(proximal_term, status):
    with collected_warnings():
        result = minimize(Box(), [[1]], [0], equality=True, beta=1, r=proximal_term / 0.75, x0=[1])
    assert result.status == status


def test_pda_is_chambolle_and_pocks_and_the_extension_can_be_the_classical_alm():
    A, b, _, P, q = feasible(0, 4)
    fixed = {"equality": True, "beta": 0.3, "tol": 0, "max_num_iter": 20}
    x = leading = 0 * q
    dual = 0 * b
    for _ in range(20):
        dual = dual - 0.3 * (A @ leading - b)
        new = np.linalg.solve(P + 9 * np.eye(len(q)), 9 * x + A.T @ dual - q)
        x, leading = new, 2 * new - x
    np.testing.assert_allclose(minimize(Quadratic(P, q), A, b, method="pda", r=9, **fixed).x, x)

    def x_step(target, weight):
        return np.linalg.solve(P + weight * A.T @ A, weight * A.T @ target - q)

    dual = 0 * b
    for _ in range(20):
        x = x_step(b + dual / 0.3, 0.3)
        dual = dual - 0.3 * (A @ x - b)
    for prox, step in ((Quadratic(P, q), None), (None, x_step)):
        result = minimize(prox, A, b, method="extension", x_step=step, delta=0.25, **fixed)
        np.testing.assert_allclose(result.x, x)


@pytest.mark.parametrize("method", ["alm", "pda"])
def test_with_the_potts_operator_it_gives_the_iterates_of_solve(method):
    shape, size, alpha, beta = (9, 8), 72, 0.3, 0.4
    costs = np.random.default_rng(0).random((3, *shape))
    costs -= costs.min(axis=0)

    def prox(v, step):
        flows = v[size:].reshape(2, -1)
        return np.r_[v[:size] + step, (flows / np.maximum(1, np.hypot(*flows) / alpha)).ravel()]

    given = {"method": method, "beta": beta, "tol": 0}
    general = minimize(
        prox,
        potts_operator(shape, 3),
        -costs.ravel(),
        r=beta * 11.1,
        max_num_iter=31,
        multipliers0=(costs == 0).ravel(),
        **given,
    ).multipliers.reshape(costs.shape)
    potts = gpuseg.solve(costs, alpha, max_num_iter=30, **given)
    np.testing.assert_allclose(potts.memberships, general / general.sum(axis=0), atol=1e-5)


@pytest.mark.parametrize(
    "matrix", [potts_operator((15, 16), 2), sparse.random(300, 200, 0.05, rng=0), np.ones((3, 500))]
)
def test_the_estimate_of_rho_is_safe_and_close(matrix):
    true = np.linalg.norm(sparse.csr_array(matrix).toarray(), 2) ** 2
    bound = LinearConstraints(
        aslinearoperator(matrix), np.zeros(matrix.shape[0]), False
    ).spectral_bound()
    assert true * (1 - 1e-12) <= bound <= 1.02 * true


def test_badly_scaled_problems_get_no_false_verdict():
    np.testing.assert_allclose(
        minimize(Linear([1e-9, 2e-9], Box(0)), [[1, 1]], [1]).x, [1, 0], atol=1e-6
    )
    with collected_warnings():
        tiny = minimize(Box(), [[1e-9, 0], [-1e-9, 0], [0, 1]], [2e-9, -1e-9, 1], max_num_iter=3000)
        big = minimize(Linear([1, 0]), [[1, -1e8], [0, 1]], [0, 1], max_num_iter=3000)
        LinearSVM(max_num_iter=3000).fit([[0, 0], [0, 1e9], [1, 0], [1, 1e9]], [0, 0, 1, 1])
    assert not tiny.converged and big.status in ("converged", "max_num_iter")


def test_a_callback_can_stop_and_the_cap_warns():
    A, b, _, P, q = feasible(0)
    stopped = minimize(Quadratic(P, q), A, b, callback=lambda now: now.iterations == 3)
    assert (stopped.status, stopped.iterations) == ("stopped", 3)
    with pytest.warns(gpuseg.ConvergenceWarning, match="max_num_iter=2"):
        assert not minimize(Quadratic(P, q), A, b, max_num_iter=2).converged


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"tau": 0.7}, "tau"),
        ({"b": [1, 2, 3]}, "b needs shape"),
        ({"b": [1, np.nan]}, "b contains NaN"),
        ({"A": [1, 2]}, "A must be a matrix"),
        ({"A": sparse.csr_array([[np.inf, 0], [0, 1]])}, "A contains"),
        ({"A": LinearOperator((2, 2), lambda v: v)}, "rmatvec"),
        ({"A": LinearOperator((2, 2), lambda v: v, lambda v: 2 * v)}, "not the transpose"),
        ({"equality": [0, 1]}, "equality"),
        ({"x0": [1]}, "x0"),
        ({"prox": Linear([1, 2, 3])}, "c has length 3"),
        ({"prox": lambda v, step: v[:1]}, "prox must return"),
        ({"prox": None}, "prox"),
        ({"r": 2}, "r needs beta"),
        ({"method": "extension"}, "x_step"),
        ({"method": "extension", "prox": Quadratic(0), "A": np.ones((2, 2))}, "singular"),
    ],
)
def test_bad_problems_are_named(change, words):
    with pytest.raises(ValueError, match=words):
        minimize(**{"prox": L1(), "A": np.eye(2), "b": [1, 1]} | change)


@pytest.mark.parametrize("form", FORMS[:2])
def test_a_quadratic_that_is_not_convex_is_refused(form):
    with pytest.raises(ValueError, match="semi-definite"):
        Quadratic(form([[1.0, 2.0], [2.0, 1.0]]))


@pytest.mark.parametrize(
    ("samples", "features", "options"),
    [
        (100, 2, {"beta": 0.01}),
        (1000, 2, {"method": "pda"}),
        (300, 10, {"tau": 1.5}),
        (30, 100, {}),
        (200, 1, {"method": "extension"}),
        (2, 3, {}),
    ],
)
def test_the_svm_agrees_with_libsvm(samples, features, options):
    y = np.arange(samples) % 2
    X = (
        np.random.default_rng(0).standard_normal((samples, features))
        + 7 * y[:, None] / features**0.2
        - 3
    )
    names = np.array(["tumour", "healthy"])[y]
    ours, theirs = (
        LinearSVM(**options).fit(X, names),
        sklearn_svm.SVC(kernel="linear", C=1e9, tol=1e-9).fit(X, names),
    )
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5, strict=True)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-5, strict=True)
    np.testing.assert_array_equal(ours.predict(X), names)
    if "beta" not in options:
        moved = LinearSVM(**options).fit(1e4 * X + 1e6, names)
        np.testing.assert_allclose(
            moved.decision_function(1e4 * X + 1e6), ours.decision_function(X), atol=1e-6
        )


@pytest.mark.parametrize(
    "options", [{}, {"beta": 0.01}, {"method": "extension"}, {"max_num_iter": 5}]
)
@pytest.mark.parametrize("overlap", [1e-7, 1])
def test_classes_that_overlap_however_little_are_an_error(options, overlap):
    X = np.r_[np.linspace(-1, overlap, 100), np.linspace(0, 1, 100)][:, None]
    with pytest.raises(ValueError, match="not linearly separable"):
        LinearSVM(**options).fit(X, np.repeat([3, 8], 100))


@pytest.mark.parametrize(
    ("X", "y", "words"),
    [
        ([1, 2], [0, 1], "X must have shape"),
        ([[1], [2]], [0, 1, 1], "y needs shape"),
        ([[1], [np.nan]], [0, 1], "X contains NaN"),
        ([[1], [2]], [0, np.nan], "y contains NaN"),
        ([[1], [2], [3]], [0, 1, 2], "exactly two"),
    ],
)
def test_bad_samples_are_named(X, y, words):
    with pytest.raises(ValueError, match=words):
        LinearSVM().fit(X, y)
