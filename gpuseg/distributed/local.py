"""Workers on this machine. They are threads, which start at once and share their arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from gpuseg.base import limits, threads
from gpuseg.base.cuda.launch import current_gpu
from gpuseg.base.errors import collected_warnings, warn

IN_MEMORY = 1 << 28
"""The bytes of an unzipped input, and of the labels, up to which they need no working file."""


@dataclass(frozen=True)
class LocalWorkers:
    """It stands in for a `Cluster`."""

    count: int
    client = None

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Return the results in the order of `items`, or raise the first failure."""
        share = max(1, int(limits.cores().amount) // max(1, min(self.count, len(items))))
        gpu = current_gpu()

        def call(item: Any) -> tuple[Any, list[str]]:
            with gpu(), threads.limit(share), collected_warnings() as messages:
                return function(item), messages

        with threads.limit(self.count):
            results = threads.each(call, items)
        for message in dict.fromkeys(message for _, messages in results for message in messages):
            warn(message)
        return [result for result, _ in results]
