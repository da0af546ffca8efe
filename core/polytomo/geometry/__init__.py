"""Scanners and grids, as values that can be sliced. Lengths are in mm; points are (x, y, z), grids (z, y, x)."""

from polytomo.geometry.detector import Detector, Tile
from polytomo.geometry.grid import Grid, centred
from polytomo.geometry.orbit import Orbit
from polytomo.geometry.scanner import Geometry

__all__ = ["Detector", "Geometry", "Grid", "Orbit", "Tile", "centred"]
