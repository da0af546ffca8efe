"""Calibration of a photon-counting detector. `fitting.calibrate` makes one; the rest loads neither torch nor scipy."""

from polytomo.calibration.file import Calibration, load_calibration

__all__ = ["Calibration", "load_calibration"]
