import numpy as np
import pytest
import torch
from scipy.ndimage import uniform_filter
from skimage.metrics import structural_similarity

from polytomo.errors import InputError
from polytomo.methods.low2high.solver import nuclear_variation
from polytomo.networks import slices
from polytomo.networks.neighbours import similarity, sub_sampled
from polytomo.networks.unet import UNet
from polytomo.networks.weights import find_weights
from polytomo.training import recipes


def noise(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def unet(**size):
    torch.manual_seed(0)
    network = UNet(2, 3, width=8, **size).requires_grad_(False)
    for parameter in network.parameters():
        parameter.normal_(0, 0.1)
    return network


@pytest.mark.parametrize(("shape", "levels", "cell"), [((1, 1), 2, 2), ((13, 30), 3, 1), ((21, 8), 1, 2)])
def test_the_unet_takes_any_size_and_knows_no_units(shape, levels, cell):
    network, x = unet(levels=levels, cell=cell), noise(1, 2, *shape).float()
    assert network(x).shape == (1, 3, *shape)
    torch.testing.assert_close(network(1024 * x), 1024 * network(x))


def test_tiles_give_what_whole_slices_would(monkeypatch):
    monkeypatch.setattr(slices, "SIDE", 48)
    network, x = unet(), noise(2, 2, 150, 131).float()
    torch.testing.assert_close(slices.by_tiles(network, [x]), network(x.transpose(0, 1)).transpose(0, 1))


@pytest.mark.parametrize("count", [1, 2, 5, 6, 9, 128])
def test_each_component_passes_once_beside_the_structure(count):
    x = noise(1, count, 2, 2)
    torch.testing.assert_close(slices.by_groups(lambda group: group + group[:, :1], x), x + x[:, :1])


def test_the_box_mean_and_its_gradient():
    x = noise(2, 7, 5)
    np.testing.assert_allclose(slices.box(x, 2), uniform_filter(x.numpy(), (1, 5, 5), mode="nearest"))
    assert torch.autograd.gradcheck(lambda values: slices.box(values, 2), x.requires_grad_())


def test_sub_sampling_takes_neighbours_from_each_block():
    places = torch.stack(torch.meshgrid(torch.arange(41.0), torch.arange(40.0), indexing="ij"))[None]
    first, second = sub_sampled(places, np.random.default_rng(0))
    assert (first - second).abs().sum(dim=1).eq(1).all()
    assert (first // 2).equal(places[..., :20, :20]) and (second // 2).equal(places[..., :20, :20])
    assert (first - second).mean(dim=(2, 3)).abs().max() < 0.15


def test_similarity_is_ssim():
    x = noise(1, 1, 90, 90) + 4
    other = x + noise(1, 1, 90, 90, seed=1)
    wanted = structural_similarity(x[0, 0].numpy(), other[0, 0].numpy(), data_range=9, use_sample_covariance=False)
    assert similarity(x, other, 9).item() == pytest.approx(wanted, abs=0.01)


def test_nuclear_variation_sums_the_singular_values():
    x = noise(2, 4, 6, 7)
    jacobians = np.stack([np.diff(x, axis=2)[..., :-1], np.diff(x, axis=3)[:, :, :-1]], axis=-1).transpose(
        0, 2, 3, 1, 4
    )
    wanted = np.linalg.svd(jacobians, compute_uv=False).sum(axis=-1).mean()
    assert nuclear_variation(x).item() == pytest.approx(wanted, rel=1e-3)
    flat = torch.zeros(1, 4, 3, 3, requires_grad=True)
    assert torch.autograd.grad(nuclear_variation(flat), flat)[0].isfinite().all()


@pytest.mark.parametrize(
    ("network", "size"), [("uconnect", {"width": 8, "cell": 1}), ("soul", {"width": 8, "blocks": 3})]
)
def test_training_writes_weights_of_the_size_asked(network, size, tmp_path):
    recipes.train(network, tmp_path / "own.safetensors", steps=2, size=size)
    weights = find_weights(network, str(tmp_path / "own.safetensors"))
    assert size.items() <= weights.size.items()
    assert np.isfinite(weights.record["losses"]).all()


@pytest.mark.parametrize(("network", "size"), [("uconnect", {"levels": 40}), ("soul", {"depth": 1})])
def test_an_impossible_size_is_refused(network, size, tmp_path):
    with pytest.raises(InputError, match="of the size"):
        recipes.train(network, tmp_path / "own.safetensors", size=size)
