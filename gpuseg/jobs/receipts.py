"""What a batch remembers of each subject, to tell a current result from any other file.

A receipt is written before the results, with no outputs, and completed after them. So whatever a
killed worker leaves behind is known to be the batch's own, and can be replaced.
"""

import hashlib
import inspect
import json
import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from gpuseg.api.segmentation import segment
from gpuseg.io import atomic, reading
from gpuseg.jobs.job import NONZERO, Job

FOLDER = ".gpuseg"
FORMAT_VERSION = 1

_DEFAULTS = {name: each.default for name, each in inspect.signature(segment).parameters.items()}
_DEFAULTS |= {"bias": False, "channels": False, "resample": False, "mask nonzero": False}


@dataclass(frozen=True)
class Receipt:
    parameters: dict[str, Any]
    inputs: dict[str, list[str]]
    """Digests of the content, so that moving or touching a file changes nothing."""
    outputs: dict[str, str] | None = None
    message: str = ""
    earlier: dict[str, str] | None = None
    """While there are no `outputs`: those of the result that is being replaced."""

    @classmethod
    def due(cls, job: Job) -> "Receipt":
        inputs = {
            role: [digest(reading.files_behind(path)) for path in paths]
            for role, paths in job.sources().items()
        }
        return cls(parameters_of(job), inputs)

    def completed(self, paths: list[Path], message: str) -> "Receipt":
        outputs = {path.name: digest([path]) for path in paths}
        return replace(self, outputs=outputs, message=message)

    def differences(self, job: Job) -> list[str]:
        """Return the options in which `job` differs. One that either lacks has its default."""
        old, new = _DEFAULTS | self.parameters, _DEFAULTS | parameters_of(job)
        return sorted(key for key in old | new if old.get(key) != new.get(key))

    @property
    def written(self) -> dict[str, str]:
        return self.outputs or self.earlier or {}

    def intact(self, job: Job) -> list[Path]:
        """Return the files that are still as the batch wrote them."""
        paths = {job.outputs.labels.with_name(name): d for name, d in self.written.items()}
        return [
            path for path, content in paths.items() if path.exists() and digest([path]) == content
        ]

    def write(self, job: Job) -> None:
        text = json.dumps({"format_version": FORMAT_VERSION, **asdict(self)})
        atomic.write_all({path_of(job): lambda path: path.write_text(text, "ascii")}, True)


def path_of(job: Job) -> Path:
    labels = job.outputs.labels
    return labels.parent / FOLDER / f"{labels.name}.json"


def results_in(folder: Path) -> list[Path]:
    """Return the label maps in `folder` that any batch has a receipt for."""
    receipts = [*folder.glob(f"{FOLDER}/*.json"), *folder.glob(f"sub-*/**/{FOLDER}/*.json")]
    paths = (receipt.parents[1] / receipt.stem for receipt in receipts)
    return [path for path in paths if path.exists()]


def read(job: Job) -> Receipt | None:
    try:
        fields = json.loads(path_of(job).read_text("ascii"))
        return Receipt(**fields) if fields.pop("format_version") == FORMAT_VERSION else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def parameters_of(job: Job) -> dict[str, Any]:
    """Return all that bears on a result besides the files, as JSON would give it back."""
    options = {key: value for key, value in job.options.items() if key != "backend"}
    options["bias"] = job.has_bias
    more = {"volume": job.volume, "channels": job.channels, "names": job.outputs.names}
    more |= {"resample": True} if job.resample else {}
    return json.loads(json.dumps(options | more | {"mask nonzero": job.mask == NONZERO}))


def digest(paths: Iterable[Path]) -> str:
    total = hashlib.sha256()
    for path in paths:
        with reading.reporting(path):
            for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
                if not file.is_dir():
                    total.update(os.fsencode(file.relative_to(path)))  # Zarr names chunks by place
                    with file.open("rb") as stream:
                        total.update(hashlib.file_digest(stream, "sha256").digest())
    return total.hexdigest()
