"""The class model: Gaussian classes of intensity, which `fit.py` finds without strokes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuseg.base.arrays import Array, Box, Floats, Integers, grown, shifted, whole
from gpuseg.base.cuda.launch import upload
from gpuseg.energy import cuda
from gpuseg.energy.costs import ReadyTerm
from gpuseg.imaging.scaling import Averaging, Scale, Scaling
from gpuseg.imaging.scene import Scene, Source
from gpuseg.models.base import ClassRequest, ReusableModel
from gpuseg.models.brightness import Intensities, Match, Reference
from gpuseg.models.fractions import Fractions
from gpuseg.models.intensity.clustering import Classes
from gpuseg.models.intensity.fit import Diagnostics, corrected_sample, fit

_MAX_RIM = 0.95
_PURITY = 0.5  # relative to that of the classes on either side
_MAX_DIP = 0.55


@dataclass(frozen=True)
class IntensityTerm:
    """How much less likely each class is than the likeliest, by the voxel's intensities."""

    scaling: Scaling
    planes: Floats
    """(classes, channels + 1): a class costs the value of its plane at (x, 1)."""

    @property
    def count(self) -> int:
        return len(self.planes)

    def ready(self, scene: Scene, alpha: float | Floats) -> "IntensityTerm":
        return self

    def on_gpu(self, scene: Scene, alpha: float | Array) -> cuda.FusedTerm:
        planes = {"planes": upload(self.planes, np.float32)}
        return cuda.FusedTerm(
            "intensity.cu", "intensity_costs", self.scaling, self.count, scene, planes
        )

    def cropped(self, box: Box) -> "IntensityTerm":
        return self

    def costs(self, scene: Scene, rows: slice, reach: float) -> Floats:
        return _costs(self.planes, self.scaling.of_rows(scene, rows))


@dataclass(frozen=True)
class AveragedTerm:
    """The same for a noisy image, by each voxel's average with its similar neighbours."""

    scaling: Scaling
    planes: Floats
    averaging: Averaging
    around: Scene
    box: Box
    """Where the term's own scene lies in `around`, which also has its neighbours."""

    @property
    def count(self) -> int:
        return len(self.planes)

    def ready(self, scene: Scene, alpha: float | Array) -> ReadyTerm:
        if isinstance(alpha, float) and not alpha:  # the caller wants each voxel judged alone
            plain = IntensityTerm(self.scaling, self.planes)
            return plain if scene.xp is np else plain.on_gpu(scene, alpha)
        is_whole = scene.shape == self.around.shape
        return replace(self, around=scene if is_whole else self.around.on(scene.xp))

    on_gpu = ready

    def cropped(self, box: Box) -> "AveragedTerm":
        box = shifted(box, self.box, 1)
        more = grown(box, 1, whole(self.around.shape))
        return replace(self, around=self.around.cropped(more), box=shifted(box, more))

    def costs(self, scene: Scene, rows: slice, reach: float) -> Array:
        (rows,) = shifted((rows,), self.box[:1], 1)
        if scene.xp is not np:
            slab = (rows, *self.box[1:])
            return cuda.averaged_costs(self.around, self.scaling, self.averaging, self.planes, slab)
        values = self.averaging.of_rows(self.scaling, self.around, rows)
        return _costs(self.planes, values[:, :, *self.box[1:]])


def _costs(planes: Floats, values: Floats) -> Floats:
    *slopes, levels = planes.T.astype(np.float32).reshape(
        *planes.T.shape, *(1,) * (values.ndim - 1)
    )
    costs: Floats = slopes[0] * values[0]
    for slope, channel in zip(slopes[1:], values[1:], strict=True):
        costs += slope * channel
    costs += levels
    costs -= costs.min(axis=0)
    return costs


