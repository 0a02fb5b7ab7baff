"""NVRTC and nvcc compile the kernels for real GPUs."""

import functools
import re
import shutil
import subprocess
from types import SimpleNamespace

import pytest

from gpuseg.base.cuda import launch, source
from gpuseg.potts.backends.cuda import REGISTERS
from support import missing

FILES = sorted(path.name for path in source.folder().glob("*.cu"))
VARIANTS = [(name, ()) for name in FILES] + [
    *(
        ("iterate.cu", (("STATE", state), ("AXES", axes), ("REGISTERS", str(REGISTERS))))
        for state, axes in (("short", "3"), ("float", "3"), ("short", "2"))
    ),
    *((name, (("REAL", "double"),)) for name in ("filters.cu", "demons.cu")),
    *(
        (name, (("CHANNELS", "3"),))
        for name in ("intensity.cu", "strokes.cu", "fractions.cu", "structures.cu", "classifier.cu")
    ),
]


@pytest.fixture
def nvrtc(cupy):
    try:
        cupy.cuda.nvrtc.getVersion()
    except Exception as error:
        missing(f"NVRTC is not installed ({type(error).__name__})")
    return cupy.cuda.nvrtc


@functools.cache
def compiled(nvrtc, code, macros, arch):
    kernels = source.signatures(code, dict(macros))
    program = nvrtc.createProgram(code, "kernels.cu", (), ())
    more = (f"-arch=sm_{arch}", "-ftz=true", "--ptxas-options=-v")  # CuPy adds -ftz
    try:
        nvrtc.compileProgram(program, (*launch.options(dict(macros)), *more))
    finally:
        print(log := nvrtc.getProgramLog(program))
    ptx = nvrtc.getPTX(program)
    entries = (ptx.decode() if isinstance(ptx, bytes) else ptx).split(".entry ")[1:]
    bodies = {entry.partition("(")[0]: entry for entry in entries}
    ptx = {name: bodies[name] for name in kernels}  # extern "C" keeps the names
    return SimpleNamespace(log=log, ptx=ptx, kernels=kernels)


@pytest.mark.slow
@pytest.mark.parametrize("arch", [75, 120])
@pytest.mark.parametrize(("file", "macros"), VARIANTS)
def test_every_kernel_compiles_cleanly_with_the_parameters_that_are_passed(
    nvrtc, file, macros, arch
):
    result = compiled(nvrtc, source.text(file), macros, arch)
    assert set(re.findall(r"(\d+) bytes spill", result.log)) == {"0"}
    assert "warning" not in result.log
    for name, ptx in result.ptx.items():
        assert not re.search(r"\b(atom|red)\.\S*add", ptx), "a sum in no fixed order"
        declared = re.findall(r"\.param .*?\.[a-z](\d+) [^\[\n]*(?:\[(\d+)\])?", ptx.split(")")[0])
        sizes = [int(bits) // 8 * int(length or 1) for bits, length in declared]
        assert sizes == [own.dtype.itemsize for own in result.kernels[name]]


@pytest.mark.slow
@pytest.mark.parametrize("state", ["short", "float"])
def test_the_iteration_has_no_doubles_and_no_local_memory(nvrtc, state):
    code, macros = source.text("iterate.cu"), (("STATE", state),)
    assert not re.search(r"\.f64|\.local", "".join(compiled(nvrtc, code, macros, 80).ptx.values()))
    spoilt = compiled(nvrtc, code.replace("2.0f * step", "2.1 * step"), macros, 80)
    assert ".f64" in spoilt.ptx["iterate"]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not installed")
@pytest.mark.parametrize("file", FILES)
def test_each_file_compiles_on_its_own(file, tmp_path):
    command = ["nvcc", "-std=c++17", "-arch=sm_80", "-cubin", source.folder() / file]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
