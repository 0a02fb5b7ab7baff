"""Models that are trained or fitted on one image and applied to others."""

import inspect
import json
import pickle
from dataclasses import fields
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import gpuseg
from gpuseg import load_model, presets, segment, train
from gpuseg.api.options import Options
from phantoms import DISCS, STROKES, lines_of, noise, rock
from support import agreement, each_kind

IMAGE, TRUTH = rock((160, 150))
OTHER, OTHERS_TRUTH = rock((140, 170), seed=1)


@pytest.fixture(scope="module")
def classifier():
    return train([(IMAGE, lines_of(TRUTH))], spacing=(0.5, 0.5), names=["pore", "clay", "grain"])


@pytest.fixture(params=["pixel classifier", "classes"])
def model(request, classifier):
    return segment(IMAGE, 3, spacing=(0.5, 0.5)).model if request.param == "classes" else classifier


def test_every_argument_of_segment_is_a_declared_option_with_the_same_default():
    arguments = dict(inspect.signature(segment).parameters)
    for name in ("image", "α", "τ"):
        del arguments[name]
    declared = {option.name: option.default for option in fields(Options)}
    del declared["of_presets"]
    declared |= dict.fromkeys(presets.OPTIONS)
    assert declared == {name: argument.default for name, argument in arguments.items()}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_saved_model_gives_its_own_image_the_same_labels(tmp_path, seed):
    rng = np.random.default_rng(seed)
    image, truth = rock((36, 40, 32) if seed % 2 else (120, 110), seed=seed)
    given = {"spacing": rng.uniform(0.8, 2, image.ndim)}
    if seed % 3 == 0:
        image, given["channel_axis"] = (
            np.stack([image, 300 - image + 8 * noise(image.shape)], -1),
            -1,
        )
    if rng.random() < 0.5:
        given["mask"] = np.indices(truth.shape).sum(axis=0) > 20
    fitted = [{"labels": 3}, {"labels": 3, "bias": True}, {"labels": [60, 110, 160]}]
    fitted = fitted[: 2 if "channel_axis" in given else 3]
    strokes = {"seeds": lines_of(truth), "connected": False}
    for options in (*fitted, strokes, strokes | {"bias": True}):
        first = segment(image, **given, **options)
        first.model.save(tmp_path / "m.json", overwrite=True)
        again = segment(image, model=tmp_path / "m.json", seeds=options.get("seeds"), **given)
        np.testing.assert_array_equal(again.labels, first.labels)
        assert again.energy == pytest.approx(first.energy, rel=1e-6)
        assert agreement(segment(image, model=first.model, **given), first) > 0.99


def test_a_model_remembers_its_preset():
    first = segment(gpuseg.load(Path(__file__).parents[2] / "data_samples/ct.dcm"), preset="ct")
    again = segment(gpuseg.load(first._record.inputs[0]), model=first.model)
    assert agreement(first, again) == 1 and again.table() == first.table()


def test_train_gives_the_model_of_segment(classifier):
    result = segment(IMAGE, seeds=lines_of(TRUTH), connected=False, spacing=(0.5, 0.5))
    assert agreement(segment(OTHER, model=result.model), segment(OTHER, model=classifier)) == 1


@each_kind
def test_another_image_is_labelled_on_every_back_end(model, backend):
    result = segment(OTHER, model=model, backend=backend, fractions=True)
    assert agreement(result, OTHERS_TRUTH) > 0.94 and result.model is model
    assert tuple(row["name"] for row in result.table()) == model.names


@pytest.mark.parametrize("pores", [(0, 0), (0.02, 0.1), (0.5, 0.7), (0.9, 0.97)])
def test_calibrated_images_keep_their_brightness_whatever_they_hold(model, pores):
    image, truth = rock((150, 150), pores, seed=2)
    result = segment(image, model=model)
    assert agreement(result, truth) > 0.94 and result._record.model["brightness"] == "kept"


