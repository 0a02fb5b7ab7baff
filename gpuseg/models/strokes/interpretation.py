"""Decide whether strokes mark objects or are samples of classes, and which is the background.

The strokes' geometry settles it where it can: a loop around another label, or many separately
numbered marks, mean objects. Otherwise a linear discriminant labels their surroundings. Two
labels on twins mean objects, and many plain copies of a marked thing mean samples. For the rest, a
logistic regression weighs the `Cues`. `python -m benchmarks reading` fits its weights.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuseg.base import blas
from gpuseg.base.arrays import Booleans, Floats, Integers, along
from gpuseg.imaging.scene import Scene
from gpuseg.models.classifier import discriminant
from gpuseg.models.classifier import fit as classifier
from gpuseg.models.classifier.discriminant import Standardisation
from gpuseg.models.classifier.features import Features
from gpuseg.models.prompted import fit as objects
from gpuseg.models.strokes.coarse import Coarse
from gpuseg.models.strokes.evidence import Evidence
from gpuseg.models.strokes.geometry import Arrangement
from gpuseg.models.strokes.mixture import Appearance
from gpuseg.models.strokes.prompts import Prompts


class Cues(NamedTuple):
    scatter: float
    """The log of the greatest isoperimetric ratio among the predicted classes."""
    pieces: float
    """The log of the number of separate predicted regions that an object's strokes would lie in."""
    uncertainty: float
    """Of the discriminant. An uncertain one scatters its labels whatever the strokes mean."""
    enclosure: float
    """How much more the other strokes are enclosed than the background's."""
    unmarked: float
    """The fraction of what looks like an object but has no stroke."""
    marks: float
    """The log of the number of an object's strokes."""
    failure: float
    """How far the discriminant's accuracy on held-out strokes is below three quarters."""


@dataclass(frozen=True)
class InterpretationSettings:
    loop: float = 0.8
    """The fraction of the directions from an object's strokes that a loop around it covers."""
    touching: float = 0.5
    """Strokes whose outlines touch this much are a label map, which has no loops."""
    many: int = 6
    """So many labels with one mark each are objects, and so many unmarked copies mean samples."""
    sure: float = 0.04
    """The discriminant's mean uncertainty below which its regions count as copies."""
    alike: float = 0.4
    """Two classes look alike if this fraction of the one's strokes is taken for the other."""
    weights: Cues = Cues(1.86, 3.63, -15.13, -18.32, 3.41, 1.88, -1.62)  # noqa: RUF009 - immutable
    intercept: float = -2.73
    """These give the log of the odds that the strokes are samples."""
    background_weights: tuple[float, ...] = (0.33, -14.31, 2.36)
    """Of `background_cues`. A softmax over the classes gives the chance of being the background."""
    close: float = 0.75
    """A reading that is less probable than this gets a warning."""
    click_enclosure: float = 0.15
    click_sizes: float = 2.0
    """Two marks say nothing if neither surrounds the other more, and their sizes differ less."""
    plain: float = 0.9
    """Then the first is the object, unless the image makes the other this probable."""


SETTINGS = InterpretationSettings()

_SWAPPED = (
    "the second label was taken as the object and the first as its background, as the image "
    "suggests; if the first is the object, give its number with --connected (in Python, connected=)"
)


class Interpretation(NamedTuple):
    objects: tuple[int, ...]
    """The classes that are connected to their strokes. Without any, the strokes are samples."""
    background: int | None = None
    """The class of everything far from the objects, if there is one."""
    evidence: Evidence = Evidence()


