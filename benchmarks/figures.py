"""Draw the pictures of the README and of docs/usage.md by running their examples."""

import contextlib
import re
import tempfile
from pathlib import Path

from benchmarks.common import ROOT, SAMPLES

_EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n!\[[^]]*\]\((.*?)\))?", re.DOTALL)


def main(data: Path | None) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("data_samples").symlink_to(SAMPLES)
        for page in (ROOT / "README.md", ROOT / "docs" / "usage.md"):
            names: dict = {}
            for code, picture in _EXAMPLE.findall(page.read_text()):
                exec(code, names)
                if picture:
                    _draw(page.parent / picture, names["result"])


def _draw(path: Path, result: object) -> None:
    picture = result._picture(result._record.report(result, None))
    picture.thumbnail((1100, 1100))
    picture.save(path, quality=85)
