"""A damaged cache, a full disk, and a name that cannot be taken."""

import importlib.util
import shutil
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

import numba
import numpy as np
import pytest

from gpuseg.io import atomic
from gpuseg.potts import compiler
from support import agreement, load, nested, posix, python, save

KERNEL = """from gpuseg.potts.backends.cpu.jit import kernel

@kernel
def triple(x):
    return 3 * x
"""


@contextmanager
def files_of_at_most(size):
    resource = posix("resource")
    before, handler = (
        resource.getrlimit(resource.RLIMIT_FSIZE),
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.fixture
def is_cached(tmp_path, monkeypatch):
    """Call a kernel as a new process would, and tell whether it came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "small.py").write_text(KERNEL)

    def call():
        spec = importlib.util.spec_from_file_location("small", tmp_path / "small.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "small", module)
        spec.loader.exec_module(module)
        assert module.triple(5) == 15
        return bool(module.triple.dispatcher.stats.cache_hits)

    return call


DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "a hole": lambda content: content[:200] + bytes(len(content[200:900])) + content[900:],
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_damaged_cache_costs_one_compilation(tmp_path, is_cached, ending, damage):
    assert [is_cached(), is_cached()] == [False, True]
    (path,) = tmp_path.rglob(f"*.{ending}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [is_cached(), is_cached()] == [False, True]


def test_a_cache_on_a_full_disk_costs_only_time(is_cached):
    with files_of_at_most(100):
        found = [is_cached(), is_cached()]
    assert found == [False, False]


@pytest.mark.parametrize(
    "ending", [".nii.gz", ".mgz", ".npy", ".tif", ".ome.tif", ".nrrd", ".mha", ".zarr", ".ome.zarr"]
)
def test_a_failed_write_names_the_file_and_changes_nothing(run, monkeypatch, ending):
    posix("resource")
    monkeypatch.delenv("GPUSEG_TRACEBACK")
    save("a.nii", nested(noise=50)[0])
    command = ("segment", "a.nii", "--labels", "100,200,300", "--memberships", f"u{ending}", "-f")
    assert run(*command).status == 0
    before = {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}
    with files_of_at_most(3000):
        outcome = run(*command, "--alpha", 0.6)
    assert outcome.status == 1 and f"cannot write u{ending}: " in outcome.err
    assert before == {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def test_if_a_later_file_cannot_take_its_name_the_earlier_are_put_back(tmp_path, monkeypatch):
    old, new, stuck = (tmp_path / name for name in ("old", "new", "stuck"))
    old.write_text("before"), stuck.write_text("before")
    replace = Path.replace

    def fussy(self, target):
        if target == stuck:
            raise PermissionError(13, "in use")
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", fussy)
    writers = dict.fromkeys((old, new, stuck), lambda path: np.zeros(3).tofile(path))
    with pytest.raises(OSError, match=r"cannot write .*stuck: in use"):
        atomic.write_all(writers, True)
    assert {p.name: p.read_text() for p in tmp_path.iterdir()} == {
        "old": "before",
        "stuck": "before",
    }


@pytest.mark.slow
@pytest.mark.parametrize("helper", ["works", "dies"])
def test_a_first_run_takes_its_largest_kernels_from_a_second_process(
    run, helper, tmp_path, monkeypatch
):
    save("a.nii", nested()[0])
    program = (
        sys.executable if helper == "works" else shutil.which("false") or shutil.which("where")
    )
    code = (
        "import sys; from gpuseg import cli; from gpuseg.potts.backends.cpu import *\n"
        f"sys.executable = {program!r}\n"
        "cli.run(['segment', 'a.nii', '--labels', '3', '--backend', 'cpu', '-qo', 'o.nii'])\n"
        "print(*(len(k.dispatcher.stats.cache_hits) for k in (sweep.sweeps, certificate.measure)))"
    )
    done = python(code, env={"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_NUM_THREADS": "2"})
    assert done.stdout.split() == ["1" if helper == "works" else "0"] * 2, done.stderr
    for cache, is_empty in (("cache", False), ("other", True)):
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / cache))
        assert compiler.is_first_run() == is_empty
    assert agreement(load("o.nii"), nested()[1]) == 1
