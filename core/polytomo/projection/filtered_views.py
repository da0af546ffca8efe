"""What FBP tells a back end about the filtered views that it is to back-project, voxel by voxel.

The views lie on flat, upright panels. In a helix a voxel is seen from some directions more often than from others.
So the directions are divided into sectors, a first pass sums the weights that a voxel gets in each, and the second
pass divides by these sums. A view's weight tapers off towards the detector's top and bottom.
"""

from typing import NamedTuple

import numpy as np

# A view's fields: its ANGLE, the source's RADIUS from the axis, and the angle that it stands for, as its WEIGHT.
# Slice k is at row (HEIGHT + k·rise)·magnification − FIRST_ROW, and the whole detector's middle is at row MIDDLE.
COS, SIN, ANGLE, RADIUS, WEIGHT, HEIGHT, FIRST_ROW, MIDDLE = range(8)
FIELDS = 8

TAPER = 0.3  # of half the detector's height: over so much a helical view's weight falls to zero
UNSEEN = 1e-7  # radians: a sector with less weight than this has none


class Setting(NamedTuple):
    """What all views have in common."""

    columns: int
    rows: int
    slices: int
    first_u: np.float32  # of column 0, in mm
    pixel: np.float32
    distance: np.float32  # from the source to the panel; 0 in a parallel beam
    cone: bool  # whether heights are magnified too
    rise: np.float32  # a slice's thickness, in rows
    radius: np.float32  # voxels further from the axis stay empty
    sectors: int  # 0 if the views' weights are final
    paired: bool  # whether conjugate rays share a sector; the weight is then the magnification, and not its square
    half_height: np.float32  # of the whole detector, in rows
    hold: bool  # whether voxels that lack a sector copy the nearest voxel along z that has them all


class FilteredViews(NamedTuple):
    """All arrays are float32. Coordinates are in mm from the axis of rotation."""

    views: np.ndarray  # (view, field)
    fan_angles: np.ndarray  # (column,)
    xs: np.ndarray
    ys: np.ndarray
    setting: Setting
