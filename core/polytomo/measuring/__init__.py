"""Measurements in the ROIs of a finished result."""

from polytomo.measuring.figures import measure
from polytomo.measuring.table import as_csv, identity

__all__ = ["as_csv", "identity", "measure"]
