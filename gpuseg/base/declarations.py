"""How a preset's options and the output files are declared. `--help` reads these: import no NumPy.

The command's options, a batch's columns and file names, and the checks all follow from them.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple


class Option(NamedTuple):
    """An argument of `segment` that only some presets take."""

    name: str
    help: str
    refusal: str
    """The error if it is given without such a preset."""
    check: Callable[[Any, str], Any] | None = None
    """For a number: it is given the value and the name, and returns the value or raises."""
    metavar: str | None = None
    is_map: bool = False
    """Whether it is a mask on the image's grid. The command and a batch's list then take a file."""


class Output(NamedTuple):
    """A file that the commands write beside the label map if they are asked to."""

    name: str
    """That of the command's option, with underscores."""
    help: str
    content: Callable[[Any], Any]
    """It is given the `ResultFiles`. It returns what `kind` says."""
    kind: Literal["map", "objects", "template", "picture", "model"] = "map"
    """An array (*grid) or (n, *grid); a label map of objects; a nibabel image in template space;
    a Pillow image; or a `Model`."""
    suffix: str | None = None
    """What a batch puts after the subject's name, if not the `name`. With an ending, it is that of
    every subject's file, whatever the format of its image."""
    bids: str | None = None
    """The same for a BIDS dataset, in which {contrast} is the suffix of the scan. By default the
    `name` is its description."""
    needs: str | None = None
    """A flag of `segment` without which it is refused."""
    turns_on: str | None = None
    """A flag of `segment` that it sets."""
    brings: tuple[str, ...] = ()
    """The outputs that a batch writes with it."""
    is_standard: bool = False
    """Whether the derivatives of a BIDS dataset always have it."""
    commands: tuple[str, ...] = ("segment", "batch")

    @property
    def flag(self) -> str:
        return f"--{self.name.replace('_', '-')}"
