"""What each view reads in air, found at the ends of the detector's rows without assuming that air reads zero.

Air is level, and it is the lowest part of its view. An object that reaches the detector's edge is not level there: the
profile of a convex body rises inwards by at least its own mean height over half the detector's width.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from polytomo.corrections.profiles import ratio, weighted_mean
from polytomo.noise.robust import robust_sigma

LEAST_COLUMNS = 16
_LEVEL_SHARE = 0.3  # Of the least slope of a convex body: an end that rises by less is level.
_LEAST_RISE = 0.01  # Scatter and the beam's own profile tilt air by this much over half the detector.
_SIGMAS = 4.0
_WIDEST_AIR = 1 / 4  # of the detector, at each end
_WIDE_AIR = 1 / 8  # No object is level over so much of the detector by chance.
_GROUPS = 4  # Ends are judged together in groups of like height, where one alone is too noisy to show its slope.
_DENSE_QUANTILE = 0.9  # What lies above is bone or metal, which says nothing of the body's slope.
_FENCE = 6.0  # robust standard deviations of the views' levels
_SHADOW_SHARE = 0.15  # of the deepest shadow


@dataclass(frozen=True)
class Air:
    """The line integrals in air. They are NaN in a view that shows none."""

    levels: np.ndarray  # (bin, view)
    errors: np.ndarray  # (bin, view): the standard errors of the levels
    pattern_errors: np.ndarray  # (bin,): the part of those that all views share, from the pixels' own gain errors
    noise: np.ndarray  # (bin,): the standard deviation of one value of a profile in air
    shadow: np.ndarray  # (bin,): the object's typical line integral, above air
    slopes: np.ndarray  # (view,): inwards, in units of the steepest that counts as level
    slope_weights: np.ndarray  # (view,): their inverse variances

    @classmethod
    def of(cls, profiles: np.ndarray, bin_weights: np.ndarray) -> Self | None:
        """Finds the air in `row_profiles`, or gives None if no view shows any."""
        profiles = profiles[..., np.isfinite(profiles).any(axis=(0, 1, 2))].astype(np.float64)
        if profiles.shape[3] < LEAST_COLUMNS:
            return None
        overall = weighted_mean(profiles, bin_weights[:, None, None, None], axis=0)
        ends = _Ends.of(overall)
        in_air = ends.in_air()
        if not in_air.any():
            return None
        columns = in_air * ends.widths // 2  # The inner half of a level stretch may hold the object's first shadow.
        outer, depth = _from_ends(profiles), np.arange(_from_ends(overall).shape[-1])
        levels = weighted_mean(outer, 1.0 * (depth < columns[..., None]), axis=(2, 3))
        bends = np.where(depth[2:] < 2 * columns[..., None], np.diff(outer, 2) / np.sqrt(6), np.nan)
        noise = np.array([robust_sigma(part) or ends.noise for part in bends])
        pattern = np.array([robust_sigma(part) for part in weighted_mean(bends, 1.0, axis=1)])
        count = columns.sum(axis=1)
        slope_weights = in_air * ends.slope_weights
        return cls(
            levels,
            ratio(noise[:, None], np.sqrt(count)),
            pattern / np.sqrt(np.median(count[count > 0])),
            noise,
            _typical_shadow(profiles - levels[..., None, None], bin_weights),
            weighted_mean(ends.slopes, slope_weights, axis=1),
            slope_weights.sum(axis=1),
        )

    @property
    def seen(self) -> np.ndarray:
        """Marks the (view,) that show air."""
        return self.slope_weights > 0

    def is_certain(self, chosen: np.ndarray) -> bool:
        """Tells whether the ends of the `chosen` views are level beyond doubt, and not merely too noisy to tell."""
        slope, error = _pooled(self.slopes[chosen], self.slope_weights[chosen])
        return bool(abs(slope) + 2 * error < 1)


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
        """Doubles each stretch for as long as its two halves agree. `profiles` is (view, band, column)."""
        columns, outer = profiles.shape[2], _from_ends(profiles)
        noise = max(robust_sigma(np.diff(outer[..., : max(6, columns // 16)], 2)) / np.sqrt(6), 1e-9)
        quads = np.median(profiles[..., : columns // 4 * 4].reshape(len(profiles), -1, 4), axis=2)
        lowest = np.fmin.reduce(quads, axis=1, keepdims=True)
        steepest = max(_LEVEL_SHARE * _mean_rise(quads - lowest), _LEAST_RISE) / (columns / 2)
        widths, level = np.zeros(outer.shape[:2], int), np.ones(outer.shape[:2], bool)
        levels, slopes, weights = (np.zeros(widths.shape) for _ in range(3))
        previous = None
        for half in 2 ** np.arange(int(np.log2(outer.shape[2]))):
            first, second = (weighted_mean(outer[..., start : start + half], 1.0, 2) for start in (0, half))
            error = noise * np.sqrt(2 / half)
            level &= np.abs(second - first) < _SIGMAS * error + steepest * half
            slope = (second - first) / (steepest * half), (steepest * half / error) ** 2
            widths[level], levels[level] = 2 * half, first[level]
            slopes[level], weights[level] = (previous or slope)[0][level], (previous or slope)[1]
            previous = slope
        return cls(widths, levels, slopes, weights, lowest, noise, steepest, columns)

    def in_air(self) -> np.ndarray:
        """Marks the ends that are level, as low as any part of their view, and no chance flat spot of the object."""
        errors = self.noise / np.sqrt(np.maximum(self.widths / 2, 1))
        slack = _SIGMAS * np.hypot(errors, self.noise / np.sqrt(3)) + _LEVEL_SHARE * self.steepest * self.columns / 2
        chosen = (self.widths > 0) & (self.levels < self.lowest + slack)
        for group in np.array_split(np.flatnonzero(chosen)[np.argsort(self.levels[chosen])], _GROUPS):
            slope, error = _pooled(self.slopes.flat[group], self.slope_weights.flat[group])
            chosen.flat[group] = not slope - 2 * error > 1
        if not chosen.any():
            return chosen
        usual = np.median(self.levels[chosen])
        fence = usual + _FENCE * robust_sigma(self.levels[chosen] - usual) + _SIGMAS * errors
        on_both_sides = chosen.reshape(len(chosen), -1, 2).any(axis=1).all(axis=1, keepdims=True)
        return np.asarray(chosen & ((self.levels <= fence) | on_both_sides | (self.widths >= _WIDE_AIR * self.columns)))


def _from_ends(profiles: np.ndarray) -> np.ndarray:
    """Turns (…, band, column) into (…, end, depth), with depth counted inwards from each end of each band."""
    depth = 2 ** int(np.log2(_WIDEST_AIR * profiles.shape[-1]))
    sides = np.stack([profiles[..., :depth], profiles[..., : -depth - 1 : -1]], axis=-2)
    return sides.reshape(*profiles.shape[:-2], -1, depth)


def _pooled(slopes: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Gives the weighted mean of slopes, and its standard error."""
    total = weights.sum()
    return (float(weighted_mean(slopes, weights, axis=0)), float(total**-0.5)) if total > 0 else (0.0, np.inf)


def _mean_rise(heights: np.ndarray) -> float:
    heights = heights[np.isfinite(heights)]
    return float(np.minimum(heights, np.quantile(heights, _DENSE_QUANTILE)).mean()) if len(heights) else 0.0


def _typical_shadow(heights: np.ndarray, bin_weights: np.ndarray) -> np.ndarray:
    """Gives each bin's median over the rays through the object, from (bin, view, band, column)."""
    overall = np.nan_to_num(weighted_mean(heights, bin_weights[:, None, None, None], axis=0))
    body = np.quantile(overall, _DENSE_QUANTILE)
    shadow = overall >= _SHADOW_SHARE * min(overall.max(), max(3 * body, _SHADOW_SHARE * overall.max()))
    return np.median(np.nan_to_num(heights[:, shadow]), axis=1)
