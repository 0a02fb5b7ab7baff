import importlib.util
import os
import sys
import warnings
from typing import NamedTuple
from unittest import mock

import pytest
from threadpoolctl import threadpool_limits

import simulated_gpu
from gpuseg import cli
from gpuseg.base import processes
from gpuseg.distributed import cluster
from gpuseg.errors import InputError
from gpuseg.models.dinov2 import weights
from gpuseg.potts import backends
from support import ROOT, SHARED, missing, need_compiler, small_network

if "PYTEST_XDIST_WORKER" in os.environ:  # BLAS's idle threads would spin on the others' cores
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    threadpool_limits(1, "blas")

_HAS_CUPY = backends.cupy_is_installed()
if _HAS_CUPY and sys.platform == "linux":
    simulated_gpu.started()  # Dask and Zarr import CuPy wherever they find it


@pytest.fixture(autouse=True)
def _as_on_a_laptop():
    """Hide any CuPy, so that `auto` is the CPU wherever a test does not say otherwise."""
    with simulated_gpu.as_cupy(None):
        yield


@pytest.fixture
def cupy():
    """Real CuPy: on a real GPU if there is one, and otherwise on the simulated one."""
    if not _HAS_CUPY:
        missing("CuPy is not installed; see docs/cuda.md")
    need_compiler()
    module, gpu = simulated_gpu.started()
    if gpu is not None:
        gpu.reset()
    with simulated_gpu.as_cupy(module):
        yield module
    assert gpu is None or not gpu.faults, gpu.faults[0]


@pytest.fixture
def gpu(cupy):
    """The simulated GPU beneath CuPy, which records what it is asked to do."""
    return simulated_gpu.started()[1] or pytest.skip("set GPUSEG_SIMULATED_GPU=1 to simulate one")


@pytest.fixture(params=["numpy", "cpu", "cuda", "reversed", "shuffled"])
def backend(request):
    """The name of each back end. The simulated GPU runs blocks and threads in three orders."""
    if request.param in ("numpy", "cpu"):
        return request.param
    request.getfixturevalue("cupy")
    if request.param != "cuda":
        request.getfixturevalue("gpu").order = request.param
    return "cuda"


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "data").is_dir():
        pytest.skip("the real scans in ../shared are absent")
    return SHARED / "data"


@pytest.fixture
def cases(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return importlib.import_module("benchmarks.cases")


@pytest.fixture(scope="session")
def scheduler():
    """The address of a cluster of two workers that several tests share."""
    if importlib.util.find_spec("dask") is None:
        missing("the distributed extra is not installed")
    dask, loopback = cluster.library(), "127.0.0.1:0"
    options = {"dashboard_address": loopback, "worker_dashboard_address": loopback}
    options |= {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard": False}, "memory_limit": 0}
    # Dask sets its workers' variables, such as OMP_NUM_THREADS=1, in their parent.
    with mock.patch.dict(os.environ), processes.isolated():
        local = dask.LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options)
    with local, dask.Client(local, set_as_default=False) as client:
        client.run(exec, "import sys; sys.modules['cupy'] = None", {})
        yield local.scheduler_address


@pytest.fixture(scope="session")
def features_extra():
    """Import it before a fixture hides CuPy, whose lazy modules PyTorch would trip over."""
    if importlib.util.find_spec("transformers") is None:
        missing("the features extra is not installed")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        weights.import_libraries()


@pytest.fixture
def real_network(features_extra, monkeypatch):
    """Use the real weights of DINOv2."""
    monkeypatch.delenv(weights.FOLDER_VARIABLE, raising=False)
    try:
        weights.load()
    except InputError as error:
        missing(str(error))


@pytest.fixture(scope="session")
def _small_network(features_extra, tmp_path_factory):
    return small_network(tmp_path_factory.mktemp("small"), 0)


@pytest.fixture
def stand_in(_small_network, monkeypatch):
    """The folder of a small network that takes the place of DINOv2."""
    monkeypatch.setenv("GPUSEG_DINOV2", str(_small_network))
    return _small_network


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


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("slow") and not config.getoption("--slow"):
            item.add_marker(pytest.mark.skip("it is slow; --slow runs it"))
