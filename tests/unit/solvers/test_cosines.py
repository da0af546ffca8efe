import numpy as np
import pytest
import torch
from scipy.fft import dctn, idctn

from polytomo.solvers import cosines


@pytest.mark.parametrize("shape", [(1, 1), (1, 6), (2, 3), (17, 12), (20, 31)])
@pytest.mark.parametrize("largest_by_matrix", [0, 1000])
def test_both_ways_filter_as_scipys_transform_does(shape, largest_by_matrix, monkeypatch):
    def gain(fy, fx):
        return 1 / (0.1 + fy + 3 * fx + fy * fx)

    monkeypatch.setattr(cosines, "LARGEST_BY_MATRIX", largest_by_matrix)
    x = torch.rand(2, 3, *shape, generator=torch.Generator().manual_seed(0))
    fy, fx = (np.arange(count) / (2 * count) for count in shape)
    wanted = idctn(dctn(x.numpy(), axes=(2, 3)) * gain(fy[:, None], fx), axes=(2, 3))
    cosines.CosineFilter(*shape, gain, x.device)(x)
    np.testing.assert_allclose(x, wanted, atol=1e-5)
