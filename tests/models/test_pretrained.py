"""`features="dinov2"`. One test uses the real weights, and the others a small stand-in network."""

import json
import queue
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import gpuseg
from gpuseg.base import progress
from gpuseg.errors import InputError
from gpuseg.imaging.lattice import Lattice
from gpuseg.imaging.scaling import Scale
from gpuseg.imaging.scene import Scene
from gpuseg.io.geometry.affines import Geometry
from gpuseg.io.volume import Volume
from gpuseg.models.dinov2 import tiles
from gpuseg.models.dinov2 import weights as network
from gpuseg.models.dinov2.palette import Palette
from gpuseg.napari.live import LiveSegmenter, Request
from phantoms import lines_of, rock
from support import COMMAND, agreement, python, report, save, small_network

IMAGE, TRUTH = rock((96, 96))
SEEDS = lines_of(TRUTH)
SAMPLES = {"seeds": SEEDS, "connected": False, "features": "dinov2"}


@pytest.fixture
def shown(stand_in, monkeypatch):
    """Use the stand-in. Returns the pictures that it gets."""
    pictures, features = [], network.Dinov2.features
    monkeypatch.setattr(
        network.Dinov2, "features", lambda n, p: pictures.append(p) or features(n, p)
    )
    return pictures


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_real_network_tells_textures_apart_that_the_filters_cannot(real_network):
    """Stripes of one period and contrast, which lean to the left or to the right."""
    y, x = np.indices((84, 84))
    truth = np.uint8(1 + (x // 42 + y // 42) % 2)
    image = np.sin(np.where(truth == 1, x + y, x - y)) + np.random.default_rng(0).normal(
        0, 0.1, x.shape
    )
    seeds = truth * ((y % 42 == 21) & (abs(x % 42 - 21) < 14))
    ours = gpuseg.segment(image, seeds=seeds, connected=False, features="dinov2")
    assert agreement(ours, truth) > 0.9
    assert agreement(gpuseg.segment(image, seeds=seeds, connected=False), truth) < 0.75
    assert ours.model._fitted.to_json()["dinov2"]["weights"]["revision"] == network.REVISION


@pytest.mark.parametrize("channels", [1, 2, 3, 7])
def test_any_range_and_number_of_channels_fills_the_networks_range(shown, channels):
    noise = np.random.default_rng(0).normal(0, 2, (channels, *IMAGE.shape))
    image, options = IMAGE + noise, SAMPLES | {"channel_axis": 0}
    result = gpuseg.segment(image, **options)
    assert agreement(result, TRUTH) > 0.9
    assert all(len(own) == 3 and own.min() >= 0 and own.max() <= 1 for own in shown)
    assert max(np.ptp(own) for own in shown) > 0.9
    assert agreement(gpuseg.segment(np.uint16(200 * image + 9000), **options), result) > 0.995


def test_a_saved_model_gives_the_same_labels_and_needs_its_weights(shown, tmp_path, monkeypatch):
    result = gpuseg.segment(IMAGE, **SAMPLES)
    result.model.save(tmp_path / "m.json")
    again = gpuseg.segment(IMAGE, seeds=SEEDS, model=tmp_path / "m.json")
    np.testing.assert_array_equal(again, result)
    with pytest.raises(InputError, match='trained with features="dinov2"'):
        gpuseg.segment(IMAGE, model=result.model, features="filters")
    monkeypatch.setenv(network.FOLDER_VARIABLE, str(small_network(tmp_path / "other", 1)))
    with pytest.raises(InputError, match="was trained with the weights of small"):
        gpuseg.segment(IMAGE, model=tmp_path / "m.json")


@pytest.mark.parametrize("shape", [(60, 70), (9, 60, 70)])
def test_an_object_in_a_picture_or_a_volume(shown, shape):
    radius = np.hypot(*(np.indices(shape)[-2:].T - (30, 35)).T)
    image = (radius < 14) + np.random.default_rng(0).normal(0, 0.15, shape)
    seeds = np.uint8(2 * (radius < 4) + (abs(radius - 24) < 1))
    result = gpuseg.segment(image, seeds=seeds, connected=[2], features="dinov2")
    assert shown and agreement(result, 1 + (radius < 14)) > 0.98


def test_nothing_outside_the_mask_reaches_the_network(shown):
    mask = np.indices(IMAGE.shape)[1] < 70
    options = SAMPLES | {"seeds": SEEDS * mask, "mask": mask}
    first, second = (gpuseg.segment(np.where(mask, IMAGE, own), **options) for own in (0, np.nan))
    assert first.energy == second.energy


class Averaging:
    """Its one feature is the mean of a patch, so a ramp has known features everywhere."""

    provenance, patch_size, largest = None, 14, 0

    def features(self, picture):
        self.largest = max(self.largest, *picture.shape)
        return picture[0].reshape(picture.shape[1] // 14, 14, -1, 14).mean(axis=(1, 3))[..., None]


@pytest.mark.parametrize("seed", range(6))
def test_tiles_and_slices_put_each_feature_in_its_place(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.permutation([*rng.integers(150, 300, 2), *[12] * (seed % 2)]).tolist())
    ramp = np.float32(np.tensordot(rng.dirichlet([3] * len(shape)) / shape, np.indices(shape), 1))
    scene, fake = Scene(ramp[None], None, (1.0,) * len(shape)), Averaging()
    palette, scale = Palette(np.ones((3, 1)), np.zeros(3)), Scale(np.zeros(1), np.ones(1))
    view = tiles.Patches(fake, scene, scale, palette, rng.uniform(2.5, 4))
    found = view.mapped(lambda table: table, Lattice.of(shape, scene.spacing, 1))[0]
    inner = ndimage.binary_erosion(np.ones(shape), iterations=3)
    np.testing.assert_allclose(found[inner], ramp[inner], atol=6e-4)
    places = np.argwhere(inner)[::997].T
    np.testing.assert_allclose(view.at(places)[0], found[*places], atol=1e-5)
    assert fake.largest <= 14 * 36


def test_features_beyond_the_limit_are_computed_again_with_the_same_result(shown, monkeypatch):
    steps = []
    with progress.reported_to(lambda *step: steps.append(step)):
        result = gpuseg.segment(IMAGE, **SAMPLES)
    assert [step[1:] for step in steps] == [(k, 4) for k in range(4)] and len(shown) == 4
    monkeypatch.setattr(tiles, "MAX_KEPT_BYTES", 0)
    np.testing.assert_array_equal(gpuseg.segment(IMAGE, **SAMPLES), result)
    assert len(shown) == 12


def test_the_viewer_computes_the_features_once_and_tells_its_progress(shown):
    def volume(data):
        return Volume(data[None, None], Geometry(data.shape), "a layer")

    outcomes, told, image = queue.Queue(), [], volume(IMAGE)
    live = LiveSegmenter(outcomes.put, lambda _, text: told.append(text))
    for seeds in (SEEDS * (np.indices(SEEDS.shape)[0] < 70), SEEDS):
        options = {"connected": False, "features": "dinov2"}
        live.submit(Request(image, seeds=volume(seeds), options=options))
        result = outcomes.get(timeout=99).result
    live.close()
    assert len(shown) == len(told) == 4 and told[1] == "computing the features: 1 of 4"
    np.testing.assert_array_equal(result, gpuseg.segment(IMAGE, **SAMPLES))


def test_the_commands(shown, run):
    save("a.nii", IMAGE[..., None]), save("s.nii", SEEDS[..., None])
    dinov2 = "--features", "dinov2"
    assert run("segment", "a.nii", "--seeds", "s.nii", *dinov2, "-o", "o.nii").status == 0
    assert report()["parameters"]["features"] == "dinov2"
    assert run("train", "a.nii", "s.nii", *dinov2, "-o", "m.json").status == 0
    weights = json.loads(Path("m.json").read_text())["parameters"]["dinov2"]["weights"]
    assert weights == report()["model"]["weights"] and len(weights["sha256"]) == 64
    blocks = run("segment", "a.nii", "--model", "m.json", "--block-size", 32)
    assert blocks.refused("dinov2", "--block-size")
    assert run("segment", "a.nii", *dinov2).refused("needs seeds")
    assert run("segment", "a.nii", "--seeds", "s.nii", "--preset", "ct", *dinov2).refused("strokes")


def test_a_folder_without_usable_weights_is_named(stand_in, tmp_path, monkeypatch):
    monkeypatch.setenv(network.FOLDER_VARIABLE, str(tmp_path))
    with pytest.raises(InputError, match=r"which has no config\.json"):
        gpuseg.segment(IMAGE, **SAMPLES)
    (tmp_path / "config.json").write_bytes((stand_in / "config.json").read_bytes())
    (tmp_path / "model.safetensors").write_bytes(
        (stand_in / "model.safetensors").read_bytes()[:999]
    )
    with pytest.raises(InputError, match="holds no usable DINOv2"):
        gpuseg.segment(IMAGE, **SAMPLES)


@pytest.mark.parametrize("lacking", ["extra", "network"])
def test_the_error_says_what_to_do_without_the(lacking, features_extra, tmp_path):
    Image.fromarray(np.uint8(IMAGE)).save(tmp_path / "a.png")
    Image.fromarray(SEEDS).save(tmp_path / "s.png")
    code = "import sys; sys.modules['transformers'] = None; " * (lacking == "extra") + COMMAND
    offline = {"HF_HUB_OFFLINE": "1", "HF_HUB_CACHE": str(tmp_path), network.FOLDER_VARIABLE: ""}
    arguments = "segment", "a.png", "--seeds", "s.png", "--features", "dinov2"
    done = python(code, *arguments, env=offline, cwd=tmp_path)
    remedy = '".[features]"' if lacking == "extra" else network.FOLDER_VARIABLE
    assert done.returncode == 2 and remedy in done.stderr and "Traceback" not in done.stderr


def test_a_failing_gpu_gives_way_to_the_cpu(shown, monkeypatch):
    loaded, run = network.load(), network.Dinov2._run

    def failing(self, pixels, device):
        if device == "cuda":
            raise RuntimeError("CUDA out of memory")
        return run(self, pixels, device)

    monkeypatch.setattr(loaded, "_uses_gpu", True)
    monkeypatch.setattr(network.Dinov2, "_run", failing)
    with pytest.warns(UserWarning, match="runs on the CPU, as the GPU failed: CUDA out of memory"):
        assert agreement(gpuseg.segment(IMAGE, **SAMPLES), TRUTH) > 0.9
