"""Replacing the rays that cross metal, which are starved, hardened and blurred by its sharp edges.

The metal is found in a filtered back-projection. Its rays are then interpolated along each detector row, about the
projections of a prior image that has the object's air, soft tissue and dense parts but not its streaks:

    y ← A·prior + interpolated (y − A·prior)

The prior comes from the last reconstruction, and is renewed a few times. The method then reconstructs an object without
metal, so it has no edge there to draw a dark line around, and the metal is put back afterwards. Each slice's prior is
made from that slice alone, so that it is the same in any segment.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor
from torch.nn.functional import max_pool2d

from polytomo.corrections.coarse_image import CoarseImage, covering_grid
from polytomo.imaging.body import body_mask
from polytomo.monitor import Monitor
from polytomo.scan import Measurement
from polytomo.solvers.gaps import fill_gaps
from polytomo.solvers.problem import Problem
from polytomo.solvers.resampling import smoothed

_RENEWALS = (
    4  # In the later half, the prior's soft tissue is its local median, so that faint inserts keep their values.
)
_BODY = 0.3  # of the object's usual value: a slice's tissue is the median of the voxels above it
# These are in units of the tissue's value. Streaks stay between air and dense things, so that they are flattened.
_AIR = 0.4
_DENSE = 1.12  # from where things keep their own values in the prior, in a slice without streaks
_DENSE_AMONG_STREAKS = 1.35
_RAMP = 0.1
_FAINT_STREAKS = 0.03  # A slice with streaks of twice this is not trusted at all.
_RINGING_VOXELS = 3  # beyond the mask, in which the metal's edge still rings
_GRAZING = 0.02  # of a voxel: a ray that cuts less from the metal's mask is left as it is
_EVENER = 1.15  # Without the metal's rays, the body must be so many times more even.


@dataclass(frozen=True)
class RemovedMetal:
    problem: Problem  # of the object without its metal
    mask: Tensor  # (z, y, x)
    values: Tensor  # (bin, voxel of the mask): from the rays as they were measured
    trace: Tensor  # (1, view, row, column): the rays that were replaced

    def put_back(self, volume: Tensor) -> Tensor:
        """Write the metal into (bin, z, y, x)."""
        volume[:, self.mask] = self.values
        return volume


class Trial(NamedTuple):
    """The streaks as a share of the tissue's value, or 0 if they do not matter; and the rays without the metal."""

    streaks: float
    values: np.ndarray


def remove_metal(problem: Problem, hardest: int, threshold: float, monitor: Monitor) -> RemovedMetal:
    """Find what exceeds the threshold in the `hardest` bin, and replace the line integrals of the rays through it."""
    monitor.progress(0, "metal")
    usual = float(problem.noise_model.level[hardest])
    measured = problem.inverse()
    mask = _smooth(measured[hardest]) > threshold
    trace = problem.projector.forward(mask[None].float()) > _GRAZING * min(problem.grid.voxel_mm[1:])
    metal = measured[:, mask]
    measured = measured[hardest].clone()
    if not trace.any():
        return RemovedMetal(problem, mask, metal, trace)

    problem = problem.with_values(problem.values.clone())
    fill_gaps(problem.values, ~trace, problem.orbit.order)
    image = problem.inverse()
    clear = _widest(mask.float(), _RINGING_VOXELS) == 0
    trusted = [_restore_edges(image[:, z], measured[z], clear[z], hardest, usual) for z in range(len(mask))]
    for renewal in range(_RENEWALS):
        monitor.progress((renewal + 1) / (_RENEWALS + 1), "metal")
        image = problem.inverse() if renewal else image
        for planes, trust in zip(image.unbind(1), trusted, strict=True):
            dense = trust * _DENSE + (1 - trust) * _DENSE_AMONG_STREAKS
            _flatten(planes, hardest, usual, dense, locally=2 * renewal >= _RENEWALS)
        projected = problem.projector.forward(image)
        fill_gaps(problem.values.sub_(projected), ~trace, problem.orbit.order)
        problem.values.add_(projected)
    return RemovedMetal(problem, mask, metal, trace)


