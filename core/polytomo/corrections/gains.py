"""Errors of gain g, told from the object in each row's mean over the views.

Along a row the second difference of that mean is y = D g + e + Σ cₖ aₖ. Here e is noise and the object's gentle
curvature, and each aₖ is the shape of an edge that stays in every view, as a centred cylinder's or tube's does. All
terms are taken as Gaussian, so that g = V Dᵀ C⁻¹ y, where V is the variance of g and C that of y. In a few iterations
the edges and the lone faulty pixels that stand out most are given variances of their own size.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.fft import dctn, idctn
from scipy.linalg import cho_solve_banded, cholesky_banded, solveh_banded
from scipy.ndimage import distance_transform_edt, maximum_filter1d, median_filter, uniform_filter, uniform_filter1d

from polytomo.imaging.means import weighted_mean
from polytomo.noise.robust import MAD_TO_SIGMA, robust_sigma
from polytomo.statistics.pixels import GROSS_ERROR
from polytomo.statistics.significance import LEAST_EFFECT, cutoff

_ITERATIONS = 6  # Each explains the most striking shape at each distance from the axis.
_RADII_PER_PIXEL = 5  # An edge's shape changes little within a fifth of a pixel.
_EDGE_DEPTH = 6  # Pixels inside an edge, beyond which its curvature is gentle.
_WALL = 0.4  # in pixels: the wall of a thin tube
_PASSING = 0.1  # the share of a passing edge's variance that stays in the mean
_SUSPECTS = 7  # columns about a striking pixel, any of which may be at fault
_KINDS = [(side, wall) for side in (0, -1, 1) for wall in (np.inf, _WALL)]  # Both sides or one; cylinder or tube.
_WIRE_RADIUS = 1.2  # in pixels: anything thinner on the axis looks like one faulty pixel
_COMMON_ROWS = 9  # Their mean has a third of one pixel's error, and nearly the same object.
_GENTLE = 1 / 30  # the variance of the object's gentle curvature, over that of the errors that all pixels have
_LEAST = 1e-4  # the least noise of a curvature, which keeps C well conditioned
_UNKNOWN = 1e6  # the variance of a curvature that was not measured
_ROWS_AT_ONCE = 16
_SHAPES_AT_ONCE = 512


class GainEstimator:
    """Estimates the errors of gain in rows whose columns lie at these `distances` from the axis, in pixels.

    `most` bounds the errors that all pixels have. A rougher stretch of a row is then a texture of the object.
    """

    def __init__(self, distances: np.ndarray, most: float = np.inf) -> None:
        self._most = most
        self._distances = distances
        self._shapes = _Shapes.of(distances)

    def estimate(self, means: np.ndarray) -> np.ndarray:
        """Return the errors (row, column) in one bin's means (sector, row, column).

        What adjacent rows share and what they do not are judged apart: the object lies mostly in the first, and there
        the errors of single pixels have averaged out.
        """
        parts = [means]
        if means.shape[1] >= 3:
            known = np.isfinite(means)
            size = min(_COMMON_ROWS, 2 * means.shape[1] - 1)
            total = uniform_filter1d(np.where(known, means, 0), size, axis=1)
            count = uniform_filter1d(1.0 * known, size, axis=1)
            common = np.where(count > 0.5 / size, total / np.maximum(count, 1e-9), np.nan)
            parts = [common, means - common]
        shapes = self._shapes
        gains = sum(_estimate(*_curvatures(part, shapes, self._most), shapes, self._distances) for part in parts)
        lone = self._most < LEAST_EFFECT or 2 * robust_sigma(np.asarray(gains)) < np.std(gains)
        if lone:  # Such errors are known as a whole, with their broad part, and the other pixels have none.
            return np.where(np.abs(gains) > LEAST_EFFECT, gains, 0)
        return _reweighted(np.asarray(gains), weighted_mean(means, 1.0, axis=0))


def _reweighted(gains: np.ndarray, profiles: np.ndarray) -> np.ndarray:
    """Weigh the broad errors anew, by the power that errors must have at each frequency over the power that is there.

    The estimate passes a fixed share H of each frequency along the row. That is too much where a turning insert leaves
    a broad hump in all rows, and too little where the rows differ as no object does. Errors are white along the row,
    so the highest frequencies tell their power.
    """
    if np.isnan(profiles).all():
        return gains
    nearest = distance_transform_edt(np.isnan(profiles), sampling=(2, 1), return_distances=False, return_indices=True)
    found = dctn(gains, norm="ortho")
    left = dctn((profiles - gains)[tuple(nearest)], norm="ortho")
    columns = gains.shape[1]
    response = (2 - 2 * np.cos(np.pi * np.arange(columns) / columns)) ** 2
    passed = response / (response + _GENTLE)
    power = np.mean(found[:, columns // 2 :] ** 2, axis=1, keepdims=True)
    kept = power * passed / (uniform_filter(found**2, (1, _SUSPECTS)) + 1e-30)
    added = power * (1 - passed) ** 2 / (uniform_filter(left**2, (3, _SUSPECTS)) + 1e-30)
    broad = passed < 1 - _GENTLE
    return np.asarray(idctn(np.where(broad, kept.clip(max=1), 1) * found + added.clip(max=1) * left, norm="ortho"))


@dataclass(frozen=True)
class _Shapes:
    """The second differences (curvatures) of a row, and the shapes that may explain them.

    Curvatures are ordered by their distance from the axis, so that both sides of an edge lie in one narrow band of C.
    """

    difference: sparse.csr_array  # (curvature, column): D
    order: np.ndarray  # (curvature,): its place along the row
    shapes: sparse.csc_array  # (curvature, shape): a column of D for each pixel, and then the edges
    places: np.ndarray  # (shape,): the nearest whole distance from the axis
    products: sparse.csr_array  # (band × curvature, shape): each shape's a aᵀ, in the lower banded form

    @classmethod
    def of(cls, distances: np.ndarray) -> "_Shapes":
        steps = np.maximum(np.abs(np.diff(distances)), 1e-3)
        count = len(distances)
        before = 2 / (steps[:-1] * (steps[:-1] + steps[1:]))
        after = 2 / (steps[1:] * (steps[:-1] + steps[1:]))
        order = np.argsort(np.abs(distances[1:-1]), kind="stable")
        along = sparse.diags_array([before, -before - after, after], offsets=[0, 1, 2], shape=(count - 2, count))
        difference = along.tocsr()[order]
        radii = np.arange(_WIRE_RADIUS, np.abs(distances).max(), 1 / _RADII_PER_PIXEL)
        edges = [_edges(difference, distances, order, radii, wall, side) for side, wall in _KINDS]
        shapes = sparse.hstack([difference, *edges], format="csc")
        places = np.rint(np.concatenate([np.abs(distances), *[radii] * len(edges)])).astype(int)
        widest = int(max(np.ptp(part) for part in np.split(shapes.indices, shapes.indptr[1:-1]) if len(part)))
        rows = shapes.tocsr()
        bands = [rows.multiply(sparse.eye_array(count - 2, k=band, format="csr") @ rows) for band in range(widest + 1)]
        return cls(difference, order, shapes, places, sparse.vstack(bands, format="csr"))

    def covariance(self, variances: np.ndarray, floor: np.ndarray) -> np.ndarray:
        """Build C of all rows as one banded matrix, from (row, shape) and (row, curvature)."""
        bands = (self.products @ variances.T).reshape(-1, floor.shape[1], len(floor)).transpose(0, 2, 1).copy()
        bands[0] += floor
        return np.asarray(bands.reshape(len(bands), -1))


def _edges(
    difference: sparse.csr_array, distances: np.ndarray, order: np.ndarray, radii: np.ndarray, wall: float, side: int
) -> sparse.csc_array:
    parts = []
    for some in np.array_split(radii, 1 + len(radii) // _SHAPES_AT_ONCE):
        outer, inner = (np.sqrt(np.maximum(r**2 - distances[:, None] ** 2, 0)) for r in (some, (some - wall).clip(0)))
        at = distances[1:-1][order, None]
        near = (np.abs(at) > some - _EDGE_DEPTH) & (np.abs(at) < some + 2) & (side * at >= 0)
        curvatures = difference @ (outer - inner)
        peaks = np.abs(curvatures * (np.abs(at) > some - _EDGE_DEPTH)).max(axis=0)
        parts.append(sparse.csc_array(curvatures * near / np.maximum(peaks, 1e-9)))
    return sparse.hstack(parts, format="csc")


def _curvatures(means: np.ndarray, shapes: _Shapes, most: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the y that the sectors share, the variance of its e, and that of the errors that all pixels have."""
    sectors, rows, columns = means.shape
    curvatures = (shapes.difference @ means.reshape(-1, columns).T).T.reshape(sectors, rows, -1)[
        ..., shapes.order.argsort()
    ]
    known = np.isfinite(curvatures).mean(axis=0) > 0.5
    curvatures = np.where(known, curvatures, 0)
    median = np.nanmedian if np.isnan(curvatures).any() else np.median
    middle = median(curvatures, axis=0)
    scatter = MAD_TO_SIGMA * median(np.abs(curvatures - middle), axis=0)
    shared = np.nanmean(np.clip(curvatures, middle - 1.5 * scatter, middle + 1.5 * scatter), axis=0)
    noise = uniform_filter1d(scatter**2, 5) / sectors
    rough = np.pad(np.diff(np.where(known, shared, np.nan), 2), ((0, 0), (1, 1)), mode="edge") / np.sqrt(70)
    dense = max(robust_sigma(rough) ** 2 - float(np.median(noise)) / 2, 0.0)
    possible = (2 * most) ** 2 + float(np.median(noise)) + _LEAST**2
    dense = dense if dense < possible else most**2
    roughness = MAD_TO_SIGMA**2 * median_filter(np.nan_to_num(rough) ** 2, (1, 2 * _SUSPECTS + 1))
    texture = 70 * roughness * (roughness > cutoff() ** 2 * possible)
    gentle = uniform_filter1d(shared, 11) ** 2 / 2 + dense * _GENTLE + _LEAST**2
    # Where an edge of the object passes in some sectors, its curvatures do not average out as noise would.
    passing = _PASSING * np.maximum(uniform_filter1d(scatter**2, 3) - 3 * np.median(scatter**2), 0)
    floor = np.where(known, noise + gentle + passing + texture, _UNKNOWN)
    return shared[:, shapes.order], floor[:, shapes.order], dense


