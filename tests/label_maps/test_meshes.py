"""Meshes, read back by trimesh and compared with geometry."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import trimesh
from scipy import ndimage

import gpuseg
from dicom_files import TURN
from gpuseg.morphometry import surfaces
from phantoms import ball, body, noise
from support import blobs, report, save


def closed(path):
    mesh = trimesh.load_mesh(path)
    assert mesh.is_watertight and mesh.is_winding_consistent and mesh.volume > 0
    return mesh


@pytest.mark.parametrize(
    ("spacing", "radius", "ending"),
    [((1, 1, 1), 8, "stl"), ((0.5, -0.7, 2), 15, "ply"), ((3, 0.6, 0.6), 20, "obj")],
)
def test_a_ball_is_smooth_and_in_its_place(run, spacing, radius, ending):
    mask, affine = ball(radius, np.abs(spacing)), nib.affines.from_matvec(TURN * spacing, [9, 8, 7])
    save("a.nii", np.uint8(mask), affine)
    assert run("export", "a.nii", "-o", f"a.{ending}").status == 0
    mesh = closed(f"a.{ending}")
    assert mesh.volume == pytest.approx(4 / 3 * np.pi * radius**3, 0.02)
    assert mesh.area == pytest.approx(4 * np.pi * radius**2, 0.02)
    centre = nib.affines.apply_affine(affine, ndimage.center_of_mass(mask)) * [-1, -1, 1]
    np.testing.assert_allclose(mesh.center_mass, centre, atol=0.1)


def test_any_mask_gives_a_closed_mesh_with_all_its_parts():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        mask = (
            ndimage.gaussian_filter(rng.standard_normal(rng.integers(1, 14, 3)), seed % 3 / 2) > 0
        )
        mask.flat[0] = True
        mesh = trimesh.Trimesh(*surfaces.surface(mask, tuple(rng.uniform(0.5, 2, 3))))
        assert mesh.is_watertight and mesh.volume > 0
        # Each edge of the grid that leaves the mask has a vertex on it.
        on_edges = np.isclose(mesh.vertices, np.rint(mesh.vertices), 0, 1e-6).sum(axis=1) == 2
        assert on_edges.sum() == sum(np.diff(np.pad(mask, 1), axis=k).sum() for k in range(3))


@pytest.mark.parametrize(
    ("part", "least"), [(np.s_[:, :, 9], 0.9), (np.s_[4, 9], 0.45), (..., 0.97)]
)
def test_thin_parts_and_the_border(part, least):
    mask = np.zeros((20, 20, 20), bool)
    mask[part] = True
    assert least < trimesh.Trimesh(*surfaces.surface(mask, (1, 1, 1))).volume / mask.sum() < 1.02


def test_a_mesh_for_each_label_or_for_all(run):
    save("a.nii", np.uint8(blobs()[1] * 3))
    assert run("export", "a.nii", "-o", "m.stl").status == 0
    volumes = [closed(f"m_label-{k}.stl").volume for k in (3, 6, 9)]
    np.testing.assert_allclose(volumes, 20 * 22 * 18 / 3, 0.08)
    assert run("export", "a.nii", "--label", 3, "--label", 6, "--merge", "-o", "m.stl").status == 0
    assert closed("m.stl").volume == pytest.approx(sum(volumes[:2]), 0.04)


def test_a_bone_in_one_command(run):
    image, truth, _ = body()
    save("ct.nii", np.float32(image))
    assert "label 4" in run("segment", "ct.nii", "--preset", "ct", "-o", "o.stl").out
    assert closed("o.stl").volume == pytest.approx((truth == 4).sum(), 0.1)
    assert report()["mesh_label"] == 4


def test_fractions_place_the_surface_between_voxels(tmp_path):
    rows = np.indices((20, 24, 24))[0]
    image = 1 + np.clip(9.3 - rows, 0, 1) + 0.01 * noise(rows.shape)
    for fractions, height in ((False, 9), (True, 9.3)):
        result = gpuseg.segment(image, 2, spacing=(1, 1, 1), fractions=fractions)
        result.save(tmp_path / "o.ply", label=2, overwrite=True)
        assert closed(tmp_path / "o.ply").extents[0] == pytest.approx(height, abs=0.1)


def test_refusals(run):
    np.save("a.npy", blobs()[1]), np.save("flat.npy", blobs()[1][0])
    assert run("export", "a.npy", "-o", "m.stl").refused("voxel size", "--spacing")
    assert run("segment", "a.npy", "-o", "m.stl").refused("voxel size")
    assert run("export", "flat.npy", "-o", "m.stl", "--spacing", "1,1").refused("2-D")
    assert run("export", "a.npy", "-o", "m.stl", "--label", 5).refused("label 5 has no voxel")
    assert run("export", "a.npy", "-o", "m.vtk").refused(".stl")
    assert sorted(path.name for path in Path().iterdir()) == ["a.npy", "flat.npy"]