def try_removal(image: CoarseImage, hardest: int, threshold: float, hardened: bool, monitor: Monitor) -> Trial:
    """Remove the metal from the coarse image's rays, and measure the streaks that go with it.

    Too few views draw fine streaks around any sharp thing, which a method removes by itself. So unless a tube is known
    to harden the metal's rays, only broad streaks count.
    """
    grid = covering_grid(image.geometry, image.truncated)
    rays = Measurement(image.values.copy(), image.valid, None)
    problem = Problem.of(rays, image.geometry, grid, orbit=image.orbit, truncated=image.truncated)
    removed = remove_metal(problem, hardest, threshold, monitor)
    slices = removed.mask.any(dim=(1, 2))
    before = problem.fbp()[:, slices].numpy()
    after = removed.problem.fbp()[:, slices].numpy()
    body = body_mask(gaussian_filter(after.mean(axis=0), (0, 1, 1)))
    body &= (_widest(removed.mask[slices].float(), _RINGING_VOXELS + 1) == 0).numpy() if slices.any() else False
    if not body.any():
        return Trial(0.0, image.values)

    def smoothed_in_body(voxels: np.ndarray, width: float) -> np.ndarray:
        weights = gaussian_filter(body.astype(np.float32), (0, width, width)).clip(min=1e-3)
        return np.asarray(gaussian_filter(voxels * body, (0, 0, width, width)) / weights)

    def unevenness(voxels: np.ndarray) -> np.ndarray:
        return np.asarray(np.hypot(*np.gradient(smoothed_in_body(voxels, 1), axis=(2, 3)))[:, body].mean(axis=1))

    change = smoothed_in_body(before - after, 1 if hardened else _RINGING_VOXELS)[:, body]
    streaks = np.sqrt(np.mean(change**2, axis=1)) / np.abs(np.median(after[:, body], axis=1)).clip(min=1e-12)
    streaks = float(np.max(streaks * (unevenness(before) > _EVENER * unevenness(after))))
    least = _FAINT_STREAKS * (1 / 2 if hardened else 2)
    return Trial(streaks * (streaks > least), removed.problem.values.numpy())


def _restore_edges(planes: Tensor, measured: Tensor, clear: Tensor, hardest: int, usual: float) -> Tensor:
    """Give the interpolated `planes` (bin, y, x) back what the metal's rays crossed. Return how far that is trusted.

    The hardest bin's `measured` slice has those edges, where the metal leaves it nearly free of streaks. Even among
    streaks it shows a hole: no streak is both as dark as air and still dark after the interpolation.
    """
    tissue, ratio = _tissue(planes, hardest, usual)
    holes = (ratio < 2 - _DENSE) & (_smooth(measured) < _AIR * tissue[hardest])
    body = clear & (_widest(-ratio, 1) < -_AIR)
    darker = [
        (1 - _smooth(one) / tissue[hardest]).clamp_(min=0)[body].square().mean() for one in (measured, planes[hardest])
    ]
    streaks = (darker[0] - darker[1]).nan_to_num_().clamp_(min=0).sqrt_()
    trust = (2 - streaks / _FAINT_STREAKS).clamp_(0, 1)
    contrasts = (_smooth(planes) - tissue[:, None, None])[:, body]
    gains = contrasts @ contrasts[hardest] / contrasts[hardest].square().sum().clamp(min=1e-30)
    planes.addcmul_((trust * gains)[:, None, None], (measured - planes[hardest]) * clear)
    planes.mul_(1 - (1 - trust) * holes)
    return trust


def _flatten(planes: Tensor, hardest: int, usual: float, dense: Tensor, locally: bool) -> None:
    """Make air zero and soft tissue flat, in place. Edges keep their values, to stay as sharp as the data's."""
    tissue, ratio = _tissue(planes, hardest, usual)
    lowest = -_widest(-ratio, 1)
    highest = _widest(ratio, 1)
    soft = ((lowest - _AIR) / _RAMP).clamp_(0, 1) * (1 - (highest - dense) / _RAMP).clamp_(0, 1)
    flat = tissue[:, None, None]
    planes.lerp_(_local_median(planes.where(soft > 0, flat)) if locally else flat, soft).mul_(highest > _BODY)


def _local_median(planes: Tensor) -> Tensor:
    """Return medians of five along y and x, of neighbours and then of every second voxel, which drop thin streaks."""
    for step, axis in product((1, 2), (1, 2)):
        places = torch.arange(planes.shape[axis], device=planes.device)
        a, b, c, d = (planes.index_select(axis, (places + k * step).clamp(0, len(places) - 1)) for k in (-2, -1, 1, 2))
        low = torch.maximum(a.minimum(b), c.minimum(d))
        high = torch.minimum(a.maximum(b), c.maximum(d))
        planes = planes.clamp(low.minimum(high), low.maximum(high))
    return planes


def _tissue(planes: Tensor, hardest: int, usual: float) -> tuple[Tensor, Tensor]:
    """Return a slice's tissue in each bin, and its smoothed voxels (y, x) over that, as the median of the bins."""
    smooth = _smooth(planes)
    tissue = smooth.masked_fill(smooth[hardest] < _BODY * usual, torch.nan).flatten(1).nanmedian(dim=1).values
    tissue = tissue.nan_to_num_(usual).clamp_(min=_BODY * usual)
    return tissue, (smooth / tissue[:, None, None]).median(dim=0).values


def _smooth(planes: Tensor) -> Tensor:
    return smoothed(planes.reshape(1, -1, *planes.shape[-2:]), (2, 3)).reshape(planes.shape)


def _widest(planes: Tensor, radius: int) -> Tensor:
    """Return the largest value within `radius` voxels in the plane."""
    return max_pool2d(planes[None], 2 * radius + 1, stride=1, padding=radius)[0]
