"""A first look at a job's data: a sample for the noise model, and the object's outline from its shadows."""

from collections.abc import Callable

import numpy as np

from polytomo.geometry import Geometry, Orbit
from polytomo.geometry.orbit import TURN
from polytomo.monitor import Monitor
from polytomo.pipeline.field_of_view import Box, Outline
from polytomo.scan import Measurement

Read = Callable[[np.ndarray], Measurement]  # all rows of these of the job's views
VIEWS_A_TURN, VALUES_AT_ONCE = 36, 2**22
SAMPLE_VALUES, SAMPLE_ROWS = 400_000, 6
ROWS_AVERAGED = 8


def look(read: Read, geometry: Geometry, orbit: Orbit, bins: int, monitor: Monitor) -> tuple[Measurement, Outline]:
    _, rows, columns = geometry.shape
    views = np.flatnonzero(orbit.order % max(1, int(min(TURN / orbit.step, geometry.views) // VIEWS_A_TURN)) == 0)
    band = min(rows, SAMPLE_ROWS)
    every = max(1, len(views) // max(12, SAMPLE_VALUES // (bins * band * columns)))
    step, profiles = max(1, VALUES_AT_ONCE // (bins * rows * columns)), []
    parts: list[list[np.ndarray]] = []
    for start in range(0, len(views), step):
        monitor.progress(start / len(views), "prepare")
        readings = read(views[start : start + step])
        profiles.append(_profiles(readings))
        for index in range(-start % every, readings.values.shape[1], every):
            first = int((0.5 + 0.618034 * len(parts)) % 1 * (rows - band + 1))  # spread over the detector's height
            parts.append(_cut(readings, index, slice(first, first + band)))
    values, valid, *open_beam = (np.stack(arrays, axis=1) for arrays in zip(*parts, strict=True))
    shadows, noise = (np.concatenate(arrays) for arrays in zip(*profiles, strict=True))
    outline = _outline(shadows, float(np.median(noise)), geometry[views], orbit)
    return Measurement(values, valid, open_beam[0] if open_beam else None), outline


def _cut(readings: Measurement, view: int, rows: slice) -> list[np.ndarray]:
    arrays = [array for array in (readings.values, readings.valid, readings.open_beam) if array is not None]
    return [np.broadcast_to(array, readings.values.shape)[:, view, rows].copy() for array in arrays]


def _profiles(readings: Measurement) -> tuple[np.ndarray, np.ndarray]:
    """(view, column): the deepest shadow at any height, NaN where there is no ray. And (view,): its noise."""
    bands = np.arange(0, max(1, readings.values.shape[2] - ROWS_AVERAGED // 2), ROWS_AVERAGED)
    total = np.add.reduceat(readings.values.sum(axis=0), bands, axis=1)
    count = np.add.reduceat(readings.valid.sum(axis=0, dtype=np.uint8), bands, axis=1, dtype=np.int32)
    mean = total / np.maximum(count, 1)
    noise = np.median(np.abs(np.diff(mean, axis=2, append=mean[..., -1:])), axis=(1, 2)) / 0.954
    return np.where(count.any(axis=1), mean.max(axis=1), np.nan), noise


def _outline(shadows: np.ndarray, noise: float, geometry: Geometry, orbit: Orbit) -> Outline:
    measured, radius = np.isfinite(shadows), orbit.radius_mm
    field = orbit.axis[1] - radius, orbit.axis[1] + radius, orbit.axis[0] - radius, orbit.axis[0] + radius
    if not orbit.regular or not measured.any():
        return Outline((np.inf, -np.inf, np.inf, -np.inf), False)
    peak = float(np.quantile(shadows[measured], 0.99))
    source, source_step, pixel, pixel_step = geometry.columns()
    middle = (geometry.rows - 1) / 2
    start, end = (
        (source + middle * source_step)[..., :2] - orbit.axis,
        (pixel + middle * pixel_step)[..., :2] - orbit.axis,
    )
    normal = np.arctan2((start - end)[..., 0], (end - start)[..., 1])
    distance = start[..., 0] * np.cos(normal) + start[..., 1] * np.sin(normal)
    outermost = measured & (np.abs(distance) >= np.abs(distance * measured).max(axis=1, keepdims=True) * 0.995)
    outermost |= measured & (np.abs(distance) >= radius * (0.995 if orbit.displaced else 0.955)) & _at_ends(measured)
    cut_off = (outermost & (shadows > 0.06 * peak + 5 * noise)).any(axis=1)
    if cut_off.mean() > 0.04:
        return Outline(field, True)
    box = _hull(shadows > 0.015 * peak + 5 * noise, measured, normal, distance, radius)
    shift = orbit.axis[[1, 1, 0, 0]]
    return Outline(tuple(np.add(box, shift).tolist()) if box else field, False)


def _at_ends(measured: np.ndarray) -> np.ndarray:
    """Each view's first and last measured column."""
    return (np.cumsum(measured, axis=1) == 1) | (np.cumsum(measured[:, ::-1], axis=1)[:, ::-1] == 1)


def _hull(
    dark: np.ndarray, measured: np.ndarray, normal: np.ndarray, distance: np.ndarray, radius: float
) -> Box | None:
    """The box about the axis that holds whatever lies behind the outermost dark rays from every direction."""
    sectors, limits = 18, np.full(18, -np.inf)
    for side in (1, -1):
        column = np.where(dark, side * distance, -np.inf).argmax(axis=1)
        outer = np.take_along_axis(side * distance, column[:, None], axis=1)[:, 0]
        seen_clear = dark.any(axis=1) & (outer < np.where(measured, side * distance, -np.inf).max(axis=1))
        direction = np.take_along_axis(normal, column[:, None], axis=1)[:, 0] + (side < 0) * np.pi
        np.maximum.at(limits, np.round(direction / TURN * sectors).astype(int)[seen_clear] % sectors, outer[seen_clear])
        cut = dark.any(axis=1) & ~seen_clear & (outer > 0.9 * radius)
        np.maximum.at(limits, np.round(direction / TURN * sectors).astype(int)[cut] % sectors, radius)
    limits = np.where(np.isfinite(limits), limits + 0.03 * radius, radius)
    y, x = np.meshgrid(*[np.linspace(-radius, radius, 129)] * 2, indexing="ij")
    angle = np.arange(sectors)[:, None, None] * TURN / sectors
    inside = (x * np.cos(angle) + y * np.sin(angle) <= limits[:, None, None]).all(axis=0) & (np.hypot(x, y) <= radius)
    return (y[inside].min(), y[inside].max(), x[inside].min(), x[inside].max()) if inside.any() else None
