"""Lays a list of vials over those that were found, wherever the phantom lies and however it is turned or flipped.

Points of the plane are complex numbers x + iy here, so that a rotation is a product.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, permutations, product

import numpy as np
from numpy.typing import NDArray

from polytomo.errors import InputError
from polytomo.qa.inserts import FAINTEST_HU
from polytomo.result.metrics.discs import Disc

_SLACK = 0.06  # of the body's radius: how far a vial may lie from its listed place
_HALF_COST = 0.2  # the relative difference in contrast at which a vial counts as half wrong
_MOST_ANCHORS = 8  # of the strongest vials; a few are enough to propose the right placement
_TIE = 1e-3  # of a vial's cost: of placements that fit alike, the least movement wins


@dataclass(frozen=True)
class Spot:
    """A vial's disc, and its HU above the phantom's filling in each channel."""

    disc: Disc
    contrast: NDArray[np.float64]


@dataclass(frozen=True)
class Placed:
    center_mm: tuple[float, float]
    found: int | None  # which of the found vials lies there; none for one that does not show, such as plain water


def place(listed: Sequence[Spot], found: Sequence[Spot], body: Disc) -> list[Placed]:
    """Where each listed vial lies. Both places and contrasts count, since a ring of vials fits in many rotations."""
    points, targets, center = _points(listed), _points(found), complex(*body.center_mm[::-1])
    slack, radii = _SLACK * body.radius_mm, np.array([spot.disc.radius_mm for spot in listed])
    layouts = np.array(list(_layouts(points, targets[:_MOST_ANCHORS], center, slack)))
    layouts = layouts[np.all(np.abs(layouts - center) + radii <= body.radius_mm + slack, axis=1)]
    if not len(layouts):
        raise InputError(
            f"The listed vials do not fit inside this phantom, which is {2 * body.radius_mm:.3g} mm across. "
            "Their places must be in mm, and be this phantom's."
        )
    costs = _mismatches(listed, found)
    sizes = np.array([spot.disc.radius_mm for spot in found])

    def matches(layout: NDArray[np.complex128]) -> NDArray[np.int_]:
        """The found vial at each place, or one past the last for none."""
        return np.argmin(
            np.c_[np.abs(layout[:, None] - targets) / np.maximum(slack, sizes / 2), np.ones(len(layout))], 1
        )

    def cost(layout: NDArray[np.complex128]) -> float:
        matched = matches(layout)
        astride = np.any(np.abs(layout[:, None] - targets) < sizes + radii[:, None], axis=1) & (matched == len(found))
        unexplained = len(set(range(len(found))) - set(matched))
        movement = np.abs(layout - points).mean() / body.radius_mm
        return costs[np.arange(len(listed)), matched].sum() + astride.sum() + unexplained + _TIE * movement

    best = min(layouts, key=cost)
    return [
        Placed(found[index].disc.center_mm, int(index)) if index < len(found) else Placed((at.imag, at.real), None)
        for at, index in zip(best, matches(best), strict=True)
    ]


def _points(spots: Sequence[Spot]) -> NDArray[np.complex128]:
    return np.array([complex(*spot.disc.center_mm[::-1]) for spot in spots], complex)


def _layouts(
    points: NDArray[np.complex128], targets: NDArray[np.complex128], center: complex, slack: float
) -> Iterator[NDArray[np.complex128]]:
    """The listed points as they are, and after each rigid motion that takes two of them onto two found ones.

    The phantom's centre serves as one more point, since one vial or none may show. The list does not say where its own
    centre is, so its origin and its mean are both tried.
    """
    yield points
    for side in (points, points.conj()):
        for middle in (0, side.mean()):
            yield side - middle + center
            for point, target in product(side, targets):
                yield from _onto(side, (middle, point), (center, target), slack)
        for pair, aim in product(permutations(side, 2), combinations(targets, 2)):
            yield from _onto(side, pair, aim, slack)


def _onto(
    points: NDArray[np.complex128], pair: Sequence[complex], aim: Sequence[complex], slack: float
) -> Iterator[NDArray[np.complex128]]:
    """The points, moved so that `pair` falls on `aim`, if those two are equally far apart."""
    span, aimed = pair[1] - pair[0], aim[1] - aim[0]
    if abs(abs(span) - abs(aimed)) <= slack < abs(span):
        yield (points - sum(pair) / 2) * np.exp(1j * np.angle(aimed / span)) + sum(aim) / 2


def _mismatches(listed: Sequence[Spot], found: Sequence[Spot]) -> NDArray[np.float64]:
    """(listed, found + 1), from 0 for the expected contrast towards 1 for any other. The last column is no vial."""
    expected = np.array([spot.contrast for spot in listed])[:, None]
    seen = np.array([*(spot.contrast for spot in found), np.zeros(expected.shape[-1])])

    def size(contrast: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.sqrt(np.square(contrast).mean(axis=-1))

    difference = size(seen - expected) / (size(seen) + size(expected) + 2 * FAINTEST_HU)
    return np.asarray(difference / (difference + _HALF_COST))
