"""The maps' error and time beside RTK's one-step filter, which is the method of Mechlem et al.

RTK models neither unequal pixels nor pile-up, so the detector has none, and RTK is given its true spectra. Polytomo
gets only a calibration from slabs.
"""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.calibration.accuracy import calibrated
from polytomo import open_scan, reconstruct
from polytomo.benchmark.timing import table
from polytomo.physics import SpectralModel
from polytomo.runtime import threads
from polytomo.simulation.acquisition import Exposure
from polytomo.simulation.detectors import detector_of
from polytomo.simulation.protocol import Protocol
from polytomo.simulation.vial_phantom import VialPhantom, usual_contents
from tests.support.other_detector import AGENTS, MATERIALS, slab_scan

PROTOCOL = Protocol(size=64, slices=8, voxel_mm=0.7, helix=False, views=120, photons=1e5, response="realistic")
SUBSETS, ITERATIONS = 4, (20, 80)
# RTK's penalty works on differences of the order of 1, so each map is in a unit near its noise. Its weight is swept.
UNITS_MG_ML, PENALTIES = np.array([100, 30, 1, 1]), (0.03, 0.3, 3)


def one_step_table(folder: Path) -> str:
    spreads = dict.fromkeys(["threshold_dispersion_kev", "gain_dispersion", "sensitivity_dispersion", "pile_up"], 0)
    detector, phantom = replace(detector_of(PROTOCOL), **spreads), VialPhantom.in_a_ring(40, usual_contents(AGENTS))
    calibration = calibrated(slab_scan(folder / "slabs.zarr", detector, protocol=PROTOCOL), folder / "slabs.cal")
    Exposure.of(phantom, PROTOCOL, detector=detector).write(scan := folder / "vials.zarr", 2)
    truth = np.stack([phantom.voxelized(PROTOCOL.grid).concentrations[name] for name in MATERIALS])

    def errors(maps: np.ndarray) -> list[float]:
        return np.sqrt(np.mean((maps.clip(min=0) - truth)[1:, truth[0] > 0] ** 2, axis=1)).tolist()

    reconstruct(scan, "fbp", calibration=calibration, materials=MATERIALS)  # loads the kernels
    plain, with_maps = (
        _timed(scan, **options) for options in ({}, {"calibration": calibration, "materials": MATERIALS})
    )
    added, found = with_maps[0] - plain[0], errors(with_maps[1].image("materials").volume)
    rows = [
        ("The default job, with neither", plain[0], plain[0] / added, "", "", ""),
        ("What calibration and maps add to it", added, 1, *found),
    ]
    model = SpectralModel.of(detector.true_energies, MATERIALS)
    runs = [(penalty, ITERATIONS[0], *_rtk(scan, model, penalty, ITERATIONS[0])) for penalty in PENALTIES]
    best = min(runs, key=lambda run: errors(run[3])[1])[0]
    runs += [(best, count, *_rtk(scan, model, best, count)) for count in ITERATIONS[1:]]
    rows += [
        (f"RTK, {count} iterations, penalty {penalty}", took, took / added, *errors(maps))
        for penalty, count, took, maps in runs
    ]
    return table("One-step decomposition: RMS errors in mg/mL", ("", "Seconds", "Ratio", *MATERIALS[1:]), rows)


def _timed(scan: Path, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = reconstruct(scan, **options)
    return time.perf_counter() - start, result


def _rtk(path: Path, model: SpectralModel, penalty: float, iterations: int) -> tuple[float, np.ndarray]:
    """Gives the seconds and the maps (material, z, y, x). RTK's X, Y and Z are our x, z and −y."""
    import itk

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(threads())
    scan, grid, distances = open_scan(path), PROTOCOL.object_grid, PROTOCOL.geometry_attribute()
    order = np.random.default_rng(0).permutation(scan.shape[1])  # RTK's subsets are runs of views
    measured, detector = scan.measure(np.arange(scan.shape[1])), scan.geometry.detector

    def image(values: np.ndarray, spacing: float, shift: float = 0.0) -> Any:
        kind = itk.Image[itk.Vector[itk.F, values.shape[3]], 3]
        made = itk.PyBuffer[kind].GetImageViewFromArray(np.ascontiguousarray(values, np.float32), is_vector=True)
        made.SetSpacing([spacing] * 3)
        made.SetOrigin(
            [(1 - count) / 2 * spacing + shift * (axis == 0) for axis, count in enumerate(values.shape[2::-1])]
        )
        return made

    orbit = itk.RTK.ThreeDCircularProjectionGeometry.New()
    for angle in PROTOCOL.angles_deg[order].tolist():
        orbit.AddProjection(distances["source_axis_mm"], distances["source_detector_mm"], angle)
    counts = image(np.moveaxis(measured.counts[:, order], 0, 3), detector.pixel_mm[1], detector.offset_mm[1])
    empty = image(np.zeros((grid.shape[1], grid.shape[0], grid.shape[2], len(MATERIALS))), grid.voxel_mm[0])
    incident = itk.image_from_array(np.ones((*scan.shape[2:], len(model.attenuation)), np.float32))
    step = itk.RTK.MechlemOneStepSpectralReconstructionFilter[type(empty), type(counts), type(incident)].New()
    step.SetInputMaterialVolumes(empty)
    step.SetInputMeasuredProjections(counts)
    step.SetInputIncidentSpectrum(incident)
    step.SetBinnedDetectorResponse(
        itk.vnl_matrix_from_array((model.spectra * measured.flat[:, 0, 0, :1]).astype(np.float32))
    )
    step.SetMaterialAttenuations(itk.vnl_matrix_from_array((model.attenuation * UNITS_MG_ML).astype(np.float32)))
    step.SetGeometry(orbit)
    step.SetNumberOfIterations(iterations)
    step.SetNumberOfSubsets(SUBSETS)
    step.SetRegularizationRadius([1, 1, 1])
    step.SetRegularizationWeights([penalty] * len(MATERIALS))
    start = time.perf_counter()
    step.Update()
    took, maps = time.perf_counter() - start, itk.array_from_image(step.GetOutput()) * UNITS_MG_ML
    return took, maps[::-1].transpose(3, 1, 0, 2)[:, PROTOCOL.margin : PROTOCOL.margin + PROTOCOL.slices]
