"""A ZIP archive that holds one image or one folder of slices."""

import shutil
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path, PurePosixPath

from gpuseg.base import memory
from gpuseg.base.errors import InputError, TooLargeError, collected_warnings, warn
from gpuseg.io import folders
from gpuseg.io.volume import Volume

_MAX_FILES = 100_000
_VOLUMES = (".nii", ".nii.gz", ".hdr", ".hdr.gz", ".mgz", ".nrrd", ".mha")
_PICTURES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp", ".npy")


def holds_arrays(path: Path) -> bool:
    """Tell NumPy's .npz from other archives."""
    with zipfile.ZipFile(path) as archive:
        arrays = [name.endswith(".npy") for name in archive.namelist()]
    return any(arrays) and (all(arrays) or path.suffix.lower() == ".npz")


def read(path: Path, read_path: Callable[[Path], Volume]) -> Volume:
    """Unpack into a temporary folder and read that. Messages name the archive in its place."""
    with tempfile.TemporaryDirectory(prefix="gpuseg-") as name:
        _unpack(path, Path(name))
        try:
            with collected_warnings() as messages:
                volume = read_path(_image_in(Path(name)))
        except InputError as error:
            raise type(error)(str(error).replace(name, str(path))) from error
    for message in messages:
        warn(message.replace(name, str(path)))
    return volume.with_source(str(path))


def _unpack(path: Path, folder: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        members = [
            member
            for member in archive.infolist()
            if not any(map(folders.is_litter, PurePosixPath(member.filename).parts))
        ]
        if any(member.flag_bits & 1 for member in members):
            raise InputError(f"{path} is encrypted; unpack it first")
        if len(members) > _MAX_FILES:
            raise InputError(f"{path} holds over {_MAX_FILES} files; unpack it first")
        size = sum(member.file_size for member in members)  # zipfile never reads beyond these
        if size > (room := min(memory.available(), shutil.disk_usage(folder).free)):
            raise TooLargeError(
                f"{path} expands to {memory.size(size)}, and {memory.size(room)} is free in memory "
                "or in the temporary folder; unpack it, and give the series that you want"
            )
        archive.extractall(folder, _named_apart(members, path))  # no name can leave the folder


def _named_apart(members: list[zipfile.ZipInfo], path: Path) -> list[zipfile.ZipInfo]:
    """Rename the different files that share a name, also where only their case differs."""
    contents: dict[str, list[int]] = {}
    kept = []
    for member in members:
        name = PurePosixPath(member.filename)
        if member.CRC not in (seen := contents.setdefault(str(name).casefold(), [])):
            if seen:
                stem, dot, ending = name.name.partition(".")
                member.filename = str(name.with_name(f"{stem}~{len(seen)}{dot}{ending}"))
            seen.append(member.CRC)
            kept.append(member)
    if repeated := [name for name, seen in contents.items() if len(seen) > 1]:
        warn(f"{path} holds different files of the same name, such as {repeated[0]}; all are read")
    return kept


def _image_in(root: Path) -> Path:
    files = [path for path in root.rglob("*") if path.is_file()]
    if len(files) == 1 and zipfile.is_zipfile(files[0]):
        raise InputError(f"{root} holds another archive; unpack it first")
    if len(files) == 1 and files[0].suffix.lower() not in (".nhdr", ".mhd"):
        return files[0]
    stacks = [path for path in files if _is_stack(path)]
    images = [path for path in files if path.name.lower().endswith(_VOLUMES)] + stacks
    pictures = []
    for folder in {path.parent for path in files}:
        contents = folders.contents(folder)
        if contents.kind != "slices":
            images += [folder] * bool(contents.slices)
        elif len(planes := [path for path in contents.files if path not in stacks]) > 1:
            pictures.append((folder, planes))
    for folder, planes in pictures:
        if images and _size(planes) < max(_size([*image.glob("*"), image]) for image in images):
            warn(f"the pictures in {folder} are taken for previews of {images[0].name}")
        else:
            images.append(folder)
    if len(pictures) == 1 and images == [pictures[0][0]]:
        largest = max(files, key=lambda path: path.stat().st_size)
        if largest.suffix.lower() in _PICTURES and _size([largest]) > _size(pictures[0][1]):
            images.append(largest)
    if len(images) != 1:
        raise InputError(
            f"{root} holds {len(images) or 'no'} volumes or folders of slices; unpack it, and give "
            "the one that you want"
        )
    return images[0]


def _is_stack(path: Path) -> bool:
    if path.suffix.lower() not in (".tif", ".tiff", ".lsm"):
        return False
    import tifffile

    with suppress(Exception), tifffile.TiffFile(path) as file:  # its reader reports any damage
        return len(file.pages) > 1 or len(file.series[0].axes.replace("S", "")) > 2
    return False


def _size(paths: list[Path]) -> int:
    return sum(path.stat().st_size for path in paths if path.is_file())
