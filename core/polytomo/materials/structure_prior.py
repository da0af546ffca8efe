"""The prior of the material maps: within a small window, each is a linear function of the reconstructed bins.

So the maps take their edges and partial volumes from the method's picture, and their values from the counts. Its
proximal step is the filter of He, Sun and Tang, "Guided Image Filtering", with a guide of several channels.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

_RADIUS = 2  # of a window: in cells within the plane, and in slices along z. A task's halo must be twice that.
_LEAST_EDGE = 0.01  # of tissue's value, about 10 HU: a weaker step in the guide is taken as its error
_EDGE_OVER_NOISE = 2.0
_TISSUE = 0.3  # of tissue's value: the guide's noise is measured above it
_MEDIAN_OF_MIXED_DIFFERENCE = 2 * 0.6745  # in deviations of white noise


class StructurePrior:
    """`guide` is (channel, z, y, x), with tissue near 1 in its first channel. A window is 5 × `cell` voxels wide."""

    def __init__(self, guide: Tensor, cell: int) -> None:
        self._guide = guide
        self._cell = cell
        self._means = self._window_means(guide)
        products = torch.stack([self._window_means(guide * channel) for channel in guide])
        covariance = (products - self._means * self._means[:, None]).permute(2, 3, 4, 0, 1)
        # Noise and a method's errors both grow in and beside dense things.
        loudness = self._means[0].clamp(min=1).square_()[..., None]
        least_variance = (_LEAST_EDGE**2 + (_EDGE_OVER_NOISE * _noise(guide)) ** 2).T[:, None, None] * loudness
        self._inverse = torch.linalg.inv(covariance + torch.diag_embed(least_variance)).permute(3, 4, 0, 1, 2)

    def filtered(self, maps: Tensor) -> Tensor:
        """(material, z, y, x)"""
        out = torch.empty_like(maps)
        for values, smooth in zip(maps, out, strict=True):
            mean = self._window_means(values[None])
            slopes = (self._inverse * (self._window_means(self._guide * values) - self._means * mean)).sum(dim=1)
            smooth.copy_(self._at_voxels(mean - (slopes * self._means).sum(dim=0))[0])
            for slope, channel in zip(slopes, self._guide, strict=True):
                smooth.addcmul_(self._at_voxels(slope[None])[0], channel)
        return out

    def _window_means(self, values: Tensor) -> Tensor:
        return _box(avg_pool2d(values, self._cell, ceil_mode=True))

    def _at_voxels(self, coefficients: Tensor) -> Tensor:
        """Each voxel takes the mean over all windows that hold it."""
        ny, nx = self._guide.shape[2:]
        return interpolate(_box(coefficients), scale_factor=self._cell, mode="bilinear")[..., :ny, :nx]


def _box(values: Tensor) -> Tensor:
    """The mean over a window about each cell of (channel, z, y, x), as far as the volume holds it."""
    for axis in (1, 2, 3):
        values, length = values.movedim(axis, -1), values.shape[axis]
        inside = pad(values.new_ones(length), (_RADIUS, _RADIUS)).unfold(0, 2 * _RADIUS + 1, 1).sum(dim=1)
        total = values.clone()
        for shift in range(1, min(_RADIUS + 1, length)):
            total[..., shift:] += values[..., :-shift]
            total[..., :-shift] += values[..., shift:]
        values = total.div_(inside).movedim(-1, axis)
    return values


def _noise(guide: Tensor) -> Tensor:
    """(channel, z): the deviation in tissue. Each slice is judged alone, so that it is the same in any segment."""
    mixed = guide.diff(dim=2).diff(dim=3).abs_().masked_fill_(guide[:1, :, 1:, 1:] < _TISSUE, torch.nan)
    if not mixed.numel():
        return guide.new_zeros(guide.shape[:2])
    return mixed.flatten(2).nanmedian(dim=2).values.nan_to_num_() / _MEDIAN_OF_MIXED_DIFFERENCE
