"""Small results for the tests of this folder."""

import numpy as np
from zarr.storage import LocalStore, MemoryStore

from polytomo.geometry import Grid
from polytomo.result import ResultWriter

KEV = [30.0, 38.0, 48.0, 62.0, 85.0]


def write_result(volume, grid=None, path=None, **attributes):
    store = MemoryStore() if path is None else LocalStore(path)
    writer = ResultWriter(store, grid or Grid(volume.shape[1:], (0.5, 0.5, 0.5)), len(volume))
    writer.write(volume)
    writer.finish({"method": "fbp", "bins": list(range(len(volume))), **attributes})
    return store


def random_volume(*shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32)


def distance(grid, center, axes=(0, 1, 2)):
    """From every voxel to a point, or with axes=(1, 2) to a line along z."""
    positions = np.meshgrid(*(grid.coordinates(axis) for axis in range(3)), indexing="ij")
    return np.sqrt(sum((positions[axis] - center[axis]) ** 2 for axis in axes))
