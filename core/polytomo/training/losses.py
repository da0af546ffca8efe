"""The losses of Li et al., "Deep Few-view High-resolution Photon-counting Extremity CT at Halved Dose".

Tensors are (batch, channel, …). Each example is in units of the error to expect of it, so that scans of every dose
and size count alike.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

RELATIVE = 0.5
SPECTRUM = 0.5
REGION = 4  # voxels across the squares whose means count once more: L1 alone would shrink a faint region's contrast
# A patch with a larger loss, as one with metal has, counts for less, or it would be all that its batch teaches.
USUAL = 3.0


def value_loss(output: Tensor, truth: Tensor, level: Tensor) -> Tensor:
    """Their equation 8: L1, and the squared relative error, whose constant c is `level`, the usual tissue's value.

    The first channel gives the value that errors are relative to, since spectral differences pass through zero.
    """
    error = output - truth
    relative = error * (2 * level / (truth[:, :1].abs().clamp(max=2 * level) + level))
    losses = (error.abs() + RELATIVE * relative.square()).sum(dim=1).flatten(1).mean(dim=1)
    losses = (
        losses + avg_pool2d(error.flatten(1, -3), REGION, ceil_mode=True).abs().mean(dim=(1, 2, 3)) * error.shape[1]
    )
    ratio = USUAL / losses.detach()
    return (losses * torch.minimum(ratio.sqrt(), 3 * ratio).clamp(max=1)).mean()


def texture_loss(output: Tensor, truth: Tensor, level: Tensor) -> Tensor:
    """Their equation 9: the same, and L1 between the slices' Fourier transforms."""
    spectrum = torch.fft.rfft2(output - truth, norm="ortho").abs().sum(dim=1).mean()
    return value_loss(output, truth, level) + SPECTRUM * spectrum
