"""The former home of `read_regions`."""

from polytomo.result.rois import read_regions

__all__ = ["read_regions"]