@pytest.mark.parametrize(("gain", "offset"), [(1.6, 0), (0.5, 40), (1, -70)])
def test_another_exposure_is_normalised(model, gain, offset):
    result = segment(gain * OTHER + offset, model=model)
    assert agreement(result, OTHERS_TRUTH) > 0.94
    assert result._record.model["brightness"] == "normalised"


def test_given_intensities_are_never_normalised():
    with pytest.warns(UserWarning, match="far from"):
        result = segment(OTHER + 200, model=segment(IMAGE, [60, 110, 160]).model)
    assert (result.labels == 3).all()


@pytest.mark.parametrize(
    "image",
    [256 * OTHER, OTHER + 1000, 120 + 30 * noise((99, 99)), np.ones((50, 50))],
    ids=["16 bits", "offset", "noise", "constant"],
)
def test_an_image_far_from_the_training_images_gets_a_warning(model, image):
    with pytest.warns(UserWarning, match="far from those that the model was trained on"):
        segment(image, model=model)


def test_images_of_other_exposures_that_each_lack_a_class_train_one_model():
    first, second = lines_of(TRUTH) * (TRUTH != 1), lines_of(OTHERS_TRUTH) * (OTHERS_TRUTH != 3)
    model = train([(IMAGE, 10 * first), (2 * OTHER + 50, 10 * second)])
    image, truth = rock((150, 150), seed=3)
    assert model.labels == (10, 20, 30)
    assert agreement(segment(1.4 * image, model=model), 10 * truth) > 0.94


def test_a_colour_is_the_same_class_in_images_that_lack_other_colours():
    brushes = np.uint8([(0, 0, 0), (255, 0, 0), (0, 255, 0), (0, 0, 255)])
    first, second = lines_of(TRUTH) * (TRUTH != 1), lines_of(OTHERS_TRUTH) * (OTHERS_TRUTH != 2)
    model = train([(IMAGE, brushes[first]), (OTHER, brushes[second])])
    assert agreement(segment(OTHER, model=model), OTHERS_TRUTH) > 0.94


def test_a_full_label_map_in_which_0_may_be_a_class():
    assert agreement(segment(OTHER, model=train([(IMAGE, TRUTH)])), OTHERS_TRUTH) > 0.95
    with pytest.warns(UserWarning, match="if 0 is a class"):
        train([(IMAGE, TRUTH - 1)])
    model = train([(IMAGE, TRUTH - 1)], background=9)
    assert agreement(segment(OTHER, model=model), np.array([0, 9, 1, 2])[OTHERS_TRUTH]) > 0.95


def test_textures_transfer_to_an_image_that_has_only_one_of_them():
    rows, columns = np.indices((160, 160))
    truth = 1 + (rows // 40 + columns // 40) % 2
    model = train([(np.where(truth == 1, noise(truth.shape), noise(truth.shape, 1.5)), truth)])
    assert np.mean(segment(noise((90, 90), 1.5), model=model).labels == 2) > 0.95


def test_filters_keep_their_physical_size_and_follow_the_axes():
    image, truth = rock((40, 44, 48))
    model = train([(image[..., ::2], truth[..., ::2])], spacing=(1, 1, 2))
    other, wanted = rock((48, 40, 44), seed=1)
    assert agreement(segment(other[::2], model=model, spacing=(2, 1, 1)), wanted[::2]) > 0.94
    assert agreement(segment(other, model=model, spacing=(1, 1, 1)), wanted) > 0.94


def test_seeds_correct_a_model_in_its_own_labels():
    model, seeds = train([(IMAGE, 5 * lines_of(TRUTH))]), np.zeros_like(OTHERS_TRUTH)
    seeds[60:66, 60:120] = 10
    labels = segment(OTHER, model=model, seeds=seeds).labels
    assert (labels[seeds > 0] == 10).all() and agreement(labels, 5 * OTHERS_TRUTH) > 0.92


def test_a_model_that_was_fitted_with_priors_asks_for_them():
    priors = 0.2 + 0.4 * np.equal.outer([1, 2, 3], TRUTH)
    first = segment(IMAGE, priors=priors)
    assert agreement(segment(IMAGE, model=first.model, priors=priors), first) == 1
    with pytest.warns(UserWarning, match="together with priors"):
        segment(IMAGE, model=first.model)


def test_objects_and_refine_have_no_model():
    assert segment(DISCS + 0.2 * noise(DISCS.shape), seeds=STROKES, connected=[2, 3]).model is None
    assert gpuseg.refine(0.2 + 0.6 * (DISCS > 1)).model is None


def test_a_model_holds_no_image():
    image, truth = rock((600, 600))
    for options in ({"labels": 3}, {"seeds": lines_of(truth), "connected": False}):
        assert len(pickle.dumps(segment(image, **options).model)) < 20_000


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [
        (np.stack([OTHER] * 3, -1), {"channel_axis": -1}, "has 3 channel.* trained on 1"),
        (OTHER, {"spacing": (2, 2)}, "voxel size of 2 x 2 mm.* 0.5 x 0.5 mm"),
        (nib.Nifti1Image(OTHER, np.diag([0.1, 0.1, 1, 1])), {}, "voxel size"),
        (OTHER, {"labels": 2}, "3 classes of its own"),
        (OTHER, {"seeds": 4 * (OTHERS_TRUTH == 1)}, "value 4, but the model's labels"),
    ],
)
def test_an_image_that_does_not_suit_the_model_is_refused(model, image, options, words):
    with pytest.raises(ValueError, match=words):
        segment(image, model=model, **options)


