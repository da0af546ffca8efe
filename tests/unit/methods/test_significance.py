import numpy as np
import pytest
import torch

from polytomo.methods.mars.significance import significance


def noise(seed):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal((1, 16, 64, 64), np.float32))


def test_noise_alone_is_next_to_never_significant():
    assert (significance(noise(0)).any_shape > 0.5).float().mean() < 0.002


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("sides", [(1, 1, 1), (3, 3, 3), (7, 3, 3), (3, 7, 3), (3, 3, 7), (3, 7, 7), (7, 7, 7)])
def test_a_box_of_any_shape_is_found_at_the_same_detectability(sides, sign):
    residual = noise(1)
    box = [slice(middle - side // 2, middle + side // 2 + 1) for middle, side in zip((8, 30, 30), sides, strict=True)]
    residual[0, box[0], box[1], box[2]] += sign * 9 / np.sqrt(np.prod(sides))
    assert significance(residual).any_shape[0, 8, 30, 30] > 0.9


def test_a_residual_of_zeros_holds_nothing():
    assert significance(torch.zeros(1, 1, 8, 8)).any_shape.max() < 0.001
