"""Where a detector's columns lie about the axis. What is centred on the axis shows on both sides of it."""

import numpy as np

from polytomo.geometry import Geometry

_PROBED_VIEWS = 16  # The median over so many evens out the tremble of free poses.


def from_axis(geometry: Geometry) -> np.ndarray:
    """Gives the signed distance of each column's rays from the axis, in pixels."""
    distances = geometry.axis_distances(spread(np.arange(geometry.views), _PROBED_VIEWS))
    return np.asarray(np.median(distances, axis=0) / geometry.pixel_at_axis_mm[1])


def mirrors(distances: np.ndarray) -> np.ndarray:
    """Gives the (3, column) columns nearest to each one's mirror image about the axis; −1 where there is none."""
    order = np.argsort(distances)
    nearest = np.rint(np.interp(-distances, distances[order], np.arange(len(order)))).astype(int)
    found = order[(nearest + np.arange(-1, 2)[:, None]).clip(0, len(order) - 1)]
    return np.where(np.abs(distances[found] + distances) <= 1.25, found, -1)


def at_mirror(values: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Takes the largest of `values` (…, column), which are not negative, about each column's mirror image."""
    padded = np.concatenate([values, np.zeros_like(values[..., :1])], axis=-1)
    return np.asarray(padded[..., mirrors(distances)].max(axis=-2))


def spread(items: np.ndarray, most: int) -> np.ndarray:
    """Picks at most `most` of the items, evenly spaced, with the first and the last."""
    return items[np.rint(np.linspace(0, len(items) - 1, min(most, len(items)))).astype(int)]
