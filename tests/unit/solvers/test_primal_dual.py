"""The solver and the penalties, against the objectives written out densely and handed to a general minimiser."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from polytomo.geometry import Detector, Geometry, Grid
from polytomo.noise.sampling import Sampling
from polytomo.projection.projector import Projector
from polytomo.solvers import penalties
from polytomo.solvers.primal_dual import PrimalDual

SLAB, SLICE = Grid((3, 5, 6), (2, 1, 1)), Grid((1, 6, 5), (1, 0.8, 1.25))
BETA, DELTA, ETA, EPSILON = 0.3, 0.2, 0.8, 0.3


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def guide(grid):
    return noise(1, *grid.shape, seed=1)


def gradient(u, grid):
    parts = [torch.diff(u, dim=a, append=u.narrow(a, u.shape[a] - 1, 1)) / grid.voxel_mm[a - 1] for a in (1, 2, 3)]
    return torch.stack(parts, dim=-1)


def length(vectors, axes=-1):
    return (vectors.square().sum(axes) + 1e-7).sqrt().sum()


def huber(u, grid):
    slants = [u[..., 1:, 1:] - u[..., :-1, :-1], u[..., 1:, :-1] - u[..., :-1, 1:]]
    parts = [gradient(u, grid), *(slant / np.hypot(*grid.voxel_mm[1:]) for slant in slants)]
    return sum(torch.where(t.abs() < DELTA, t**2 / (2 * DELTA), t.abs() - DELTA / 2).sum() for t in parts)


def nuclear(u, grid):
    jacobian = gradient(u, grid).movedim(0, -2)
    return (torch.linalg.eigvalsh(jacobian @ jacobian.mT) + 1e-7).sqrt().sum()


def directional(u, grid):
    edges, slope = gradient(guide(grid).double(), grid), gradient(u, grid)
    xi = ETA * edges / (edges.square().sum(-1, keepdim=True) + EPSILON**2).sqrt()
    return length(slope - xi * (xi * slope).sum(-1, keepdim=True))


CASES = {
    "tv": (penalties.TotalVariation, lambda u, grid: length(gradient(u, grid))),
    "jtv": (penalties.JointVariation, lambda u, grid: length(gradient(u, grid), (0, -1))),
    "tnv": (penalties.NuclearVariation, nuclear),
    "huber": (lambda grid: penalties.Huber(grid, DELTA), huber),
    "dtv": (lambda grid: penalties.DirectionalVariation(grid, guide(grid), ETA, EPSILON), directional),
}


def problem(grid):
    beam = "cone" if grid.shape[0] > 1 else "fan"
    geometry = Geometry.orbit(beam, Detector(grid.shape[0], 9, (3, 1.5)), np.arange(7) * 51.0, None, 40, 60)
    projector = Projector(geometry, grid)
    gains = 0.4 * noise(2, *geometry.shape, seed=2).abs().clamp(0.5, 1.5)
    gains[0, :, :, 4] = 0
    truth = (1 + noise(1, *grid.shape, seed=3) + 2 * torch.linspace(-1, 1, grid.shape[2])) * torch.tensor(
        [1, 0.6]
    ).view(2, 1, 1, 1)
    return projector, gains, gains * projector.forward(truth) + 0.5 * noise(*gains.shape, seed=4)


def solve(grid, penalty, iterations, crowding=1.0):
    projector, gains, targets = problem(grid)
    beta, ease = torch.full((2, 1, 1, 1), BETA), 1 + 0.1 * noise(1, *grid.shape)
    solver = PrimalDual(
        projector, Sampling(7, 7 / crowding, crowding, 6), gains, targets, penalty, beta, beta.clone(), ease
    )
    state = solver.start(torch.zeros(2, *grid.shape))
    for _ in range(iterations):
        solver.iterate(state)
    return state["u"]


@pytest.mark.parametrize("grid", [SLAB, SLICE], ids=["slab", "slice"])
@pytest.mark.parametrize("name", CASES)
def test_the_solver_finds_the_minimiser(name, grid):
    (make, written_out), (projector, gains, targets) = CASES[name], problem(grid)
    matrix = projector.forward(torch.eye(grid.size).view(-1, *grid.shape)).double()

    def objective(flat):
        u = torch.tensor(flat).view(2, -1).requires_grad_()
        misfit = gains * torch.tensordot(u, matrix, dims=1) - targets
        value = misfit.square().sum() / 2 + BETA * written_out(u.view(2, *grid.shape), grid)
        return value.item(), torch.autograd.grad(value, u)[0].numpy().ravel()

    size = 2 * grid.size
    best = minimize(objective, np.ones(size), jac=True, bounds=[(0, None)] * size, options={"maxiter": 300})
    found = solve(grid, make(grid), 200).double().numpy().ravel()
    assert objective(found)[0] < best.fun * 1.0005
    np.testing.assert_allclose(found, best.x, atol=0.15)  # L-BFGS stalls about so far from a kink
    assert grid is SLICE or best.x.min() == 0


def test_an_underrated_operator_does_not_diverge():
    right, reckless = (solve(SLICE, penalties.TotalVariation(SLICE), 300, crowding) for crowding in (1, 0.02))
    np.testing.assert_allclose(reckless, right, atol=0.02)


@pytest.mark.parametrize("rank", [1, 2, 3])
@pytest.mark.parametrize("scale", [0, 0.3, 1, 30])
def test_the_nuclear_step_caps_singular_values_as_an_svd_does(rank, scale):
    matrices = scale * noise(*SLAB.shape, 3, rank) @ noise(*SLAB.shape, rank, 4, seed=1) / 2
    matrices[0, 0] = scale * torch.eye(3, 4)
    left, values, right = torch.linalg.svd(matrices, full_matrices=False)
    dual = matrices.movedim((3, 4), (0, 1)).clone()
    penalties.NuclearVariation(SLAB).project(dual, 1.0)
    expected = left * values.clamp(max=1)[..., None, :] @ right
    np.testing.assert_allclose(dual.movedim((0, 1), (3, 4)), expected, atol=0.02)
