import importlib.util
import sys
import warnings
from typing import NamedTuple

import pytest

from emulator import gpu
from gpuseg import cli
from gpuseg.distributed import cluster
from gpuseg.potts import backends
from support import SHARED, missing, need_compiler

_HAS_CUPY = importlib.util.find_spec("cupy") is not None


@pytest.fixture(autouse=True)
def _as_on_a_laptop():
    """Hide any real CuPy, so that `auto` is the CPU wherever a test does not say otherwise."""
    with gpu.as_cupy(None):
        yield


_real = {}


@pytest.fixture
def real_cupy():
    if not _HAS_CUPY:
        missing("CuPy is not installed")
    if not _real:
        del sys.modules["cupy"]
        _real["cupy"] = importlib.import_module("cupy")
    with gpu.as_cupy(_real["cupy"]) as cupy:
        yield cupy


@pytest.fixture
def cupy():
    """An emulated GPU."""
    need_compiler()
    with gpu.installed() as module:
        yield module


@pytest.fixture(params=["numpy", "cpu", "emulated", "reversed", "shuffled", "gpu"])
def backend(request):
    """The name of each back end. CUDA is emulated in three orders of blocks, and run for real."""
    if request.param in ("numpy", "cpu"):
        yield request.param
    elif request.param == "gpu":
        if not _HAS_CUPY:
            pytest.skip("no GPU: CuPy is not installed")
        cupy = request.getfixturevalue("real_cupy")
        try:
            cupy.zeros(1)
        except Exception as error:
            pytest.skip(f"no GPU: {type(error).__name__}")
        backends.load("cuda")  # with a GPU, a failed self-test is a failure
        yield "cuda"
    else:
        need_compiler()
        with gpu.installed(order=request.param):
            yield "cuda"


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "data").is_dir():
        pytest.skip("the real scans in ../shared are absent")
    return SHARED / "data"


@pytest.fixture(scope="session")
def cases(shared):
    spec = importlib.util.spec_from_file_location("cases", SHARED / "tools" / "cases.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(scope="session")
def scheduler():
    """The address of a cluster of two workers that several tests share."""
    with cluster.connect(2, None, 2) as running:
        running.client.run(exec, "import sys; sys.modules['cupy'] = None", {})
        yield running.client.scheduler.address


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    """Run the command in an empty folder. Returns its status, its output and its messages."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GPUSEG_TRACEBACK", "1")

    def run(*arguments):
        capfd.readouterr()
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            status = cli.run([str(argument) for argument in arguments])
        out, err = capfd.readouterr()
        return Outcome(
            status, out, "".join(x for x in err.splitlines(True) if "compiling" not in x)
        )

    return run


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def refused(self, *words):
        """Whether this was one line on bad input, with all these words in it."""
        assert (self.status, self.err.count("\n")) == (2, 1), self
        assert all(word in self.err for word in words), self.err
        return True
