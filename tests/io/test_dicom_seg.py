"""DICOM-SEG in both directions, against highdicom's own reader and writer."""

import shutil
import warnings
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom.sr.coding import Code

import gpuseg
from dicom_files import STORED, TILT, TRUTH, TURN, enhanced, series
from gpuseg.base import memory
from support import agreement, column, load, optional, save

highdicom = optional("highdicom")

POSES = {
    "axial": {},
    "reversed": {"step": (0, 0, -3)},
    "oblique": {"step": -2.5 * TURN[2], "directions": TURN[:2].ravel()},
    "tilted": {"directions": (1, 0, 0, 0, np.cos(TILT), -np.sin(TILT))},
}


def sources():
    """Return the files of `series`, in the order of its planes."""
    return [pydicom.dcmread(f"d/{5 * k % 12}.dcm") for k in range(12)]


def their_seg(pixels, kind="BINARY", numbers=(1, 2), name="s.dcm"):
    tissue, headers = Code("85756007", "SCT", "Tissue"), sources()
    for header in headers:
        for key in ("PatientID", "PatientName", "PatientBirthDate", "PatientSex", "StudyID"):
            header.setdefault(key, None)
        header.AccessionNumber = header.StudyDate = header.StudyTime = None
        header.FrameOfReferenceUID, header.SliceThickness = "1.2.9", 3
    segments = [
        highdicom.seg.SegmentDescription(n, f"part {n}", tissue, tissue, "MANUAL") for n in numbers
    ]
    made_by = ("1.2.7", 2, "1.2.8", 1, "maker", "model", "1", "1")
    highdicom.seg.Segmentation(headers, pixels, kind, segments, *made_by).save_as(name)


@pytest.mark.parametrize("pose", POSES)
def test_a_result_reads_back_onto_the_right_slices(run, pose):
    series(**POSES[pose])
    command = ("segment", "d", "--labels", 3, "--names", "air,Fett,骨")
    assert run(*command, "-o", "o.dcm")[::2] == run(*command, "-o", "n.nii")[::2] == (0, "")
    seg = highdicom.seg.segread("o.dcm")
    instances = [header.SOPInstanceUID for header in sources()]
    assert (
        agreement(seg.get_pixels_by_source_instance(instances, combine_segments=True), TRUTH) == 1
    )
    assert [item.SegmentLabel for item in seg.SegmentSequence] == ["air", "Fett", "骨"]
    ours, nifti = gpuseg.load("o.dcm", labels=True), gpuseg.load("n.nii")
    assert [row["dice"] for row in gpuseg.compare(nifti, ours)] == [1, 1, 1]
    np.testing.assert_allclose(ours.affine, nifti.affine, atol=1e-3)
    assert list(ours.legend.values()) == list(zip(column("name"), column("color"), strict=True))


def test_frames_of_one_file_in_any_order_and_labels_with_gaps(run):
    order = np.random.default_rng(0).permutation(12)
    enhanced("e.dcm", STORED[order], 3 * order)
    image, seeds = gpuseg.load("e.dcm"), np.where(np.indices(TRUTH.T.shape)[0] % 2, 10 * TRUTH.T, 0)
    Path("e.dcm").unlink()  # the result does not need its source any more
    result = gpuseg.segment(image, seeds=seeds)
    result.save("o.dcm")
    assert agreement(gpuseg.load("o.dcm").data[0, 0], result.labels) == 1
    frames = highdicom.seg.segread("o.dcm").get_pixels_by_source_frame(
        highdicom.seg.segread("o.dcm").get_source_image_uids()[0][2],
        range(1, 13),
        combine_segments=True,
    )
    assert agreement(frames, result.labels.T[order]) == 1


def test_a_seg_beside_its_series_is_no_part_of_it(run):
    series()
    for more in ((), ("--force",)):
        assert run("segment", "d", "--labels", 3, "-o", "d/o.dcm", *more)[::2] == (0, "")
    Path("alone").mkdir(), shutil.copy("d/o.dcm", "alone")
    assert agreement(gpuseg.load("alone").data[0, 0].T, TRUTH) == 1


def test_what_a_seg_cannot_hold_is_refused(run):
    series(), save("a.nii", STORED)
    assert run("segment", "a.nii", "-o", "o.dcm").refused("not read from a DICOM series")
    assert run("segment", "d", "--memberships", "u.dcm").refused("only labels")
    with pytest.raises(ValueError, match="not read from a DICOM series"):
        gpuseg.segment(STORED, 3).save("o.dcm")
    assert sorted(path.name for path in Path().iterdir()) == ["a.nii", "d"]


