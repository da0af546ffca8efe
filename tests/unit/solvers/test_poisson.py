"""The forward model and the Poisson data term, against sums over energies and against differences."""

import numpy as np
import pytest
import torch

import polytomo
from polytomo.geometry import Grid
from polytomo.physics import Energies, mass_attenuation
from polytomo.physics.forward import ForwardModel, SpectrumChange
from polytomo.projection.projector import Projector
from polytomo.solvers.poisson import PoissonTerm
from tests.support.faulty_scans import Setup, counted, rod

ENERGIES = Energies(bins_kev=[[20, 40], [40, 60], [60, 120]], spectrum={"kvp": 120, "filters_mm": {"Al": 3}})
MATERIALS = ["water", "bone"]


def test_the_counts_follow_a_spectrum_that_varies_by_pixel_and_view_and_an_additive_term():
    random, (kev, spectra) = np.random.default_rng(0), ENERGIES.weights()
    harder = spectra * kev / (spectra @ kev)[:, None] - spectra
    weights = random.random((1, 4, 1, 5))
    paths = random.random((2, 4, 2, 5)) * np.reshape([5e4, 5e3], (2, 1, 1, 1))
    flat, scatter = random.uniform(1e4, 2e4, (3, 1, 2, 5)), random.uniform(0, 100, (3, 4, 2, 5))
    model = ForwardModel.of(ENERGIES, MATERIALS, flat, scatter, [SpectrumChange(harder, weights)])

    passed = np.exp(-np.tensordot(np.stack([mass_attenuation(name, kev) for name in MATERIALS], axis=1), paths, 1))
    truth = flat * (np.tensordot(spectra, passed, 1) + weights * np.tensordot(harder, passed, 1)) + scatter
    assert model.expected_counts(paths) == pytest.approx(truth, rel=2e-3)
    assert model[1:3].expected_counts(paths[:, 1:3]) == pytest.approx(model.expected_counts(paths)[:, 1:3])
    for index, step in enumerate(np.eye(2)[..., None, None, None]):
        difference = (model.expected_counts(paths + step) - model.expected_counts(paths - step)) / 2
        assert model.jacobian(paths)[:, index] == pytest.approx(difference, rel=1e-5)


@pytest.fixture(scope="module")
def term_and_truth():
    projector = Projector(Setup("parallel", rows=1, columns=32, views=12).geometry(), Grid((1, 32, 32), (1, 1, 1)))
    y, x = torch.meshgrid(*[torch.arange(32) - 15.5] * 2, indexing="ij")
    truth = torch.stack([1000 * torch.exp(-(x**2 + y**2) / 150), 200 * torch.exp(-((x - 4) ** 2 + y**2) / 60)])[:, None]
    model = ForwardModel.of(ENERGIES, MATERIALS, torch.full((3, 1, 1, 32), 1e4), torch.full((3, 12, 1, 32), 800.0))
    counts = model.expected_counts(projector.forward(truth))
    return PoissonTerm(projector, model, counts, torch.ones_like(counts, dtype=torch.bool)), truth


def test_the_gradient_is_the_values_derivative(term_and_truth):
    term, truth = term_and_truth
    direction = truth * torch.tensor([0.01, -0.02]).view(2, 1, 1, 1)
    difference = (term.value(0.8 * truth + direction) - term.value(0.8 * truth - direction)) / 2
    assert float((term.gradient(0.8 * truth) * direction).sum()) == pytest.approx(difference, rel=0.02)
    assert term.value(truth) < 1e-3 * term.value(0.8 * truth)


def test_a_scoring_step_finds_each_rays_paths_behind_scatter(term_and_truth):
    term, truth = term_and_truth
    steps, known = term.scoring_steps(0.97 * truth)
    assert known.all()
    assert (steps - 0.03 * term.projector.forward(truth)).abs().mean() < 0.1 * steps.abs().mean()


def test_load_gives_the_corrected_problem_with_its_counts(tmp_path):
    setup = Setup("fan", rows=1, columns=56, views=60, attributes={"effective_kev": [60]})
    water = 1000 * float(mass_attenuation("water", [60])[0])
    exact = rod(2, 1, 20, water).chords(*np.stack([setup.geometry().rays(view) for view in range(60)], axis=1))[None]
    counts = counted(water * exact - np.log(0.9), 30_000)
    problem = polytomo.load(setup.write(tmp_path, counts, 30_000))
    assert np.abs((problem.values.numpy() - water * exact).mean()) < 0.002
    assert np.array_equal(problem.counts.numpy(), counts)
    term, maps = problem.poisson(["water"]), problem.fbp() / water * 1000
    assert term.value(maps) < term.value(1.05 * maps) / 3
