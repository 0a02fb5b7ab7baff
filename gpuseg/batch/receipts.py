"""What a batch remembers of each subject, to tell a current result from any other file.

Just before the results get their names, a receipt is written with the digests of both the old and
the new files. It is completed afterwards. So whatever a killed worker leaves behind is known to be
the batch's own, and a file with any other content is known to be a person's.
"""

import hashlib
import inspect
import json
import os
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from gpuseg.api.segmentation import segment
from gpuseg.io import atomic, reading
from gpuseg.io.folders import is_litter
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
    staged: dict[str, str] | None = None
    """And those that replace them. Releases up to 0.3.0 did not record these."""

    @classmethod
    def due(cls, job: Job) -> "Receipt":
        return cls(
            parameters_of(job), _inputs(job, _digest_of_movie if job.frames else digest_of_input)
        )

    def has_inputs_of(self, due: "Receipt", job: Job) -> bool:
        """Earlier releases took in all files of a folder, and its litter if it had any then."""
        ways = (partial(_digest_of_folder, with_litter=flag) for flag in (False, True))
        return self.inputs == due.inputs or any(self.inputs == _inputs(job, way) for way in ways)

    def differences(self, job: Job) -> list[str]:
        """Return the options in which `job` differs. One that either lacks has its default."""
        old, new = _DEFAULTS | self.parameters, _DEFAULTS | parameters_of(job)
        return sorted(key for key in old | new if old.get(key) != new.get(key))

    def intact(self, job: Job) -> dict[Path, str]:
        """Return the files that are still as the batch wrote them, with their digests."""
        records = [self.outputs] if self.outputs else [self.earlier or {}, self.staged or {}]
        present = digests(
            job.outputs.labels.with_name(name) for record in records for name in record
        )
        return {
            path: content
            for path, content in present.items()
            if any(record.get(path.name) == content for record in records)
        }

    def write(self, job: Job) -> None:
        text = json.dumps({"format_version": FORMAT_VERSION, **asdict(self)})
        target = path_of(job.outputs.labels)
        atomic.write_all({target: lambda path: path.write_text(text, "ascii")}, True)


def path_of(labels: Path) -> Path:
    return labels.parent / FOLDER / f"{labels.name}.json"


def results_in(folder: Path) -> list[Path]:
    """Return the label maps in `folder` that any batch has a receipt for."""
    receipts = [*folder.glob(f"{FOLDER}/*.json"), *folder.glob(f"sub-*/**/{FOLDER}/*.json")]
    paths = (receipt.parents[1] / receipt.stem for receipt in receipts)
    return [path for path in paths if path.exists()]


def read(labels: Path) -> Receipt | None:
    try:
        fields = json.loads(path_of(labels).read_text("ascii"))
        return Receipt(**fields) if fields.pop("format_version") == FORMAT_VERSION else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def parameters_of(job: Job) -> dict[str, Any]:
    """Return all that bears on a result besides the files, as JSON would give it back."""
    options = {key: value for key, value in job.options.items() if key != "backend"}
    options["bias"] = job.checked.bias
    if job.checked.features == "filters" or job.checked.model is not None:
        options.pop("features", None)  # naming the default changes nothing
    more: dict[str, Any] = {"volume": job.volume, "channels": job.channels}
    more["names"] = job.outputs.names
    more |= {"structures": job.structures} if job.structures else {}
    more |= {"channel": job.channel} if job.channel is not None else {}
    more |= {"frames": True} if job.frames else {}
    more |= {"resample": True} if job.resample else {}
    return json.loads(json.dumps(options | more | {"mask nonzero": job.mask == NONZERO}))


def _inputs(job: Job, way: Callable[[Path], str]) -> dict[str, list[str]]:
    return {role: list(map(way, paths)) for role, paths in job.sources().items()}


def digest_of_input(path: Path) -> str:
    """Of a folder of slices, only the slices count."""
    files = reading.files_behind(path)
    return digest(files[1:] or files if path.is_dir() else files)


def _digest_of_movie(path: Path) -> str:
    """It is read once for all its frames, unless it changes meanwhile."""
    with reading.reporting(path):
        stamps = [(s.st_size, s.st_mtime_ns) for s in map(Path.stat, reading.files_behind(path))]
    return _remembered(path, tuple(stamps))


@lru_cache(maxsize=16)
def _remembered(path: Path, stamps: object) -> str:
    return digest_of_input(path)


def _digest_of_folder(path: Path, with_litter: bool) -> str:
    files = reading.files_behind(path)
    if path.is_dir() and files[1:]:
        files[1:] = sorted(p for p in path.iterdir() if with_litter or not is_litter(p.name))
    return digest(files, with_litter)


def digests(paths: Iterable[Path]) -> dict[Path, str]:
    return {path: digest([path]) for path in dict.fromkeys(paths) if path.exists()}


def digest(paths: Iterable[Path], with_litter: bool = False) -> str:
    total = hashlib.sha256()
    for path in paths:
        with reading.reporting(path):
            for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
                if not file.is_dir() and (with_litter or not is_litter(file.name)):
                    total.update(os.fsencode(file.relative_to(path)))  # Zarr names chunks by place
                    with file.open("rb") as stream:
                        total.update(hashlib.file_digest(stream, "sha256").digest())
    return total.hexdigest()
