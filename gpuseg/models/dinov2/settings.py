"""The constants of the pretrained features."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Dinov2Settings:
    """Weights are factors on costs in nats. A patch is the square that gets one feature vector."""

    tile: int = 32
    """The patches along a side of what the network sees at once: 448 of its pixels."""
    overlap: int = 2
    """The patches beyond each inner side of a tile, which give context and are dropped."""
    patches: tuple[int, int] = (64, 32)
    """Along the longest side of a picture with samples, and of any other picture or slice."""
    sides: tuple[float, float] = (2.0, 28.0)
    """The least and the most pixels along a patch, so that small images are not blown up."""
    object_patches: int = 12
    """The patches are halved until the strokes around an object span so many."""
    tail: float = 0.005
    """The fraction of an image at either end of its intensities that is shown black or white."""

    examples: int = 2400
    """The most marked voxels that a classifier is trained on, which bounds the time of a stroke."""
    shrinkage: float = 0.2
    """Added to the variances of the standardised features in the discriminant."""
    gain: float = 0.15
    """On the network's features, which are so many that they need more shrinkage than filters."""
    decay: float = 0.1
    """The penalty on the squared weights of the logistic regression, against its mean loss."""
    sample_weight: float = 1.0
    object_weight: float = 1.0
    floor: float = 0.05
    """Added to the probabilities, so that they never rule out a class."""


SETTINGS = Dinov2Settings()