@pytest.mark.parametrize("pose", ["reversed", "oblique"])
@pytest.mark.parametrize("kind", ["BINARY", "LABELMAP", "FRACTIONAL"])
@pytest.mark.parametrize("planes", [[1, 2, 3, 8, 9], [2, 7], [5]])
def test_segments_are_labels_and_empty_frames_may_be_left_out(run, kind, pose, planes):
    series(**POSES[pose])
    labels = np.zeros(TRUTH.shape, np.uint8)
    labels[planes, 2:9, 3:20], labels[planes[-1], 12:20, 5:9] = 1, 2
    soft = np.float32(
        np.equal.outer(labels, [1, 2]) * 0.8 + 0.1 * labels.any((1, 2))[:, None, None, None]
    )
    their_seg(soft if kind == "FRACTIONAL" else labels, kind)
    result = gpuseg.segment(gpuseg.load("d"), 2, mask=gpuseg.load("s.dcm"))
    expected = labels[::-1]  # both poses run against their normal
    assert agreement(result.labels.T > 0, expected > 0) == 1
    save("l.nii", expected.T, result.affine)
    rows = gpuseg.compare(gpuseg.load("l.nii"), gpuseg.load("s.dcm"))
    assert [(row["label"], row["dice"]) for row in rows] == [(1, 1), (2, 1)]


def test_overlapping_segments_give_their_union_or_one_by_one(run):
    series()
    parts = np.zeros((*TRUTH.shape, 2), bool)
    parts[1:9, 2:18, 2:20, 0] = parts[4:7, 12:22, 14:24, 1] = True
    their_seg(parts)
    assert run("segment", "d", "--mask", "s.dcm", "-o", "o.nii").status == 0
    outcome = run("segment", "d", "--seeds", "s.dcm", "-o", "seeded.nii")
    assert f"overlap in {parts.all(axis=-1).sum()} voxels" in outcome.err
    assert agreement(load("o.nii").T > 0, parts.any(axis=-1)) == 1
    assert [gpuseg.load("s.dcm", volume=k).data.sum() for k in (0, 1)] == [*parts.sum((0, 1, 2))]


@pytest.mark.slow
def test_a_seg_that_would_expand_beyond_the_memory_is_refused(run, monkeypatch):
    series()
    their_seg(np.uint8(TRUTH == 3), numbers=[1])
    seg = pydicom.dcmread("s.dcm")
    seg.PerFrameFunctionalGroupsSequence[0].PlanePositionSequence[0].ImagePositionPatient[2] = 3e7
    seg.save_as("s.dcm")
    monkeypatch.setattr(memory, "available", lambda: 1e9)
    with pytest.raises(MemoryError, match=r"s\.dcm.*memory"):
        np.asarray(gpuseg.load("s.dcm"))
    assert run("segment", "d", "--mask", "s.dcm").status == 0  # it is drawn on the image's grid


def test_an_untidy_source_and_a_single_slice(run):
    with pydicom.config.disable_value_validation():
        series(step=(0, 0, 1.25), PatientSex="U", PatientBirthDate="00000000", StudyTime="14:04:38")
    for k, header in enumerate(sources()):
        header.ImagePositionPatient[2] = f"{header.ImagePositionPatient[2]:.1f}"
        header.ImageOrientationPatient[1], header.SliceThickness = 1e-6 * (k % 2), 4
        header.save_as(header.filename)
    save("m.nii", np.uint8(TRUTH.T > 1), gpuseg.load("d").affine)
    assert run("segment", "d", "--mask", "m.nii", "-o", "o.dcm").status == 0
    assert run("segment", "d", "--mask", "o.dcm", "-o", "p.nii").status == 0
    assert agreement(load("p.nii") > 0, load("m.nii")) == 1
    assert run("segment", "d/8.dcm", "-o", "one.dcm").status == 0
    assert gpuseg.load("one.dcm").geometry.spacing == (0.8, 0.5, 4)


