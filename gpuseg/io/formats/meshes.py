"""STL, PLY and OBJ, through trimesh."""

from pathlib import Path

from gpuseg.morphometry.surfaces import Mesh

ENDINGS = (".stl", ".ply", ".obj")


def is_mesh(path: Path) -> bool:
    return path.suffix.lower() in ENDINGS


def write(mesh: Mesh, name: Path, path: Path) -> None:
    """Write the format of `name` into `path`."""
    from trimesh import Trimesh

    kind = name.suffix.lower()[1:]
    options = (
        {"digits": 10, "include_normals": False, "header": "SPACE=LPS"} if kind == "obj" else {}
    )
    with path.open("wb") as file:
        Trimesh(*mesh, process=False).export(file, file_type=kind, **options)