@blas.single_threaded()
def interpret(scene: Scene, prompts: Prompts) -> Interpretation:
    """Tell what the strokes of a scene on the CPU mark."""
    places, connected, count = prompts.places, prompts.connected, len(prompts.places)
    if connected is not None and len(connected) < count:
        recurring = [k for k in range(count) if k not in connected]
        return Interpretation(connected, recurring[0] if len(recurring) == 1 else None)
    assert scene.seeds is not None
    geometry = Arrangement.of(scene.seeds, places, scene.spacing)
    background = int(background_scores(geometry).argmax())
    reason, view, certainty = settled_by(geometry, background), None, 1.0
    if reason is None:
        view = View.of(scene, places, background)
        chances = discriminant.probabilities(background_scores(geometry, view))
        background, certainty = int(chances.argmax()), float(chances.max())
    is_mute = view is not None and _are_two_clicks(geometry)
    if is_mute and certainty < SETTINGS.plain:
        background = 1  # by convention the first label is the object
    if connected is not None:  # a mask may cut a connected background in two
        return Interpretation(connected, background if scene.inside is None else None)

    evidence = Evidence(reason or "numbered marks")
    if view is not None and not view.has_twins(geometry):
        if view.has_copies(background):
            return Interpretation((), None, Evidence("copies"))
        cues = view.cues(geometry, background)
        chance = float(1 / (1 + np.exp(-SETTINGS.intercept - np.dot(SETTINGS.weights, cues))))
        evidence = Evidence("image", chance, float(np.exp(cues.scatter)), view.accuracy)
        # If all that looks like an object has a stroke, both readings give nearly the same labels.
        is_moot = cues.uncertainty < SETTINGS.sure and cues.unmarked < SETTINGS.sure
        sureness = 1.0 if is_moot else max(chance, 1 - chance)
        if chance > 0.5:
            return Interpretation(
                (), None, _if_close(evidence, sureness, "samples of classes that recur")
            )
        certainty *= sureness
    others = tuple(k for k in range(count) if k != background)
    if is_mute and background == 0:
        evidence, certainty = evidence.warned(_SWAPPED), 1.0
    return Interpretation(
        others, background, _if_close(evidence, certainty, "objects and background")
    )


def _are_two_clicks(geometry: Arrangement) -> bool:
    """Tell whether two labels have one mark each, whose shapes do not say which is the object."""
    if geometry.marks.tolist() != [1, 1] or geometry.enclosed.max() > SETTINGS.click_enclosure:
        return False
    return bool(geometry.radii.max() <= SETTINGS.click_sizes * geometry.radii.min())


def _if_close(evidence: Evidence, certainty: float, reading: str) -> Evidence:
    if certainty >= SETTINGS.close:
        return evidence
    return evidence.warned(
        f"the strokes were taken as {reading}, but the choice was close; if they mark objects, "
        "give their labels with --connected, and otherwise --connected none (in Python, connected=)"
    )


def background_cues(geometry: Arrangement, view: "View | None" = None) -> Floats:
    """Return (3, classes): the log of each one's spread, its enclosure, and its part of the rim."""
    rim = np.zeros(len(geometry.radii)) if view is None else view.rim()
    return np.array(
        [np.log(geometry.radii + 0.1 * geometry.radii.max() + 1e-9), geometry.enclosed, rim]
    )


def background_scores(geometry: Arrangement, view: "View | None" = None) -> Floats:
    return np.dot(SETTINGS.background_weights, background_cues(geometry, view))


def settled_by(geometry: Arrangement, background: int) -> str | None:
    """Return the reason, if the geometry alone shows that the other classes are objects."""
    others = np.arange(len(geometry.marks)) != background
    if geometry.looped[others].min() >= SETTINGS.loop and geometry.touching < SETTINGS.touching:
        return "loop"
    if np.count_nonzero(geometry.marks[others] == 1) >= SETTINGS.many:
        return "numbered marks"
    return None


