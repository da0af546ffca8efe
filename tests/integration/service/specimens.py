"""The small scan and the jobs that the service's tests use."""

import time

import numpy as np

import polytomo
from polytomo.geometry import Detector, Geometry
from polytomo.scan import write_scan
from polytomo.simulation.exact import asymmetric_phantom

PATIENT = "Doe^Jane"
SHAPE = (2, 24, 24, 24)
QUICK = {"method": "fbp", "segments": 1}
ENDLESS = {"method": "sirt", "segments": 1, "params": {"iterations": 100_000}}


def write_specimen(path, **more):
    """Two bins of counts on a circle, with chunks that can be lost one by one."""
    angles = np.arange(40) * 9.0
    geometry = Geometry.orbit("cone", Detector(28, 32, (1.5, 1.5)), angles, None, 200, 300)
    flat = np.full((2, 28, 32), 20_000.0, np.float32)
    counts = np.random.default_rng(1).poisson(flat[:, None] * np.exp(-asymmetric_phantom(10, 2).project(geometry)))
    distances = {"source_axis_mm": 200, "source_detector_mm": 300}
    write_scan(
        path,
        counts.astype(np.uint16),
        geometry={"beam": "cone", **distances, "detector": {"shape": "flat", "pixel_mm": [1.5, 1.5]}},
        signal="counts",
        angles_deg=angles,
        flat=flat,
        bins_kev=[[20, 50], [50, 118]],
        volume={"shape": SHAPE[1:], "voxel_mm": [1, 1, 1]},
        subject={"patient_name": PATIENT, "patient_id": "P-4711"},
        **more,
    )
    return path


def job_in_pieces(scan, piece_seconds):
    """Options for three pieces that each keep a core busy for about that long, so that a test can get between."""

    def options(iterations):
        return {"method": "sirt", "segments": 2, "params": {"iterations": iterations}}

    def cost(iterations):
        started = time.thread_time()
        polytomo.reconstruct(scan, **options(iterations))
        return time.thread_time() - started

    cost(1)
    per_iteration = max(1e-4, (cost(41) - cost(1)) / (40 * 3))
    return options(round(piece_seconds / per_iteration))
