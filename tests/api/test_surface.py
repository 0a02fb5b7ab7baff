"""What a newcomer meets first: the help, the printed table, and results used as arrays."""

import pydoc

import numpy as np
import pytest
from PIL import Image

import gpuseg
from gpuseg import cli
from support import blobs, report, save

IMAGE = blobs()[0]


@pytest.mark.parametrize("name", [name for name in gpuseg.__all__ if name.islower()])
def test_help_opens_with_a_short_signature(name):
    function = getattr(gpuseg, name)
    text = pydoc.render_doc(function, renderer=pydoc.plaintext)
    signature = text[: text.index(function.__doc__[:30])]
    assert len(signature) < 1000 and "numpy._typing" not in signature


def test_a_result_compares_as_its_labels():
    result, other = (gpuseg.segment(IMAGE, 3) for _ in range(2))
    assert ((result == 2) == (result.labels == 2)).all() and (result != 2).any()
    assert (result == result.labels).all() and (np.uint8(2) == result).any()
    assert result in [None, other, result] and result != other and len({result, other}) == 2


def test_the_report_is_that_of_the_file(run):
    for result in (gpuseg.segment(IMAGE, 3, spacing=(1, 1, 2)), gpuseg.refine(IMAGE > 2)):
        result.save("o.nii", overwrite=True)
        result.report["parameters"].clear()
        assert result.report == report()


def test_a_loaded_image_gives_its_voxels(run):
    series, colours = np.stack([IMAGE, 2 * IMAGE], -1), np.uint8(40 * abs(IMAGE[..., :3]))
    Image.fromarray(colours).save("c.png")
    for name, voxels in ((save("a.nii", IMAGE), IMAGE), (save("b.nii", series), series)):
        np.testing.assert_array_equal(np.asarray(gpuseg.load(name, channels=True)), voxels)
    np.testing.assert_array_equal(np.asarray(gpuseg.load("c.png")), colours)


@pytest.mark.parametrize("name", cli.gpuseg.commands)
def test_help_is_short_and_help_all_is_complete(run, monkeypatch, name):
    monkeypatch.setenv("COLUMNS", "80")
    command, everything = cli.gpuseg.commands[name], run(name, "--help-all").out
    assert len(run(name, "--help").out.splitlines()) <= 50
    options = [option for option in command.params if not getattr(option, "hidden", True)]
    assert all(option.opts[-1] in everything for option in options)
    summary = command.help.split(". ")[0].split("\n")[0]
    assert summary in " ".join(run("--help").out.split())


def test_the_table_says_which_volume_to_report(run):
    save("a.nii", IMAGE)
    assert "Report the volumes by fractions" in run("segment", "a.nii", "--fractions", "f.nii").out
    assert "Report" not in run("segment", "a.nii", "-f").out
