"""From files with channels and time to one table of objects."""

import csv
import tracemalloc
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

import gpuseg
from gpuseg.batch import object_table
from gpuseg.io import reading, sizes
from support import blobs, optional, report

NUCLEI = "--preset", "nuclei"
pytestmark = pytest.mark.usefixtures("run")  # for a folder of its own
BATCH = *NUCLEI, "--objects", "-o", "out", "--workers", 1


def well(count, seed=0):
    """Return a marker that is 100 times the nucleus's number and fills its cell, and DAPI."""
    rng, (y, x) = np.random.default_rng(seed), np.indices((120, 160))
    distance, cell = np.hypot(y % 40 - 20, x % 40 - 20), y // 40 * 4 + x // 40 + 1
    dapi = ndimage.gaussian_filter(600.0 * ((distance < 8) & (cell <= count)), 0.6)
    marker = 100 * cell * ((distance < 15) & (cell <= count))
    return np.uint16([marker + 10, rng.poisson(dapi + 100)])


def ome(path, data, names=("GFP", "DAPI"), axes="CYX"):
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    tifffile.imwrite(path, data, metadata={"axes": axes, "Channel": {"Name": list(names)}} | sizes)
    return path


def rows(name="objects"):
    return list(csv.DictReader(Path(f"out/{name}.tsv").read_text().splitlines(), delimiter="\t"))


