"""What each view reads in air, found at the ends of the detector's rows without assuming that air reads zero.

Air is level, and it is the lowest part of its view. An object that reaches the detector's edge is not level there: the
profile of a convex body rises inwards by at least its own mean height over half the detector's width.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from polytomo.imaging.body import body_mask
from polytomo.imaging.means import ratio, weighted_mean
from polytomo.noise.robust import robust_sigma
from polytomo.statistics.significance import LEAST_COLUMNS, cutoff

_LEVEL_SHARE = 0.3  # of the least slope of a convex body: an end that rises by less is level
_LEAST_RISE = 0.01  # Scatter and the beam's own profile tilt air by this much over half the detector.
_WIDEST_AIR = 1 / 4  # of the detector, at each end. No object is level over half of that by chance.
_DENSE_QUANTILE = 0.9  # What lies above is bone or metal, which says nothing of the body's slope.
_LEAST_VIEWS = 0.4  # An object's chance flat spots at the detector's edge are in a smaller share of the views.
_VIEWS_AT_ONCE = 256


@dataclass(frozen=True)
class Air:
    """The line integrals in air. They are NaN in a view that shows none."""

    levels: np.ndarray  # (bin, view)
    errors: np.ndarray  # (bin, view): the standard errors of the levels
    slopes: np.ndarray  # (view,): inwards, in units of the steepest that counts as level
    slope_weights: np.ndarray  # (view,): their inverse variances
    pattern_errors: np.ndarray  # (bin,): the part of `errors` that all views share, from the pixels' own gains
    noise: np.ndarray  # (bin,): the standard deviation of one value of a profile in air

    @classmethod
    def of(cls, profiles: np.ndarray, bin_weights: np.ndarray) -> Self | None:
        """Find the air in profiles (bin, view, band, column). Return None unless a good share of the views show it."""
        profiles = profiles[..., np.isfinite(profiles).any(axis=(0, 1, 2))]
        if profiles.shape[3] < 2 * LEAST_COLUMNS:
            return None
        groups = np.array_split(profiles, -(-profiles.shape[1] // _VIEWS_AT_ONCE), axis=1)
        parts = list(zip(*(_find_air(group.astype(np.float64), bin_weights) for group in groups), strict=True))
        by_view = [np.concatenate(part, axis=-1) for part in parts[:4]]
        air = cls(*by_view, *(weighted_mean(np.array(part), 1.0, axis=0) for part in parts[4:]))
        return air if air.seen.mean() >= _LEAST_VIEWS else None

    @property
    def seen(self) -> np.ndarray:
        """Marks the views that show air."""
        return self.slope_weights > 0

    def is_certain(self, chosen: np.ndarray) -> bool:
        """Tell whether the ends of the `chosen` views are clearly level, and not merely too noisy to show a slope."""
        slope, error = _pooled(self.slopes[chosen], self.slope_weights[chosen])
        return bool(abs(slope) + 2 * error < 1)


def typical_shadow(heights: np.ndarray, bin_weights: np.ndarray) -> np.ndarray:
    """Return each bin's median over the rays through the object, from line integrals (bin, view, row, column)."""
    shadow = body_mask(weighted_mean(heights, bin_weights[:, None, None, None], axis=0))
    return np.median(np.nan_to_num(heights[:, shadow]), axis=1) if shadow.any() else np.zeros(len(heights))


