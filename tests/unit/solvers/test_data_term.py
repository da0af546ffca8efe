from itertools import pairwise

import numpy as np
import pytest
import torch

from polytomo import Projector
from polytomo.geometry import Detector, Geometry, Grid, Orbit
from polytomo.noise.sampling import Sampling
from polytomo.solvers.data_term import DataTerm
from polytomo.solvers.gaps import fill_gaps
from polytomo.solvers.resampling import doubled, halved
from polytomo.solvers.sirt import Sirt, ordered_subsets

GRID = Grid((1, 12, 12), (1, 1, 1))
GEOMETRY = Geometry.orbit("fan", Detector(1, 19, (1, 1.5)), np.arange(24) * 15.0, None, 60, 90)
PROJECTOR = Projector(GEOMETRY, GRID)


@pytest.fixture(scope="module")
def matrix():
    return PROJECTOR.forward(torch.eye(GRID.size).view(-1, *GRID.shape)).flatten(1).T.double()


def random(*shape):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(sum(shape)))


def data_term(weights, sampling=None):
    values = PROJECTOR.forward(random(2, *GRID.shape)) + 0.1 * random(2, *GEOMETRY.shape)
    return DataTerm(PROJECTOR, values, weights, sampling or Sampling.of(GEOMETRY, Orbit.of(GEOMETRY), GRID))


def test_the_proximal_step_solves_its_normal_equations(matrix):
    data, target = data_term((random(2, *GEOMETRY.shape) - 0.1).clamp(min=0)), random(2, *GRID.shape).flip(0)
    found = data.proximal(target.clone(), 1.0, 40)
    for b in range(2):
        weights, mu = data.weights[b].flatten().double(), data.curvature()[b].flatten().double()
        right = matrix.T @ (weights * data.values[b].flatten()) + mu * target[b].flatten()
        exact = torch.linalg.solve(matrix.T @ (weights[:, None] * matrix) + torch.diag(mu), right)
        np.testing.assert_allclose(found[b].flatten(), exact, atol=2e-3)


def test_a_preconditioner_that_is_far_too_bold_still_descends():
    data = data_term(torch.ones(2, *GEOMETRY.shape), Sampling(rays=0.5, directions=100, crowding=1, width_mm=12))
    misfits = [
        (PROJECTOR.forward(data.proximal(torch.zeros(2, *GRID.shape), 1e-3, n)) - data.values).norm() for n in range(5)
    ]
    assert all(later < earlier for earlier, later in pairwise(misfits))


def test_sirt_is_the_textbook_iteration(matrix):
    values, x = random(1, *GEOMETRY.shape), random(1, *GRID.shape)
    rows, columns = matrix.sum(1).clamp(min=1), matrix.sum(0)
    expected = x.flatten() + matrix.T @ ((values.flatten() - matrix @ x.flatten().double()) / rows) / columns
    sirt = Sirt(PROJECTOR, values, torch.ones_like(values, dtype=bool), torch.ones(12, 12, dtype=bool))
    np.testing.assert_allclose(sirt.iterate(x).flatten(), expected, atol=1e-5)


def test_subsets_follow_the_whole_trajectory_not_the_piece():
    order = np.arange(40)
    whole, piece = ordered_subsets(order, 6), ordered_subsets(order[13:], 6)
    assert [set(order[13:][views]) for views in piece] == [set(order[views]) - set(range(13)) for views in whole]


def test_gaps_are_bridged_along_rows_then_across_rows_then_across_views():
    ramp = np.add.outer(np.add.outer(np.arange(4) * 100.0, np.arange(3) * 10), np.arange(5))[None].astype(np.float32)
    valid = np.ones(ramp.shape, bool)
    valid[0, 0, 0, 1:4] = valid[0, 1, 1] = valid[0, 2] = False
    values = ramp * valid
    fill_gaps(values, valid, np.arange(4))
    np.testing.assert_allclose(values, ramp, atol=1e-4)


def test_halving_and_doubling_keep_a_ramp_in_place():
    ramp = torch.arange(8.0).view(1, 8, 1, 1) + 2 * torch.arange(10.0).view(10, 1) - torch.arange(12.0)
    np.testing.assert_allclose(
        doubled(halved(ramp), (8, 10, 12))[:, 1:-1, 1:-1, 1:-1], ramp[:, 1:-1, 1:-1, 1:-1], atol=1e-5
    )


def test_inner_products_are_summed_in_parts(monkeypatch):
    data, target = data_term(torch.ones(2, *GEOMETRY.shape)), 50 * random(2, *GRID.shape)
    whole, lengths, dot = data.proximal(target.clone(), 0.01, 3), [], torch.dot
    monkeypatch.setattr("polytomo.solvers.data_term.LONGEST_DOT", 100)
    monkeypatch.setattr(torch, "dot", lambda a, b: lengths.append(len(a)) or dot(a, b))
    np.testing.assert_allclose(data.proximal(target.clone(), 0.01, 3), whole, atol=1e-3)
    assert max(lengths) == 100
