"""The constants of the pixel classifier. `python -m benchmarks ablation` shows their effect."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ClassifierSettings:
    """Weights are factors on costs in nats. Lengths are in voxels of the coarse grid."""

    nodes: int = 1 << 19
    """The most voxels of a training image's coarse grid. An image of 700 x 700 stays as it is."""
    scales: tuple[float, ...] = (1.0, 2.0, 4.0)
    """The standard deviations of the Gaussians behind the features. Larger ones overfit."""

    shrinkage: float = 0.2
    """Added to the variances of the standardised features, as strokes show little of a class."""
    hidden: int = 16
    """The hidden units of the perceptron. Twice as many are no better."""
    decay: float = 5.0
    """The penalty on its squared weights, in nats, against the sum over the marked voxels."""
    independent: int = 1600
    """The most marked voxels that count in that sum, as neighbours add little."""
    iterations: int = 60
    """Of L-BFGS. Further ones change the labels little."""
    examples: int = 3000
    """The most marked voxels that it is trained on, which bounds the time of a stroke."""
    linear_weight: float = 0.4
    """Of the linear discriminant in the scores, which steadies them where strokes are few."""

    feature_weight: float = 0.7
    mixture_weight: float = 0.3
    """The mixture works at full resolution, and places the boundaries within a coarse voxel."""
    floor: float = 0.02
    """Added to the probabilities from the features, so that they never rule out a class."""
    size_weight: float = 0.5
    """Of -log(size), as a rare class gets as many strokes as a common one."""

    min_accuracy: float = 0.65
    """A warning is given if less than this fraction of held-out strokes is labelled rightly."""
