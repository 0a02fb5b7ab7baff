"""The options that commands share, and the parsers of their values."""

import csv
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from gpuseg import presets
from gpuseg.base import defaults
from gpuseg.jobs.outputs import OUTPUTS

FILE = click.Path(path_type=Path, readable=False)
Decorator = Callable[[Any], Any]


def _number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        raise click.BadParameter(f"{text.strip()!r} is not a number") from None
    if not math.isfinite(value):
        raise click.BadParameter(f"{text.strip()!r} is not finite")
    return value


def parse_labels(text: str) -> int | list[Any]:
    """Read "3", "0,0.16,0.4", or with channels "10:200,90:40"."""
    if "," not in text:
        try:
            return int(text)
        except ValueError:
            raise click.BadParameter(
                f"{text!r} is neither a number of classes, such as 3, nor a list of intensities, "
                "such as 0,0.16,0.4"
            ) from None
    means = [[_number(part) for part in mean.split(":")] for mean in text.split(",")]
    if len({len(mean) for mean in means}) > 1:
        raise click.BadParameter("each class needs the same number of channels")
    return [mean[0] for mean in means] if len(means[0]) == 1 else means


def parse_spacing(text: str) -> tuple[float, ...]:
    return tuple(_number(part) for part in text.lower().replace("x", ",").split(","))


def parse_numbers(text: str) -> tuple[float, ...]:
    return tuple(map(_number, text.split(",")))


def parse_names(text: str) -> tuple[str, ...]:
    """Split at commas. A name that holds one goes in double quotes."""
    if '"' not in text:
        return tuple(name.strip(" ") for name in text.split(","))
    try:
        return tuple(next(csv.reader([text], skipinitialspace=True, strict=True)))
    except csv.Error as error:
        raise click.BadParameter(f"its quotes do not pair up ({error})") from None


def parse_connected(text: str) -> bool | list[int]:
    if text.lower() in ("all", "true", "none", "false"):
        return text.lower() in ("all", "true")
    try:
        return sorted({int(part) for part in text.split(",")})
    except ValueError:
        raise click.BadParameter(f"{text!r} is not all, none or a list such as 2,3") from None


def parse_contrasts(text: str) -> tuple[str, ...]:
    known = {name.lower().removesuffix("w"): name for name in defaults.CONTRASTS}
    try:
        return tuple(
            dict.fromkeys(known[part.strip().lower().removesuffix("w")] for part in text.split(","))
        )
    except KeyError:
        raise click.BadParameter(f"{text!r} is not a list of {', '.join(known.values())}") from None


def parse_box(text: str) -> tuple[tuple[int | None, int | None], ...]:
    """Read "40:80,50:90,33:34". A single number is one slice."""
    try:
        sides = [
            [int(end) if end.strip() else None for end in side.split(":")]
            for side in text.split(",")
        ]
        pairs = [side if len(side) > 1 else (side[0], side[0] + 1 or None) for side in sides]  # type: ignore[operator]
        return tuple((start, stop) for start, stop in pairs)
    except (TypeError, ValueError):
        raise click.BadParameter(
            f"{text!r} is not a list of ranges such as 40:80,50:90,33:34"
        ) from None


def parse_mask(text: str) -> Path | str:
    return text if text == "nonzero" else Path(text)


def parsed(parser: Callable[[str], Any]) -> Callable[..., Any]:
    return lambda _context, _parameter, text: None if text is None else parser(text)


