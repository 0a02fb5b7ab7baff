"""The constants of the class model. `python -m benchmarks ablation` shows what each step earns."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ClassFitSettings:
    """Intensities are measured as a fraction of the image's range, and energies in nats."""

    sample_size: int = 1 << 15
    """Voxels. A class that fills 0.1% of the image still has about 30 of them."""
    tail: float = 5e-4
    """The fraction of voxels clipped at each end, so that a few outliers cannot set the range."""
    window: float = 2.5
    """Standard deviations of the noise. Each voxel is averaged with its neighbours within this."""
    rim_width: float = 0.04
    """A fraction of the side of a cube with the mask's volume: about 4 mm for a brain."""
    rim_weight: float = 0.025
    """The relative weight of voxels in that rim, where a mask lets in skull or background."""
    ramp: float = 0.06
    """Intensity per voxel. A voxel on such a slope probably mixes two classes, and counts half."""
    bins: int = 1024
    """Histogram bins for one channel, so that classes 0.5% of the range apart are resolved."""
    channel_bins: int = 64
    """Bins for each of several channels. More would leave every voxel in a bin of its own."""

    isotropy: float = 0.1
    """The weight of the identity in the covariance, which keeps colour channels well posed."""
    temperature: float = 0.5
    """Of the memberships. At 0 the fit stalls on quantised data, and at 0.8 noisy classes merge."""
    tolerance: float = 1e-3
    """The relative change of the class sizes at which the iteration stops."""
    max_iterations: int = 300
    """About five times what the slowest of the real test images needs."""

    candidates: int = 9
    """The splits that are tried for each new class. This bounds the time for many classes."""
    rare: float = 0.01
    """A new class below this fraction is refined by its size too, if all others collapse."""
    rare_distance: float = 4.0
    """The standard deviations by which it must then stand apart. A tail of noise has about 3."""
    growth: int = 8
    """For each so many classes, a round adds one. This keeps the time linear in their number."""
    rough_iterations: int = 12
    """Of each round from the fifth class on, except the last."""
    tail_split: float = 0.7
    """A candidate for a rare class starts at this fraction of the distance to the extreme."""
    boundary_weight: float = 0.5
    """Nats for each boundary between voxels, as with the default alpha."""
    outlier_weight: float = 4.0
    """The extra weight of intensities beyond all classes, which no mixing of them can explain."""
    outlier_margin: float = 2.0
    """Standard deviations beyond the outermost class means at which that weight begins."""

    bulk_tail: float = 0.015
    """The fraction at each end that is left out of the range of the bulk of the image."""
    fence: float = 0.75
    """The multiple of that range by which an outlier lies beyond it."""
    spike: float = 0.2
    """A neighbour of a hot pixel has less than this of its excess. Any optics blur more."""
    loose_rim: float = 0.08
    loose_weight: float = 0.002
    """The rim's width and weight in the fit that tries whether a mask is too wide."""
    outlier_gain: float = 0.1
    """The nats by which a fit must improve without the outliers."""

    anchor_trim: float = 0.07
    """The fraction at each end that is left out of a mean under an atlas."""
    least_anchors: int = 50
    """The voxels that such a mean needs."""

    bias_ridge: float = 2e-5
    """A relative penalty on the field's coefficients, which holds it where data are sparse."""
    bias_slope: float = 0.5
    """The prior standard deviation of the initial field's logarithm at the end of an axis."""
    bias_tolerance: float = 2e-3
    """The root mean square change of the logarithm of the field at which its fit stops."""
    undershoot: float = 0.03
    """How far below zero the ringing of an interpolation may reach, without a warning."""
    max_bias_iterations: int = 60
    """About five times what the slowest of the real test scans needs."""

    strong_noise: tuple[float, float] = (0.23, 0.29)
    """The noise, over the least distance of two classes, at which averaging begins and is full."""
    averaging_window: float = 3.75
    """Standard deviations of the noise. With 4, oblique sheets one voxel thick begin to fade."""
    averaging_rate: float = 0.21
    averaging_yield: float = 0.95
    """The variance that it removes, relative to a plain blur at that rate."""
    most_noise: float = 0.85
    """The greatest part of the classes' variance that is taken to be noise."""

    size_weight: float = 0.5
    """The weight of -log(size) in a class's cost. The boundary term supplies the other half."""
    threshold_shift: float = 0.2
    """The most that a threshold moves towards a narrower class, as a fraction of their distance."""
    min_prior_trust: float = 0.2
    """The least factor on the priors, which in a clean scan still separate similar classes."""
    far: float = 4.0
    """Standard deviations at which two intensities are taken to be clearly distinct."""
    collapsed_mixing: float = 0.8
    """Two classes have collapsed if they are neighbours this often, relative to random mixing."""
