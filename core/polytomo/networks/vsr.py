"""VSR-Net: the volumetric denoiser of Li et al., "Deep Few-view High-resolution Photon-counting Extremity CT at
Halved Dose for a Clinical Trial".

A residual U-Net of 3 × 3 × 3 convolutions, some grouped, that changes resolution by 3-D pixel shuffle. It has no
biases and no normalisation, so scaling its inputs scales its output: it knows no units.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv3d, pad, relu

PAIR = 2  # channels: the structure that all bins share, and one more spectral component
STRIDE = 4  # voxels in a cell of the coarsest level


class VsrNet(nn.Module):
    def __init__(
        self,
        width: int = 48,
        outer_blocks: int = 1,
        inner_blocks: int = 3,
        groups: int = 2,
        aliasing: bool = False,
        widening: int = 2,
    ) -> None:
        """The coarsest level has `widening` times the channels. Without `aliasing`, that input is ignored."""
        super().__init__()
        inner = widening * width
        self.head = _convolution(2 * PAIR * 8, width)
        self.tail = _convolution(width, PAIR * 8)
        self.noise = nn.Parameter(torch.randn(2, width, 1, 1, 1) / 2)
        self.aliasing = nn.Parameter(torch.zeros(1, width, 1, 1, 1)) if aliasing else None
        self.encode, self.decode = (nn.Sequential(*(_Block(width, 1) for _ in range(outer_blocks))) for _ in range(2))
        self.down = _convolution(8 * width, inner, size=1)
        self.up = _convolution(inner, 8 * width, size=1)
        self.middle = nn.Sequential(*(_Block(inner, groups) for _ in range(inner_blocks)))
        nn.init.zeros_(self.tail.weight)

    def forward(
        self, noisy: Tensor, estimate: Tensor, noise: Tensor, first: Tensor | bool = False, aliasing: Tensor | float = 0
    ) -> Tensor:
        """Return a better estimate from the last and a `noisy` volume, all (batch, 2, z, y, x), of any size.

        `noise`, (batch, 1, z, y, x), is the standard deviation to expect. `first` says that the estimate is only the
        noisy volume smoothed, and `aliasing` how far missing views outweigh the noise. Those two are each one value,
        or (batch, 1, 1, 1, 1).
        """
        cells = unshuffle(torch.cat([part.to(self.head.weight.dtype) for part in (estimate, noisy - estimate)], dim=1))
        features = conv3d(cells, self._head_filters(), padding=1)
        del cells
        told = self.noise[1] + (self.noise[0] - self.noise[1]) * first
        if self.aliasing is not None:
            told = told + self.aliasing * aliasing
        features = features.addcmul_(told.to(features.dtype), noise[..., ::2, ::2, ::2].to(features.dtype))
        fine = self.encode(features)
        fine = shuffle(self.up(self.middle(self.down(unshuffle(fine)))), fine.shape).add_(fine)
        return estimate + shuffle(self.tail(self.decode(fine) + features), estimate.shape)

    def _head_filters(self) -> Tensor:
        """With their answer to a cell's mean estimate damped, which dwarfs all else and would slow the learning."""
        filters = self.head.weight.unflatten(1, (8, 2 * PAIR))
        means = pad(filters[:, :, :PAIR].mean(dim=1, keepdim=True), (0, 0, 0, 0, 0, 0, 0, PAIR))
        return (filters - 0.8 * means).flatten(1, 2).contiguous(memory_format=torch.channels_last_3d)


class _Block(nn.Module):
    def __init__(self, width: int, groups: int) -> None:
        super().__init__()
        self.first = _convolution(width, width, groups=groups)
        self.second = _convolution(width, width)
        nn.init.zeros_(self.second.weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(relu(self.first(x), inplace=True)).add_(x)


def _convolution(inputs: int, outputs: int, size: int = 3, groups: int = 1) -> nn.Conv3d:
    return nn.Conv3d(inputs, outputs, size, padding=size // 2, groups=groups, bias=False)


def unshuffle(x: Tensor) -> Tensor:
    """Each 2 × 2 × 2 block becomes channels. An odd side repeats its last voxel, and so a single slice counts twice."""
    if any(odd := [side % 2 for side in x.shape[2:]]):
        x = pad(x, (0, odd[2], 0, odd[1], 0, odd[0]), mode="replicate")
    batch, channels, nz, ny, nx = x.shape
    blocks = x.view(batch, channels, nz // 2, 2, ny // 2, 2, nx // 2, 2).permute(0, 2, 4, 6, 3, 5, 7, 1)
    return blocks.reshape(batch, nz // 2, ny // 2, nx // 2, 8 * channels).permute(0, 4, 1, 2, 3)


def shuffle(x: Tensor, shape: torch.Size) -> Tensor:
    """The inverse, cut to `shape`. Both keep channels last in memory, where convolutions are quickest."""
    batch, channels, nz, ny, nx = x.shape
    blocks = x.permute(0, 2, 3, 4, 1).reshape(batch, nz, ny, nx, 2, 2, 2, channels // 8).permute(0, 1, 4, 2, 5, 3, 6, 7)
    whole = blocks.reshape(batch, 2 * nz, 2 * ny, 2 * nx, channels // 8).permute(0, 4, 1, 2, 3)
    return whole[..., : shape[2], : shape[3], : shape[4]]
