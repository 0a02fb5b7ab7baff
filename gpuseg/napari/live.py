"""Segment again, on a background thread, whenever the user changes something in the viewer."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gpuseg.api import pipeline
from gpuseg.api.cache import StageCache
from gpuseg.api.correction import corrected
from gpuseg.api.models import implied_options
from gpuseg.api.options import Options
from gpuseg.api.results import LabelMap, Segmentation
from gpuseg.base import progress
from gpuseg.base.arrays import Array
from gpuseg.base.cuda.launch import current_gpu
from gpuseg.base.errors import BackendError, InputError, collected_warnings
from gpuseg.io.volume import Volume
from gpuseg.models.dinov2 import weights


@dataclass(frozen=True)
class Origin:
    """How the command reads an image."""

    path: Path
    volume: int | None = None
    channels: bool = False


@dataclass(frozen=True, eq=False)
class Request:
    """Its volumes never change. One that is the same object as before counts as unchanged."""

    image: Volume
    origin: Origin | None = None
    mask: Volume | str | None = None
    seeds: Volume | None = None
    options: dict[str, Any] = field(default_factory=dict)
    """Further arguments of `segment`, which the command has by the same names."""
    start: Volume | None = None
    """A label map that takes the place of that call's result."""
    corrections: Volume | None = None
    edits: Volume | None = None
    background: int | None = None
    """These three are for `correct`."""

    @property
    def is_corrected(self) -> bool:
        return any(marks is not None for marks in (self.start, self.corrections, self.edits))

    def import_libraries(self) -> None:
        """Do so on the main thread: on another, loading them can deadlock with threadpoolctl."""
        model = self.options.get("model")
        if self.options.get("features") or (
            model and implied_options(model)["features"] != "filters"
        ):
            with suppress(Exception):  # the run reports that
                weights.import_libraries()


@dataclass(frozen=True, eq=False)
class Reply:
    request: Request
    result: LabelMap | None
    messages: list[str]
    """The warnings, or without a result the error."""
    seconds: float
    fitted: Segmentation | None = None
    """The result before any corrections, unless a label map was opened."""
    unedited: Array | None = None
    """The labels before the edits."""


class KeptInterpretation:
    """Holds on to what the strokes were first taken to mark, so that no later stroke flips it."""

    def __init__(self) -> None:
        self._owner: object = None
        self._background: set[int] | None = None
        self._are_objects = False

    def forget(self, *_: object) -> None:
        self._background = None

    def keep(self, connected: list[int], labels: list[int]) -> None:
        self._background, self._are_objects = set(labels) - set(connected), bool(connected)

    def connected(self, owner: object, labels: list[int]) -> bool | list[int] | None:
        """Return that option for the present labels. Another `owner` of the strokes starts anew."""
        if owner != self._owner or not (self._background or set()) & set(labels):
            self._owner, self._background = owner, None
        if self._background is None:
            return None
        return self._are_objects and [label for label in labels if label not in self._background]


class _SupersededError(Exception):
    pass


class LiveSegmenter:
    """Only the newest request counts. An older one stops at its next step or check of the gap."""

    def __init__(
        self,
        deliver: Callable[[Reply], object],
        tell: Callable[[Request, str], object] | None = None,
    ) -> None:
        """Both are called on the worker's thread. `tell` gets the progress of long tasks."""
        self._deliver, self._tell, self._stages = deliver, tell, StageCache()
        self._worker = ThreadPoolExecutor(1, "gpuseg")
        self.newest: Request | None = None
        self._last: tuple[tuple[Any, ...], Segmentation, list[str]] | None = None

    def submit(self, request: Request | None) -> None:
        """None just cancels."""
        self.newest = request
        if request is not None:
            self._worker.submit(self._run, request, current_gpu())

    def close(self) -> None:
        self.newest = None
        self._worker.shutdown(wait=False, cancel_futures=True)

    def _run(self, request: Request, gpu: Callable[[], AbstractContextManager[Any]]) -> None:
        def stop_if_old(*_: object) -> None:
            if request is not self.newest or not threading.main_thread().is_alive():
                raise _SupersededError

        def on_step(task: str, done: int, total: int) -> None:
            stop_if_old()
            if self._tell is not None:
                self._tell(request, progress.described(task, done, total))

        began = time.perf_counter()
        result: LabelMap | None = None
        fitted = unedited = None
        with gpu(), collected_warnings() as messages, progress.reported_to(on_step):
            try:
                stop_if_old()
                if request.start is None:
                    result = fitted = self._fitted(request, stop_if_old, messages)
                    unedited = fitted.labels
                if request.is_corrected:
                    result, unedited = _corrected(request, fitted)
            except _SupersededError:
                return
            except Exception as error:
                result, messages[:] = None, [message_of(error)]
        if request is self.newest:
            seconds = time.perf_counter() - began
            self._deliver(Reply(request, result, messages, seconds, fitted, unedited))

    def _fitted(
        self, request: Request, checkpoint: Callable[..., None], messages: list[str]
    ) -> Segmentation:
        """Segment, unless only the corrections have changed."""
        key = request.image, request.mask, request.seeds, request.options
        if self._last is not None and self._last[0] == key:
            messages += self._last[2]
            return self._last[1]
        self._stages.checkpoint, self._last = checkpoint, None
        marks: dict[str, Any] = {"mask": request.mask, "seeds": request.seeds}
        options = Options.among(request.options | marks | {"callback": checkpoint})
        result = pipeline.run(request.image, options, self._stages)
        self._last = key, result, list(messages)
        return result


def _corrected(request: Request, fitted: Segmentation | None) -> tuple[LabelMap, Array]:
    """Return the result, and its labels before the edits."""
    given = request.options.get("spacing"), request.background
    start = request.start if fitted is None else fitted
    result = corrected(start, request.image, request.corrections, *given)
    if request.edits is None:
        return result, result.labels
    return corrected(result, request.image, None, *given, edits=request.edits), result.labels


def message_of(error: Exception) -> str:
    if isinstance(error, InputError | BackendError):
        return str(error)
    if isinstance(error, OSError):
        return str(error).removeprefix(f"[Errno {error.errno}] ")
    if isinstance(error, MemoryError):
        return "out of memory; crop or mask the image"
    return f"{type(error).__name__}: {error}"
