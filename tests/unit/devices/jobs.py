"""A small job for each method."""

import numpy as np
from zarr.storage import MemoryStore

import polytomo
from polytomo.geometry import Detector, Grid
from polytomo.methods.registry import METHODS
from polytomo.options import JobOptions
from polytomo.pipeline.piece import VOLUME, Piece
from polytomo.pipeline.plan import Resources
from polytomo.pipeline.prepare import prepare
from polytomo.pipeline.solve import solve
from polytomo.simulation.exact import asymmetric_phantom
from tests.support.scanners import Scanner

SCANNER = Scanner(detector=Detector(8, 36, (3, 3)), angles=np.arange(40) * 9.0, grid=Grid((4, 32, 32), (2, 2, 2)))
PHANTOM = asymmetric_phantom(26.0, bins=3)


def write_small_scan(path):
    counts = np.random.default_rng(0).poisson(3000 * np.exp(-PHANTOM.project(SCANNER.geometry)))
    flat, bins_kev = np.full((3, 8, 36), 3000.0), [[20, 45], [45, 70], [70, 118]]
    polytomo.write_scan(path, counts, signal="counts", flat=flat, bins_kev=bins_kev, **SCANNER.description())
    return path


def briefly(method):
    """Returns parameters that cut a method's loops short."""
    return {
        name: 2 for name in ("iterations", "steps", "training_steps") if name in METHODS[method].params.model_fields
    }


def prepared_for(path, method, device, **options):
    with polytomo.open_scan(path) as scan:
        return prepare(scan, JobOptions.parse({"method": method, **options}), Resources(), device=device)


def solved(path, prepared, device):
    """Returns the volume of a job of one task."""
    with polytomo.open_scan(path) as scan:
        solve(scan, prepared, 0, store := MemoryStore(), device=device)
    return np.concatenate(list(Piece(store).blocks(VOLUME)), axis=1)


def reconstructed(path, method, device, **options):
    return solved(path, prepared_for(path, method, device, **options), device)


def assert_data_go_up_and_come_down_once(transfers):
    """Tables of the geometry and a network's weights may go up too, and a few numbers may come down."""
    _, rows, columns = SCANNER.geometry.shape
    rays = [each for each in transfers if each.shape[-2:] == (rows, columns) and np.prod(each.shape[-3:-2]) > 3]
    assert sorted((each.up, str(each.dtype)) for each in rays) == [(True, "torch.bool"), (True, "torch.float32")]
    assert not [each for each in transfers if each.up and len(each.shape) > 2 and min(each.shape[-2:]) >= 32]
    assert [each.shape for each in transfers if not each.up and np.prod(each.shape) > 400] == [(3, *SCANNER.grid.shape)]


def difference(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)
