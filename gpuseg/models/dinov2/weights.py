"""Load DINOv2 [1] from the model hub or from a folder, and run it on pictures.

[1] M. Oquab and others, "DINOv2: learning robust visual features without supervision",
    Transactions on Machine Learning Research, 2024.
"""

import functools
import hashlib
import importlib.util
import logging
import os
import threading
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg.base import threads
from gpuseg.base.arrays import Floats
from gpuseg.base.errors import InputError, warn

REPOSITORY, REVISION = "facebook/dinov2-small", "ed25f3a31f01632728cabb09d1542f84ab7b0056"
FOLDER_VARIABLE = "GPUSEG_DINOV2"

_SHA256 = "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1"
_FILES = "config.json", "model.safetensors"  # neither can hold code
_MEAN, _DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)  # of its training pictures

_lock = threading.Lock()


class Provenance(NamedTuple):
    """Which weights were used."""

    source: str
    """A repository of the model hub, or the name of a folder."""
    revision: str | None
    sha256: str

    def described(self) -> dict[str, Any]:
        return {"weights": self._asdict()}


class Dinov2:
    def __init__(self, module: Any, provenance: Provenance) -> None:
        import torch

        self.provenance, self.patch_size = provenance, int(module.config.patch_size)
        self._module, self._uses_gpu = module.eval(), torch.cuda.is_available()

    def features(self, picture: Floats) -> Floats:
        """Return (rows, columns, features) of the patches of (3, y, x), which is from 0 to 1."""
        import torch

        mean, deviation = np.array([_MEAN, _DEVIATION], np.float32)[..., None, None]
        pixels = torch.from_numpy((picture - mean) / deviation)[None]
        with _lock:
            if self._uses_gpu:
                try:
                    return self._run(pixels, "cuda")
                except RuntimeError as error:  # it is full, or PyTorch has no kernels for it
                    warn(f"DINOv2 runs on the CPU, as the GPU failed: {str(error).splitlines()[0]}")
                    self._uses_gpu = False
            before = torch.get_num_threads()
            torch.set_num_threads(threads.count())
            try:
                return self._run(pixels, "cpu")
            finally:
                torch.set_num_threads(before)

    def _run(self, pixels: Any, device: str) -> Floats:
        import torch

        rows, columns = (side // self.patch_size for side in pixels.shape[2:])
        module = self._module.to(device)
        with torch.inference_mode(), torch.autocast(device, enabled=False):
            tokens = module(pixel_values=pixels.to(device)).last_hidden_state[0]
        return tokens[-rows * columns :].reshape(rows, columns, -1).cpu().numpy()


def require_extra() -> None:
    for name in ("torch", "transformers"):
        if importlib.util.find_spec(name) is None:
            raise InputError(
                f"the features of dinov2 need the package {name}; install it by running "
                'pip install ".[features]" in gpuseg\'s folder'
            )


def import_libraries() -> None:
    importlib.import_module("transformers.models.dinov2.modeling_dinov2")


def load(wanted: Provenance | None = None) -> Dinov2:
    """Return the network, which is read once. A saved model names the weights that it needs."""
    require_extra()
    with _lock:
        network = _load(os.environ.get(FOLDER_VARIABLE) or None)
    if wanted is not None and wanted.sha256 != network.provenance.sha256:
        remedy = "unset" if wanted.sha256 == _SHA256 else "name the folder that holds them in"
        raise InputError(
            f"the model was trained with the weights of {wanted.source} (SHA-256 "
            f"{wanted.sha256[:12]}), which are not those of {network.provenance.source}; {remedy} "
            f"the variable {FOLDER_VARIABLE}"
        )
    return network


@functools.lru_cache(1)
def _load(named: str | None) -> Dinov2:
    folder = _downloaded() if named is None else Path(named).expanduser()
    if missing := [name for name in _FILES if not (folder / name).is_file()]:
        raise InputError(
            f"{FOLDER_VARIABLE} names {folder}, which has no {missing[0]}; it needs "
            f"{' and '.join(_FILES)} of {REPOSITORY}"
        )
    with (folder / _FILES[1]).open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    if digest == _SHA256:
        return Dinov2(_read(folder), Provenance(REPOSITORY, REVISION, digest))
    if named is None:
        raise InputError(f"the download in {folder} is damaged; delete {folder.parents[1]}")
    return Dinov2(_read(folder), Provenance(folder.resolve().name, None, digest))


def _downloaded() -> Path:
    """Return the folder in the hub's cache. Once the files are there, no network is needed."""
    import huggingface_hub as hub

    def path_of(name: str) -> str:
        if isinstance(kept := hub.try_to_load_from_cache(REPOSITORY, name, revision=REVISION), str):
            return kept
        logging.getLogger("gpuseg").info(f"downloading {name} of {REPOSITORY} (first run only)")
        return hub.hf_hub_download(REPOSITORY, name, revision=REVISION)

    try:
        return [Path(path_of(name)).parent for name in _FILES][-1]
    except Exception as error:  # the hub's client passes on those of several libraries
        raise InputError(
            f"the weights of dinov2 (88 MB) could not be downloaded ({type(error).__name__}); "
            f"connect to the internet once, or copy {' and '.join(_FILES)} of {REPOSITORY} from "
            f"the Hugging Face Hub into a folder, and name it in the variable {FOLDER_VARIABLE}"
        ) from error


def _read(folder: Path) -> Any:
    import torch
    import transformers
    from transformers.utils import logging as their_logging

    had_bar = their_logging.is_progress_bar_enabled()
    their_logging.disable_progress_bar()
    try:
        config = transformers.AutoConfig.from_pretrained(folder, trust_remote_code=False)
        if not config.model_type.startswith("dinov2"):
            raise ValueError(f"it is a {config.model_type}")
        module, loading = transformers.AutoModel.from_pretrained(
            folder, dtype=torch.float32, use_safetensors=True, output_loading_info=True
        )
        if loading["missing_keys"]:  # they would be left random
            raise ValueError(f"it lacks {min(loading['missing_keys'])}")
    except Exception as error:
        cause = (str(error) or type(error).__name__).splitlines()[0]
        raise InputError(f"{folder} holds no usable DINOv2 network ({cause})") from error
    finally:
        if had_bar:
            their_logging.enable_progress_bar()
    return module
