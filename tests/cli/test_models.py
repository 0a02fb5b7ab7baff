"""train, --save-model and --model: alone, in a batch and in blocks."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import gpuseg
from gpuseg.distributed import segment_blocks
from phantoms import DISCS, STROKES, lines_of, noise, rock
from support import agreement, column, load, report, save


@pytest.fixture
def slices(run):
    """Write four slices and strokes for each. Returns their truths."""
    made = [rock((120, 130), seed=seed) for seed in range(4)]
    for name, (image, truth) in zip("abcd", made, strict=True):
        Image.fromarray(np.uint8(image.clip(0, 255))).save(f"{name}.png")
        Image.fromarray(lines_of(truth)).save(f"{name}_s.png")
    return dict(zip("abcd", (truth for _, truth in made), strict=True))


@pytest.mark.slow
def test_train_on_two_and_label_the_rest_in_a_batch_that_follows_the_models_content(run, slices):
    trained = run(
        "train", "a.png", "a_s.png", "b.png", "b_s.png", "-o", "m.json", "--names", "p,c,g"
    )
    assert (trained.status, trained.err) == (0, "") and "wrote m.json" in trained.out

    def batch(model, *more):
        done = run(
            "batch", "[cd].png", "--model", model, "-o", "out", "--workers", 1, "--json", *more
        )
        return {row["status"] for row in json.loads(done.out)}

    assert batch("m.json") == {"done"} and column("name", "out/c_dseg.json") == [*"pcg"]
    assert all(agreement(Image.open(f"out/{k}_dseg.png"), slices[k]) > 0.94 for k in "cd")
    Path("m.json").rename("moved.json")
    assert batch("moved.json") == {"skipped"}
    assert (
        run("train", "a.png", "a_s.png", "-o", "moved.json", "--names", "p,c,g", "-f").status == 0
    )
    assert (batch("moved.json"), batch("moved.json", "-f")) == ({"failed"}, {"done"})


@pytest.mark.parametrize("fit", [("--labels", 3), ("--seeds", "a_s.png", "--connected", "none")])
def test_segment_saves_its_model_with_the_names(run, slices, fit):
    done = run(
        "segment", "a.png", *fit, "-o", "a.npy", "--save-model", "m.json", "--names", "p,c,g"
    )
    assert done.status == 0 and ("taken as samples" in done.out) == ("--seeds" in fit)
    assert run("segment", "b.png", "--model", "m.json", "-o", "o.npy").status == 0
    assert agreement(np.load("o.npy"), slices["b"]) > 0.94 and column("name") == [*"pcg"]
    assert report()["inputs"]["model"] == ["m.json"] and report()["parameters"]["model"]


def test_mistakes_are_refused_and_write_nothing(run, slices):
    np.save("discs.npy", DISCS + 0.2 * noise(DISCS.shape)), np.save("s.npy", STROKES)
    assert run("train", "a.png", "a_s.png", "-o", "m.json").status == 0
    Path("cut.json").write_text(Path("m.json").read_text()[:900])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for command, words in [
        ("train a.png a_s.png b.png -o n.json", "followed by its strokes"),
        ("train a.png a_s.png -o m.json", "exists"),
        ("train a.png a_s.png -o n.pkl", "must end in .json"),
        ("train a.png none.png -o n.json", "does not exist"),
        ("segment a.png --model cut.json", "damaged"),
        ("batch a.png --model none.json -o out", "does not exist"),
        ("segment a.png --model m.json -o m.png -f", "also an input"),
        ("segment a.png -o n.png --save-model n.json", "two outputs"),
        ("segment discs.npy --seeds s.npy --connected 2,3 --save-model n.json", "as objects"),
    ]:
        assert run(*command.split()).refused(words)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "crop", "side", "alpha", "gain"),
    [
        ((70, 64, 60), 40, 32, 0.5, 1),
        ((900, 830), 800, 301, 0.5, 1.5),
        ((150, 140), 99, 40, 8.0, 1),
    ],
)
def test_a_classifier_from_a_crop_labels_the_whole_in_blocks(
    run, scheduler, shape, crop, side, alpha, gain
):
    (image, truth), part = rock(shape), (slice(crop),) * len(shape)
    model, image = gpuseg.train([(image[part], lines_of(truth[part]))]), gain * image
    mask = np.indices(shape).sum(axis=0) > 30
    mask[:3] = False
    whole = gpuseg.segment(image, None, alpha, model=model, mask=mask, tol=1e-4)
    found = segment_blocks(
        image, "o.nii", None, alpha, model=model, mask=mask, block_size=side, scheduler=scheduler
    )
    assert found["converged"] and found["blocks"] >= 8
    assert found["lower_bound"] <= whole.energy * (1 + 1e-5) <= found["energy"] * (1 + 2e-4)
    assert agreement(load("o.nii").reshape(shape), whole) > (0.998 if alpha < 1 else 0.98)


@pytest.mark.slow
def test_blocks_save_and_apply_a_class_model_with_edge_weights(run, scheduler):
    save("a.nii", rock((40, 40, 40))[0])
    blocks = "segment", "a.nii", "--block-size", 24, "--scheduler", scheduler, "--edge-weight", 1
    assert run(*blocks, "--labels", 3, "--save-model", "m.json", "-o", "1.nii").status == 0
    assert run(*blocks, "--model", "m.json", "-o", "2.nii").status == 0
    assert agreement(load("1.nii"), load("2.nii")) == 1
    assert agreement(load("1.nii"), gpuseg.segment(load("a.nii"), 3, edge_weight=1)) > 0.998
