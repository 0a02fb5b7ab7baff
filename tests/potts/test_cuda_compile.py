"""NVRTC compiles the kernels for real cards, and the stand-in is no laxer than CuPy."""

import inspect
import re
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest

import gpuseg
from emulator import arrays, gpu, launch
from gpuseg.potts.backends.cuda_source import NAMES, OPTIONS, source
from support import blobs, missing, need_compiler


@pytest.fixture
def nvrtc(real_cupy):
    try:
        real_cupy.cuda.nvrtc.getVersion()
    except Exception as error:
        missing(f"NVRTC is not installed ({type(error).__name__})")
    return real_cupy.cuda.nvrtc


def compiled(nvrtc, code, arch):
    program = nvrtc.createProgram(code, "kernels.cu", (), ())
    for name in NAMES:
        nvrtc.addNameExpression(program, name)
    try:  # CuPy adds -ftz
        nvrtc.compileProgram(
            program, (*OPTIONS, f"-arch=sm_{arch}", "-ftz=true", "--ptxas-options=-v")
        )
    finally:
        log = nvrtc.getProgramLog(program)
        print(log)
    ptx = nvrtc.getPTX(program)
    entries = (ptx.decode() if isinstance(ptx, bytes) else ptx).split(".entry ")[1:]
    bodies = {entry.partition("(")[0]: entry for entry in entries}
    lowered = {name: nvrtc.getLoweredName(program, name) for name in NAMES}
    return SimpleNamespace(log=log, lowered=lowered, ptx={k: bodies[v] for k, v in lowered.items()})


@pytest.mark.parametrize("arch", [75, 80, 90, 120])
def test_every_kernel_compiles_without_spills_or_stray_doubles(nvrtc, arch):
    result = compiled(nvrtc, source(), arch)
    usage = re.findall(
        r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes", result.log
    )
    assert usage == [("0", "0", "0")] * len(NAMES)
    assert "warning" not in result.log
    with_doubles = {name.partition("<")[0] for name, ptx in result.ptx.items() if ".f64" in ptx}
    assert with_doubles == {"measure", "total"}
    assert not any(re.search(r"\b(atom|red)\.", ptx) for ptx in result.ptx.values())


def test_a_stray_double_would_show(nvrtc):
    result = compiled(nvrtc, source().replace("2.0f * balance", "2.1 * balance"), 80)
    assert ".f64" in result.ptx["update_labels<3, true>"]


def test_launches_are_checked_against_the_types_that_nvrtc_compiles(nvrtc):
    need_compiler()
    lowered = compiled(nvrtc, source(), 80).lowered
    arrays.CARD.reset()
    module = launch.RawModule(source(), options=OPTIONS, name_expressions=NAMES)
    for name, symbol in lowered.items():
        signature = subprocess.check_output(["c++filt", symbol], text=True)
        assert module.get_function(name).parameters == launch.parameters_of(signature)


def test_the_stand_in_has_nothing_that_cupy_lacks(real_cupy):
    def compare(ours, theirs):
        for name, member in vars(ours).items():
            if not name.startswith("__"):
                assert hasattr(theirs, name), name
                if isinstance(member, SimpleNamespace):
                    compare(member, getattr(theirs, name))

    compare(gpu.module(), real_cupy)
    compare(gpu.module().get_default_memory_pool(), real_cupy.get_default_memory_pool())
    offered = set(vars(arrays.ndarray)) - {
        "host",
        "fetch",
        "_data",
        "__slots__",
        "__firstlineno__",
        "__static_attributes__",
    }
    assert offered <= set(dir(real_cupy.ndarray))


def test_every_call_that_the_package_makes_fits_cupys_signature(real_cupy):
    need_compiler()
    image, truth = blobs((14, 13, 12))
    with gpu.installed() as cupy:
        both, mask = cupy.asarray(np.stack([image, 5 - image])), cupy.asarray(image > 0.8)
        priors = cupy.asarray((np.equal.outer([1, 2, 3], truth) + 1) / 4)
        seeds = cupy.asarray(truth * (np.indices(truth.shape)[0] == 5))
        for more in ({"labels": 3, "alpha": 5}, {"priors": priors}, {"seeds": seeds}):
            with gpuseg.base.errors.collected_warnings():
                gpuseg.segment(both, mask=mask, channel_axis=0, bias=True, tol=0.1, **more)
        gpuseg.refine(priors, both[0], mask=mask)
    assert len(arrays.CARD.calls) > 60
    for owner, name, count, keywords in arrays.CARD.calls:
        if owner == "operator":
            continue
        function = getattr(real_cupy if owner == "module" else real_cupy.ndarray, name)
        if isinstance(function, real_cupy.ufunc):
            assert count == function.nin and set(keywords) <= {"out"}, name
        else:
            signature_of(function).bind(*[None] * count, **dict.fromkeys(keywords))


def signature_of(function):
    try:
        return inspect.signature(function)
    except ValueError:  # Cython puts it in the first line of the docstring
        first = function.__doc__.splitlines()[0].partition(" ->")[0]
        parts = first[first.index("(") + 1 : first.rindex(")")].split(", ")
        names = [re.sub(r"^\w+ (?=\w)", "", part) for part in parts]
        return inspect.signature(eval(f"lambda {', '.join(names)}: None"))
