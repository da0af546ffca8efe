from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import polytomo
from polytomo import InputError
from polytomo.methods.common.fitting import Batched, fit
from polytomo.methods.registry import parse_params
from polytomo.monitor import Callback
from polytomo.networks.storing import load_network
from polytomo.networks.vsr import VsrNet
from polytomo.networks.weights import find_weights, installed_folder, read_weights
from polytomo.options import JobOptions
from polytomo.training import recipes
from polytomo.training.pairs import Pair, aligned_slices
from polytomo.training.run import CheckpointFile
from polytomo.training.volumes import SiteVolume
from tests.support import scans
from tests.support.scanners import SCANNERS
from tests.support.shell import polytomo_status


class Stopped(Exception):
    pass


def test_a_stopped_run_ends_with_the_weights_of_a_calm_one(tmp_path, monkeypatch):
    monkeypatch.setattr("polytomo.methods.common.fitting.SAVE_EVERY", 5)

    def run(stop_at, checkpoint):
        torch.manual_seed(0)
        network, steps = torch.nn.Conv2d(8, 8, 3, padding=1), []

        def loss_at(step):
            if step == stop_at:
                raise Stopped
            steps.append(step)
            x = torch.randn(2, 8, 6, 6, generator=torch.Generator().manual_seed(step))
            return (network(x) - x).square().mean()

        return fit(network, loss_at, 20, 2e-2, CheckpointFile(tmp_path / checkpoint)), network.weight, steps[0]

    losses, calm, _ = run(None, "calm")
    with pytest.raises(Stopped):
        run(13, "stopped")
    resumed_losses, resumed, first_step = run(None, "stopped")
    assert (first_step, resumed_losses) == (10, losses)
    assert torch.equal(resumed, calm)
    assert losses[-1] < 0.8 * losses[0]


def test_a_batch_that_is_not_finite_leaves_the_weights_finite():
    torch.manual_seed(0)
    network, x = torch.nn.Conv2d(8, 8, 3, padding=1), torch.randn(2, 8, 6, 6)
    loss = Batched(lambda step: [x * (np.nan if step == 3 else 1)], lambda x: (network(x) - x).square().mean())
    losses = fit(network, loss, 20, 2e-2)
    assert np.isnan(losses[3]) and losses[-1] < 0.8 * losses[0]


@pytest.mark.slow
def test_a_fine_tuning_keeps_the_size_of_a_releases_weights(tmp_path):
    start = Path(__file__).parents[2] / "acceptance/promises/release/vsr.safetensors"
    recipes.train("vsr", tmp_path / "own.safetensors", steps=1, start=str(start))
    before, after = (load_network(VsrNet, read_weights(path)) for path in (start, tmp_path / "own.safetensors"))
    torch.testing.assert_close(after.down.weight, before.down.weight, atol=1e-3, rtol=0.01)


@pytest.mark.slow
def test_trained_weights_of_another_size_run_in_mars(tmp_path):
    sizes = {"vsr": {"width": 8, "inner_blocks": 1}, "rfcan": {"width": 8, "blocks": 1}}
    stages = set()
    for network, size in sizes.items():
        out = tmp_path / f"{network}.safetensors"
        recipes.train(
            network, out, steps=3, seed=4, size=size, monitor=Callback(lambda share, stage: stages.add(stage))
        )
        assert read_weights(out).record["command"].startswith(f"polytomo train {network} --steps 3 --seed 4")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["rfcan.safetensors", "vsr.safetensors"]
    params = {f"{network}_weights": str(tmp_path / f"{network}.safetensors") for network in sizes}
    result = polytomo.reconstruct(scans.write(tmp_path / "scan", SCANNERS["one slice"], 2, 20_000), params=params)
    assert result.attributes["provenance"]["weights"]["vsr"] == read_weights(tmp_path / "vsr.safetensors").checksum
    assert result.metrics["bins"][0]["psnr_db"] > 20
    assert stages == {"training"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["one slice", "fast helix"])
