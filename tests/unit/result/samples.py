"""Small results for the tests of this folder."""

import numpy as np
import pytest
from zarr.storage import LocalStore, MemoryStore

from polytomo.geometry import Grid
from polytomo.materials import decompose
from polytomo.measuring import measure
from polytomo.physics import Energies
from polytomo.result import ResultWriter, open_result

KEV = [30.0, 38.0, 48.0, 62.0, 85.0]
MATERIALS = ("water", "bone", "iodine")
WIDE = Energies([[7, 40], [40, 50], [50, 60], [60, 70], [70, 118]], None, {"kvp": 118, "filters_mm": {"Al": 2}})
# (y, x) in mm: mg/mL of water, bone and iodine. The vials all but touch the cortex.
INSERTS = {
    (-12, 0): (1000, 0, 5),
    (-3, 9): (1000, 0, 10),
    (-3, -9): (1000, 0, 20),
    (-3, 0): (700, 1000, 0),
    (11, 0): (900, 300, 0),
    (8, -11): (1000, 0, 0),
}
ROIS = {str(place): {"center_mm": [0, *place], "radius_mm": 2.6} for place in INSERTS}


def write_result(volume, grid=None, path=None, **attributes):
    store = MemoryStore() if path is None else LocalStore(path)
    writer = ResultWriter(store, grid or Grid(volume.shape[1:], (0.5, 0.5, 0.5)), len(volume))
    writer.write(volume)
    writer.finish({"method": "fbp", "bins": list(range(len(volume))), **attributes})
    return store


def with_maps(path=None, seed=0, slices=3, **attributes):
    """Five bins of water, bone and iodine in stripes, decomposed, with a monoenergetic image at 60 keV."""
    amounts = np.zeros((3, slices, 8, 12))
    amounts[0], amounts[1, ..., :4], amounts[2, ..., 8:] = 1000, 400, 10
    volume = np.tensordot(np.stack([WIDE.mass_attenuation(name) for name in MATERIALS], axis=1), amounts, 1)
    volume += np.random.default_rng(seed).normal(0, 1e-5, volume.shape)
    store = write_result(volume, path=path, energies=WIDE.to_json(), **attributes)
    decompose(store, MATERIALS, mono_kev=[60])
    return open_result(store)


def random_volume(*shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32)


def distance(grid, center, axes=(0, 1, 2)):
    """From every voxel to a point, or with axes=(1, 2) to a line along z."""
    positions = np.meshgrid(*(grid.coordinates(axis) for axis in range(3)), indexing="ij")
    return np.sqrt(sum((positions[axis] - center[axis]) ** 2 for axis in axes))


def assert_reads_right(result, iodine=0.7):
    for content, roi in zip(INSERTS.values(), measure(result, ROIS)["rois"].values(), strict=True):
        found = [roi["materials"][name]["mean"] for name in MATERIALS]
        assert found[:2] == pytest.approx(content[:2], abs=45)
        assert found[2] == pytest.approx(content[2], abs=iodine, rel=0.05)
    assert result.image("materials").volume.min() == 0
