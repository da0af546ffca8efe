"""Calibration of the geometry from a scan of a line of beads."""
