"""The last step: data consistency, with a filtered update.

    x ← x + H·FBP(y − Ax)

A denoiser shrinks whatever it has seldom seen, and shifts the means of small regions. The back-projected residual d
holds all of that without bias, under the noise of a filtered back-projection. The filter H keeps the part of d that the
data can vouch for:

    m = the local linear regression of d on the picture's structure, which keeps the mean of every region;
    H·d = m + g·smoothed(d − m),  with the garrote g = max(0, 1 − (t·σ / |smoothed(d − m)|)²).

So a thing that the networks erased comes back where it stands t standard deviations clear of the noise, in any bin.
The natural look keeps all of smoothed(d − m) and a little of d itself: it is linear in d, whatever the contrast.
"""

from polytomo.methods.mars.refinement import Refinement
from polytomo.methods.steps import Steps

STAGE = "tuning"


def make_consistent(refinement: Refinement, share: float, natural: bool, steps: Steps) -> None:
    raise NotImplementedError
