"""The registered atlas and the scan's own classes, at every voxel of the coarse grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuseg.base import threads
from gpuseg.base.arrays import Array, Box, Floats, Integers, extent, row_runs
from gpuseg.presets.brain import atlas, likelihood
from gpuseg.presets.brain.deformation import Deformation
from gpuseg.presets.brain.head import Head


@dataclass(frozen=True)
class TissueSettings:
    trust: float = 2.0
    """The weight of the priors in the final classes."""
    power: float = 0.25
    """Of the atlas's maps. It weakens them, as no registration aligns the cortical folds."""
    sure: float = 0.75
    """The atlas's probability from which a voxel counts as a sample of a tissue."""
    bright: float = 1.35
    """A voxel is an outlier from this multiple of the brightest tissue's 95th percentile."""
    least_gap: float = 0.5
    least_contrast: float = 0.1
    """By which two tissues must differ: in their own spreads, and relative to the brightest.

    The gap is 0.6 or more on real heads, and about 3 on a usual T1-weighted one.
    """

    @property
    def anchor(self) -> float:
        """The odds of `sure` in the weakened maps."""
        return (self.sure / (1 - self.sure)) ** self.power


SETTINGS = TissueSettings()


@dataclass(frozen=True)
class Tissues:
    """Its arrays cover `box` of the head's coarse grid."""

    head: Head
    deformation: Deformation
    maps: Floats
    """(3, *box): the atlas's CSF, grey and white matter."""
    depth: Floats
    posteriors: Floats
    """(classes, *box)."""
    corrected: Floats
    """(channels, *box): the intensities divided by `gain`."""
    gain: Floats
    """The bias field, times the image's unit."""

    @classmethod
    def of(cls, head: Head, first_field: Floats, deformation: Deformation) -> "Tissues":
        box, fine, model = deformation.box, atlas.load()[0], deformation.likelihood
        shape, known = extent(box), head.known[box]
        places = deformation.dense(deformation.places)
        gain = deformation.dense(np.exp(deformation.log_bias)) * first_field[:, *box]
        corrected = head.values[:, *box] / gain
        maps, posteriors = (np.empty((n, *shape), np.float32) for n in (3, atlas.CLASSES))
        depth = np.empty(shape, np.float32)

        def fill(rows: slice) -> None:
            index = fine.index(places[:, rows])
            classes, depth[rows] = fine.classes(index), fine.depth(index)
            priors, values = likelihood.softened(classes), corrected[:, rows]
            chances = model.posteriors(values.reshape(len(values), -1), priors)
            np.copyto(chances, priors, where=~known[rows].ravel())
            posteriors[:, rows] = chances.reshape(-1, *index.shape)
            maps[:, rows] = classes[atlas.BRAIN].reshape(-1, *index.shape)

        threads.each(fill, row_runs(shape, 1 << 15))
        gain *= head.unit.astype(np.float32)[:, None, None, None]
        return cls(head, deformation, maps, depth, posteriors, corrected, gain)

    @property
    def box(self) -> Box:
        return self.deformation.box

    @cached_property
    def samples(self) -> list[Floats]:
        """The intensities, (channels, n), at which the atlas alone expects each tissue."""
        every = (slice(None, None, 2),) * 3
        usable = (self.depth[every] > 2) & (self.head.known & ~self.head.filled)[self.box][every]
        values = self.corrected[:, *every]
        samples = [values[:, usable & (tissue > SETTINGS.sure)] for tissue in self.maps[:, *every]]
        return [
            sample if sample.size else np.ones((len(values), 1), np.float32) for sample in samples
        ]

    @cached_property
    def medians(self) -> Floats:
        """(3, channels)."""
        return np.array([np.median(sample, axis=1) for sample in self.samples])

    @property
    def ceiling(self) -> Floats:
        """For each channel, the corrected intensity above which a voxel is no tissue."""
        return SETTINGS.bright * np.max(
            [np.quantile(sample, 0.95, axis=1) for sample in self.samples], 0
        )

    @cached_property
    def spreads(self) -> Floats:
        """(3, channels): the interquartile ranges."""
        return np.array(
            [np.ptp(np.quantile(sample, [0.25, 0.75], 1), 0) for sample in self.samples]
        )

    @property
    def are_distinct(self) -> bool:
        """Whether any two tissues differ in any channel. If not, the atlas does not fit inside."""
        gaps = abs(self.medians - self.medians[:, None])
        least = SETTINGS.least_gap * (self.spreads + self.spreads[:, None])
        return bool(((gaps > least) & (gaps > SETTINGS.least_contrast * self.medians.max(0))).any())

    @property
    def pattern(self) -> float:
        """The best channel's correlation with the atlas's white matter, within the scan's tissue.

        Fluid plays no part in it. It is 0.4 to 0.65 on T1- and T2-weighted heads of any age, and
        under 0.2 on phantoms and textures.
        """
        every = (slice(None, None, 2),) * 3
        usable = (self.depth[every] > 0) & (self.head.known & ~self.head.filled)[self.box][every]
        usable &= self.posteriors[atlas.TISSUE, *every].sum(axis=0) > 0.5
        _, grey, white = self.maps[:, *every][:, usable]
        if len(grey) < 2:
            return 0.0
        with np.errstate(invalid="ignore", divide="ignore"):
            table = np.corrcoef(white - grey, self.corrected[:, *every][:, usable])
        return float(np.nan_to_num(abs(table[0, 1:])).max())

    @property
    def separations(self) -> Floats:
        """How far grey and white matter differ in each channel, in their own spreads.

        A channel counts for nothing if white matter lies between CSF and grey matter, as in FLAIR,
        since a mix of those two then looks like it.
        """
        (csf, grey, white), spreads = self.medians, self.spreads
        gap = abs(grey - white) * ((white - csf) * (grey - white) <= 0)
        return gap / (spreads[atlas.GREY] + spreads[atlas.WHITE] + 1e-3)

    def cells(self, box: Box) -> list[Integers]:
        """Return for each axis the index in these arrays of the voxels of a box of the image."""
        axes = zip(box, self.head.lattice.factors, self.box, strict=True)
        return [
            (np.arange(part.start, part.stop) // n).clip(covered.start, covered.stop - 1)
            - covered.start
            for part, n, covered in axes
        ]

    def spread(self, fields: Array, box: Box) -> Array:
        """Return (n, *own box) on a box of the image, by the nearest voxel."""
        for axis, cells in reversed([*enumerate(self.cells(box), 1)]):
            fields = fields.take(cells, axis)
        return fields

    def priors(self, box: Box) -> Array:
        """Return those of CSF, grey and white matter on a box of the image, out of 255."""
        maps = self.maps + np.float32(1e-3)
        maps[atlas.CSF] += (1 - self.maps.sum(axis=0)).clip(0)  # within the mask, the rest is CSF
        threads.each(lambda part: np.power(part, np.float32(SETTINGS.power), out=part), maps)
        maps *= 255 / maps.sum(axis=0)
        parts = threads.each(lambda part: self.spread((part[None] + 0.5).astype("u1"), box), maps)
        return np.concatenate(parts)
