"""The CUDA source, its options, and every kernel that the back end can ask for. Needs no CuPy."""

from pathlib import Path

from gpuseg.potts.problem import FORBIDDEN, INSIDE

BLOCK = 256

OPTIONS = (
    "--std=c++17",
    f"-DBLOCK={BLOCK}",
    f"-DINSIDE={INSIDE}",
    f"-DFORBIDDEN={FORBIDDEN:e}f",
)


def variant(kernel: str, ndim: int, switch: bool) -> str:
    return f"{kernel}<{ndim}, {'true' if switch else 'false'}>"


NAMES = (
    *(
        variant(kernel, ndim, switch)
        for kernel in ("update_flows", "update_labels", "measure")
        for ndim in (2, 3)
        for switch in (False, True)
    ),
    "normalise",
    "total",
    "round_off",
)


def source() -> str:
    package = Path(__file__).resolve().parents[2]
    # A wheel has the folder inside the package, and a checkout beside it.
    folder = package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"
    files = ("grid.cuh", "iterate.cu", "certificate.cu")
    return "\n".join((folder / name).read_text("ascii") for name in files)
