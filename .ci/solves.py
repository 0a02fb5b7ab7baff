"""Print digests of what `solve` returns, which must be the same on every processor."""

import hashlib

import numpy as np

import gpuseg


def problem(shape: tuple[int, ...], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return noisy costs of slanted stripes, and a mask. No step here rounds."""
    rng = np.random.default_rng(count)
    truth = np.indices(shape).sum(axis=0) // 9 % count
    costs = np.not_equal.outer(range(count), truth) + rng.integers(0, 512, (count, *shape)) / 256
    return costs.astype(np.float32), rng.integers(0, 20, shape) > 0


for shape, count, options in [
    ((40, 44, 50), 2, {}),
    ((40, 44, 50), 3, {"spacing": (1, 1, 2)}),
    ((30, 34, 41), 6, {"metric": "grid"}),
    ((150, 170), 5, {}),
]:
    costs, mask = problem(shape, count)
    result = gpuseg.solve(costs, 0.5, mask=mask, backend="cpu", **options)
    digests = (
        hashlib.sha256(a.tobytes()).hexdigest()[:16] for a in (result.labels, result.memberships)
    )
    print(shape, count, options, result.iterations, "iterations", *digests)
