"""Shadows whose true depth is lost: they were cut off at a limit, or they read less than the dark."""

import numpy as np

from polytomo.corrections.fitting import Fitting
from polytomo.findings import Finding
from polytomo.imaging.means import finite_median
from polytomo.noise.robust import robust_sigma
from polytomo.statistics.significance import LEAST_EFFECT, cutoff

_LEAST_RAYS = 12
_PILE_UP = 5.0  # Rounding the smooth top of a profile makes its last value at most 3.2 times as common as the next.
_NEXT_VALUES = 4
_STRIP_COLUMNS = 4


def clipped_shadows(fitting: Fitting) -> Finding | None:
    """Refuse a limit on the deepest shadows. Rays in which no photon passed pile up too, but that is starvation."""
    scan = fitting.scan
    measured = fitting.measured(keep_counts=True)
    sign = 1 if scan.signal == "line_integrals" else -1
    for index, stored in enumerate(np.where(measured.valid, fitting.sample.stored, np.nan)):
        limit, below, piled = _pile(sign * stored)
        if not piled.any() or (
            measured.counts is not None and np.median(measured.counts[index][piled]) <= scan.flat_field.floor
        ):
            continue
        message = (
            f"The projections are clipped at {sign * limit + 0:.4g}{_where(fitting, index)}: {piled.mean():.1%} of the "
            "rays read exactly that, so dense parts read too low."
        )
        # From no photon to one, a line integral falls by a large step.
        if limit == 0 if scan.signal == "transmission" else sign > 0 and limit - below > np.log(3 / 2):
            return Finding.warning("starvation", f"{message} No photon passed there: raise the dose or the voltage.")
        return Finding.refusal("clipping", f"{message} Export the projections without a limit.")
    return None


def dark_too_bright(fitting: Fitting) -> Finding | None:
    """Refuse shadows that read less than the dark, which then cannot have been taken without the beam."""
    scan = fitting.scan
    if scan.flat_field.dark is None or scan.shape[3] < _STRIP_COLUMNS:
        return None
    block = fitting.sample.block
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        counted = scan.flat_field.counts(fitting.sample.stored.copy(), block)
    shares = np.where(block.per_pixel(scan.flat_field.usable), counted.counts / counted.flat, 1)
    for index, share in enumerate(shares[..., : scan.shape[3] // _STRIP_COLUMNS * _STRIP_COLUMNS]):
        means = finite_median(share.reshape(*share.shape[:2], -1, _STRIP_COLUMNS)).mean(axis=1)
        lit_views = np.quantile(means, 0.9, axis=1, keepdims=True) > 0
        noise = robust_sigma(np.diff(share)[share[..., 1:] + share[..., :-1] < 0]) / np.sqrt(
            block.rows * _STRIP_COLUMNS
        )
        under = lit_views & (means < -LEAST_EFFECT - cutoff(means.size) * noise)
        if under.sum() >= _LEAST_RAYS and under.any(axis=0).sum() > 1:
            return Finding.refusal(
                "dark",
                f"The deepest shadows read less than the dark{_where(fitting, index)}, by "
                f"{-np.median(means[under]):.1%} of the open beam, so all values read too high. Was the dark taken "
                "with the beam on, or was it subtracted already? Give the scan its true dark, or none.",
            )
    return None


def _pile(values: np.ndarray) -> tuple[float, float, np.ndarray]:
    """Return the two largest values of (view, row, column), and mark the rays that pile up at the largest, if any do.

    Clipped rays form plateaus, and outnumber those at the next values. Data without noise may do either, but not both.
    """
    top = float(np.fmax.reduce(values, axis=None))
    piled = values == top
    on_plateau = piled[..., :-2] & piled[..., 1:-1] & piled[..., 2:]
    if on_plateau.sum() < max(_LEAST_RAYS, LEAST_EFFECT * values.size):
        return top, top, np.zeros_like(piled)
    lower, counts = np.unique(values[values < top], return_counts=True)
    if len(lower) < _NEXT_VALUES or piled.sum() <= _PILE_UP * counts[-_NEXT_VALUES:].mean():
        return top, top, np.zeros_like(piled)
    return top, float(lower[-1]), piled


def _where(fitting: Fitting, index: int) -> str:
    return f" in bin {index}" * (fitting.scan.bins > 1)
