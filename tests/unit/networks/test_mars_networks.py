import pytest
import torch

from polytomo import InputError
from polytomo.networks.patches import TURNS, in_patches, turned, turned_back
from polytomo.networks.precision import for_speed, use_precision
from polytomo.networks.rfcan import Rfcan
from polytomo.networks.storing import load_network, save_network
from polytomo.networks.vsr import STRIDE, VsrNet, shuffle, unshuffle
from polytomo.networks.weights import SHIPPED, find_weights, read_weights
from polytomo.solvers.resampling import smoothed


def random(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(sum(shape)))


@pytest.fixture(scope="module")
def vsr():
    return load_network(VsrNet, find_weights("vsr"))


def test_shuffle_undoes_unshuffle_at_any_size():
    for shape in ((1, 2, 4, 6, 8), (2, 3, 1, 5, 7)):
        assert torch.equal(shuffle(unshuffle(x := random(*shape)), x.shape), x)


def test_the_eight_turns_differ_and_can_be_undone():
    x = random(1, 2, 4, 4)
    assert len({tuple(turned(x, turn).flatten().tolist()) for turn in range(TURNS)}) == 8
    assert all(torch.equal(turned_back(turned(x, turn), turn), x) for turn in range(TURNS))


def test_the_shipped_networks_know_no_units(vsr):
    inputs = random(1, 2, 6, 13, 16), random(1, 2, 6, 13, 16).flip(2), torch.ones(1, 1, 6, 13, 16)
    torch.testing.assert_close(vsr(*(x / 1024 for x in inputs)) * 1024, vsr(*inputs), atol=1e-4, rtol=1e-4)
    rfcan = load_network(Rfcan, find_weights("rfcan"))
    slices = random(2, rfcan.head.in_channels // 4, 21, 24)
    assert rfcan(slices).abs().max() > 0
    torch.testing.assert_close(rfcan(slices / 1024) * 1024, rfcan(slices), atol=1e-4, rtol=1e-3)


def test_patches_give_what_the_whole_volume_gives(vsr):
    noisy = random(2, 8, 80, 72) + torch.tensor([5.0, 0]).view(2, 1, 1, 1)
    inputs = [noisy, smoothed(noisy), torch.ones(1, 8, 80, 72)]
    whole = vsr(*(x[None] for x in inputs))[0]
    assert (in_patches(vsr, inputs, (8, 32, 32), (12, 12, 12), STRIDE) - whole).std() < 0.01  # of the noise


def test_a_networks_size_follows_its_weights(tmp_path):
    size = {"width": 8, "outer_blocks": 2, "inner_blocks": 1, "groups": 4}
    save_network(VsrNet(**size), tmp_path / "small.safetensors", "vsr", size, {})
    assert len(load_network(VsrNet, find_weights("vsr", str(tmp_path / "small.safetensors"))).encode) == 2


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda good: good[:-1] + bytes([good[-1] ^ 1]), "checksum"),
        (lambda good: good[: len(good) // 2], "damaged"),
        (lambda good: b"", "damaged"),
        (lambda good: good.replace(b'version\\": 1', b'version\\": 9', 1), "upgrade"),
        (lambda good: (SHIPPED / "rfcan.safetensors").read_bytes(), "for the network rfcan"),
    ],
)
def test_damaged_weights_are_an_error(tmp_path, damage, cause):
    (path := tmp_path / "vsr.safetensors").write_bytes(damage((SHIPPED / "vsr.safetensors").read_bytes()))
    with pytest.raises(InputError, match=cause):
        find_weights("vsr", str(path))


def test_missing_weights_are_an_error(tmp_path):
    with pytest.raises(InputError, match="cannot read"):
        find_weights("vsr", str(tmp_path / "none.safetensors"))
    with pytest.raises(InputError, match=r"known: .*default"):
        find_weights("vsr", "nobodys")


def test_shipped_weights_are_small_and_say_how_they_were_made():
    paths = list(SHIPPED.glob("*.safetensors"))
    assert sum(path.stat().st_size for path in paths) < 25e6
    for weights in map(read_weights, paths):
        assert weights.record["command"].startswith(f"polytomo train {weights.network} --steps")
    assert find_weights("rfcan").record["after_vsr"] == find_weights("vsr").checksum


def test_a_pinned_precision_overrules_the_hardware():
    inputs, outputs = (random(1, 2, 4, 16, 16), random(1, 2, 4, 16, 16).flip(2), torch.ones(1, 1, 4, 16, 16)), []
    for name in ("bfloat16", "float32"):
        with use_precision(name):
            network = for_speed(load_network(VsrNet, find_weights("vsr")))
        assert network.head.weight.dtype == getattr(torch, name)
        outputs.append(network(*inputs))
    assert 0 < (outputs[0] - outputs[1]).std() < 0.05
