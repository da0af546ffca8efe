"""Bins that do not attenuate as their energies say: they are in another order, or the detector is no ideal one."""

from itertools import combinations

import numpy as np

from polytomo.corrections.fitting import Fitting
from polytomo.findings import UNCALIBRATED, Finding
from polytomo.noise.model import STARVED_COUNTS
from polytomo.physics.ideal_detector import NOT_IDEAL, UsualValues, has_ideal_spectra

_FAR_BETTER = 3  # Another order of the bins must fit so many times better. No real detector's spectra do that.
_MOST_BINS = 16  # More lie too close in energy for a swap of two to show.


def wrong_spectra(fitting: Fitting) -> Finding | None:
    """Refuse bins in another order. From a real detector, refuse tabulated maps, and else warn."""
    energies = fitting.energies
    if not energies.known or fitting.scan.bins < 2 or fitting.image is None:
        return None
    counts = fitting.open_counts
    bins = np.flatnonzero(fitting.image.valid.any(axis=(1, 2, 3)))
    if counts is not None:  # A starved bin reads low behind any detector.
        bins = bins[(counts * np.exp(-fitting.shadow) >= STARVED_COUNTS)[bins]]
    usual = UsualValues.of(fitting.image.voxels[bins][:, fitting.image.judged], fitting.image.grid.voxel_mm)
    if len(bins) < 2 or usual is None:
        return None
    stated = energies.select(bins.tolist())
    ideal = has_ideal_spectra(energies)
    if usual.misfit(stated, counts[bins].tolist() if ideal and counts is not None else None) < 1:
        return None
    as_stored = usual.misfit(stated)
    if as_stored > _FAR_BETTER:
        order = min(_other_orders(len(bins)), key=lambda order: usual.select(order).misfit(stated))
        if usual.select(order).misfit(stated) < as_stored / _FAR_BETTER:
            return Finding.refusal(
                "bin_order",
                "The bins seem to be in another order than their energies: they attenuate as stated in the order "
                f"{bins[order].tolist()}. Store the projections and the flat in the order of the stated energies.",
            )
    if not ideal:
        return None
    if fitting.options.materials and fitting.options.basis is None:
        return Finding.refusal(UNCALIBRATED, NOT_IDEAL)
    withheld = " Until then the bins are given in 1/mm only." * (UNCALIBRATED not in fitting.options.accept)
    return Finding.warning(UNCALIBRATED, NOT_IDEAL + withheld)


def _other_orders(bins: int) -> list[list[int]]:
    """List the orders that a mistake makes: reversed, with two bins swapped, or sorted by name as 1, 10, 2."""
    orders = [list(reversed(range(bins))), np.argsort(sorted(range(bins), key=str)).tolist()]
    for first, second in combinations(range(bins) if bins <= _MOST_BINS else (), 2):
        orders.append([{first: second, second: first}.get(index, index) for index in range(bins)])
    return orders
