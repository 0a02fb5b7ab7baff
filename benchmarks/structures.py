"""Brain structures and template space on the heads of --data, beside ANTs' SyN registration."""

import itertools
import json
import tempfile
from pathlib import Path

import ants
import nibabel as nib
import numpy as np
from nilearn import datasets

import gpuseg
from benchmarks import cases
from benchmarks.common import command, header, once, row, target, timed

STRUCTURES = {"ventricles": (4, 43), "thalamus": (10, 49), "caudate": (11, 50)}
STRUCTURES |= {"putamen": (12, 51), "pallidum": (13, 52), "hippocampus": (17, 53)}
STRUCTURES |= {"amygdala": (18, 54), "brain stem": (16,), "cerebellum": (8,)}
MERGED = {7: 8, 46: 8, 47: 8, 5: 4, 44: 43}  # as the references have them
NORMALISED = 4  # heads, as SyN is slow


def _heads(data: Path) -> list[tuple[Path, str]]:
    found = []
    for folder in (data / "real" / name for name in ("brains", "sites", "ageing")):
        for name, about in json.loads((folder / "heads.json").read_text()).items():
            path = folder / f"{name}_image.nii.gz"
            if cases.beside(path, "structures").exists():
                found.append((path, about["reference"] + ", all ages" * (folder.name == "ageing")))
    return found


def _scores(labels: np.ndarray, truth: np.ndarray) -> list[float]:
    return [cases.dice(labels, truth, sides) for sides in STRUCTURES.values()]


def _agreement(heads: list[tuple[Path, str]]) -> None:
    groups: dict[str, list] = {}
    for path, reference in heads:
        labels = gpuseg.segment(nib.load(path), preset="brain-structures").labels
        labels = np.take([MERGED.get(k, k) for k in range(256)], labels)
        truth = cases.read(cases.beside(path, "structures"))[0]
        sizes = [
            [np.isin(m, sides).sum() for sides in STRUCTURES.values()] for m in (labels, truth)
        ]
        groups.setdefault(reference, []).append([_scores(labels, truth), *sizes])
    header("reference", "heads", *STRUCTURES, "mean", "worst head")
    for reference, own in groups.items():
        scores = np.array(own)[:, 0]
        figures = (*scores.mean(axis=0), scores.mean(), scores.mean(axis=1).min())
        row(reference, len(own), *(f"{figure:.2f}" for figure in figures))
    header("reference", "structure", "error of the volume", "correlation")
    for name, (reference, own) in itertools.product(("hippocampus", "ventricles"), groups.items()):
        _, ours, theirs = np.array(own)[..., list(STRUCTURES).index(name)].T
        errors = ours / theirs - 1
        error = f"{errors.mean():+.0%} ± {errors.std(ddof=1):.0%}"
        row(reference, name, error, f"{np.corrcoef(ours, theirs)[0, 1]:.2f}")


def _syn(path: Path, template: ants.ANTsImage) -> list[str]:
    """It is given the brain mask."""
    image, mask = (ants.image_read(str(own)) for own in (path, cases.beside(path, "mask")))
    brain = image.new_image_like(image.numpy() * (mask.numpy() > 0))
    return ants.registration(template, brain, "SyN")["fwdtransforms"]


def _template_space(paths: list[Path], template: ants.ANTsImage, folder: Path) -> None:
    carried: dict[str, list[np.ndarray]] = {"gpuseg": [], "SyN": []}
    errors = []
    for path in paths:
        warp, maps = folder / "warp.nii", folder / "mni.nii"
        options = "-o", folder / "o.nii", "--warp", warp, "--mni", maps, "--force", "--json"
        rows = json.loads(command("segment", path, "--preset", "brain", *options))["classes"]
        volumes = cases.read(maps)[0].sum(axis=(0, 1, 2), dtype=float) * 8 / 1000
        errors.append(abs(volumes / [own["fraction_volume_ml"] for own in rows] - 1).max())
        labels = ants.image_read(str(cases.beside(path, "structures")))
        for name, transforms in (("gpuseg", [str(warp)]), ("SyN", _syn(path, template))):
            moved = ants.apply_transforms(template, labels, transforms, "nearestNeighbor")
            carried[name].append(moved.numpy())
    header("registration", "mean Dice between two people", "greatest change of a tissue's volume")
    for name, own in carried.items():
        overlap = np.mean([_scores(a, b) for a, b in itertools.combinations(own, 2)])
        row(name, f"{overlap:.3f}", f"{max(errors):.1%}" * (name == "gpuseg"))


def main(data: Path | None) -> None:
    if data is None:
        print("skipped: real heads come through --data")
        return
    heads = _heads(data)
    with tempfile.TemporaryDirectory() as name:
        datasets.load_mni152_template(1).to_filename(Path(name, "template.nii"))
        template = ants.image_read(str(Path(name, "template.nii")))
        fine = next(path for path, _ in heads if max(nib.load(path).header.get_zooms()) < 1.1)
        image = gpuseg.load(fine)
        ours, _ = timed(lambda: gpuseg.segment(image, preset="brain-structures"), 3)
        theirs, _ = once(lambda: _syn(fine, template))
        header("a 1 mm head", "SyN alone", "ratio")
        row(f"{ours:.1f} s", f"{theirs:.0f} s", target(f"{theirs / ours:.0f}x", theirs > 15 * ours))
        _agreement(heads)
        paths = [path for path, reference in heads if "all ages" in reference]
        _template_space(paths[:: len(paths) // NORMALISED], template, Path(name))
