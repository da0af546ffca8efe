"""The estimators behind the corrections, each against values that are known exactly."""

import numpy as np
import pytest
import torch

from polytomo.corrections.centred import Centred
from polytomo.corrections.gains import GainEstimator
from polytomo.corrections.metal_trace import remove_metal
from polytomo.corrections.pixels import find_faulty_pixels
from polytomo.geometry import Grid, centred
from polytomo.monitor import SILENT
from polytomo.scan import Block, Measurement
from polytomo.simulation.exact import Ellipsoid, ExactPhantom
from polytomo.solvers.problem import Problem
from polytomo.statistics.air import Air
from polytomo.statistics.binning import Binned, Cells
from polytomo.statistics.outliers import AmplitudeNoise
from polytomo.statistics.pixels import PixelStatistics
from polytomo.statistics.significance import FALSE_ALARMS, cutoff
from tests.support.faulty_scans import Setup, rod

T = centred(96)


def chords(radius, centre=0.0):
    return 0.04 * np.sqrt(np.maximum(radius**2 - (T - centre) ** 2, 0))


def test_noise_alone_passes_a_cut_off_at_the_false_alarm_rate():
    largest = np.abs(np.random.default_rng(0).standard_normal((100_000, 40), np.float32)).max(axis=1)
    assert (largest > cutoff(40)).mean() == pytest.approx(FALSE_ALARMS, rel=0.3)


def test_air_has_each_views_level_and_its_standard_error():
    random = np.random.default_rng(0)
    levels = random.normal([[0.07], [-0.03]], 0.02, (2, 300))
    shadows = np.stack([chords(30, 6 * np.sin(view / 48)) for view in range(300)])
    air = Air.of(levels[..., None, None] + shadows[:, None] + random.normal(0, 0.01, (2, 300, 1, 96)), np.ones(2))
    assert air.seen.all()
    assert air.noise == pytest.approx(0.01, rel=0.1)
    assert np.std((air.levels - levels) / air.errors) == pytest.approx(1, abs=0.15)


def test_an_object_that_fills_the_detector_has_no_air():
    profiles = np.tile(chords(70), (1, 60, 1, 1)) + np.random.default_rng(0).normal(0, 0.003, (1, 60, 1, 96))
    assert Air.of(profiles, np.ones(1)) is None


def test_lone_gains_are_found_beside_a_centred_cylinder_and_its_edge_is_not():
    gains = np.zeros((1, 96))
    gains[0, [20, 41, 70]] = 0.03, -0.02, 0.05
    means = chords(40.3) + chords(12.6) + gains + np.random.default_rng(0).normal(0, 1e-4, (6, 1, 96))
    assert np.abs(GainEstimator(T).estimate(means) - gains).max() < 0.002


def test_gains_of_all_pixels_lose_most_of_their_power():
    gains = np.random.default_rng(1).normal(0, 0.02, (12, 96))
    found = GainEstimator(T).estimate(np.tile(chords(40.3) + gains, (6, 1, 1)))
    assert np.std(found - gains) < 0.45 * np.std(gains)


def test_gross_errors_are_faults_and_a_wire_and_a_tube_are_not():
    rows = np.tile(chords(40) + 8 * (chords(20.4) - chords(19.9)) + 20 * chords(0.8), (6, 1, 5, 1)).astype(np.float32)
    planted = {(0, 1, 17): 0.5, (0, 3, 60): -0.4, (0, 3, 61): -0.4, (0, 2, 47): 6.0}
    for place, error in planted.items():
        rows[:, *place] += error
    noise = AmplitudeNoise(np.linspace(0, 1, 6)[None], np.full((1, 6), 0.005), np.ones((1, 5, 96), np.float32))
    seen = PixelStatistics(60, slice(0, 5), 10 * rows, np.full(rows.shape, 10), *np.zeros((3, 1, 5, 96), int), noise)
    faulty = find_faulty_pixels(seen, Centred(T, 1.5, False), np.zeros(1))
    assert set(map(tuple, np.argwhere(faulty).tolist())) == set(planted)
    assert seen.errors[0, 1, 17] == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("shape", ["flat", "tiled"])
def test_binned_rays_are_those_of_their_cells_geometry(shape):
    geometry, phantom = (
        Setup(rows=14, views=6, shape=shape).geometry(),
        ExactPhantom([Ellipsoid((150, 90, -120), (400, 400, 400), [0.002])]),
    )
    values = phantom.project(geometry)
    cells = Cells.filling(geometry, np.array([1, 4]), range(2, 13), 3, 5)
    totals = np.zeros((2, 1, *cells.shape), np.float32)
    for first, rows in ((0, 7), (7, 7)):
        block = Block(np.arange(6), np.full(6, first), rows)
        cells.add(Measurement(values[:, :, first : first + rows], np.ones((1, 6, rows, 96), bool), None), block, totals)
    assert cells.rows == 3
    assert np.abs(Binned.of(cells, totals).values - phantom.project(cells.geometry(geometry))).max() < 1e-4


def test_the_rays_through_metal_become_those_of_the_object_without_it_and_no_other_changes():
    geometry, body = Setup("fan", rows=1, columns=72).geometry(), [rod(0, 0, 30, 0.02), rod(-14, 8, 5, 0.02)]
    truth, with_pin = (ExactPhantom(shapes).project(geometry) for shapes in (body, [*body, rod(9, -4, 2, 0.8)]))
    rays = Measurement(with_pin.copy(), np.ones(truth.shape, bool), None)
    problem = Problem.of(rays, geometry, Grid((1, 72, 72), (1, 1, 1)))
    removed = remove_metal(problem, 0, 0.08, SILENT)
    assert np.array_equal(problem.values.numpy(), with_pin)
    assert torch.allclose(removed.problem.values[~removed.trace], problem.values[~removed.trace], atol=1e-6)
    assert removed.trace[torch.from_numpy(with_pin != truth)].all()
    assert np.abs(removed.problem.values.numpy() - truth)[removed.trace].mean() < 0.01
