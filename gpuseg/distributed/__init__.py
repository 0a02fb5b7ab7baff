"""Cohorts, and volumes larger than memory, on Dask."""

from gpuseg.distributed.api import segment_blocks

__all__ = ["segment_blocks"]