def together(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def _defaulted(name: str, default: Any, text: str, **more: Any) -> Decorator:
    return click.option(name, default=default, show_default=True, help=text, **more)


output = click.option(
    "-o", "--output", type=FILE, help="The label map.  [default: NAME_dseg beside the input]"
)

spacing = click.option(
    "--spacing",
    metavar="A,B[,C]",
    callback=parsed(parse_spacing),
    help="The voxel size in mm, instead of that in the header.",
)

resample = click.option(
    "--resample",
    is_flag=True,
    help="Resample other files onto the image's grid by their affines, without registration.",
)

mask = click.option(
    "--mask",
    metavar="FILE|nonzero",
    callback=parsed(parse_mask),
    help="Segment only where this file is not zero. With nonzero, the image is its own mask.",
)

structures = click.option(
    "--structure",
    "structures",
    multiple=True,
    metavar="NAME",
    help="Of an RTSTRUCT or another file with named labels, read only this. It may be repeated.",
)

channel = click.option(
    "--channel", metavar="N|NAME", help="Use only this channel: its name, or its number from 0."
)
series = together(
    click.option("--volume", type=int, metavar="N", help="Read volume N of a series, from 0."),
    click.option("--channels", is_flag=True, help="Read the volumes of a series as channels."),
)

names = click.option(
    "--names",
    metavar="A,B,...",
    callback=parsed(parse_names),
    help="The names of the classes.",
)

features = click.option(
    "--features",
    type=click.Choice(defaults.FEATURES),
    help="What is learnt from strokes. dinov2 adds the features of a pretrained network, which "
    "know texture and context.  [default: filters]",
)

classes = together(
    click.option(
        "--preset",
        type=click.Choice(list(presets.PRESETS)),
        metavar="NAME",
        help=" ".join(f"{name} {preset.summary}" for name, preset in presets.PRESETS.items()),
    ),
    click.option(
        "--model",
        type=FILE,
        metavar="FILE.json",
        help="Apply a model from train or --save-model, instead of fitting one.",
    ),
    *(
        click.option(
            f"--{name.replace('_', '-')}",
            type=FILE if option.is_map else float,
            metavar=option.metavar,
            help=option.help,
        )
        for name, option in presets.OPTIONS.items()
    ),
    click.option(
        "--labels",
        metavar="N|A,B,...",
        callback=parsed(parse_labels),
        help="The number of classes, or their intensities, with colons between channels.  "
        "[default: that of the seeds or priors, otherwise 2]",
    ),
    click.option(
        "--seeds",
        type=FILE,
        help="Strokes (scribbles): a map that is 0 except where a voxel's label is known.",
    ),
    click.option(
        "--box",
        metavar="A:B,C:D[,E:F]",
        callback=parsed(parse_box),
        help="Outline the object in this box, or rectangle on one slice.",
    ),
    features,
    click.option(
        "--priors",
        type=FILE,
        multiple=True,
        metavar="FILE...",
        help="A probability map for each class, or one 4-D file.",
    ),
    _defaulted("--prior-weight", defaults.PRIOR_WEIGHT, "The weight of the log of the priors."),
    click.option(
        "--bias/--no-bias",
        default=None,
        help="Estimate and correct the bias field.  [default: only with a brain preset]",
    ),
)

model = together(
    click.option(
        "--connected",
        metavar="[all|none|A,B,...]",
        is_flag=False,
        flag_value="all",
        callback=parsed(parse_connected),
        help="The labels that are objects. Each of their connected components must touch a "
        "stroke; refine keeps only the largest.  [default: chosen from the strokes]",
    ),
    _defaulted("--alpha", defaults.ALPHA, "The weight of the total variation. Larger is smoother."),
    mask,
    structures,
    click.option(
        "--edge-weight",
        type=float,
        help="How much cheaper boundaries are along the image's edges. 0 turns this off.  "
        "[default: 1 with --seeds, --box, a pixel classifier or --image, otherwise 0]",
    ),
    spacing,
    resample,
    series,
    channel,
    names,
)

solver = together(
    _defaulted(
        "--tau", defaults.TAU, "The solver's proximal parameter. 0.75 is the least and fastest."
    ),
    _defaulted("--tol", defaults.TOL, "Stop at this relative duality gap."),
    _defaulted("--max-num-iter", defaults.MAX_NUM_ITER, "Stop after this many iterations."),
    _defaulted(
        "--metric",
        "euclidean",
        "Measure boundaries by their length, or by counting voxel faces.",
        type=click.Choice(defaults.METRICS),
    ),
    _defaulted(
        "--backend",
        "auto",
        "Solve on the GPU (cuda), with Numba (cpu) or with NumPy.",
        type=click.Choice(defaults.BACKENDS),
    ),
)

atlas = click.option(
    "--atlas",
    type=FILE,
    help="A label map in MNI space. The table gets the grey matter of each of its regions.",
)


def outputs(command: str) -> Decorator:
    """They are files for one image, and flags for a batch."""
    kind: dict[str, Any] = {"is_flag": True} if command == "batch" else {"type": FILE}
    rows = (row for row in OUTPUTS.values() if command in row.commands)
    return together(*(click.option(row.flag, help=row.help, **kind) for row in rows))


cluster = together(
    click.option(
        "--workers",
        type=click.IntRange(1),
        help="The number of local workers.  [default: one for each core that memory allows]",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Use a running Dask cluster."),
)

force = click.option("-f", "--force", is_flag=True, help="Replace existing files.")
quiet = click.option("-q", "--quiet", is_flag=True, help="Print nothing but errors.")
behaviour = together(
    force, click.option("--json", "as_json", is_flag=True, help="Print the report as JSON."), quiet
)
