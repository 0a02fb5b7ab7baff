"""Check that each platform can install gpuseg with no compiler. It needs uv.

pip takes the newest version of a package even if it would have to compile it. So the versions are
first chosen without regard to wheels, and then each must have one.
"""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1] / "pyproject.toml"
EVERY = ("3.11", "3.12", "3.13", "3.14")
PYTHONS = {
    "x86_64-manylinux_2_28": EVERY,
    "aarch64-manylinux_2_28": EVERY,
    "x86_64-pc-windows-msvc": EVERY,
    "aarch64-pc-windows-msvc": EVERY[1:],  # Numba has wheels only for these, as in the last row
    "aarch64-apple-darwin": EVERY,
    "x86_64-apple-darwin": EVERY[:-1],
}


def resolve(platform: str, python: str, *arguments: str, pins: str = "") -> str:
    command = ["uv", "pip", "compile", "--quiet", "--no-header", "--no-annotate", *arguments]
    command += ["--python", sys.executable, "--python-version", python]
    command += ["--python-platform", platform]
    env = os.environ | {"MACOSX_DEPLOYMENT_TARGET": "14.0"}
    done = subprocess.run(command, input=pins, env=env, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{platform}, Python {python}: {done.stderr}")
    return done.stdout


def check(platform: str, python: str) -> str:
    pins = resolve(platform, python, str(PROJECT))
    resolve(platform, python, "-", "--no-deps", "--only-binary", ":all:", pins=pins)
    shown = [pin for pin in pins.split() if pin.startswith(("numba=", "isal=", "highdicom="))]
    return f"{platform}, Python {python}: {len(pins.split())} wheels, with {', '.join(shown)}"


if __name__ == "__main__":
    pairs = [(platform, python) for platform, pythons in PYTHONS.items() for python in pythons]
    with ThreadPoolExecutor(6) as pool:
        print(*pool.map(check, *zip(*pairs, strict=True)), sep="\n")
