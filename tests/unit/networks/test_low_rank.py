import numpy as np
import pytest
import torch

from polytomo.networks.low_rank import thresholded


def matrices(values, seed=0):
    """Two of (bin, voxel) with these singular values."""
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(2, size, len(values))))[0] for size in (len(values), 9))
    return torch.from_numpy(left * values @ right.transpose(0, 2, 1))


def share(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def test_it_is_the_threshold_of_a_plain_svd():
    x = matrices([5, 2, 0.8, 0.1])
    left, values, right = np.linalg.svd(x.numpy(), full_matrices=False)
    wanted = left * np.maximum(values - 0.1 * values[:, :1], 0)[:, None] @ right
    np.testing.assert_allclose(thresholded(x, share(0.1)).detach(), wanted, atol=1e-7)


@pytest.mark.parametrize(("values", "order"), [([40, 8, 1.5, 0.2], 9), ([5, 4, 3, 0.05], 120), ([3], 9)])
def test_the_gradient_agrees_with_finite_differences(values, order):
    inputs = matrices(values).requires_grad_(), share(0.02)
    assert torch.autograd.gradcheck(lambda x, part: thresholded(x, part, order), inputs, atol=1e-5)


@pytest.mark.parametrize("values", [[2, 2, 2, 2], [3, 1, 1, 0], [0, 0, 0, 0]])
def test_the_gradient_stays_small_with_equal_singular_values(values):
    for x in (matrices(values), torch.diag(torch.tensor(values)).float()[None]):
        inputs = x.requires_grad_(), share(0.1)
        weights = torch.from_numpy(np.random.default_rng(1).normal(size=x.shape))
        for gradient in torch.autograd.grad((thresholded(*inputs) * weights).sum(), inputs):
            assert gradient.abs().max() < 50
