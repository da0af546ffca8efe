"""The result: an OME-Zarr image, and what is measured in it or made from it."""

from polytomo.result.reader import Result, open_result
from polytomo.result.writer import ResultWriter

__all__ = ["Result", "ResultWriter", "open_result"]
