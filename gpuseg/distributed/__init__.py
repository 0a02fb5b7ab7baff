"""Volumes larger than memory, in blocks; and those and cohorts on a Dask cluster."""

from gpuseg.distributed.api import segment_blocks

__all__ = ["segment_blocks"]
