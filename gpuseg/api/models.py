"""`gpuseg.Model`, and the file that holds one."""

import hashlib
import json
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from gpuseg.base import checks
from gpuseg.base.errors import InputError, warn
from gpuseg.base.text import decoded
from gpuseg.base.version import __version__
from gpuseg.imaging.scene import Grid, Source
from gpuseg.io import atomic
from gpuseg.io.atomic import Writer
from gpuseg.io.segments import Entry
from gpuseg.models.base import ClassRequest, ReusableModel
from gpuseg.models.classifier.model import PixelClassifier
from gpuseg.models.intensity.model import ClassModel
from gpuseg.reports import report

FORMAT = "gpuseg model"
FORMAT_VERSION = 2
OF_OBJECTS = "the strokes were taken as objects, whose model fits no other image and is not saved"
_MAX_VOXEL_RATIO = 2.0
_MAX_BYTES = 1 << 28
_KINDS: dict[str, type[ReusableModel]] = {
    ClassModel.kind: ClassModel,
    PixelClassifier.kind: PixelClassifier,
}


@dataclass(frozen=True)
class Training:
    """What a model was fitted to, and with which options."""

    channels: int
    axes: int
    spacing_mm: tuple[float, ...] | None
    """Along the axes that are solved."""
    preset: str | None
    bias: bool
    priors: bool
    channel_names: tuple[str, ...] = ()
    """Format 1 has none."""

    @classmethod
    def of(
        cls, grid: Grid, names: Sequence[str], preset: str | None, bias: bool, priors: bool = False
    ) -> "Training":
        return cls(
            len(names), len(grid.steps), grid.known_steps, preset, bias, priors, tuple(names)
        )

    def check(self, channels: int, grid: Grid, by_axes: bool, image: str, trained: str) -> None:
        """Refuse an image of another kind. `trained` begins a phrase on the training images."""
        if channels != self.channels:
            raise InputError(
                f"{image} has {channels} channel(s), but {trained} {self.channels}; give the same "
                "channels in the same order, or pick one with --channel (in Python, name their "
                "axis with channel_axis)"
            )
        if by_axes and len(grid.steps) != self.axes:
            raise InputError(
                f"{image} is {len(grid.steps)}-D, but {trained} {self.axes}-D images; for a "
                "volume, paint the strokes on slices within a volume"
            )
        if self.spacing_mm is None or grid.spacing is None:
            return
        pairs = zip(sorted(self.spacing_mm), sorted(grid.steps), strict=False)
        if max(abs(math.log(old / new)) for old, new in pairs) > math.log(_MAX_VOXEL_RATIO) + 1e-3:
            new, old = (
                " x ".join(f"{s:g}" for s in steps) for steps in (grid.steps, self.spacing_mm)
            )
            raise InputError(
                f"{image} has a voxel size of {new} mm, but {trained} {old} mm, which differs by "
                f"over {_MAX_VOXEL_RATIO:g} times; resample it, or if its header is wrong, give "
                "the right size with --spacing (in Python, spacing=)"
            )


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A fitted model, which `segment` applies to other images. It holds no image.

    It comes from `train`, from a result's `model`, or from `load_model`.

    Attributes
    ----------
    kind : {"pixel classifier", "classes"}
        The first is trained on strokes, and the second is fitted to intensities alone.
    labels : tuple of int
    names : tuple of str
        The label and the name of each class.
    """

    labels: tuple[int, ...]
    names: tuple[str, ...]
    _colours: tuple[str, ...]
    _training: Training
    _fitted: ReusableModel
    _files: tuple[Path, ...] = field(default=())
    """The one that it was read from, which no result may replace."""

    @classmethod
    def _of(
        cls,
        fitted: ReusableModel,
        classes: list[dict[str, Any]],
        training: Training,
        files: tuple[Path, ...] = (),
    ) -> "Model":
        """`classes` has the first columns of a result's table."""
        labels, names, colours = (
            tuple(row[key] for row in classes) for key in ("index", "name", "color")
        )
        return cls(labels, names, colours, training, fitted, files)

    @property
    def kind(self) -> str:
        return self._fitted.kind

    def __repr__(self) -> str:
        return f"<Model, {self.kind}: {', '.join(self.names)}>"

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        names: Sequence[str] | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write the model as a JSON file.

        Parameters
        ----------
        path : path
        names : one string for each class, optional
        overwrite : bool
            Whether an existing file may be replaced. If writing fails, it stays as it was.
        """
        path = Path(path)
        check_path(path)
        write = writer(self, names)
        atomic.check([path], overwrite=overwrite)
        atomic.write_all({path: write}, overwrite)

    @property
    def _legend(self) -> dict[int, Entry]:
        return dict(zip(self.labels, map(Entry, self.names, self._colours), strict=True))

    def _check(self, channels: int, grid: Grid) -> None:
        by_axes = self._fitted.needs_same_axes
        self._training.check(channels, grid, by_axes, "the image", "the model was trained on")

    def _applied(
        self, source: Source, request: ClassRequest, grid: Grid, has_priors: bool = False
    ) -> ReusableModel:
        if self._training.priors and not has_priors:
            warn("the model was fitted together with priors, but none are given; give them too")
        is_measured = grid.spacing and self._training.spacing_mm
        return self._fitted.applied(source, request, grid.steps if is_measured else None)


def writer(model: Model, names: Sequence[str] | None) -> Writer:
    """Return what writes a model's file."""
    names = report.check_names(names, len(model.labels)) or model.names
    columns = zip(model.labels, names, model._colours, strict=True)
    stored = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "gpuseg_version": __version__,
        "kind": model.kind,
        "classes": [{"index": k, "name": name, "color": colour} for k, name, colour in columns],
        "training": vars(model._training),
        "parameters": model._fitted.to_json(),
    }
    entries = (stored | {"checksum": _checksum(stored)}).items()
    lines = [f'"{key}": {json.dumps(value, allow_nan=False)}' for key, value in entries]
    return lambda path: path.write_text("{\n" + ",\n".join(lines) + "\n}\n", "ascii")


