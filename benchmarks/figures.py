"""Draw the pictures of the README and of docs/usage.md by running their examples."""

import contextlib
import re
import tempfile
from pathlib import Path

from PIL import Image

from benchmarks.common import ROOT, SAMPLES
from gpuseg.api import inputs
from gpuseg.io.preview import write_preview

_EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n!\[[^]]*\]\((.*?)\))?", re.DOTALL)


def main(data: Path | None) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("data_samples").symlink_to(SAMPLES)
        for page in (ROOT / "README.md", ROOT / "docs" / "usage.md"):
            names: dict = {}
            for code, picture in _EXAMPLE.findall(page.read_text()):
                exec(code, names)
                if picture:
                    _draw(page.parent / picture, names["image"], names["result"])


def _draw(path: Path, image: object, result: object) -> None:
    record, has_channels = result._record, len(image.shape) > result.labels.ndim
    values = inputs.read_image(image, -1 if has_channels else None)[0]
    names = dict.fromkeys(record.values, "")
    write_preview(path, values, result.labels, record.geometry, record.spacing, names)
    with Image.open(path) as picture:
        picture.thumbnail((800, 800))
        picture.save(path, quality=85)