@dataclass(frozen=True, eq=False)
class ClassModel(ReusableModel):
    kind, edge_weight, needs_same_axes = "classes", 0.0, False

    scale: Scale
    """That of the training image. The planes and centres are in its units."""
    planes: Floats
    """(classes, channels + 1): a class costs the value of its plane at (x, 1)."""
    centres: Floats
    """(classes, channels)."""
    given_means: Floats | None
    """The same in the image's unit, if the caller gave them. The brightness is then absolute."""
    prior_trust: float
    is_anchored: bool
    """Whether the centres come from an atlas, and so hold for the partial volumes too."""
    reference: Reference
    averaging: Averaging | None = None
    """For a noisy training image. The planes are then those for averaged intensities."""
    classes: Classes | None = None
    size_costs: Floats | None = None
    diagnostics: Diagnostics | None = None
    """These three are those of the fit, for the training image only."""
    match: Match | None = None
    """For any other image."""

    @classmethod
    def fit(cls, source: Source, request: ClassRequest) -> "ClassModel":
        fitted = fit(source, request)
        image, scale = Intensities.of(fitted.sample), fitted.sample.scale
        return cls(
            Scaling(scale, fitted.field),
            scale,
            fitted.planes,
            fitted.classes.means,
            request.means,
            fitted.prior_trust,
            request.anchor is not None,
            Reference.of([image], [image.own_scale()], [fitted.labels]),
            fitted.averaging,
            fitted.classes,
            fitted.size_costs,
            fitted.diagnostics,
        )

    def applied(
        self, source: Source, request: ClassRequest, spacing: tuple[float, ...] | None
    ) -> "ClassModel":
        field = None
        if request.bias:  # found as for the training image, and so the same on that one
            field = fit(source, replace(request, means=self.given_means)).field
        image, scale = Intensities.of(corrected_sample(source, field)), self.scale
        match = self.reference.match(image, may_change=self.given_means is None)
        if match.source is None:
            (old,), new = self.reference.scales, match.scale
            gain = new.unit / old.unit
            scale = Scale(new.origin + gain * (scale.origin - old.origin), gain * scale.unit)
        return replace(
            self, scaling=Scaling(scale, field), classes=None, diagnostics=None, match=match
        )

    def data_term(self, scene: Scene, request: ClassRequest) -> IntensityTerm | AveragedTerm:
        if self.averaging is None:
            return IntensityTerm(self.scaling, self.planes)
        return AveragedTerm(self.scaling, self.planes, self.averaging, scene, whole(scene.shape))

    def support(self, box: Box, within: Box) -> Box:
        return box if self.averaging is None else grown(box, 1, within)

    def edge_scaling(self, scene: Scene) -> Scaling:
        return Scaling.robust(scene, self.field)

    def prior_weight(self, request: ClassRequest) -> float:
        return request.prior_weight * self.prior_trust

    def early_warnings(self, request: ClassRequest) -> Iterator[str]:
        is_free = request.means is None and request.anchor is None
        if is_free and self.diagnostics is not None and self.diagnostics.collapsed:
            first, second = (request.values[index] for index in self.diagnostics.collapsed)
            yield (
                f"classes {first} and {second} have collapsed onto nearly the same intensity, and "
                "only noise tells them apart, which also slows the solve; try fewer labels"
            )

    def warnings(self, request: ClassRequest, voxels: Integers, masked: bool) -> Iterator[str]:
        if self.classes is not None and self.diagnostics is not None:
            yield from _fit_warnings(request, self.classes, self.diagnostics, voxels, masked)
        if self.match is not None:
            yield from self.match.warnings()

    def described(self) -> dict[str, Any]:
        if self.classes is not None and self.diagnostics is not None:
            return self._described_fit(self.classes, self.diagnostics)
        return {
            "kind": "gaussian",
            "means": self.means(self.centres).tolist(),
            "cost_planes": planes_in_unit(self.planes, self.scaling.scale).tolist(),
            "averaging": self._averaging_in(self.scaling.scale.unit),
            "prior_trust": self.prior_trust,
        } | (self.match.described() if self.match else {})

    def _averaging_in(self, unit: Floats | float) -> dict[str, Any] | None:
        if self.averaging is None:
            return None
        return {"windows": (self.averaging.windows * unit).tolist(), "rate": self.averaging.rate}

    def _described_fit(self, classes: Classes, diagnostics: Diagnostics) -> dict[str, Any]:
        """Return the model for a report, in the image's unit."""
        unit = self.scale.unit
        with np.errstate(over="ignore", invalid="ignore"):
            arrays = {
                "means": self.scale.restore(classes.means),
                "covariance": classes.covariance * unit * unit[:, None],
                "class_costs": np.asarray(self.size_costs),
                "covariances": diagnostics.covariances * unit * unit[:, None],
                "pure_shares": np.array(diagnostics.purity),
                "cost_planes": planes_in_unit(self.planes, self.scale),
            }
        padding = diagnostics.padding
        return {
            "kind": "gaussian",
            **{name: np.nan_to_num(array).tolist() for name, array in arrays.items()},
            "averaging": self._averaging_in(unit),
            "prior_trust": self.prior_trust,
            "converged": classes.converged,
            "fill": padding and {"value": padding.value.tolist(), "share": padding.fraction},
            "diagnostics": {
                "rim": list(diagnostics.rim),
                "between": [1 - purity for purity in diagnostics.purity],
                "dip": list(diagnostics.dip),
                "unexplained": diagnostics.unexplained,
            },
        }

    def means(self, measured: Floats) -> Floats:
        given = self.given_means
        return self.scaling.scale.restore(self.centres) if given is None else given

    def fractions(self, scene: Scene, request: ClassRequest) -> Fractions:
        given = self.given_means
        means = None if given is None else self.scaling.scale.apply(given.T).T
        return Fractions(self.scaling, request.count, self.centres if self.is_anchored else means)

    def to_json(self) -> dict[str, Any]:
        return {
            "scale": np.array(self.scale).tolist(),
            "planes": self.planes.tolist(),
            "centres": self.centres.tolist(),
            "given_means": None if self.given_means is None else self.given_means.tolist(),
            "prior_trust": self.prior_trust,
            "anchored": self.is_anchored,
            "reference": self.reference.to_json(),
            "averaging": self._averaging_in(1.0),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "ClassModel":
        scale, given = Scale(*np.array(stored["scale"], float)), stored["given_means"]
        averaging = stored.get("averaging")
        return cls(
            Scaling(scale),
            scale,
            np.array(stored["planes"], float),
            np.array(stored["centres"], float),
            None if given is None else np.array(given, float),
            stored["prior_trust"],
            stored.get("anchored", False),
            Reference.from_json(stored["reference"]),
            averaging and Averaging(np.array(averaging["windows"], float), averaging["rate"]),
        )


def planes_in_unit(planes: Floats, scale: Scale) -> Floats:
    """Return a report's `cost_planes`, which take the image's own intensities."""
    with np.errstate(over="ignore", invalid="ignore"):
        slopes = planes[:, :-1] / scale.unit
        levels = planes[:, -1] - slopes @ scale.origin
    return np.nan_to_num(np.column_stack([slopes, levels])[:, None])


def _fit_warnings(
    request: ClassRequest,
    classes: Classes,
    diagnostics: Diagnostics,
    voxels: Integers,
    masked: bool,
) -> Iterator[str]:
    """Yield what a user should know before trusting the labels. `voxels` counts each label."""
    labels, padding = request.values, diagnostics.padding
    if padding and padding.is_background and not masked and not padding.value.any():
        yield (
            f"{padding.fraction:.0%} of the image is exactly zero, which takes one class; to leave "
            'it out, use --mask nonzero (in Python, mask="nonzero")'
        )
    if not classes.converged:
        yield (
            "the class fit reached its iteration limit before it converged, so the class means "
            "may be inaccurate; try fewer labels, or give the intensities as labels"
        )
    if request.means is not None or request.anchor is not None:
        return
    if empty := [label for label, size in zip(labels, voxels, strict=True) if not size]:
        yield (
            f"the class with label {' or '.join(map(str, empty))} is empty: the image may have "
            "fewer classes, or alpha be too large; if you know the intensities, give them as labels"
        )
    if (far := diagnostics.outlying) is not None:
        yield (
            f"class {labels[far]} is only {voxels[far] / voxels.sum():.2%} "
            "of the image and far brighter or darker than the rest, which has more classes than "
            "are left for it; if it is debris or other outliers, mask it or ask for one more label"
        )
    for k in range(1, len(labels) - 1):
        if voxels[k] and diagnostics.purity[k] < _PURITY * min(
            diagnostics.purity[k - 1], diagnostics.purity[k + 1]
        ):
            yield (
                f"class {labels[k]} is only the boundary between classes {labels[k - 1]} and "
                f"{labels[k + 1]}, as where they mix; unless it is a thin layer, try fewer labels"
            )
    if diagnostics.is_loose:
        yield (
            "the rim of the mask is unlike the rest, and was left out of the fit, so its labels "
            "mean little; use a tighter mask, or if the rim is a class, ask for one more label"
        )
    elif max(diagnostics.rim) > _MAX_RIM:
        yield (
            f"class {labels[np.argmax(diagnostics.rim)]} lies only at the rim of the mask; "
            "try a tighter mask, or fewer labels"
        )
    if max(diagnostics.dip) > _MAX_DIP:
        yield (
            f"class {labels[np.argmax(diagnostics.dip)]} holds two clearly different "
            "intensities; try more labels, or give the intensities"
        )
