"""Partial-volume fractions on the GPU. The noise is fitted on the host, to a sample."""

from dataclasses import replace

import numpy as np

from gpuseg.base.arrays import Array, Integers, to_host
from gpuseg.base.cuda import structs
from gpuseg.base.cuda.launch import Kernels, cupy, upload
from gpuseg.imaging import cuda as images
from gpuseg.imaging.scene import Scene
from gpuseg.models import fractions as host


def fractions(wanted: host.Fractions, scene: Scene, classes: Array, on_host: Integers) -> Array:
    """`on_host` is a copy of `classes`."""
    xp, size, count, channels = cupy(), classes.size, wanted.count, len(scene.values)
    kernels, grid = Kernels("fractions.cu", CHANNELS=channels), structs.grid(scene.shape)
    image, known = images.image(scene, wanted.scaling), structs.field(classes, classes.ndim)
    cubic = replace(scene, spacing=(1.0,) * classes.ndim)
    estimate = xp.empty((count, *scene.shape), np.float32)
    kernels.launch("one_hot", size, grid=grid, classes=known, count=count, estimate=estimate)
    near = images.smooth(estimate, cubic, host.NEAR)

    places, labels = host.sampled(on_host, count)
    sample = xp.empty((channels + 1, len(places)), np.float32)
    where = {"voxels": upload(places, np.int64), "size": len(places), "out": sample}
    kernels.launch(
        "take_sample", len(places), image=image, grid=grid, classes=known, near=near, **where
    )
    sample = to_host(sample)
    fitted = host.noise_of(wanted, labels, sample[:-1], sample[-1])
    noise = {name: upload(part, np.float32) for name, part in fitted._asdict().items()}

    residuals = xp.empty(scene.values.shape, np.float32)
    shared = {"grid": grid, "noise": noise | {"count": count}, "residuals": residuals}
    for _ in range(host.PASSES):
        estimate = images.smooth(estimate, cubic, host.GUESS)
        kernels.launch("find_residuals", size, **shared, image=image, estimate=estimate)
        kernels.launch(
            "refit_fractions",
            size,
            **shared,
            near=near,
            smoothed=images.smooth(residuals, scene, host.RESIDUAL),
            raw=fitted.raw,
            latitude=host.LATITUDE,
            estimate=estimate,
        )
    return estimate
