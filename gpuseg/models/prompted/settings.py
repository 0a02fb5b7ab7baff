"""The constants of the model of objects. `python -m benchmarks ablation` shows their effect."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ObjectSettings:
    """Weights are factors on costs in nats. Lengths are in voxels of the coarse grid."""

    nodes: tuple[int, int] = (1 << 15, 1 << 17)
    """The most voxels of the coarse grid around the objects, in 2-D and in 3-D."""
    margin: float = 0.3
    """How far beyond the strokes an object is first looked for, as a fraction of their extent."""
    band: int = 2
    """How far the final boundary of an object may lie from the coarse one."""
    window: float = 3.0
    """An object's standard deviations beyond which intensities are compressed, as bone must be."""

    texture_weight: float = 0.3
    """Of the mixture of smoothed intensities and local contrast, which holds uneven objects."""
    mixture_weight: float = 0.35
    """Of the mixture of intensities, at full resolution."""
    location_weight: float = 6.0
    """Of the relative geodesic distance, which runs from 0 on a class's strokes to 1 on others'."""
    edge_power: float = 4.0
    """Of the relative gradient along a path. It is high so that one strong edge outweighs noise."""
    flat_cost: tuple[float, float] = (0.0015, 0.01)
    """What a path costs for each flat voxel, in 2-D and in 3-D, where more detours are open."""
    outside_weight: float = 7.0
    """Of the distance from the strokes, without which a leak would run through the whole image."""
    surface_weight: float = 4.0
    """Of the shortfall of the function that interpolates the strokes of a volume."""
    surface_levels: tuple[float, float] = (0.06, 0.65)
    """Its value below which an object, and the background, begins to cost."""

    undecided: float = 3.0
    """A voxel of an object is undecided if another class costs less than this many nats more."""
    max_undecided: tuple[float, float] = (0.85, 0.6)
    """The undecided fraction that gives a warning; the second if the classes look alike."""
    min_growth: float = 1.25
    """An object that is less than this many times its strokes gives a warning."""
