"""An image as a file or a nibabel object gave it."""

from dataclasses import dataclass, replace

from gpuseg.base.arrays import Array
from gpuseg.base.errors import InputError
from gpuseg.io.geometry import Geometry


@dataclass(frozen=True, eq=False)
class Volume:
    data: Array
    """(frames, channels, *grid). Frames are the volumes of a series; channels belong together."""
    geometry: Geometry
    name: str

    @property
    def affine(self) -> Array | None:
        return self.geometry.affine

    def frame(self, index: int) -> "Volume":
        if not 0 <= index < len(self.data):
            raise InputError(
                f"--volume {index} is out of range: {self.name} has volumes 0 to "
                f"{len(self.data) - 1}"
            )
        return replace(self, data=self.data[index : index + 1])

    def frames_as_channels(self) -> "Volume":
        return replace(self, data=self.data.reshape(1, -1, *self.geometry.shape))

    def channels(self) -> Array:
        """Return (channels, *grid) of what must be a single image."""
        if len(self.data) > 1:
            raise InputError(
                f"{self.name} is a series of {len(self.data)} volumes, not one image; pick one "
                "with --volume N, or take them as channels with --channels (in Python, "
                "channel_axis=-1)"
            )
        return self.data[0]