def _estimate(
    curvatures: np.ndarray, floor: np.ndarray, dense: float, shapes: _Shapes, distances: np.ndarray
) -> np.ndarray:
    prior = np.where(np.arange(len(shapes.places)) < len(distances), dense, 0.0)
    precision = _precision(shapes, prior, np.median(floor, axis=0))
    blocks = (slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(curvatures), _ROWS_AT_ONCE))
    sizes = [_sizes(curvatures[rows], floor[rows], prior, precision, shapes)[:, : len(distances)] for rows in blocks]
    return _spare_the_centred(np.concatenate(sizes), distances, np.sqrt(dense))


def _sizes(
    curvatures: np.ndarray, floor: np.ndarray, prior: np.ndarray, precision: np.ndarray, shapes: _Shapes
) -> np.ndarray:
    """Estimate how much of each shape the rows hold, as (row, shape)."""
    columns = shapes.difference.shape[1]
    variances = np.tile(prior, (len(curvatures), 1))

    def matched() -> np.ndarray:
        weighted = solveh_banded(shapes.covariance(variances, floor), curvatures.ravel(), lower=True)
        return np.asarray(weighted.reshape(curvatures.shape) @ shapes.shapes)

    matches = matched()
    for _ in range(_ITERATIONS):
        chosen = _most_striking(_scores(matches, precision, shapes), shapes.places)
        if not chosen.any():
            break
        added = np.where(chosen, 4 * (matches / precision) ** 2, 0)
        # Faults a few columns apart make the sound pixel between them stand out, and an edge may lie between two radii.
        variances[:, :columns] += maximum_filter1d(added[:, :columns], _SUSPECTS)
        variances[:, columns:] += maximum_filter1d(added[:, columns:], 3)
        matches = matched()
    suspect = variances[:, :columns] > prior[:columns]
    for _ in range(
        _SUSPECTS + 1 if suspect.any() else 0
    ):  # This ends at the fewest faults that explain the curvatures.
        variances[:, :columns] = prior[:columns] + suspect * (variances * matches)[:, :columns] ** 2
        matches = matched()
    return np.asarray(variances * matches)


