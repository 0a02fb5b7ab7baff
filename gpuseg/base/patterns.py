"""Expand patterns in the names of files."""

import glob
import os
import re
from collections.abc import Iterable


def matches(pattern: str) -> list[str]:
    """Return the paths that match `*`, `**` and `?`. Brackets stand for themselves."""
    return _glob(pattern.replace("[", "[[]"))


def matches_with_ranges(pattern: str) -> list[str]:
    """The same, but if nothing has those brackets in its name, they hold a set of characters."""
    return matches(pattern) or _glob(pattern)


def _glob(pattern: str) -> list[str]:
    return sorted(glob.glob(_from_home(pattern), recursive=True))  # noqa: PTH207


def _from_home(name: str) -> str:
    """Office begins the names of some files with `~$`, which is no user."""
    return name if name.startswith("~$") else os.path.expanduser(name)  # noqa: PTH111


def as_a_shell_would(arguments: Iterable[str]) -> list[str]:
    """Expand `~`, `*` and `?` in a command's arguments, which Windows leaves to the program.

    No file there can have the last two in its name. Many have brackets, as `scan[1].nii` does.
    """
    expanded = []
    for argument in arguments:
        paths = matches(argument) if re.search(r"[*?]", argument) else []
        is_from_home = re.match(r"~($|[/\\])", argument)
        expanded += paths or [_from_home(argument) if is_from_home else argument]
    return expanded