def test_a_fractional_seg_is_refined_on_the_whole_series(run):
    series()
    haze = np.where(np.arange(12) < 10, 0.004, 0)[:, None, None]
    their_seg(np.float32(np.where(TRUTH == 3, 0.95, haze)), "FRACTIONAL", [1])
    assert gpuseg.load("s.dcm").data.sum() == (TRUTH == 3).sum()
    for name in ("o.nii", "p.dcm"):
        assert run("refine", "s.dcm", "--image", "d", "--alpha", 0, "-o", name).status == 0
    assert agreement(load("o.nii").T, TRUTH == 3) == 1
    assert gpuseg.load("p.dcm").data.sum() == (TRUTH == 3).sum()


def encoded(seg, syntax):
    """Store the frames of a binary SEG in another transfer syntax."""
    planes = np.unpackbits(np.frombuffer(seg.PixelData, np.uint8), bitorder="little")
    size = seg.Rows * seg.Columns
    planes = planes[: seg.NumberOfFrames * size].reshape(-1, size)
    packed = [np.packbits(own, bitorder="little").tobytes() for own in planes]
    start = np.array([1, 64, *[0] * 14], "<u4").tobytes()
    frames = {
        "rle": [start + imagecodecs.packbits_encode(own) for own in packed],
        "rle bytes": [start + imagecodecs.packbits_encode(own.tobytes()) for own in planes],
        "frames": [zlib.compress(own, wbits=-15) for own in packed],
    }.get(syntax)
    names = {"deflated": "1.99", "native": "1", "frames": "8.1"}
    seg.file_meta.TransferSyntaxUID = f"1.2.840.10008.1.2.{names.get(syntax, '5')}"
    if frames:
        seg.PixelData = pydicom.encaps.encapsulate(frames)
        seg["PixelData"].is_undefined_length = True
    if syntax == "frames":  # pydicom does not write this one
        pydicom.dcmwrite("e.dcm", seg, implicit_vr=False, little_endian=True, force_encoding=True)
    else:
        seg.save_as("e.dcm")


@pytest.mark.parametrize("syntax", ["native", "deflated", "rle", "rle bytes", "frames"])
def test_slices_of_any_size_in_any_encoding(run, syntax):
    series(STORED[:, :23, :27].copy())
    result = gpuseg.segment(gpuseg.load("d"), 3)
    result.save("o.dcm")
    encoded(pydicom.dcmread("o.dcm"), syntax)
    assert agreement(gpuseg.load("e.dcm").data[0, 0], result) == 1


def test_one_segment_takes_the_memory_of_one(run, monkeypatch):
    series()
    gpuseg.segment(gpuseg.load("d"), 3).save("o.dcm")
    asked = []
    monkeypatch.setattr(memory, "require", lambda size, _: asked.append(size))
    assert agreement(gpuseg.load("o.dcm", volume=0).data[0, 0], TRUTH.T == 1) > 0.99
    assert max(asked) == 4 * TRUTH.size


def test_an_enhanced_source_with_its_geometry_in_each_frame(run):
    enhanced("e.dcm", STORED, 2 * np.arange(12))
    source = pydicom.dcmread("e.dcm")
    (shared,) = source.SharedFunctionalGroupsSequence
    shared.PixelMeasuresSequence[0].SpacingBetweenSlices = 3
    for own in source.PerFrameFunctionalGroupsSequence:
        own.update(shared)
    source.SharedFunctionalGroupsSequence = []
    source.save_as("e.dcm")
    result = gpuseg.segment(gpuseg.load("e.dcm"), 3)
    result.save("o.dcm")
    (shared,) = pydicom.dcmread("o.dcm").SharedFunctionalGroupsSequence
    assert shared.PixelMeasuresSequence[0].SpacingBetweenSlices == 2
    assert agreement(gpuseg.load("o.dcm").data[0, 0], result) == 1


def test_the_frame_of_reference_the_names_and_the_algorithm(run):
    series()
    seeds = (TRUTH * (np.random.default_rng(0).random(TRUTH.shape) < 0.1)).T
    result, filters = gpuseg.segment(gpuseg.load("d"), seeds=seeds), list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda k: result.save(f"{k}.dcm", names=["a\x07b", "\x1b", "c"]), range(6)))
    files = [pydicom.dcmread(f"{k}.dcm") for k in range(6)]
    assert len({own.FrameOfReferenceUID for own in files}) == 1 and warnings.filters == filters
    assert [own.SegmentLabel for own in files[0].SegmentSequence] == ["a b", "class_2", "c"]
    assert files[0].SegmentSequence[0].SegmentAlgorithmType == "SEMIAUTOMATIC"
