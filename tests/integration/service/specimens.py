"""The small scan and the jobs that the service's tests use."""

import time

import numpy as np

import polytomo
from polytomo.geometry import Detector, Geometry
from polytomo.scan import write_scan
from polytomo.simulation.exact import Cylinder, ExactPhantom, asymmetric_phantom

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


def write_subject(path, number):
    """A tiny scan of a rod that is 2% denser for each step of the subject's number, in two slices."""
    angles = np.arange(24) * 7.5
    rod = ExactPhantom([Cylinder((0, 0, 0), (np.inf, 6, 6), [subject_attenuation(number)])])
    write_scan(
        path,
        rod.project(Geometry.orbit("parallel", Detector(2, 16, (1, 1)), angles)),
        geometry={"beam": "parallel", "detector": {"shape": "flat", "pixel_mm": [1, 1]}},
        signal="line_integrals",
        angles_deg=angles,
        effective_kev=[60],
        subject={"patient_name": f"Subject^No{number}", "patient_id": f"P{number}", "study_date": f"202603{number:02}"},
    )
    return path


def subject_attenuation(number):
    return 0.02 * 1.02**number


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
