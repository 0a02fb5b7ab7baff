"""Choose among an image's channels. A channel that has no name has "" in a list of names."""

import operator
from collections.abc import Sequence

from gpuseg.base.errors import InputError, warn

COLOURS = "red", "green", "blue"


def listed(names: Sequence[str]) -> str:
    return ", ".join(f"{k} ({name})" if name else str(k) for k, name in enumerate(names))


def index_of(channel: int | str, names: Sequence[str], image: str) -> int:
    """Find a channel by its number from 0, or else by its name in any letter case."""
    if not isinstance(channel, str):
        if isinstance(channel, bool) or not hasattr(channel, "__index__"):
            raise InputError(f"channel must be a name or a number from 0, not {channel!r}")
        channel = str(operator.index(channel))
    if channel.isdecimal() and int(channel) < len(names):
        return int(channel)
    if len(matches := _named(channel, names)) == 1:
        return matches[0]
    raise InputError(
        f"{image} has {len(matches) or 'no'} channels that are {channel!r}; give one of "
        f"{listed(names)}"
    )


def _named(name: str, names: Sequence[str]) -> list[int]:
    wanted = name.strip().casefold()
    return [k for k, other in enumerate(names) if other and other.strip().casefold() == wanted]


def like(trained: Sequence[str], names: Sequence[str], image: str) -> list[int] | None:
    """Return the channels with the names of those `trained` on, unless they are so already."""
    if not any(trained) or not any(names):
        return None
    matches = [_named(name, names) for name in trained]
    if len(trained) == len(names) and all(
        k in found or not (trained[k] and names[k]) for k, found in enumerate(matches)
    ):
        return None
    if all(len(found) == 1 for found in matches):
        return [found[0] for found in matches]
    if len(trained) == len(names):
        warn(
            f"{image} has the channels {listed(names)}, but the model is trained on "
            f"{listed(trained)}; they are paired in this order, so check that they show the same"
        )
    return None


def described(chosen: Sequence[int], names: Sequence[str]) -> dict[str, str]:
    """Return the report's entry on the channels that were segmented."""
    return {"channel": ", ".join(names[k] or str(k) for k in chosen)}
