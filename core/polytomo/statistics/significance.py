"""When a departure counts as a fault: it must be beyond chance, and large enough to matter.

Every cut-off follows from one false-alarm rate. Chance alone is not enough, since in a scan without noise even the
voxels' own error is significant. So a fault must also reach the least effect.
"""

from statistics import NormalDist

FALSE_ALARMS = 1e-3  # the chance that one test raises an alarm anywhere in a sound scan
LEAST_EFFECT = 0.003  # as a share of the beam or of the object's attenuation: 3 HU
LEAST_COLUMNS = 8  # A pixel is judged against its row, which needs so many.


def cutoff(trials: float = 1) -> float:
    """Return the standard score that noise alone exceeds, in any of so many trials, at the false-alarm rate."""
    return -NormalDist().inv_cdf(FALSE_ALARMS / (2 * max(trials, 1)))
