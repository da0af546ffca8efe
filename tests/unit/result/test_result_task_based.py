"""The TTF, the NPS and d′ against closed forms, and against an observer that is really run."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.stats import ncx2

from polytomo.geometry import Grid
from polytomo.result.metrics.discs import Disc, fit_disc
from polytomo.result.metrics.task_based import detectability, noise_power_spectrum, task_transfer_function

GRID = Grid((1, 64, 80), (1, 0.5, 0.4), (0, 3, -2))
ROD = Disc((3.37, -1.21), 7)


def blurred(disc, sigma_mm, grid=GRID):
    """A disc of contrast 1 under a Gaussian blur, exactly."""
    return ncx2.cdf((disc.radius_mm / sigma_mm) ** 2, 2, (disc.distances(grid) / sigma_mm) ** 2)


def gaussian_ttf(frequencies, sigma_mm):
    return np.exp(-2 * (np.pi * sigma_mm * frequencies) ** 2)


@pytest.mark.parametrize("sigma_mm", [0.25, 0.5, 0.8])
@pytest.mark.parametrize("contrast", [1000, -20])
def test_the_ttf_of_a_gaussian_blur(sigma_mm, contrast):
    found = task_transfer_function(50 + contrast * blurred(ROD, sigma_mm), GRID, ROD)
    np.testing.assert_allclose(found.ttf, gaussian_ttf(found.frequency_per_mm, sigma_mm), atol=0.01)
    assert found.frequency_at(0.5) == pytest.approx(np.sqrt(np.log(2) / 2) / np.pi / sigma_mm, rel=0.01)
    assert found.contrast == pytest.approx(contrast, rel=0.01)


def test_the_ttf_of_an_edge_enhancing_filter_rises_above_one():
    found = task_transfer_function(2 * blurred(ROD, 0.3) - blurred(ROD, 0.7), GRID, ROD)
    expected = 2 * gaussian_ttf(found.frequency_per_mm, 0.3) - gaussian_ttf(found.frequency_per_mm, 0.7)
    np.testing.assert_allclose(found.ttf, expected, atol=0.015)


def test_a_faint_rod_that_leans_is_found_and_measured_in_noise():
    rods = [Disc((3 + 0.02 * z, -1.21), 7) for z in range(100)]
    stack = np.random.default_rng(0).normal([20 * blurred(rod, 0.5) for rod in rods], 8)
    found = task_transfer_function(stack, GRID, rods)
    assert (found.frequency_at(0.5), found.cnr) == (pytest.approx(0.375, rel=0.05), pytest.approx(25, rel=0.05))
    fit = fit_disc(stack[:9].mean(axis=0), GRID, Disc((4, -2), 6), 3)
    assert (*fit.disc.center_mm, fit.disc.radius_mm, fit.blur_mm) == pytest.approx((3.08, -1.21, 7, 0.5), abs=0.08)
    assert fit.contrast == pytest.approx(20, rel=0.05)


@pytest.mark.parametrize("detrend", [False, True])
def test_the_nps_of_white_and_of_filtered_noise(detrend):
    white = np.random.default_rng(0).normal(0, 10, (600, 32, 32))
    trend = detrend * (np.arange(32.0) ** 2 + 9 * np.arange(32)[:, None])
    found = noise_power_spectrum(white + trend, GRID.voxel_mm, detrend)
    np.testing.assert_allclose(found.power[1:], 100 * 0.5 * 0.4, rtol=0.06)
    assert found.variance == pytest.approx(100, rel=0.01)
    found = noise_power_spectrum(gaussian_filter(white, (0, 1, 1), mode="wrap") + trend, (0.5, 0.5), detrend)
    expected = 100 * 0.25 * gaussian_ttf(found.frequency_per_mm, 0.5) ** 2
    np.testing.assert_allclose(found.power[2:], expected[2:], atol=1.2)


def test_detectability_in_white_noise_is_the_signal_s_norm_over_the_deviation():
    noise = noise_power_spectrum(np.random.default_rng(0).normal(0, 10, (900, 32, 32)), GRID.voxel_mm, False)
    transfer = task_transfer_function(blurred(ROD, 0.5), GRID, ROD)
    signal = 6 * blurred(Disc((3, -2), 1.5), 0.5)
    assert detectability(transfer, noise, 3, 6) == pytest.approx(np.linalg.norm(signal) / 10, rel=0.02)


def test_detectability_in_ramp_noise_is_what_the_observer_scores():
    grid, frequencies = Grid((1, 32, 32), (1, 0.5, 0.5)), np.fft.fftfreq(32, 0.5)
    radial = np.hypot(frequencies[:, None], frequencies)
    white = np.random.default_rng(0).normal(0, 10, (3000, 32, 32))
    noise = np.fft.ifft2(np.fft.fft2(white) * np.sqrt(radial) * gaussian_ttf(radial, 0.3)).real
    template = 4 * blurred(Disc((0, 0), 1.5), 0.5, grid)
    scored = np.square(template).sum() / np.tensordot(noise, template).std()
    transfer, power = (
        task_transfer_function(blurred(ROD, 0.5), GRID, ROD),
        noise_power_spectrum(noise, (0.5, 0.5), False),
    )
    assert detectability(transfer, power, 3, 4) == pytest.approx(scored, rel=0.04)
