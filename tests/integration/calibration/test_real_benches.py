"""Calibration behind a bowtie, at a high rate, under a drifting tube and with the slabs' own scatter."""

import json

import numpy as np
import pytest
import torch

from polytomo import open_scan, reconstruct
from polytomo.calibration import Calibration
from polytomo.calibration.count_rate import CountRateLoss
from polytomo.calibration.departures import pixel_departures
from polytomo.calibration.fitting import calibrate
from polytomo.measuring import measure
from polytomo.physics import SpectralModel
from polytomo.simulation.bench import Bench
from polytomo.simulation.detectors import AS_IN_THE_FLAT
from tests.support.other_detector import MATERIALS, OtherDetector, scanner, slab_scan

PATHS = np.array([[4e4, 0, 0, 0], [1e4, 0, 0, 0], [4e4, 5e3, 0, 0], [4e4, 0, 70, 0], [4e4, 0, 0, 70]]).T


def calibrated(tmp_path, loss=0.08, size=64, slices=2, distances_mm=None, **faults):
    detector = OtherDetector(scanner(size, slices, 90, faults=faults, distances_mm=distances_mm), loss=loss)
    return detector, Calibration.from_bytes(calibrate(open_scan(slab_scan(tmp_path / "s.zarr", detector))).to_bytes())


def worst_error(detector, calibration):
    """Of the corrected line integrals of PATHS in any bin and eighth of the columns, over those of the first path."""
    bench = Bench(detector.protocol, detector)
    flat = bench.open_beam[:, None]
    paths = torch.tensor(PATHS[..., None, None] * np.ones(flat.shape[2:])).float()
    counts = flat * np.exp(-bench.line_integrals(paths, MATERIALS, (1, 1), AS_IN_THE_FLAT).numpy())
    counts, flat = (calibration.loss.corrected(one, np.median(flat.sum(axis=0))) for one in (counts, flat))
    lines = np.log(flat / counts) - pixel_departures(calibration.pixel_terms[:, :, None], counts, flat)
    predicted = SpectralModel.of(calibration.energies, MATERIALS).line_integrals(PATHS)
    means = np.array([part.mean(axis=(2, 3)) for part in np.array_split(lines, 8, axis=3)])
    return np.abs((means - predicted) / predicted[:, :1]).max()


@pytest.mark.parametrize("paralysable", [0, 1])
def test_a_loss_of_two_fifths_is_undone_exactly(paralysable):
    true = np.linspace(0.01, 1, 50) * np.array([[0.3], [0.7]])
    total = true.sum(axis=0)
    dead_time = -np.log(0.6) if paralysable else 2 / 3
    measured = true * (np.exp(-dead_time * total) if paralysable else 1 / (1 + dead_time * total))
    loss = CountRateLoss(np.array([0, 0, 0, 0, 0, dead_time, paralysable, 2])[:, None].repeat(2, axis=1))
    np.testing.assert_allclose(loss.corrected(measured, 1.0), true, rtol=1e-5)
    np.testing.assert_allclose(loss.measured(true, 1.0), measured, rtol=1e-9)


def test_a_bench_without_faults_is_given_none(small):
    found = Calibration.from_bytes(small[2].read_bytes()).description.bench
    assert (found.filter_mm, found.scatter, found.output_drift) == ({}, 0, 0)


@pytest.mark.slow
def test_a_bowtie_of_20_mm(tmp_path):
    detector, calibration = calibrated(tmp_path, bowtie_mm=20)
    assert calibration.description.bench.filter_mm["aluminium"] == pytest.approx(20, abs=4)
    assert calibration.description.warnings == ()
    assert worst_error(detector, calibration) < 0.02


@pytest.mark.slow
def test_a_paralysable_loss_of_40_percent(tmp_path):
    detector, calibration = calibrated(tmp_path, loss=-np.log(0.6))
    assert calibration.description.count_rate_loss == pytest.approx(0.4, abs=0.02)
    assert calibration.description.warnings == ()
    assert worst_error(detector, calibration) < 0.02


@pytest.mark.slow
def test_a_tube_that_drifts_between_the_stacks(tmp_path):
    detector, calibration = calibrated(tmp_path, flux_drift=0.03)
    assert calibration.description.bench.output_drift == pytest.approx(0.03, abs=0.01)
    assert calibration.description.warnings == ()
    assert worst_error(detector, calibration) < 0.01


@pytest.mark.slow
def test_the_slabs_own_scatter_is_not_booked_as_count_rate_loss(tmp_path):
    detector, calibration = calibrated(tmp_path, size=32, slices=8, distances_mm=(220, 320), scatter=1)
    assert calibration.description.bench.scatter > 0.1
    assert calibration.description.count_rate_loss == pytest.approx(1 - np.exp(-detector.loss), abs=0.02)
    assert calibration.description.warnings == ()
    assert worst_error(detector, calibration) < 0.02


@pytest.mark.slow
def test_another_simulators_paralysable_detector(shared):
    found = calibrate(open_scan(shared / "faults/high-flux-25-slabs.zip")).description
    assert found.count_rate_loss == pytest.approx(0.25, abs=0.02)
    assert found.warnings == ()


@pytest.mark.slow
def test_another_simulators_bowtie(shared, tmp_path):
    (tmp_path / "a.cal").write_bytes(calibrate(open_scan(shared / "faults/bow-tie-slabs.zip")).to_bytes())
    result = reconstruct(shared / "faults/bow-tie.zip", calibration=tmp_path / "a.cal", materials=MATERIALS)
    rois = measure(result, json.loads((shared / "faults/bow-tie-rois.json").read_text()))["rois"]
    water, dense = rois["vial0"], {name: one["estimate"] for name, one in rois["vial5"]["materials"].items()}
    assert np.abs(water["hu"]["mean"]).max() < 20
    assert dense["bone"] == pytest.approx(800, rel=0.08)
    assert max(abs(dense["iodine"]), abs(dense["gadolinium"])) < 1.5