@pytest.mark.parametrize(
    ("examples", "options", "words"),
    [
        ((IMAGE, TRUTH), {}, "list of pairs"),
        ([], {}, "list of pairs"),
        ([(IMAGE, TRUTH == 1)], {}, "only one class.*background"),
        ([(IMAGE, TRUTH)], {"features": "other"}, "features must be one of"),
        ([(IMAGE, TRUTH)], {"names": ["a", "b"]}, "2 entries for 3 classes"),
        ([(IMAGE, TRUTH)], {"background": 2}, "already have the label 2"),
        ([(IMAGE, TRUTH), (OTHER, 0 * OTHERS_TRUTH)], {}, "image 2: seeds is empty"),
        ([(IMAGE, TRUTH), rock((20, 20, 20))], {}, "image 2 is 3-D"),
        ([(IMAGE, OTHERS_TRUTH)], {}, "shape"),
    ],
)
def test_bad_examples_are_named(examples, options, words):
    with pytest.raises(ValueError, match=words):
        train(examples, **options)


def test_the_file_is_versioned_json_whose_names_may_be_edited(model, tmp_path):
    model.save(path := tmp_path / "m.json")
    with pytest.raises(FileExistsError):
        model.save(path)
    stored = json.loads(path.read_text())
    assert (stored["format_version"], stored["kind"]) == (2, model.kind)
    stored["classes"][1]["name"] = "Tön"
    path.write_text(json.dumps(stored, indent=4, sort_keys=True, ensure_ascii=False), "utf-16")
    assert load_model(path).names[1] == "Tön"
    path.write_text(json.dumps(stored | {"format_version": 3}))
    with pytest.raises(ValueError, match=r"format version 3.*upgrade"):
        load_model(path)


def test_any_damage_to_the_file_is_refused_or_harmless(model, tmp_path):
    model.save(path := tmp_path / "m.json")
    text, rng, refused = path.read_text(), np.random.default_rng(0), 0
    for place in rng.integers(len(text) - 2, size=100):
        for damaged in (text[:place], text[:place] + rng.choice([*'7-,"x']) + text[place + 1 :]):
            path.write_text(damaged)
            try:
                found = load_model(path)
            except ValueError as error:
                refused += "m.json" in str(error)
            else:
                assert found._fitted.to_json() == model._fitted.to_json()
    assert refused > 170


@pytest.mark.parametrize("content", [b"text", b"[1]", b'{"a": 1}', pickle.dumps({"format": 1})])
def test_another_kind_of_file_is_refused(tmp_path, content):
    (tmp_path / "m.json").write_bytes(content)
    with pytest.raises(ValueError, match="not a gpuseg model"):
        load_model(tmp_path / "m.json")
