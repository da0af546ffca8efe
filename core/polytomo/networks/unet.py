"""The U-Net of `uconnect`, `low2high` and `s2s`. It gives a correction, which its user adds in float32.

It has no biases and no normalisation, so scaling its input scales its output: it knows no units.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import pixel_shuffle, pixel_unshuffle, relu

from polytomo.networks.slices import padded, sharpened


class UNet(nn.Module):
    """The finest level has cells of `cell`² voxels. Each further one has half as many across, and twice the width."""

    def __init__(self, inputs: int, outputs: int, width: int = 32, levels: int = 2, cell: int = 2) -> None:
        super().__init__()
        if levels > 6 or cell > 4:
            raise ValueError("it has at most 6 levels, and cells of at most 4 voxels")
        self.cell = cell
        widths = [width * 2**level for level in range(levels)]
        self.head = convolution(inputs * cell**2, width)
        self.tail = convolution(width, outputs * cell**2)
        self.encode, self.decode = (nn.ModuleList(_Block(w) for w in widths[:-1]) for _ in range(2))
        self.down = nn.ModuleList(nn.Conv2d(w, 2 * w, 2, stride=2, bias=False) for w in widths[:-1])
        self.up = nn.ModuleList(convolution(2 * w, 4 * w, size=1) for w in widths[:-1])
        self.middle = _Block(widths[-1])
        nn.init.zeros_(self.tail.weight)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, x: Tensor) -> Tensor:
        """(batch, inputs, y, x) to (batch, outputs, y, x), of any size."""
        cells = pixel_unshuffle(padded(sharpened(x), self.cell * 2 ** len(self.down)), self.cell)
        features = first = self.head(cells.contiguous(memory_format=torch.channels_last))
        skipped = []
        for encode, down in zip(self.encode, self.down, strict=True):
            skipped.append(encode(features))
            features = down(skipped[-1])
        features = self.middle(features)
        for decode, up in zip(reversed(self.decode), reversed(self.up), strict=True):
            features = decode(pixel_shuffle(up(features), 2) + skipped.pop())
        return pixel_shuffle(self.tail(features + first), self.cell)[..., : x.shape[2], : x.shape[3]].float()


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = convolution(width, width)
        self.second = convolution(width, width)
        nn.init.zeros_(self.second.weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(relu(self.first(x), inplace=True)).add_(x)


def convolution(inputs: int, outputs: int, size: int = 3) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, size, padding=size // 2, bias=False)
