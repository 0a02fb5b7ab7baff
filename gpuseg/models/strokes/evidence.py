"""The figures behind the reading of strokes, and behind their warnings."""

from typing import Any, NamedTuple


class Evidence(NamedTuple):
    reason: str = "given"
    """What decided the reading: given, box, outlines, loop, numbered marks, copies or image."""
    samples_probability: float | None = None
    """If the image decided, the probability that the strokes are samples."""
    recurrence: float | None = None
    """If so, how scattered the classes look: about 1 if each is one compact region."""
    held_out_accuracy: float | None = None
    undecided: float | None = None
    """For objects: the fraction of one in which another class costs nearly as little."""
    warnings: tuple[str, ...] = ()

    def warned(self, message: str) -> "Evidence":
        return self._replace(warnings=(*self.warnings, message))

    def described(self, reading: str) -> dict[str, Any]:
        figures = {key: value for key, value in self._asdict().items() if key != "warnings"}
        return {"kind": "strokes", "reading": reading} | figures
