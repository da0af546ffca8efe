"""The last step: data consistency, with a filtered update.

    x ← x + H d,   d ≈ FBP(y − A(x + Dx))

A denoiser shrinks what it has seldom seen, and shifts the means of small regions. The back-projected residual d holds
all of that without bias, but under the noise of a filtered back-projection. H is a Wiener filter, which keeps what is
more error than noise:

    H d = m + v / (v + σ²) · smoothed(d − m),   m = Σ w·d / (Σ w + σ² / v).

σ is d's noise, and v the variance of the networks' error. The weights w reach the voxels nearby that no edge of the
picture parts from this one. So m restores the mean of every region that is large enough to measure, and holds little
noise. Where the rest stands clear of the noise, its excess is v, and it is smoothed less. A back-projection
has next to no noise in its lowest frequencies, so there the structure that all bins share gets a gain of 1.

The natural look takes a gain of 1 and a little of d itself, so what it restores does not depend on the contrast.
"""

from dataclasses import dataclass
from functools import partial
from itertools import product

import torch
from torch import Tensor

from polytomo.methods.common.aperture import overshoot
from polytomo.methods.mars.denoiser import half_size
from polytomo.methods.mars.state import Setup, State
from polytomo.methods.steps import Work
from polytomo.noise.robust import MAD_TO_SIGMA
from polytomo.solvers.data_term import DataTerm
from polytomo.solvers.resampling import doubled, smoothed

ERROR = 0.2  # v / σ² in a voxel of twice the size: more restores smaller regions, and puts more noise back
EDGE = 0.045  # of the usual tissue: the step in the structure that parts two regions, such as fat and water
SHIFTS = (1, 2, 4)  # in voxels of twice the size, which together reach across a vial; z omits the last, for the halo
CLEAR = 3.3  # standard deviations, which noise alone passes in one place in 1,000
NATURAL_REFITS = 2  # smoothing what the smoothing left flattens its pass band, where faint small things lie
NATURAL_TEXTURE = 0.03  # the share of d that the natural look keeps at the finest scale


@dataclass
class Consistency:
    setup: Setup
    state: State

    def steps(self, share: float, natural: bool) -> Work:
        """Add `share` of the update to the estimate."""
        yield self._begin
        for bins in self.setup.problem.data.groups():
            yield partial(self._back_project_residual, bins)
        yield partial(self._update, share, natural)

    def _begin(self) -> None:
        self.state.residual = self.state.noisy  # for its memory
        del self.state.noisy

    def _back_project_residual(self, bins: slice) -> None:
        self.state.residual[bins] = _residual(self.setup, self.state.estimate[bins], bins)

    def _update(self, share: float, natural: bool) -> None:
        components = self.setup.components
        x = self.state.estimate[:, self.setup.problem.focus]
        d = self.state.residual[:, self.setup.problem.focus]
        regions = _Regions(components.structure(x) / components.tissue)
        (_add_linearly if natural else _add_by_wiener)(self.setup, x, d, regions, share)


def _add_by_wiener(setup: Setup, x: Tensor, d: Tensor, regions: "_Regions", share: float) -> None:
    for x_b, d_b in zip(x.split(1), d.split(1), strict=True):
        m = regions.means(d_b)
        rest = d_b.sub_(m)
        coarse = smoothed(half_size(rest))
        clear = _wiener(_clear_of_noise(coarse / half_size(setup.noise[None])))
        taken = doubled(coarse * (ERROR / (1 + ERROR)), m.shape[1:]).lerp_(smoothed(rest), doubled(clear, m.shape[1:]))
        x_b.add_(m.add_(taken), alpha=share)
        d_b.sub_(taken)
    coarsest = _low_pass(half_size(setup.components.structure(d)))
    x.addcmul_(setup.components.structure_spectrum, doubled(coarsest, x.shape[1:]), value=share)


def _add_linearly(setup: Setup, x: Tensor, d: Tensor, regions: "_Regions", share: float) -> None:
    """Move each part from d to x. Only the structure gets the wider pass band: the spectra would add noise alone."""
    for x_b, d_b in zip(x.split(1), d.split(1), strict=True):
        for part_of in (regions.means, _low_pass, lambda rest: NATURAL_TEXTURE * rest):
            part = part_of(d_b)
            d_b.sub_(part)
            x_b.add_(part, alpha=share)
    rest = setup.components.structure(d)
    for _ in range(NATURAL_REFITS):
        part = _low_pass(rest)
        rest.sub_(part)
        x.addcmul_(setup.components.structure_spectrum, part, value=share)


def _low_pass(d: Tensor) -> Tensor:
    return doubled(smoothed(half_size(d)), d.shape[1:])


def _wiener(ratio: Tensor) -> Tensor:
    """Return the gain v / (v + σ²), from v / σ²."""
    return ratio / (1 + ratio)


def _residual(setup: Setup, x: Tensor, bins: slice) -> Tensor:
    """Return d: what a data step adds to x.

    The step has no penalty, so the networks have no say in it. Rays count by the root of their weight. Under the full
    weight, data that disagree with each other, as hardened ones do, give other means than filtered back-projection.
    A data step is right to about a fifth of what it adds. That is too little where the networks have erased a negative
    region, so a well sampled scan of both signs gets FBP(y − Ax).
    """
    problem = setup.problem
    x = overshoot(x, problem).add_(x)
    if not setup.nonnegative and not setup.schedule.aliasing:
        return problem.fbp(problem.projector.forward(x).sub_(problem.values[bins]).mul_(problem.usable[bins]).neg_())
    data = DataTerm(problem.projector, problem.values[bins], problem.weights[bins].sqrt(), problem.sampling)
    return data.proximal(x.clone(), 0, setup.settings.passes).sub_(x)


def _clear_of_noise(rest: Tensor) -> Tensor:
    """Return v / σ² as far as the residual shows it. σ is measured per slice, so it is the same in any segment."""
    sizes = smoothed(rest).abs_()
    sigma = MAD_TO_SIGMA * sizes.where(sizes > 0, torch.nan).flatten(2).nanmedian(dim=2).values[..., None, None]
    return smoothed(((sizes / sigma).nan_to_num_(0).square_() - CLEAR**2).clamp_(min=0))


class _Regions:
    """Sums over regions, at half the resolution: each voxel takes in its neighbours at one shift after another."""

    def __init__(self, structure: Tensor) -> None:
        guide = half_size(structure)
        self._links = []
        for shift, axis in product(SHIFTS, (1, 2, 3)):
            if shift < guide.shape[axis] and (axis > 1 or shift < SHIFTS[-1]):
                step = torch.sub(*_pairs(guide, axis, shift)) / EDGE
                self._links.append((axis, shift, step.square_().neg_().exp_() / 2))
        self._weights = self._sums(torch.ones_like(guide)) + 1 / ERROR

    def means(self, d: Tensor) -> Tensor:
        """Return m."""
        return doubled(self._sums(half_size(d)) / self._weights, d.shape[1:])

    def _sums(self, x: Tensor) -> Tensor:
        for axis, shift, weights in self._links:
            lower, upper = _pairs(x, axis, shift)
            x = x.clone()
            for target, neighbour in zip(_pairs(x, axis, shift), (upper, lower), strict=True):
                target.addcmul_(neighbour, weights)
        return x


def _pairs(x: Tensor, axis: int, shift: int) -> tuple[Tensor, Tensor]:
    """Return the voxels that have a neighbour so far on, and those neighbours."""
    return x.narrow(axis, 0, x.shape[axis] - shift), x.narrow(axis, shift, x.shape[axis] - shift)