def test_a_channel_is_picked_by_name_or_number():
    data = well(3)
    ome("a.ome.tif", data)
    tifffile.imwrite(
        "j.tif", data, imagej=True, metadata={"axes": "CYX", "Labels": ["GFP", "DAPI"]}
    )
    for name in ("a.ome.tif", "j.tif"):
        for channel in (1, "1", "dapi"):
            assert (np.asarray(gpuseg.load(name, channel=channel)) == data[1]).all()
    for channel in (2, -1, "RFP", True):
        with pytest.raises(ValueError, match=r"0 \(GFP\), 1 \(DAPI\)|a number from 0"):
            gpuseg.load("a.ome.tif", channel=channel)
    Image.fromarray(np.uint8(np.dstack([*data // 8, data[0] * 0]))).save("c.png")
    assert (np.asarray(gpuseg.load("c.png", channel="green")) == data[1] // 8).all()


@pytest.mark.parametrize("more", [(), ("--block-size", 64)])
def test_any_model_takes_one_channel(run, more):
    ome("a.ome.tif", well(12))
    assert run("segment", "a.ome.tif", "--channel", "DAPI", "-o", "o.tif", *more).status == 0
    assert (tifffile.imread("o.tif") == gpuseg.segment(well(12)[1], 2).labels).mean() > 0.999
    assert report()["channel"] == "DAPI"


def test_the_nuclei_preset_finds_the_nuclear_stain_or_lists_the_channels(run):
    ome("a.ome.tif", well(5), ("GFP", "Hoechst 33342")), ome("b.ome.tif", well(5), ("488", "405"))
    done = run("segment", "a.ome.tif", *NUCLEI, "-o", "o.tif")
    assert "Hoechst 33342" in done.out and "5 objects" in done.out and not done.err
    assert "0 (488), 1 (405)" in run("segment", "b.ome.tif", *NUCLEI, "-o", "p.tif").err
    assert not run("segment", "b.ome.tif", *NUCLEI, "-o", "q.tif", "--channel", 405).err


def test_a_folder_becomes_one_table_that_survives_reruns(run, monkeypatch):
    Path("wells").mkdir()
    for name, count in (("A01", 3), ("B01", 0), ("C01", 5)):
        ome(f"wells/{name}.ome.tif", well(count))
    assert run("batch", "wells", *BATCH).status == 0
    assert [row["subject"] for row in rows()] == ["A01"] * 3 + ["C01"] * 5
    assert sorted(float(row["mean"]) for row in rows()[:3]) == [110, 210, 310]
    for row in rows():
        assert float(row["area_um2"]) == pytest.approx(np.pi * 4**2, 0.1)
        assert 550 < float(row["mean_2"]) < 710 and row["image"].endswith(".ome.tif")
    first = Path("out/objects.tsv").read_bytes()
    Path("out/objects.tsv").write_text("my notes")
    assert "edited" in run("batch", "wells/C01.ome.tif", *BATCH).err
    assert Path("out/objects.tsv").read_bytes() == first
    assert [path.read_text() for path in Path("out").glob(".gpuseg/edited/*")] == ["my notes"]


def test_numbered_pictures_are_stacked_with_a_warning(run):
    Path("wells").mkdir()
    for number in range(3):
        tifffile.imwrite(f"wells/A{number}.tif", well(3)[1])
    assert "slices of one volume" in run("batch", "wells", *BATCH).err


def test_objects_that_are_out_of_date_never_reach_the_table(run, monkeypatch):
    monkeypatch.setattr(
        "gpuseg.batch.workers.as_done", lambda f, jobs, _: (p for p in enumerate(map(f, jobs)))
    )
    assert run("batch", ome("a.ome.tif", well(3)), ome("b.ome.tif", well(1)), *BATCH).status == 0
    ome("a.ome.tif", well(6))
    with monkeypatch.context() as patch:
        patch.setattr(object_table, "measure", lambda job: None)  # it is killed before that
        assert "lacks the objects of a" in run("batch", "a.ome.tif", *BATCH, "-f").err
    assert [row["subject"] for row in rows()] == ["b"]
    assert "1 skipped" in run("batch", "a.ome.tif", *BATCH).out and len(rows()) == 7


@pytest.mark.parametrize("kind", ["ome", "imagej", "pages", "nifti"])
def test_each_frame_of_a_movie_is_read_alone(kind):
    movie = np.random.default_rng(0).integers(999, size=(40, 2, 128, 96), dtype=np.uint16)
    path, expected = Path("m.tif"), movie[7]
    if kind == "ome":
        tifffile.imwrite(path, movie, ome=True, metadata={"axes": "TCYX"}, compression="zlib")
    elif kind == "imagej":
        tifffile.imwrite(path, movie, imagej=True, metadata={"axes": "TCYX"}, byteorder=">")
    elif kind == "pages":
        tifffile.imwrite(path, movie := movie.reshape(80, 128, 96), metadata=None)
        expected = movie[7:8]
    else:
        nib.Nifti1Image(movie.T, np.eye(4)).to_filename(path := Path("m.nii"))
        expected = movie[7].T[None]
    assert sizes.count_frames(path) == len(movie)
    tracemalloc.start()
    frame = reading.read(path, index=7, movie=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(frame.channels(), expected)
    assert peak < movie.nbytes / 3


@pytest.mark.slow
def test_each_frame_is_a_subject(run):
    ome("m.ome.tif", np.stack([well(count) for count in (2, 4, 3)]), axes="TCYX")
    done = run("batch", "m.ome.tif", "--frames", *BATCH)
    assert done.status == 0 and "warning" not in done.err
    assert [(row["frame"], row["objects"]) for row in rows("cohort")] == [
        *zip("012", "243", strict=True)
    ]
    assert "".join(row["frame"] for row in rows()) == "001111222"
    assert "3 skipped" in run("batch", "m.ome.tif", "--frames", *BATCH).out
    assert run("batch", "m.ome.tif", "--frames", "--volume", 1, *BATCH).refused("--frames")


@pytest.mark.parametrize("source", ["stack.tif", "zipped.tif", "core"])
@pytest.mark.parametrize("in_memory", [True, False])
def test_blocks_read_and_write_tiff(run, monkeypatch, source, in_memory):
    image = np.uint16(1000 * (blobs((40, 36, 30))[0] + 1))
    tifffile.imwrite("stack.tif", image), tifffile.imwrite("zipped.tif", image, compression="zlib")
    Path("core").mkdir()
    for z, plane in enumerate(image):
        tifffile.imwrite(f"core/slice_{z:03}.tif", plane)
    if not in_memory:
        optional("zarr"), monkeypatch.setattr("gpuseg.distributed.local.IN_MEMORY", 0)
    given = "segment", source, "--labels", 3, "--spacing", "0.004,0.002,0.002"
    assert run(*given, "-o", "whole.tif").status == 0
    assert run(*given, "--block-size", 24, "-o", "o.tif").status == 0
    assert (tifffile.imread("o.tif") == tifffile.imread("whole.tif")).mean() > 0.999
    assert gpuseg.load("o.tif").geometry.spacing == pytest.approx((0.004, 0.002, 0.002))


def strokes(seed=0):
    marks = np.zeros((120, 160), np.uint8)
    marks[4::8] = 1 + (well(12, seed)[1] > 400)[4::8]
    return marks


def test_a_model_finds_its_channels_by_name(run):
    ome("a.ome.tif", well(12)), ome("swapped.ome.tif", well(12)[::-1], ("DAPI", "GFP"))
    ome("other.ome.tif", well(12), ("RFP", "DAPI")), tifffile.imwrite("s.tif", strokes())
    assert run("train", "a.ome.tif", "s.tif", "-o", "both.json").status == 0
    assert run("train", "a.ome.tif", "s.tif", "--channel", "DAPI", "-o", "one.json").status == 0
    for model in ("both.json", "one.json"):
        a, b = (gpuseg.segment(gpuseg.load(f"{k}.ome.tif"), model=model) for k in ("a", "swapped"))
        assert (a.labels == b.labels).all() and np.mean((a == 2) == (well(12)[1] > 400)) > 0.98
    assert "0 (RFP)" in run("segment", "other.ome.tif", "--model", "both.json").err


def test_a_speck_does_not_move_the_scale():
    model, image = gpuseg.train([(well(12)[1], strokes())]), 1.5 * well(12, 1)[1]
    plain = gpuseg.segment(image, model=model).labels
    image[:5, :5] = 65535
    assert np.mean(gpuseg.segment(image, model=model).labels == plain) > 0.99


def test_train_prints_the_dice_of_images_that_are_left_out(run):
    tifffile.imwrite("a.tif", well(12)[1]), tifffile.imwrite("s.tif", strokes())
    tifffile.imwrite("wrong.tif", np.array([0, 2, 1], np.uint8)[strokes()])
    for second, is_good in (("s.tif", True), ("wrong.tif", False)):
        out = run("train", "a.tif", "s.tif", "a.tif", second, "-o", "m.json", "-f").out
        scores = [float(line.split()[2]) for line in out.splitlines()[1:3]]
        assert min(scores) > 0.9 if is_good else max(scores) < 0.1
    assert "two or more" in run("train", "a.tif", "s.tif", "-o", "m.json", "-f").out


def test_the_page_lists_the_least_confident_first(run):
    gpuseg.train([(well(12)[1], strokes())]).save("m.json")
    tifffile.imwrite("a.tif", well(12, 1)[1])
    tifffile.imwrite("z.tif", ndimage.gaussian_filter(well(12, 1)[1], 7))
    assert (
        run("batch", "a.tif", "z.tif", "--model", "m.json", "-o", "out", "--workers", 1).status == 0
    )
    sharp, blurred = (float(row["confidence"]) for row in rows("cohort"))
    page = Path("out/index.html").read_text("utf-8")
    assert 0 < blurred < sharp <= 1 and page.index('">z</td>') < page.index('">a</td>')
