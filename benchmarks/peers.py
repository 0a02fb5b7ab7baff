"""The programs that people use today. Each is called as its own documentation shows."""

import os
from collections.abc import Callable

import numpy as np

os.environ.setdefault("ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS", str(os.cpu_count()))


def plain_numpy(costs: np.ndarray, alpha: float, beta: float, count: int) -> np.ndarray:
    """Return the memberships after the paper's four lines, written as NumPy is usually written."""
    axes = range(1, costs.ndim)
    sigma = 1 / (0.75 * beta * (4 * len(axes) + len(costs) + 0.1))
    multipliers, balance = np.zeros((2, *costs.shape), costs.dtype)
    p, q = np.zeros_like(costs[0]), np.zeros((len(axes), *costs.shape), costs.dtype)
    for _ in range(count):
        u = np.maximum(0, multipliers - beta * (costs + balance))
        p += sigma * (1 - u.sum(axis=0))
        q -= sigma * _gradient(u)
        q *= alpha / np.maximum(alpha, np.sqrt(np.square(q).sum(axis=0)))
        new = sum(flow - np.roll(flow, 1, axis) for axis, flow in zip(axes, q, strict=True)) - p
        multipliers, balance = u - beta * (new - balance), new
    return u / u.sum(axis=0)


def _gradient(u: np.ndarray) -> np.ndarray:
    return np.array([np.diff(u, axis=a, append=u.take([-1], a)) for a in range(1, u.ndim)])


def energy(u: np.ndarray, costs: np.ndarray, alpha: float, norm: int) -> float:
    """Return the Potts energy of memberships. A `norm` of 1 counts faces, and 2 length."""
    u = u.astype(float)
    return float((u * costs).sum() + alpha * np.linalg.norm(_gradient(u), norm, axis=0).sum())


def expansion(costs: np.ndarray, alpha: float) -> np.ndarray:
    from maxflow import fastmin

    return fastmin.aexpansion_grid(
        np.moveaxis(costs, 0, -1).astype(float), 2 * alpha * (1 - np.eye(len(costs)))
    )


def minimum_cut(costs: np.ndarray, alpha: float) -> float:
    import maxflow

    graph = maxflow.Graph[float](costs[0].size, costs[0].ndim * costs[0].size)
    nodes = graph.add_grid_nodes(costs.shape[1:])
    graph.add_grid_edges(nodes, 2 * alpha, maxflow.vonNeumann_structure(nodes.ndim, True), True)
    graph.add_grid_tedges(nodes, *costs)
    return graph.maxflow()


def atropos(
    image: np.ndarray, mask: np.ndarray, spacing: tuple[float, ...], n4: bool = False
) -> np.ndarray:
    import ants

    scan, inside = (
        ants.from_numpy(part.astype(np.float32), spacing=spacing) for part in (image, mask)
    )
    if n4:
        scan = ants.n4_bias_field_correction(scan, inside)
    result = ants.atropos(scan, inside, i="kmeans[3]", m="[0.2,1x1x1]", c="[5,0]")
    return result["segmentation"].numpy()


def hmrf(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    from dipy.segment.tissue import TissueClassifierHMRF

    masked = (image * mask).astype(float)
    return (
        TissueClassifierHMRF(verbose=False).classify(masked, 3, 0.1, max_iter=10, tolerance=0)[1]
        * mask
    )


def blurred_otsu(image: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
    from scipy import ndimage
    from skimage.filters import threshold_multiotsu

    blurred = ndimage.gaussian_filter(image, 1)
    if mask is None:
        return np.digitize(blurred, threshold_multiotsu(blurred, 3)) + 1
    return (np.digitize(blurred, threshold_multiotsu(blurred[mask], 3)) + 1) * mask


def forest(examples: list[tuple[np.ndarray, np.ndarray]]) -> Callable[[np.ndarray], np.ndarray]:
    """Train 50 trees on scikit-image's features, as ilastik would, and return what applies them."""
    from skimage.feature import multiscale_basic_features
    from sklearn.ensemble import RandomForestClassifier

    def features(image: np.ndarray) -> np.ndarray:
        has_channels = image.ndim > examples[0][1].ndim
        return multiscale_basic_features(image, channel_axis=-1 if has_channels else None)

    def apply(image: np.ndarray) -> np.ndarray:
        table = features(image)
        return trees.predict(table.reshape(-1, table.shape[-1])).reshape(table.shape[:-1])

    marked = [(features(image)[seeds > 0], seeds[seeds > 0]) for image, seeds in examples]
    trees = RandomForestClassifier(50, n_jobs=-1, random_state=0)
    trees.fit(*map(np.concatenate, zip(*marked, strict=True)))
    return apply


def watershed(image: np.ndarray, seeds: np.ndarray, spacing: tuple[float, ...]) -> np.ndarray:
    from scipy import ndimage
    from skimage import segmentation

    slope = ndimage.gaussian_gradient_magnitude(image, np.divide(min(spacing), spacing))
    return segmentation.watershed(slope, seeds)


def grabcut(image: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    import cv2

    marks = np.uint8(np.choose(seeds, [cv2.GC_PR_BGD, cv2.GC_BGD, cv2.GC_FGD]))
    cv2.grabCut(image, marks, None, np.zeros((1, 65)), np.zeros((1, 65)), 5, cv2.GC_INIT_WITH_MASK)
    return 1 + marks % 2
