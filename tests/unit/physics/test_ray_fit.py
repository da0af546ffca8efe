"""`weighted_step` against NumPy's least squares on the stacked system [√W J; √Λ] δ = [√W r; pull / √Λ]."""

import numpy as np
import pytest
import torch

from polytomo.physics.ray_fit import weighted_step

BINS = 6
RAYS = (3, 7)


def random_system(materials, seed=0):
    rng = np.random.default_rng(seed)
    slopes = rng.normal(size=(BINS, materials, *RAYS))
    weights = rng.uniform(0.1, 10, (BINS, *RAYS))
    return slopes, weights, rng.normal(size=(BINS, *RAYS))


@pytest.mark.parametrize("materials", [1, 2, 3, 5])
@pytest.mark.parametrize("kind", [np.asarray, torch.as_tensor])
def test_it_solves_each_rays_penalised_least_squares(materials, kind):
    slopes, weights, residuals = random_system(materials)
    ridge = np.linspace(0.2, 2, materials)
    pull = np.random.default_rng(1).normal(size=(materials, *RAYS))
    step = np.stack(weighted_step(kind(slopes), kind(weights), kind(residuals), ridge.tolist(), kind(pull)))
    for row, column in np.ndindex(RAYS):
        root = np.sqrt(weights[:, row, column])
        matrix = np.vstack([root[:, None] * slopes[..., row, column], np.diag(np.sqrt(ridge))])
        right = np.r_[root * residuals[:, row, column], pull[:, row, column] / np.sqrt(ridge)]
        assert step[:, row, column] == pytest.approx(np.linalg.lstsq(matrix, right)[0], abs=1e-4)


def test_consistent_bins_give_their_paths_whatever_a_bin_without_weight_holds():
    slopes, weights, _ = random_system(3)
    paths = np.random.default_rng(2).normal(size=(3, *RAYS))
    residuals = np.einsum("bm...,m...->b...", slopes, paths)
    weights[2] = 0
    residuals[2] = 1e6
    assert np.allclose(weighted_step(slopes, weights, residuals, [0, 0, 0]), paths, atol=1e-3)


def test_a_ray_without_counts_follows_its_prior():
    slopes, weights, residuals = random_system(2)
    pull = np.ones((2, *RAYS))
    step = weighted_step(slopes, 0 * weights, residuals, [2, 4], pull)
    assert np.allclose(step, pull / np.reshape([2, 4], (2, 1, 1)))


def test_two_materials_that_attenuate_alike_still_explain_the_bins_in_float32():
    slopes, weights, _ = (array.astype(np.float32) for array in random_system(2))
    slopes[:, 1] = 3 * slopes[:, 0]
    first, second = weighted_step(slopes, weights, 5 * slopes[:, 0], [0, 0])
    assert np.allclose(first + 3 * second, 5, rtol=1e-3)
