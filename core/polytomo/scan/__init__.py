"""The scan format: opening, checking, reading in blocks and writing."""

from polytomo.scan.checking import ScanReport, check_scan
from polytomo.scan.measurement import Block, Measurement, PhotonCounts
from polytomo.scan.opening import open_scan, with_geometry
from polytomo.scan.scan import Scan
from polytomo.scan.writing import write_scan

__all__ = [
    "Block",
    "Measurement",
    "PhotonCounts",
    "Scan",
    "ScanReport",
    "check_scan",
    "open_scan",
    "with_geometry",
    "write_scan",
]
