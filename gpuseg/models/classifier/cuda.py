"""The pixel classifier's filters and its prediction on the GPU."""

import math
from typing import TYPE_CHECKING

import numpy as np

from gpuseg.base.arrays import Array
from gpuseg.base.cuda import structs
from gpuseg.base.cuda.launch import Kernels, cupy, upload
from gpuseg.base.cuda.structs import Struct, triple
from gpuseg.imaging import cuda as images
from gpuseg.imaging.filters import gaussian_taps
from gpuseg.imaging.scene import Scene
from gpuseg.models.classifier import discriminant, features
from gpuseg.models.strokes.coarse import TRUNCATE

if TYPE_CHECKING:
    from gpuseg.models.classifier.model import PixelClassifier


def coarse_costs(model: "PixelClassifier", scene: Scene, scaled: Array) -> Array:
    """Return `PixelClassifier.coarse_costs` for a scene on the GPU, and its scaled values."""
    filters, channels, masked = model.filters, len(scaled), int(scene.inside is not None)
    shape = tuple(-(-size // n) for size, n in zip(scene.shape, filters.factors, strict=True))
    size, count, grid = math.prod(shape), len(filters.scales), structs.grid(shape)
    kernels = Kernels("classifier.cu", CHANNELS=channels, UNITS=len(model.perceptron.hidden))

    def empty(*lead: int) -> Array:
        return cupy().empty((*lead, *shape), np.float32)

    stack, squares = empty(channels + masked), empty(1 + masked)
    pooling: Struct = {"fine": structs.grid(scene.shape), "grid": grid, "limit": features.LIMIT}
    pooling["factors"] = triple(filters.factors, 1)
    mask = images.mask(scene)
    kernels.launch("pool_voxels", size, pooling=pooling, values=scaled, mask=mask, stack=stack)

    smoothed, grey, variances = empty(count, len(stack)), empty(count), empty(count, len(squares))
    for k, sigma in enumerate(filters.scales):
        widths = zip(shape, sigma * filters.steps, strict=True)
        taps = [gaussian_taps(side, width, None, TRUNCATE) for side, width in widths]
        arrays = {"stack": stack, "smoothed": images.Filter(stack, taps, smoothed[k])()}
        kernels.launch(
            "split_detail", size, size=size, masked=masked, **arrays, grey=grey[k], squares=squares
        )
        if sigma > 1:
            images.Filter(squares, taps, variances[k])()

    scales: Struct = {"stack": stack, "smoothed": smoothed, "grey": grey, "variances": variances}
    scales |= {"sigmas": upload(filters.scales, np.float32), "count": count, "masked": masked}
    scales |= {"grid": grid, "steps": triple(filters.steps, 0), "ndim": len(shape)}
    scales["faint"], costs = features.FAINT, empty(len(model.size_costs))
    kernels.launch("classify", size, scales=scales, net=_perceptron(model), costs=costs)
    return costs


def _perceptron(model: "PixelClassifier") -> Struct:
    hidden, output, direct = model.perceptron
    planes = np.vstack([hidden, direct])
    return {
        "rows": upload(np.vstack([*model.image_standardisation, planes[:, :-1]]).T, np.float32),
        "levels": upload(planes[:, -1], np.float32),
        "output": upload(output, np.float32),
        "size_costs": upload(model.size_costs, np.float32),
        "classes": len(output),
        "limit": discriminant.LIMIT,
        "weight": model.weights.features,
        "floor": model.weights.floor,
    }