def test_a_site_fine_tunes_on_simulated_scans_of_its_own_volumes(tmp_path, name):
    scan = scans.write(tmp_path / "scan", SCANNERS[name], 2, 200_000)
    ours = polytomo.reconstruct(scan, "fbp", out=tmp_path / "ours")
    site = SiteVolume.open(tmp_path / "ours", scan)
    np.testing.assert_allclose(site.photons, 100_000, rtol=0.5)
    problem, truth = (case := site.case(np.random.default_rng(1), "cpu")).problem, case.truth
    assert problem.geometry.detector == SCANNERS[name].geometry.detector
    assert float(problem.fbp()[:, problem.focus].mean()) == pytest.approx(
        float(truth[:, problem.focus].mean()), rel=0.05
    )
    if ours.grid.shape[0] == 1:
        words = "--volumes", tmp_path / "ours", "--steps", "2", "--out", tmp_path / "own.safetensors"
        assert polytomo_status("train", "vsr", *words) != 0
        assert polytomo_status("train", "vsr", *words, "--scan", scan) == 0
        own = read_weights(tmp_path / "own.safetensors")
        assert own.record["start"]["checksum"] == find_weights("vsr").checksum != own.checksum
        result = polytomo.reconstruct(scan, params={"vsr_weights": str(own.path)})
        assert result.metrics["bins"][0]["psnr_db"] > ours.metrics["bins"][0]["psnr_db"]


@pytest.fixture
def site(tmp_path):
    """Ours, and a vendor's that is softer, reads bin 1 high, and has slices 2 and 5 out of place."""
    scan = scans.write(tmp_path / "scan", SCANNERS["cone"], 2, 200_000)
    ours = polytomo.reconstruct(scan, params={"tuning": False}, out=tmp_path / "ours").volume
    look = gaussian_filter(ours, (0, 0, 0.7, 0.7)) * np.float32([1, 1.2])[:, None, None, None]
    theirs = look.copy()
    theirs[:, 2], theirs[:, 5] = np.roll(theirs[:, 2], 2, axis=-1), np.roll(theirs[:, 5], 1, axis=-2)
    np.save(tmp_path / "theirs.npy", theirs)
    return scan, ours, look


@pytest.mark.slow
def test_a_site_teaches_rfcan_its_vendors_look(site, tmp_path, monkeypatch):
    monkeypatch.setenv("POLYTOMO_WEIGHTS_DIR", str(tmp_path / "installed"))
    (scan, ours, look), paths = site, (tmp_path / "ours", tmp_path / "theirs.npy")
    assert set(range(12)) - set(aligned_slices(Pair.open(*paths))) == {2, 5}
    out = installed_folder() / "rfcan" / "ward-7.safetensors"
    recipes.train("rfcan", out, steps=150, size={"width": 16, "blocks": 1}, pairs=[paths])
    assert find_weights("rfcan", "ward-7").record["slices_sieved_out"] == 2
    tuned = polytomo.reconstruct(scan, params={"rfcan_weights": "ward-7"}).volume
    assert np.abs(tuned - look).mean() < 0.5 * np.abs(ours - look).mean()
    with pytest.raises(InputError, match="for 2 bins; the scan has 3"):
        parse_params("mars", {"rfcan_weights": "ward-7"}).check(3, None, None)


@pytest.mark.slow
def test_a_vendors_volume_in_other_units_is_refused(site, tmp_path):
    np.save(tmp_path / "theirs.npy", 10 * site[2])
    with pytest.raises(InputError, match="1/mm"):
        Pair.open(tmp_path / "ours", tmp_path / "theirs.npy")


@pytest.mark.parametrize("name", ["/etc/vsr.safetensors", "../vsr", "vsr.safetensors", "a\\b"])
def test_a_remote_job_names_weights_but_never_a_path(name):
    JobOptions(params={"vsr_weights": "ward-7"}).check_remote()
    with pytest.raises(InputError, match="not a path"):
        JobOptions(params={"vsr_weights": name}).check_remote()