def _find_air(profiles: np.ndarray, bin_weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the fields of `Air` for some views."""
    ends = _Ends.of(weighted_mean(profiles, bin_weights[:, None, None, None], axis=0))
    in_air = ends.in_air()
    columns = in_air * ends.widths // 2  # The inner half of a level stretch may hold the object's first shadow.
    outer = _from_ends(profiles)
    depth = np.arange(outer.shape[-1])
    levels = weighted_mean(outer, 1.0 * (depth < columns[..., None]), axis=(2, 3))
    roughness = np.where(depth[2:] < 2 * columns[..., None], np.diff(outer, 2) / np.sqrt(6), np.nan)
    noise = np.array([robust_sigma(part) or ends.noise for part in roughness])
    pattern = np.array([robust_sigma(part) for part in weighted_mean(roughness, 1.0, axis=1)])
    count = columns.sum(axis=1)
    weights = in_air * ends.slope_weights
    slopes = weighted_mean(ends.slopes, weights, axis=1)
    shared = pattern / np.sqrt(np.median(count[count > 0])) if count.any() else np.nan * pattern
    return levels, ratio(noise[:, None], np.sqrt(count)), slopes, weights.sum(axis=1), shared, noise


@dataclass(frozen=True)
class _Ends:
    """The level stretch at each end of each band. Arrays are (view, end), with the two sides of a band adjacent."""

    widths: np.ndarray  # in columns; 0 where the end is not level
    levels: np.ndarray  # of the stretch's outer half
    slopes: np.ndarray  # as in `Air`
    slope_weights: np.ndarray
    lowest: np.ndarray  # (view, 1): the view's least value, apart from noise
    noise: float
    steepest: float  # per column
    columns: int

    @classmethod
    def of(cls, profiles: np.ndarray) -> Self:
        """Double each stretch for as long as its two halves agree. `profiles` is (view, band, column)."""
        columns = profiles.shape[2]
        outer = _from_ends(profiles)
        noise = max(robust_sigma(np.diff(outer[..., : max(6, outer.shape[2] // 3)], 2)) / np.sqrt(6), 1e-9)
        quads = np.median(profiles[..., : columns // 4 * 4].reshape(len(profiles), -1, 4), axis=2)
        lowest = np.fmin.reduce(quads, axis=1, keepdims=True)
        steepest = max(_LEVEL_SHARE * _mean_rise(quads - lowest), _LEAST_RISE) / (columns / 2)
        widths = np.zeros(outer.shape[:2], int)
        is_level = np.ones(widths.shape, bool)
        levels, slopes, weights = (np.zeros(widths.shape) for _ in range(3))
        previous = None
        for half in 2 ** np.arange(int(np.log2(outer.shape[2]))):
            first = weighted_mean(outer[..., :half], 1.0, 2)
            second = weighted_mean(outer[..., half : 2 * half], 1.0, 2)
            error = noise * np.sqrt(2 / half)
            is_level &= np.abs(second - first) < cutoff(columns) * error + steepest * half
            own = (second - first) / (steepest * half), (steepest * half / error) ** 2
            slope, weight = previous or own  # that of the outer half, which the object does not touch
            widths[is_level] = 2 * half
            levels[is_level] = first[is_level]
            slopes[is_level] = slope[is_level]
            weights[is_level] = weight
            previous = own
        return cls(widths, levels, slopes, weights, lowest, noise, steepest, columns)

    def in_air(self) -> np.ndarray:
        """Mark the ends that are level, as low as any part of their view, and no chance flat spot of the object."""
        score = cutoff(self.columns)
        errors = self.noise / np.sqrt(np.maximum(self.widths / 2, 1))
        slack = score * np.hypot(errors, self.noise / np.sqrt(3)) + _LEVEL_SHARE * self.steepest * self.columns / 2
        chosen = (self.widths > 0) & (self.levels < self.lowest + slack)
        # Ends are judged together in quartiles of height, since one alone may be too noisy to show its slope.
        for group in np.array_split(np.flatnonzero(chosen)[np.argsort(self.levels[chosen])], 4):
            slope, error = _pooled(self.slopes.flat[group], self.slope_weights.flat[group])
            chosen.flat[group] = not slope - 2 * error > 1
        if not chosen.any():
            return chosen
        usual = np.median(self.levels[chosen])
        fence = usual + score * (robust_sigma(self.levels[chosen] - usual) + errors)
        on_both_sides = chosen.reshape(len(chosen), -1, 2).any(axis=1).all(axis=1, keepdims=True)
        wide = 2 * self.widths >= _WIDEST_AIR * self.columns
        return np.asarray(chosen & ((self.levels <= fence) | on_both_sides | wide))


def _from_ends(profiles: np.ndarray) -> np.ndarray:
    """Turn (…, band, column) into (…, end, depth), with depth counted inwards from each end of each band."""
    depth = 2 ** int(np.log2(_WIDEST_AIR * profiles.shape[-1]))
    sides = np.stack([profiles[..., :depth], profiles[..., : -depth - 1 : -1]], axis=-2)
    return sides.reshape(*profiles.shape[:-2], -1, depth)


def _pooled(slopes: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the weighted mean of slopes, and its standard error."""
    total = weights.sum()
    return (float(weighted_mean(slopes, weights, axis=0)), float(total**-0.5)) if total > 0 else (0.0, np.inf)


def _mean_rise(heights: np.ndarray) -> float:
    heights = heights[np.isfinite(heights)]
    return float(np.minimum(heights, np.quantile(heights, _DENSE_QUANTILE)).mean()) if len(heights) else 0.0
