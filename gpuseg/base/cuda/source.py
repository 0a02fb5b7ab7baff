"""Read the CUDA sources: their text, constants and parameter types. Needs no CuPy."""

import functools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

_TYPES = {
    "Byte": np.uint8,
    "short": np.int16,
    "int": np.int32,
    "unsigned": np.uint32,
    "Index": np.int64,
    "float": np.float32,
    "double": np.float64,
}
_DECLARATION = re.compile(r"(?:const )?(\w+) ?(\*)? ?(?:__restrict__ )?(\w+)(?:\[(\d+)\])?")


class Parameter(NamedTuple):
    """A parameter of a kernel, or a member of a struct."""

    name: str
    dtype: np.dtype
    """As it is passed: a pointer is a uint64."""
    points_to: np.dtype | None = None
    members: tuple["Parameter", ...] = ()


def folder() -> Path:
    """Return the kernels' folder: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    return package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"


@functools.cache
def text(name: str) -> str:
    """Return a file with its headers in place, as CuPy's cache does not look inside those."""
    seen = set()

    def expanded(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        content = (folder() / name).read_text("ascii").replace("#pragma once", "")
        return re.sub(r'#include "(.+)"', lambda match: expanded(match[1]), content)

    return expanded(name)


@functools.cache
def constant(name: str, file: str = "tiles.cuh") -> float:
    """Return one of the constants of a file and its headers."""
    (value,) = re.findall(rf"constexpr \w+ {name} = ([\d.e]+)f?;", text(file))
    return float(value)


def signatures(code: str, macros: dict[str, str]) -> dict[str, tuple[Parameter, ...]]:
    """Return the parameters of each kernel."""
    code = re.sub(r"//.*", "", code)
    macros = dict(re.findall(r"#define (\w+) (\w+)", code)) | macros
    structs = dict(re.findall(r"struct (\w+) \{(.*?)\};", code, re.DOTALL))

    def parameter(declaration: str) -> Parameter:
        match = _DECLARATION.fullmatch(" ".join(declaration.split()))
        assert match, f"cannot read the declaration {declaration!r}"
        kind, is_pointer, name, length = match.groups()
        if kind in structs:
            members = tuple(map(parameter, structs[kind].split(";")[:-1]))
            layout = np.dtype([member[:2] for member in members], align=True)
            return Parameter(name, layout, members=members)
        dtype = np.dtype(_TYPES[macros.get(kind, kind)])
        if is_pointer:
            return Parameter(name, np.dtype(np.uint64), dtype)
        return Parameter(name, np.dtype((dtype, int(length))) if length else dtype)

    return {
        name: tuple(map(parameter, declarations.split(",")))
        for name, declarations in re.findall(r"__global__ void (\w+)\((.*?)\)", code, re.DOTALL)
    }