def implied_options(model: Model) -> dict[str, Any]:
    """Return the options of `segment` that a model brings."""
    training, fitted = model._training, model._fitted
    return {
        "preset": training.preset,
        "bias": training.bias,
        "features": fitted.features,
        "edge_weight": fitted.edge_weight,
    }


def files_of(model: Model | None) -> tuple[Path, ...]:
    """Return the file that a model was read from, if there is one."""
    return () if model is None else model._files


def check_path(path: Path) -> None:
    if path.suffix.lower() != ".json":
        raise InputError(f"{path} must end in .json, as a model is saved as JSON")


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` or the command wrote.

    The file is plain JSON, so reading one from a stranger runs no code.

    Parameters
    ----------
    path : path

    Returns
    -------
    Model
    """
    from gpuseg.io import folders, reading

    if not isinstance(path, str | os.PathLike):
        raise InputError(f"model must be a Model or the path of one, not a {type(path).__name__}")
    path = Path(path)
    with reading.reporting(path):
        if path.is_dir() or path.stat().st_size > _MAX_BYTES:
            raise _no_model(path)
        folders.require_content(path)
        text = decoded(path.read_bytes())
        if not text.lstrip().startswith("{"):
            raise _no_model(path)
        stored = json.loads(text)
    if stored.get("format") != FORMAT:
        raise _no_model(path)
    if isinstance(version := stored.get("format_version"), int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has the format version {version}, and gpuseg {__version__} reads up to "
            f"{FORMAT_VERSION}; upgrade gpuseg"
        )
    try:
        return _from_json(stored, path)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"the model {path} is damaged ({cause}); restore or train it") from error


def _no_model(path: Path) -> InputError:
    return InputError(f"{path} is not a gpuseg model; make one with gpuseg train or --save-model")


def _from_json(stored: dict[str, Any], path: Path) -> Model:
    if stored["checksum"] != _checksum(stored):
        raise ValueError("its content does not match its checksum")
    classes, training = stored["classes"], Training(**stored["training"])
    report.check_names([row["name"] for row in classes])
    for row in classes:
        checks.integer(row["index"], "a label")
        if not re.fullmatch("#[0-9a-fA-F]{6}", row["color"]):
            raise ValueError(f"{row['color']!r} is not a colour such as #ff8000")
    training = replace(training, spacing_mm=training.spacing_mm and tuple(training.spacing_mm))
    training = replace(training, channel_names=tuple(map(str, training.channel_names)))
    fitted = _KINDS[stored["kind"]].from_json(stored["parameters"])
    return Model._of(fitted, classes, training, (path.absolute(),))


def _checksum(stored: dict[str, Any]) -> str:
    """It leaves out the names and colours, which may be edited, and how numbers are spelled."""
    content = [stored[key] for key in ("format_version", "kind", "training", "parameters")]
    content.append([row["index"] for row in stored["classes"]])
    numbers = json.loads(json.dumps(content), parse_int=float, parse_float=lambda x: float(x) + 0)
    return hashlib.sha256(json.dumps(numbers, sort_keys=True).encode()).hexdigest()
