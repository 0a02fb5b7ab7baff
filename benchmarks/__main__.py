"""Print Markdown tables of measurements. Run nothing else on the machine meanwhile."""

import argparse
import importlib
import os
import platform
from pathlib import Path

SUITES = (
    "speed",
    "laptop",
    "paths",
    "scaling",
    "instructions",
    "command",
    "real",
    "heads",
    "structures",
    "cortex",
    "objects",
    "ablation",
    "strokes",
    "prompts",
    "scribbles",
    "reading",
    "transfer",
    "pretrained",
    "live",
    "accuracy",
    "cluster",
    "huge",
    "paper",
    "tensors",
    "gpu",
    "figures",
)

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument(
    "suites", nargs="*", metavar="SUITE", help=f"{', '.join(SUITES)}; default speed"
)
parser.add_argument("--data", type=Path, metavar="FOLDER", help="further scans; see development.md")

if __name__ == "__main__":
    asked = parser.parse_args()
    suites = asked.suites or ["speed"]
    if asked.data is not None and not asked.data.is_dir():
        parser.error(f"--data {asked.data} is no folder")
    if unknown := set(suites) - set(SUITES):
        parser.error(f"no such suite: {', '.join(unknown)}")
    info = Path("/proc/cpuinfo")
    names = [x for x in info.read_text().splitlines() if "model name" in x] if info.exists() else []
    print(names[0].split(": ")[1] if names else platform.processor(), f"x {os.cpu_count()}")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    for suite in suites:
        importlib.import_module(f"benchmarks.{suite}").main(asked.data)
