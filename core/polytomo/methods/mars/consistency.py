"""The last step: data consistency, with a filtered update.

    x ← x + H d,   d ≈ FBP(y − A(x + Dx))

A denoiser shrinks what it has seldom seen, and shifts the means of small regions. The back-projected residual d holds
all of that without bias, but under the noise of a filtered back-projection. H keeps what is more error than noise:

    H d = m + v / (v + σ²) · smoothed(d − m).

m is the local linear regression of d on the picture's structure. It restores the mean of every region, and holds
little noise. The rest gets a Wiener gain. σ is its noise, and v the variance to expect of the networks' error: that
grows with how far a voxel's spectrum is from the usual one. Where the residual itself stands clear of the noise, its
excess is v, and it is smoothed less.

The natural look takes a gain of 1 and a little of d itself, so what it restores does not depend on the contrast.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from polytomo.methods.common.aperture import overshoot
from polytomo.methods.mars.denoiser import half_size
from polytomo.methods.mars.refinement import Refinement
from polytomo.methods.mars.tuning import STAGE
from polytomo.methods.steps import Steps
from polytomo.networks.slices import box
from polytomo.noise.robust import MAD_TO_SIGMA
from polytomo.solvers.data_term import DataTerm
from polytomo.solvers.resampling import doubled, smoothed

RADIUS = 4  # of the regression's window, in voxels of twice the size: a narrower one puts more noise back
EDGE = 0.06  # of the usual tissue: the least step in the structure that parts two regions
SPECTRAL_ERROR = 4.0  # the root of v / σ², where a voxel's spectral components are as large as a voxel's noise
CLEAR = 3.3  # standard deviations, which noise alone passes in one place in 1,000
NATURAL_REFITS = 4  # smoothing what the smoothing left flattens its pass band, where faint small things lie
NATURAL_TEXTURE = 0.03  # the share of d that the natural look keeps at the finest scale


def make_consistent(refinement: Refinement, share: float, natural: bool, steps: Steps) -> None:
    """Add `share` of the update to the state's estimate. The residual d takes the place of the state's `noisy`."""
    problem, state = refinement.problem, steps.state
    for bins in steps.each(problem.data.groups(), STAGE):
        state["noisy"][bins] = _residual(refinement, state["estimate"][bins], bins)
    if steps.due(STAGE, 1):
        x, d = (state[name][:, problem.focus] for name in ("estimate", "noisy"))
        regression = _Regression.on(refinement.components.structure(x) / refinement.components.tissue)
        (_add_linearly if natural else _add_by_wiener)(refinement, x, d, regression, share)


def _add_by_wiener(refinement: Refinement, x: Tensor, d: Tensor, regression: "_Regression", share: float) -> None:
    expected = _wiener(_spectral_error(refinement, x))
    for x_b, d_b in zip(x.split(1), d.split(1), strict=True):
        m = regression(d_b)
        rest = d_b.sub_(m)
        coarse = smoothed(half_size(rest))
        clear = _wiener(_clear_of_noise(coarse / half_size(refinement.noise[None])))
        m.add_(doubled(coarse * expected, m.shape[1:]).lerp_(smoothed(rest), doubled(clear, m.shape[1:])))
        x_b.add_(m, alpha=share)


def _add_linearly(refinement: Refinement, x: Tensor, d: Tensor, regression: "_Regression", share: float) -> None:
    """Move each part from d to x. Only the structure gets the wider pass band: the spectra would add noise alone."""
    for x_b, d_b in zip(x.split(1), d.split(1), strict=True):
        for part_of in (regression, _low_pass, lambda rest: NATURAL_TEXTURE * rest):
            part = part_of(d_b)
            d_b.sub_(part)
            x_b.add_(part, alpha=share)
    rest = refinement.components.structure(d)
    for _ in range(NATURAL_REFITS):
        part = _low_pass(rest)
        rest.sub_(part)
        x.addcmul_(refinement.components.structure_spectrum, part, value=share)


def _low_pass(d: Tensor) -> Tensor:
    return doubled(smoothed(half_size(d)), d.shape[1:])


def _wiener(ratio: Tensor) -> Tensor:
    """Return the gain v / (v + σ²), from v / σ²."""
    return ratio / (1 + ratio)


def _residual(refinement: Refinement, x: Tensor, bins: slice) -> Tensor:
    """Return d: what a data step adds to x.

    Rays count by the root of their weight. Under the full weight, data that disagree with each other, as hardened ones
    do, give other means than filtered back-projection. A data step is right to about a tenth of what it adds. That is
    too little where the networks have erased a negative region, so a well sampled scan of both signs gets FBP(y − Ax).
    """
    problem, settings = refinement.problem, refinement.settings
    x = overshoot(x, problem).add_(x)
    if not refinement.nonnegative and not refinement.schedule.aliasing:
        return problem.fbp(problem.projector.forward(x).sub_(problem.values[bins]).mul_(problem.usable[bins]).neg_())
    data = DataTerm(problem.projector, problem.values[bins], problem.weights[bins].sqrt(), problem.sampling)
    return data.proximal(x.clone(), settings.start_rho, settings.passes).sub_(x)


def _spectral_error(refinement: Refinement, x: Tensor) -> Tensor:
    """Return v / σ² at half the resolution, as far as the picture's own spectra foretell it."""
    spectral = refinement.components.of(torch.cat([half_size(x_b) for x_b in x.split(1)]))[1:]
    return (SPECTRAL_ERROR / half_size(refinement.noise[None])).square_() * spectral.square_().sum(dim=0)


def _clear_of_noise(rest: Tensor) -> Tensor:
    """Return v / σ² as far as the residual shows it. σ is measured per slice, so it is the same in any segment."""
    sizes = smoothed(rest).abs_()
    sigma = MAD_TO_SIGMA * sizes.where(sizes > 0, torch.nan).flatten(2).nanmedian(dim=2).values[..., None, None]
    return smoothed(((sizes / sigma).nan_to_num_(0).square_() - CLEAR**2).clamp_(min=0))


@dataclass(frozen=True)
class _Regression:
    """The guided filter of He, Sun and Tang, "Guided Image Filtering", with its coefficients at half the resolution."""

    guide: Tensor
    mean: Tensor
    variance: Tensor

    @classmethod
    def on(cls, guide: Tensor) -> "_Regression":
        mean = _local_mean(guide)
        return cls(guide, mean, (_local_mean(guide.square()) - mean.square()).clamp_(min=0) + EDGE**2)

    def __call__(self, d: Tensor) -> Tensor:
        mean = _local_mean(d)
        slope = (_local_mean(d * self.guide) - mean * self.mean) / self.variance
        slope, offset = (doubled(box(part, RADIUS), d.shape[1:]) for part in (slope, mean - slope * self.mean))
        return offset.addcmul_(slope, self.guide)


def _local_mean(x: Tensor) -> Tensor:
    return smoothed(box(half_size(x), RADIUS), (1,))
