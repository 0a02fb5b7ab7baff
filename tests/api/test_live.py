"""What lies behind the viewer, without any of its windows."""

import importlib.util
import itertools
import queue
import shlex
import threading
from collections import Counter
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

import gpuseg
from gpuseg.base.errors import collected_warnings
from gpuseg.energy import edges
from gpuseg.io import reading
from gpuseg.io.geometry.affines import Geometry
from gpuseg.io.geometry.display import Display
from gpuseg.io.volume import Volume
from gpuseg.models.strokes import fit as fitting
from gpuseg.napari import saving
from gpuseg.napari.live import LiveSegmenter, Reply, Request
from gpuseg.potts import loop
from support import nested, python

IMAGE, TRUTH = nested((30, 26, 22), noise=25)


def volume(data):
    return Volume(data[None, None], Geometry(data.shape), "a layer")


def strokes(plane):
    return volume(TRUTH * (np.indices(TRUTH.shape)[0] == plane))


@pytest.fixture
def live():
    outcomes = queue.Queue()
    live = LiveSegmenter(outcomes.put)
    live.outcomes, live.ask = outcomes, lambda asked: live.submit(asked) or outcomes.get(timeout=99)
    yield live
    live.close()


@pytest.mark.slow
def test_after_any_run_of_changes_the_result_is_that_of_segment(live):
    choices = {
        "image": [volume(IMAGE), volume(IMAGE[::-1].copy())],
        "mask": [None, volume(IMAGE > 90), volume(IMAGE < 320)],
        "seeds": [None, strokes(10), strokes(12)],
        "labels": [None, 3],
        "alpha": [0, 0.5, 1.0],
        "bias": [False, True],
        "connected": [None, False],
        "spacing": [None, (1, 1, 3)],
    }
    rng, now = np.random.default_rng(0), {name: own[0] for name, own in choices.items()}
    for name in rng.permutation([*choices] * 3):
        others = [own for own in choices[name] if own is not now[name]]
        now[name] = others[rng.integers(len(others))]
        options = {k: own for k, own in now.items() if k not in ("image", "mask", "seeds")}
        outcome = live.ask(Request(now["image"], None, now["mask"], now["seeds"], options))
        with collected_warnings() as said:
            wanted = gpuseg.segment(**now)
        assert (outcome.result.energy, outcome.messages) == (wanted.energy, said)
        np.testing.assert_array_equal(outcome.result, wanted)
        np.testing.assert_array_equal(outcome.result.corrected, wanted.corrected)


def test_what_has_not_changed_is_not_computed_again(live, monkeypatch):
    calls = Counter()
    for module, name in ((fitting, "bias_field_for"), (fitting, "fit"), (edges, "_relative")):
        own = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, f=own: calls.update([f.__name__]) or f(*a))
    first = Request(volume(IMAGE), seeds=strokes(10), options={"bias": True})
    live.ask(first)
    assert len(calls) == 3
    calls.clear()
    live.ask(replace(first, options={"bias": True, "alpha": 2}))
    assert not calls
    live.ask(replace(first, seeds=strokes(11)))
    assert set(calls) == {"fit", "_relative"}


def test_a_newer_request_cancels_the_older(live, monkeypatch):
    began, may_go_on, finished, solve = threading.Event(), threading.Event(), [], loop.run

    def held(problem, *rest):
        began.set()
        assert may_go_on.wait(60)
        finished.append((solve(problem, *rest), problem.alpha))
        return finished[-1][0]

    monkeypatch.setattr(loop, "run", held)
    image = volume(IMAGE)
    requests = [Request(image, options={"labels": 3, "alpha": alpha}) for alpha in (0.1, 0.2, 0.3)]
    live.submit(requests[0])
    assert began.wait(60)
    live.submit(requests[1])
    live.submit(requests[2])
    may_go_on.set()
    assert live.outcomes.get(timeout=60).request is requests[2]
    assert [alpha for _, alpha in finished] == [0.3] and live.outcomes.empty()


def test_an_error_is_a_message_and_the_next_request_works(live):
    failed = live.ask(Request(volume(IMAGE), mask=volume(IMAGE > 999)))
    assert failed.result is None and "mask is empty" in failed.messages[0]
    assert live.ask(Request(volume(IMAGE))).result.converged


@pytest.mark.parametrize("ending", [".nii.gz", ".seg.nrrd", ".npy", ".ome.zarr", ".mgz"])
def test_what_is_saved_makes_the_same_labels_and_the_next_name_is_free(live, run, tmp_path, ending):
    options = {"alpha": 0.7, "connected": False, "bias": False, "spacing": (1.0, 2.0, 1.5)}
    request = Request(volume(IMAGE), None, volume(IMAGE > 90), strokes(10), options)
    result = live.ask(request).result
    command = shlex.split(
        saving.save(Reply(request, result, [], 0), tmp_path / f"my a_dseg{ending}")
    )
    assert run(*command[1:]).status == 0
    again = reading.read(tmp_path / f"my a_again_dseg{ending}", indices=True)
    np.testing.assert_array_equal(again.data[0, 0], result)
    for name in ("image_dseg.tif", "image_2_dseg.tif"):
        assert saving.free_name(request) == tmp_path / name
        saving.save(Reply(request, result, [], 0), tmp_path / name)


@pytest.mark.parametrize("order", itertools.permutations(range(3)))
def test_a_scan_is_shown_the_same_however_it_is_stored(order):
    ras = nib.Nifti1Image(IMAGE, nib.affines.from_matvec(np.diag([1, 2, 3]), [5, 6, 7]))
    for flips in itertools.product((1, -1), repeat=3):
        stored = ras.as_reoriented(np.column_stack([order, flips]))
        display = Display.of(Geometry(stored.shape, stored.header.get_zooms(), stored.affine))
        shown = display.shown(stored.get_fdata())
        np.testing.assert_array_equal(shown, IMAGE.T[::-1, ::-1])
        np.testing.assert_array_equal(display.layout.restore(shown), stored.get_fdata())
        assert (display.scale, display.axis_names) == ((3, 2, 1), ("S-I", "A-P", "L-R"))
        np.testing.assert_allclose(display.translate, [-7 - 3 * 21, -6 - 2 * 25, 5])


def test_view_says_what_is_missing(run, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert run("view", "a.nii").refused("napari extra")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: True)
    monkeypatch.setattr("sys.platform", "linux")
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    assert run("view", "a.nii").refused("needs a screen", "--preview")


def test_the_package_and_the_command_load_no_qt():
    done = python(
        "import sys, gpuseg, gpuseg.cli, gpuseg.napari.reader; gpuseg.segment, gpuseg.refine\n"
        "print(*(name for name in sys.modules if 'qt' in name.lower() or name == 'napari'))"
    )
    assert (done.returncode, done.stdout.strip()) == (0, "")
