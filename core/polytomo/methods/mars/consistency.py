"""The last step: data consistency, with a filtered update.

    x ← x + H d,   d ≈ FBP(y − A(x + Dx))

A denoiser shrinks what it has seldom seen, and shifts the means of small regions. The back-projected residual d holds
all of that without bias, but under the noise of a filtered back-projection. H is a Wiener filter, which keeps what is
more error than noise:

    H d = m + v / (v + σ²) · smoothed(d − m),   m = Σ w·d / (Σ w + σ² / v).

σ is d's noise, and v the variance of the networks' error. The weights w reach the voxels nearby that no edge of the
picture parts from this one. So m restores the mean of every region that is large enough to measure, and holds little
noise. A back-projection has next to no noise in its lowest frequencies, so there the structure that all bins share
gets a gain of 1.

Wherever d stands clear of the noise in any bin or in the structure, the gain is 1 too. It is so in all bins, since a
network that shrinks a thing in one bin also spreads it to the others. Where the thing is thin, the bin that shows it
also gets finer detail. Networks erase only faint things, so that is limited: a false alarm in a dim bin would otherwise
leave a spot of all its noise.

The natural look takes a gain of 1 everywhere and a little of d itself, so it keeps what lies under the noise too.
"""

from dataclasses import dataclass
from functools import partial, reduce
from itertools import product

import torch
from torch import Tensor

from polytomo.methods.common.aperture import overshoot
from polytomo.methods.mars.denoiser import half_size
from polytomo.methods.mars.significance import significance
from polytomo.methods.mars.state import Setup, State
from polytomo.methods.steps import Work
from polytomo.solvers.data_term import DataTerm
from polytomo.solvers.resampling import doubled, smoothed

ERROR = 0.2  # v / σ² in a voxel of twice the size: more restores smaller regions, and puts more noise back
EDGE = 0.045  # of the usual tissue: the step in the structure that parts two regions, such as fat and water
FAINT = 0.05  # of the usual tissue: the most that a step adds for a thin thing
SHIFTS = (1, 2, 4)  # in voxels of twice the size, which together reach across a vial; z omits the last, for the halo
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

    def _test(self, d: Tensor) -> tuple[Tensor, list[Tensor], Tensor]:
        """Return where anything is significant, and where thin things are in each bin and in the structure."""
        problem = self.setup.problem
        components = self.setup.components
        thin_in_bins = []
        structure = significance(half_size(components.structure(d)).div_(half_size(self.setup.noise[None])))
        anything = structure.any_shape
        for index, d_b in enumerate(d.split(1)):
            noise = problem.data.noise(components.scales, slice(index, index + 1))[None, problem.focus]
            found = significance(half_size(d_b).div_(half_size(noise)))
            torch.maximum(anything, found.any_shape, out=anything)
            thin_in_bins.append(found.thin)
        return anything, thin_in_bins, structure.thin

    def _update(self, share: float, natural: bool) -> None:
        """Move one part after another from d to x, from the coarsest to the finest."""
        components = self.setup.components
        x = self.state.estimate[:, self.setup.problem.focus]
        d = self.state.residual[:, self.setup.problem.focus]
        shape = x.shape[1:]

        def move(part: Tensor, index: int) -> None:
            d[index].sub_(part[0])
            x[index].add_(part[0], alpha=share)

        gain, thin_in_bins, thin_in_structure = self._test(d)
        gain.clamp_(min=1 if natural else ERROR / (1 + ERROR))
        thin_in_any_bin = reduce(torch.maximum, thin_in_bins)
        regions = _Regions(half_size(components.structure(x)).div_(components.tissue))
        for index, d_b in enumerate(d.split(1)):
            move(regions.means(d_b), index)
            move(doubled(smoothed(half_size(d_b)).mul_(gain), shape), index)
            most = FAINT * abs(float(self.setup.problem.noise_model.level[index]))
            move(doubled(smoothed(half_size(d_b)).clamp_(-most, most).mul_(thin_in_any_bin), shape), index)
            move(smoothed(d_b).clamp_(-most, most).mul_(doubled(thin_in_bins[index], shape)), index)
            if natural:
                move(NATURAL_TEXTURE * d_b, index)

        structure = components.structure(d)

        def move_structure(part: Tensor) -> None:
            structure.sub_(part)
            x.addcmul_(components.structure_spectrum, part, value=share)

        if len(d) > 1:
            move_structure(smoothed(structure).mul_(doubled(thin_in_structure, shape)))
        move_structure(doubled(_low_pass(half_size(structure)), shape))
        for _ in range(NATURAL_REFITS if natural else 0):  # in the spectra, this would add noise alone
            move_structure(_low_pass(structure))


def _low_pass(d: Tensor) -> Tensor:
    return doubled(smoothed(half_size(d)), d.shape[1:])


def _residual(setup: Setup, x: Tensor, bins: slice) -> Tensor:
    """Return d: what a data step adds to x.

    The step has no penalty, so the networks have no say in it. Rays count by the root of their weight. Under the full
    weight, data that disagree with each other, as hardened ones do, give other means than filtered back-projection.
    A data step is right to about a fifth of what it adds. That is too little where the networks have erased a negative
    region, so a well sampled scan of both signs gets FBP(y − Ax).
    """
    problem = setup.problem
    x = overshoot(x, problem).add_(x)
    if not setup.nonnegative and not setup.schedule.tv_iterations:
        return problem.fbp(problem.projector.forward(x).sub_(problem.values[bins]).mul_(problem.usable[bins]).neg_())
    data = DataTerm(problem.projector, problem.values[bins], problem.weights[bins].sqrt(), problem.sampling)
    return data.proximal(x.clone(), 0, setup.settings.passes).sub_(x)


class _Regions:
    """Sums over regions, at half the resolution: each voxel takes in its neighbours at one shift after another."""

    def __init__(self, guide: Tensor) -> None:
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