def _precision(shapes: _Shapes, prior: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Return aᵀ C⁻¹ a of each shape in a typical row: the variance of its match where it is absent."""
    factor = cholesky_banded(shapes.covariance(prior[None], floor[None]), lower=True)
    starts = range(0, len(prior), _SHAPES_AT_ONCE)
    blocks = (shapes.shapes[:, start : start + _SHAPES_AT_ONCE].toarray() for start in starts)
    return np.concatenate([(block * cho_solve_banded((factor, True), block)).sum(axis=0) for block in blocks]) + 1e-12


def _scores(matches: np.ndarray, precision: np.ndarray, shapes: _Shapes) -> np.ndarray:
    """Return squared standard scores. An edge must show on both sides of the axis, or outdo any error of gain."""
    columns = shapes.difference.shape[1]
    scores = matches**2 / precision
    sizes = (matches / precision)[:, columns:].reshape(len(matches), 3, -1)
    _, left, right = sizes.transpose(1, 0, 2)
    one_side = (precision[columns:].reshape(3, -1)[1:] < 1e-6).any(axis=0)
    allowed = np.abs(sizes) > GROSS_ERROR
    allowed[:, 0] |= one_side | (np.abs(left - right) < 0.3 * np.abs(left + right))
    tubes = np.s_[:, 0, sizes.shape[2] // 2 :]  # A faint one is likelier to be two faulty pixels.
    allowed[tubes] &= np.abs(sizes[tubes]) > GROSS_ERROR / 2
    scores[:, columns:] *= allowed.reshape(len(matches), -1)
    return np.asarray(scores)


def _most_striking(scores: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Pick the best of the shapes that lie about as far from the axis, since it may explain the others."""
    return np.asarray((scores > cutoff() ** 2) & (scores >= _best_nearby(scores, places)))


def _best_nearby(scores: np.ndarray, places: np.ndarray) -> np.ndarray:
    best = np.zeros((places.max() + 1, len(scores)))
    np.maximum.at(best, places, scores.T)
    return np.asarray(maximum_filter1d(best, 5, axis=0)[places].T)


def _spare_the_centred(gains: np.ndarray, distances: np.ndarray, sigma: float) -> np.ndarray:
    """Clear the errors on the axis that outdo all others: a wire there looks just like a faulty pixel."""
    centred = np.abs(distances) <= _WIRE_RADIUS + 1
    others = np.abs(gains[:, ~centred])
    limit = max(cutoff(len(distances)) * sigma, 1.5 * np.quantile(others, 0.995) if others.size else 0)
    return np.where(centred & (np.abs(gains[:, centred]).max(axis=1, initial=0, keepdims=True) > limit), 0, gains)
