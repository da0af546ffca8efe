"""RFCAN: the residual Fourier channel attention network of Li et al., "Deep Few-view High-resolution Photon-counting
Extremity CT at Halved Dose for a Clinical Trial". It maps all channels of one slice to better ones.

Each block weighs its features by their spatial spectra. The weights see only the spectra's shape and the convolutions
have no biases, so scaling the input scales the output.
"""

from functools import lru_cache

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_shuffle, pixel_unshuffle, relu

STRIDE = 2
_PROBES = 8  # the mixtures of features whose spectra are taken
_BANDS = 4  # the rings that those spectra are averaged over


class Rfcan(nn.Module):
    def __init__(self, inputs: int, outputs: int, width: int = 48, blocks: int = 4) -> None:
        super().__init__()
        self.head = _convolution(STRIDE**2 * inputs, width)
        self.tail = _convolution(width, STRIDE**2 * outputs)
        self.blocks = nn.Sequential(*(_Block(width) for _ in range(blocks)))
        nn.init.zeros_(self.tail.weight)

    def forward(self, x: Tensor) -> Tensor:
        """What to add to the slices: (batch, inputs, y, x) to (batch, outputs, y, x)."""
        ny, nx = x.shape[2:]
        x = pad(x, (0, nx % 2, 0, ny % 2), mode="replicate") if ny % 2 or nx % 2 else x
        cells = pixel_unshuffle(x.to(self.head.weight.dtype), STRIDE).contiguous(memory_format=torch.channels_last)
        return pixel_shuffle(self.tail(self.blocks(self.head(cells))), STRIDE)[..., :ny, :nx]


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = _convolution(width, width)
        self.second = _convolution(width, width)
        self.attention = _FourierAttention(width)
        nn.init.zeros_(self.second.weight)

    def forward(self, x: Tensor) -> Tensor:
        features = self.second(relu(self.first(x), inplace=True))
        return torch.addcmul(x, features, self.attention(features))


class _FourierAttention(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.probe = nn.Conv2d(width, _PROBES, 1, bias=False)
        self.gate = nn.Sequential(nn.Linear(_PROBES * _BANDS, 16), nn.ReLU(), nn.Linear(16, width), nn.Sigmoid())

    def forward(self, features: Tensor) -> Tensor:
        spectra = torch.view_as_real(torch.fft.rfft2(self.probe(features).float().contiguous()))
        power = (spectra[..., 0].square() + spectra[..., 1].square()).flatten(2)
        rings = (power @ _rings(*features.shape[2:], power.device)).flatten(1).float()
        shape = (rings / (rings.mean(dim=1, keepdim=True) + 1e-20) + 1e-3).log() / 3
        return 2 * self.gate(shape.to(self.probe.weight.dtype))[..., None, None].to(features.dtype)


@lru_cache(maxsize=16)
def _rings(ny: int, nx: int, device: torch.device) -> Tensor:
    """(frequency, band): means over octaves. The slice's mean is in none, so that its size does not matter."""
    radius = torch.hypot(torch.fft.fftfreq(ny)[:, None], torch.fft.rfftfreq(nx)).flatten()
    member = ((-radius.log2()).floor().clamp(min=1)[:, None] == torch.arange(1, _BANDS + 1)).float()
    return (member / member.sum(dim=0).clamp(min=1)).to(device)


def _convolution(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
