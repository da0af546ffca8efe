import numpy as np
import pytest
import torch
from scipy.optimize import minimize, nnls

from polytomo.geometry import Detector, Geometry, Grid, Orbit
from polytomo.noise.sampling import Sampling
from polytomo.projection.projector import Projector
from polytomo.solvers.descent import Descent, Sqs
from polytomo.solvers.lbfgs import lbfgs

GRID = Grid((1, 8, 8), (1, 1, 1))


def uniform(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).uniform(size=shape)).float()


@pytest.fixture(scope="module")
def data():
    geometry = Geometry.orbit("fan", Detector(1, 12, (1, 1.5)), np.arange(15) * 24.0, None, 40, 60)
    projector = Projector(geometry, GRID)
    values, weights = projector.forward(uniform(1, *GRID.shape) - 0.3), 0.5 + uniform(1, *geometry.shape, seed=1)
    return Descent(projector, values, weights, Sampling.of(geometry, Orbit.of(geometry), GRID))


def test_sqs_reaches_the_nonnegative_minimiser(data):
    target = uniform(1, *GRID.shape, seed=2) - 0.4
    matrix = data.projector.forward(torch.eye(GRID.size).view(-1, *GRID.shape)).flatten(1).T
    roots, ties = data.weights.flatten().sqrt(), (2 * data.curvature().flatten()).sqrt()
    rows = torch.cat([roots[:, None] * matrix, torch.diag(ties)])
    wanted = nnls(rows, torch.cat([roots * data.values.flatten(), ties * target.flatten()]))[0]
    assert (wanted == 0).any()
    np.testing.assert_allclose(Sqs(data).iterate(torch.zeros_like(target), target, 2, 60).flatten(), wanted, atol=1e-4)


def test_the_gradient_through_a_descent_is_that_of_finite_differences(data):
    x, towards, weights = (uniform(1, *GRID.shape, seed=seed) for seed in (3, 4, 5))
    length = torch.tensor(0.8, requires_grad=True)
    (gradient,) = torch.autograd.grad((data.descend(x.requires_grad_(), length) * weights).sum(), x)
    change = ((data.descend(x + towards, length) - data.descend(x, length)) * weights).sum()
    assert (gradient * towards).sum().item() == pytest.approx(change.item(), rel=1e-3)


def test_a_step_that_is_far_too_long_does_not_raise_the_misfit(data):
    def misfit(x):
        return ((data.projector.forward(x) - data.values).square() * data.weights).sum()

    x = uniform(1, *GRID.shape, seed=3)
    assert misfit(data.descend(x, torch.tensor(50.0))) < misfit(x)


def test_lbfgs_finds_what_scipy_finds():
    noisy = uniform(30).double()

    def objective(x):
        return (x - noisy).square().sum() / 2 + 0.3 * (x.diff().square() + 0.01).sqrt().sum()

    wanted = minimize(lambda x: objective(torch.from_numpy(x)).item(), noisy.numpy(), tol=1e-9).x
    np.testing.assert_allclose(lbfgs(objective, noisy, torch.tensor(0.3), 40), wanted, atol=1e-4)
