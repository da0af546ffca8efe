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
    """Parameters that cut its loops short."""
    return {
        name: 2 for name in ("iterations", "steps", "training_steps") if name in METHODS[method].params.model_fields
    }


def solved(path, method, device, **options):
    """The volume of a job of one task."""
    with polytomo.open_scan(path) as scan:
        prepared = prepare(scan, JobOptions.parse({"method": method, **options}), Resources(), device=device)
        solve(scan, prepared, 0, store := MemoryStore(), device=device)
    return np.concatenate(list(Piece(store).blocks(VOLUME)), axis=1)


def difference(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)
