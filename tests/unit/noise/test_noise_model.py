"""The noise model against repeated draws of the noise."""

import numpy as np
import pytest
import torch

from polytomo.geometry import Detector, Geometry, Grid, Orbit
from polytomo.noise.aliasing import aliasing_to_noise
from polytomo.noise.low_counts import remove_log_bias
from polytomo.noise.model import NoiseModel
from polytomo.noise.roi_mean import RADIUS, mean_noise
from polytomo.noise.sampling import Sampling
from polytomo.noise.voxel import fbp_noise
from polytomo.noise.weights import ray_weights
from polytomo.scan import Measurement
from polytomo.simulation.exact import WATER, Cylinder, ExactPhantom, asymmetric_phantom
from polytomo.solvers.fbp import fbp

GRID = Grid((1, 64, 64), (1, 1, 1))
PHANTOM = asymmetric_phantom(26.0, 1)


def scanner(views):
    geometry = Geometry.orbit("parallel", Detector(1, 72, (1, 1)), (np.arange(views) + 0.3) * 180 / views, None)
    return geometry, Sampling.of(geometry, Orbit.of(geometry), GRID)


def model_of(values, geometry, sigma=0.0):
    noisy = (values + np.random.default_rng(0).normal(0, sigma, values.shape)).astype(np.float32)
    return NoiseModel.of(Measurement(noisy, np.ones(noisy.shape, bool), None), geometry, GRID)


def test_the_noise_of_a_voxel_and_of_an_rois_mean_are_those_of_fbp():
    geometry, sampling = scanner(90)
    rays = np.random.default_rng(1).normal(0, 0.2, (100, *geometry.shape)).astype(np.float32)
    images = fbp(rays, geometry, GRID).numpy()[:, 0]
    model = model_of(PHANTOM.project(geometry), geometry, 0.2)
    assert model.sigma == pytest.approx(0.2, rel=0.05)
    assert fbp_noise(np.array(0.2), GRID, sampling) == pytest.approx(images[:, 16:48, 16:48].std(), rel=0.03)
    y, x = np.indices((64, 64))
    means = [images[:, np.hypot(y - a, x - b) <= RADIUS].mean(axis=1) for a in (20, 43) for b in (20, 43)]
    assert mean_noise(model, sampling, GRID) == pytest.approx(np.std(means), rel=0.2)


def test_the_estimate_of_aliasing_follows_the_streaks_of_fbp():
    fine = fbp(PHANTOM.project(geometry := scanner(360)[0]), geometry, GRID)
    geometry, sampling = scanner(16)
    streaks = float((fbp(PHANTOM.project(geometry), geometry, GRID) - fine)[..., 12:52, 12:52].std())
    model = model_of(PHANTOM.project(geometry), geometry, 0.05)
    estimate = aliasing_to_noise(model.detail, sampling) * fbp_noise(model.sigma, GRID, sampling)
    assert 0.5 < estimate / streaks < 2
    assert aliasing_to_noise(model.detail, scanner(120)[1]) == 0


def test_a_rays_weight_is_its_inverse_variance_and_does_not_follow_its_own_noise():
    """If it did, a weighted mean of rays with 5 counts would read 0.013 low."""
    counts = np.random.default_rng(0).poisson(5, (1, 200, 20, 60))
    values, open_beam = np.log(100 / (counts + 0.5)).astype(np.float32), np.full((1, 1, 20, 60), 100, np.float32)
    model = NoiseModel(np.ones(1), 1.0, np.zeros(1), np.full(1, 0.1), *np.ones((4, 1)), 0.0)
    weights = ray_weights(model, torch.from_numpy(values), open_beam).numpy()
    assert np.average(values, weights=weights) == pytest.approx(values.mean(), abs=0.002)
    assert weights.mean() == pytest.approx(5, rel=0.03)


@pytest.mark.parametrize("rows", [1, 6])
@pytest.mark.parametrize("mean", [0.6, 1.5, 4, 30])
def test_the_logarithm_of_few_counts_loses_its_bias(mean, rows):
    rng = np.random.default_rng(0)
    valid = rng.random((1, 3000 // rows, rows, 100)) > 0.02
    counts = (rng.poisson(mean, valid.shape) * valid).astype(np.float32)
    values = -np.log(counts + 0.5) * valid
    remove_log_bias(values, counts, valid)
    assert values[valid].mean() == pytest.approx(-np.log(mean), abs=0.02)
    assert not values[~valid].any()


def test_only_clearly_negative_line_integrals_count_as_both_signs():
    geometry, _ = scanner(60)
    inserts = [Cylinder((0, 0, 12 * sign), (np.inf, 6, 6), [sign * WATER]) for sign in (1, -1)]
    assert model_of(ExactPhantom(inserts).project(geometry), geometry, 0.01).both_signs
    for values, sigma in [(PHANTOM.project(geometry) - 0.03, 0.01), (np.zeros((1, *geometry.shape)), 0.3)]:
        assert not model_of(values, geometry, sigma).both_signs
