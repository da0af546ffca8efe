"""The benchmark's own measures, on pictures whose right figures are known."""

import numpy as np
import pytest
from scipy.stats import poisson

from benchmarks.quality import objects
from benchmarks.quality.bench import Bench, Case, mirrored_poisson
from polytomo.physics import Energies
from polytomo.simulation.protocol import Protocol

PROTOCOL = Protocol(size=24, slices=2, rows=2, views=8, bins=2)


@pytest.fixture
def water(tmp_path):
    return Bench(tmp_path, PROTOCOL, []).case("water", lambda protocol: objects.in_water(protocol, []))


def test_soft_tissue_error_is_in_hounsfield_units_of_soft_tissue_alone(water):
    volume = np.where(water.truth > 0, 1.05 * water.truth, 1)
    assert water.score(volume).soft_hu == pytest.approx(50, abs=0.5)


@pytest.mark.parametrize(("method", "errors"), [("tv", [0.01, 0.01]), ("jtv", [0.05, 0.05])])
def test_tuning_finds_each_bins_best_unless_the_bins_are_coupled(method, errors, water, monkeypatch):
    def classical(case, method, view_step, strength):
        miss = 2 * np.log2(strength) - np.array([-3, 1])
        return case.truth + 0.01 * np.exp(np.log(5) * miss**2 / 4)[:, None, None, None]

    monkeypatch.setattr(Case, "classical", classical)
    np.testing.assert_allclose((water.tuned(method) - water.truth).mean(axis=(1, 2, 3)), errors, rtol=1e-4)


@pytest.mark.parametrize("mean", [3.0, 40.0])
def test_mirrored_draws_are_poisson_and_cancel(mean):
    first, second = (mirrored_poisson(draw)(np.full(200_000, mean)) for draw in (0, 1))
    np.testing.assert_allclose(
        np.bincount(first.astype(int), minlength=60)[:60] / first.size, poisson.pmf(range(60), mean), atol=0.004
    )
    assert np.var(first + second) < 0.2 * 2 * mean


@pytest.mark.parametrize("hu", [-800, -50, 40, 1200])
def test_a_clinical_volume_keeps_its_hounsfield_units(hu, tmp_path):
    np.savez(tmp_path / "even.npz", hu=np.full((12, 16, 16), hu, np.int16), voxel_mm=[2.5, 1.4, 1.4])
    protocol = PROTOCOL.model_copy(update={"edges_kev": (69.5, 70.5)})
    middle = objects.clinical(tmp_path / "even.npz", protocol).reference[0, :, 12, 12]
    assert 1000 * (middle / Energies(effective_kev=[70]).attenuation("water") - 1) == pytest.approx(hu, abs=2)


def test_the_cache_holds_nothing_of_other_code_or_of_another_chest(tmp_path, monkeypatch):
    def mean(hu):
        np.savez(tmp_path / "chest.npz", hu=np.full((12, 16, 16), hu, np.int16), voxel_mm=[2.5, 1.4, 1.4])
        case = Bench(tmp_path, PROTOCOL, [], tmp_path / "chest.npz").anatomy("chest")
        return case.path, case.truth.mean()

    (path, water), (_, lung) = mean(0), mean(-800)
    assert lung == pytest.approx(0.2 * water, rel=0.2)
    monkeypatch.setattr("benchmarks.quality.bench.code_digest", lambda: "later")
    assert mean(0)[0] != path