@dataclass(frozen=True)
class View:
    """The surroundings of the strokes, as a linear discriminant labels them."""

    coarse: Coarse
    inside: Booleans
    labels: Integers
    certainty: Floats
    accuracy: float | None
    """On held-out strokes."""

    @classmethod
    def of(cls, scene: Scene, places: list[Integers], background: int) -> "View":
        """`background` is a first guess, which sets the window of the intensities."""
        others = [k for k in range(len(places)) if k != background]
        coarse, _ = objects.surroundings(scene, places, others, objects.SETTINGS.margin)
        shape, settings = coarse.scene.shape, classifier.SETTINGS
        inside = np.ones(shape, bool) if coarse.scene.inside is None else coarse.scene.inside
        table = Features(coarse, settings.scales, coarse.steps).mapped(lambda features: features)
        table = table.reshape(len(table), -1)
        table = Standardisation.of(table[:, np.flatnonzero(inside)[::5]]).apply(table)
        indices, strokes = zip(*map(discriminant.marked, coarse.seeds), strict=True)
        examples = [table[:, index] for index in indices]
        scores = discriminant.scores(discriminant.fit(examples, settings.shrinkage), table)
        chances = discriminant.probabilities(scores).reshape(-1, *shape)
        accuracy = discriminant.held_out_accuracy(examples, list(strokes), settings.shrinkage)
        return cls(coarse, inside, chances.argmax(axis=0), chances.max(axis=0), accuracy)

    @property
    def uncertainty(self) -> float:
        return 1 - float(self.certainty[self.inside].mean())

    def has_copies(self, background: int) -> bool:
        """Tell whether there are plainly many more things like those that are marked."""
        others = (k for k in range(len(self.coarse.seeds)) if k != background)
        is_sure = self.uncertainty < SETTINGS.sure
        return is_sure and any(self._components(k)[2] >= SETTINGS.many for k in others)

    def rim(self) -> Floats:
        """Return the fraction of the outermost voxels that each class has."""
        from scipy import ndimage

        thick = np.ones([3 if size > 2 else 1 for size in self.inside.shape], bool)
        outer = self.labels[self.inside & ~ndimage.binary_erosion(self.inside, thick)]
        return np.bincount(outer, minlength=len(self.coarse.seeds)) / max(len(outer), 1)

    def cues(self, geometry: Arrangement, background: int) -> Cues:
        others = np.arange(len(geometry.marks)) != background
        counts = [self._components(k) for k in np.flatnonzero(others).tolist()]
        pieces, unmarked, _ = np.max(counts, axis=0)
        return Cues(
            np.log(max(self._isoperimetric_ratios().max(), 0.5)),
            np.log(pieces),
            self.uncertainty,
            geometry.enclosed[others].mean() - geometry.enclosed[background],
            unmarked,
            np.log(geometry.marks[others].clip(1, 10).mean()),
            0 if self.accuracy is None else max(0.75 - self.accuracy, 0),
        )

    def _isoperimetric_ratios(self) -> Floats:
        """Return each class's boundary, relative to that of a cube of its size."""
        labels, inside, steps = self.labels, self.inside, self.coarse.steps
        count, ndim = len(self.coarse.seeds), labels.ndim
        boundaries = np.zeros(count)
        for axis, step in enumerate(steps):
            here, there = along(axis, slice(None, -1)), along(axis, slice(1, None))
            differs = (labels[here] != labels[there]) & inside[here] & inside[there]
            for side in (here, there):
                boundaries += step * np.bincount(labels[side][differs], minlength=count)
        sizes = np.bincount(labels[inside], minlength=count)
        volumes = np.maximum(np.minimum(sizes, sizes.sum() - sizes), 1) / steps.prod()
        return boundaries / steps.prod() / (2 * ndim * volumes ** (1 - 1 / ndim))

    def _components(self, k: int) -> tuple[float, float, int]:
        """Return a class's marked pieces, its unmarked fraction, and its unmarked copies."""
        from scipy import ndimage

        components, count = ndimage.label((self.labels == k) & self.inside)
        hits = np.bincount(components[self.coarse.seeds[k]], minlength=count + 1)[1:]
        sizes = np.bincount(components.ravel())[1:]
        pieces = hits.sum() ** 2 / max((hits**2).sum(), 1)
        rest, usual = sizes[hits == 0], sizes @ hits / max(hits.sum(), 1)
        copies = np.count_nonzero((rest > usual / 2) & (rest < 2 * usual))
        return max(pieces, 1), rest.sum() / max(sizes.sum(), 1), int(copies)

    def has_twins(self, geometry: Arrangement) -> bool:
        """Tell whether two labels are on things that look the same, such as two cells.

        Classes that look alike and have many strokes each are no such things.
        """
        coarse, count = self.coarse, len(self.coarse.seeds)
        if count == 2:
            return False
        blurred = coarse.blurred(coarse.scene.values, coarse.steps)
        drawn = [blurred[:, marks] for marks in coarse.seeds]
        mixture = Appearance.fit(drawn)
        confusion = np.array([mixture.probabilities(values).mean(axis=1) for values in drawn])
        alike = np.triu(confusion + confusion.T, 1) / 2 > SETTINGS.alike
        # Classes that only texture tells apart have the same intensities too, but are no twins.
        sizes = np.bincount(self.labels.ravel(), None, count)
        sums = np.bincount(self.labels.ravel(), self.certainty.ravel(), count)
        unsure = sums < (1 - SETTINGS.alike / 2) * sizes
        few = geometry.marks < SETTINGS.many
        return bool((alike & (unsure | unsure[:, None]) & (few | few[:, None])).any())
