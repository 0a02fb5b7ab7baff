"""The commands that take the arguments of FSL's `fast` and `bet`."""

from pathlib import Path
from typing import Any

import click

from gpuseg.base.errors import InputError
from gpuseg.cli import options, preload
from gpuseg.cli.console import Console
from gpuseg.cli.layout import FullHelp

# The spellings of each tuning option, and the number of its values.
_FAST_TUNING = {
    **dict.fromkeys(("-I --iter", "-l --lowpass", "-f --fHard", "-W --init", "-R --mixel"), 1),
    **dict.fromkeys(("-O --fixed", "-H --Hyper", "-s --manualseg", "-a"), 1),
    **{"-A": 3, "-P --Prior": 0, "-v --verbose": 0},
}
_BET_TUNING = {"-f": 1, "-g": 1, "-r": 1, "-w": 1, "-c": 3}
_BET_TUNING |= dict.fromkeys(("-t", "-R", "-Z", "-v", "-d"), 0)
_BET_REFUSED = {"-s": "an image of the skull", "-e": "a mesh of the brain's surface"}
_BET_REFUSED |= dict.fromkeys(("-A", "-A2"), "the surfaces of the skull and the scalp")


def _ignored(tuning: dict[str, int]) -> options.Decorator:
    return options.together(
        *(
            click.option(
                *spellings.split(),
                f"ignored_{place}",
                expose_value=False,
                help="Accepted, with no effect.",
                is_flag=None if count else True,
                nargs=count or 1,
            )
            for place, (spellings, count) in enumerate(tuning.items())
        )
    )


def _refuse(_: click.Context, option: click.Parameter, value: Any) -> None:
    if value:
        flag = option.opts[0]
        raise InputError(f"{flag} asks for {_BET_REFUSED[flag]}, which gpuseg bet cannot make")


def _flag(*names: str, text: str) -> options.Decorator:
    return click.option(*names, is_flag=True, help=text)


@click.command(cls=FullHelp)
@click.argument("images", metavar="IMAGE...", nargs=-1, required=True, type=options.FILE)
@click.option("-o", "--out", type=options.FILE, help="The start of the outputs' names.")
@click.option("-n", "--class", "classes", type=click.IntRange(2, 255), default=3, help="Classes.")
@click.option("-t", "--type", "kind", type=click.IntRange(1, 3), default=1, help="T1, T2 or PD.")
@click.option("-S", "--channels", type=click.IntRange(1), default=1, help="The number of images.")
@_flag("-g", "--segments", text="Write a binary image of each class.")
@_flag("-p", "prob", text="Write the fractions as probability maps too.")
@_flag("-b", "bias", text="Write the bias field.")
@_flag("-B", "restore", text="Write the bias-corrected image.")
@_flag("-N", "--nobias", text="Do not correct the bias field.")
@_flag("--nopve", text="Do not write the partial-volume fractions.")
@_ignored(_FAST_TUNING)
def fast(
    images: tuple[Path, ...],
    out: Path | None,
    classes: int,
    kind: int,
    channels: int,
    nobias: bool,
    nopve: bool,
    **flags: bool,
) -> None:
    """Segment a skull-stripped brain, with the arguments and the file names of FSL's FAST."""
    if channels != len(images):
        raise InputError(f"-S is {channels}, but {len(images)} images are given; they must agree")
    with Console(quiet=False, as_json=False, on_stdout=True):
        _preload()
        from gpuseg.jobs.fsl import Fast

        wanted = [name for name, is_set in (flags | {"pve": not nopve}).items() if is_set]
        Fast(images, out, classes, kind == 2, not nobias, wanted).run()


@click.command(cls=FullHelp)
@click.argument("image", type=options.FILE)
@click.argument("output", type=options.FILE)
@_flag("-m", "mask", text="Write the brain mask.")
@_flag("-o", "overlay", text="Write the image with the outline of the brain.")
@_flag("-n", "nothing", text="Do not write the skull-stripped image.")
@_flag("-F", "series", text="Mask every volume of a series by its mean, and write the mask.")
@_flag("-B", "cleaned", text="The same as -m. The bias field and the neck need no option.")
@_flag("-S", "without_eyes", text="The same as -m. The eyes need no option.")
@_ignored(_BET_TUNING)
@options.together(
    *(
        click.option(
            flag, f"refused_{k}", is_flag=True, hidden=True, expose_value=False, callback=_refuse
        )
        for k, flag in enumerate(_BET_REFUSED)
    )
)
def bet(
    image: Path, output: Path, overlay: bool, nothing: bool, series: bool, **masks: bool
) -> None:
    """Run brain extraction, with the arguments and the file names of FSL's BET."""
    with Console(quiet=False, as_json=False, on_stdout=True):
        _preload()
        from gpuseg.jobs import fsl

        endings = {"": not nothing, "_mask": series or any(masks.values()), "_overlay": overlay}
        fsl.bet(image, output, [ending for ending in endings if endings[ending]], series)


def _preload() -> None:
    preload.for_nibabel()
    preload.for_scipy()
    preload.for_malloc()
