"""What SOUL-Net learns: each block's threshold, penalty, momentum and step, and the CNN with channel attention.

All blocks share the CNN, which a bias tells its block. Blocks past the last repeat it.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pixel_shuffle, pixel_unshuffle, relu

from polytomo.networks.precision import mixed_precision
from polytomo.networks.slices import GROUP, padded, sharpened
from polytomo.networks.unet import convolution

CELL = 2
WINDOW = 8  # cells across a mean of the attention; one over the whole slice would follow the field's size
LONGEST_STEP = 1.8
_PACE = 4.0  # the scalars have further to go than a filter's weights, at the same rate


class Scalars(NamedTuple):
    threshold: Tensor  # a share of the largest singular value
    penalty: Tensor  # ρ, times the step
    momentum: Tensor
    step: Tensor


class SoulNet(nn.Module):
    def __init__(self, width: int = 64, depth: int = 3, blocks: int = 10) -> None:
        """`depth` counts the convolutions on each side of the attention."""
        super().__init__()
        if depth < 2 or width < 4:
            raise ValueError("it needs a depth of 2 and a width of 4, or more")
        self.blocks = blocks
        self.scalars = nn.Parameter(torch.tensor([-6.0, -2.5, -0.7, 1.0]).repeat(blocks) / _PACE)
        self.biases = nn.Parameter(torch.zeros(blocks * width))
        self.head = convolution(GROUP * (2 * CELL**2 + 1), width)
        self.tail = convolution(width, GROUP * CELL**2)
        self.before, self.after = (nn.ModuleList(convolution(width, width) for _ in range(depth - 1)) for _ in "ab")
        self.attention = nn.Sequential(nn.Conv2d(width, width // 4, 1), nn.ReLU(), nn.Conv2d(width // 4, width, 1))
        nn.init.zeros_(self.tail.weight)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def scalars_of(self, block: int) -> Scalars:
        shares = torch.sigmoid(_PACE * self._row(self.scalars, block))
        return Scalars(shares[0], shares[1], shares[2], LONGEST_STEP * shares[3])

    def forward(self, x: Tensor, step: Tensor, noise: Tensor, block: int) -> Tensor:
        """What to add to `x`, given the `step` to it and the `noise` to expect. All are (batch, GROUP, y, x)."""
        cells = pixel_unshuffle(padded(torch.cat([sharpened(x), step], dim=1), CELL), CELL)
        cells = torch.cat([cells, noise[..., ::CELL, ::CELL]], dim=1).contiguous(memory_format=torch.channels_last)
        with mixed_precision(x.device):
            first = self.head(cells)
            features = first + self._row(self.biases, block).view(-1, 1, 1).to(first.dtype)
            for layer in self.before:
                features = layer(relu(features))
            features = features * self._gates(features) + first
            skipped = features
            for layer in self.after:
                features = layer(relu(features))
            out = self.tail(features + skipped)
        return pixel_shuffle(out, CELL)[..., : x.shape[2], : x.shape[3]].float()

    def _gates(self, features: Tensor) -> Tensor:
        gates = 2 * torch.sigmoid(self.attention(avg_pool2d(relu(features), WINDOW, ceil_mode=True)))
        return interpolate(gates, scale_factor=WINDOW)[..., : features.shape[2], : features.shape[3]]

    def _row(self, table: Tensor, block: int) -> Tensor:
        """Tables are stored flat, so that they are neither rounded nor trained as filters are."""
        return table.view(self.blocks, -1)[min(block, self.blocks - 1)]
