"""Every scanner in one form: a detector, and a pose for it in each view."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from polytomo.geometry.detector import Detector
from polytomo.geometry.grid import Grid

Beam = Literal["cone", "fan", "parallel"]
Views = slice | np.ndarray | list[int]
ALL = slice(None)
CIRCLE_TRAVEL = 0.25  # of one view's coverage: a source that travels less along z is on a circle, not a helix
_SECTOR_DEG = 15.0  # half a turn counts as swept once each of its sectors of this width has a view


class Columns(NamedTuple):
    """The rays of detector columns.

    Row r of a column is the line through `source + r·source_step` and `pixel + r·pixel_step`. Each
    field is (view, column, xyz). In a parallel beam `source` is merely another point on the line.
    """

    source: np.ndarray
    source_step: np.ndarray
    pixel: np.ndarray
    pixel_step: np.ndarray


@dataclass(frozen=True, eq=False)
class Geometry:
    """The rays of a scan.

    Build one with `orbit` or `from_vectors`. `geometry[views]` picks views and `window` picks rows.
    A point (u, w, h) of the detector lies at `center + (u, w, h) @ frame`. In a parallel beam, rays run along
    −`frame[:, 1]` and `source` only marks the upstream side.
    """

    beam: Beam
    detector: Detector
    source: np.ndarray  # (view, xyz)
    center: np.ndarray  # (view, xyz)
    frame: np.ndarray  # (view, uwh, xyz)
    first_row: np.ndarray  # (view,): the detector's row that is row 0 here
    rows: int

    @classmethod
    def orbit(
        cls,
        beam: Beam,
        detector: Detector,
        angles_deg: ArrayLike,
        z_mm: ArrayLike | None = None,
        source_axis_mm: float | None = None,
        source_detector_mm: float | None = None,
    ) -> "Geometry":
        """A circle or a helix about the z axis."""
        if beam == "parallel":
            source_axis_mm = source_detector_mm = 2 * detector.columns * detector.pixel_mm[1]
        if source_axis_mm is None or source_detector_mm is None:
            raise ValueError(f"a {beam} beam needs both distances")
        angle = np.radians(np.asarray(angles_deg, np.float64))
        cos, sin, zero = np.cos(angle), np.sin(angle), np.zeros_like(angle)
        frame = np.array([[cos, sin, zero], [sin, -cos, zero], [zero, zero, zero + 1]]).transpose(2, 0, 1)
        height = frame[:, 2] * (zero if z_mm is None else zero + np.asarray(z_mm, np.float64))[:, None]
        source = source_axis_mm * frame[:, 1] + height
        center = source - source_detector_mm * frame[:, 1]
        detector = replace(detector, radius_mm=float(source_detector_mm))
        return cls(beam, detector, source, center, frame, np.zeros(len(angle), np.int64), detector.rows)

    @classmethod
    def from_vectors(cls, detector: Detector, vectors: ArrayLike) -> "Geometry":
        """Free cone-beam poses: a view's source, detector centre, column step and row step."""
        source, center, column_step, row_step = np.asarray(vectors, np.float64).reshape(-1, 4, 3).transpose(1, 0, 2)
        normal = np.cross(column_step, row_step)
        normal /= np.linalg.norm(normal, axis=1, keepdims=True)
        distance = np.sum(normal * (source - center), axis=1, keepdims=True)
        axes = column_step / detector.pixel_mm[1], normal * np.sign(distance), row_step / detector.pixel_mm[0]
        detector = replace(detector, offset_mm=(0.0, 0.0), roll_deg=0.0, tilt_deg=0.0, slant_deg=0.0)
        detector = replace(detector, radius_mm=float(np.abs(distance).mean()))
        first_row = np.zeros(len(source), np.int64)
        return cls("cone", detector, source, center, np.stack(axes, axis=1), first_row, detector.rows)

    @property
    def views(self) -> int:
        return len(self.source)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of views, rows and columns."""
        return self.views, self.rows, self.detector.columns

    def __getitem__(self, views: Views) -> "Geometry":
        picked = {name: getattr(self, name)[views] for name in ("source", "center", "frame", "first_row")}
        return replace(self, **picked)

    def window(self, first_row: ArrayLike, rows: int) -> "Geometry":
        """Keep `rows` rows of each view, from `first_row` on, which may differ by view."""
        return replace(self, first_row=self.first_row + np.asarray(first_row, np.int64), rows=rows)

    def bands(self) -> Iterator[tuple["Geometry", np.ndarray, np.ndarray]]:
        """Yield the rays of each band of evenly spaced rows, with their views (view,) and rows (view, row) here.

        A band's window is equally high in all views, so some of its rows may lie outside this geometry's.
        """
        for first, detector in self.detector.bands:
            start = self.first_row - first
            views = np.flatnonzero((start < detector.rows) & (start + self.rows > 0))
            if len(views):
                start = start[views]
                rows = int(np.max(np.minimum(start + self.rows, detector.rows) - np.maximum(start, 0)))
                first_row = start.clip(0, detector.rows - rows)
                band = replace(self[views], detector=detector, first_row=first_row, rows=rows)
                yield band, views, (first_row - start)[:, None] + np.arange(rows)

    def shifted(self, column_mm: float) -> "Geometry":
        """Add `column_mm` to the detector's column offset."""
        row, column = self.detector.offset_mm
        return replace(self, detector=replace(self.detector, offset_mm=(row, column + column_mm)))

    def moved(self, translation: ArrayLike, rotation: ArrayLike | None = None) -> "Geometry":
        """Move each point p of the scanner to `rotation @ p + translation`; both may differ by view."""
        turn = np.broadcast_to(np.eye(3) if rotation is None else np.asarray(rotation), (self.views, 3, 3))
        source, center = (np.einsum("vij,vj->vi", turn, point) + translation for point in (self.source, self.center))
        return replace(self, source=source, center=center, frame=np.einsum("vij,vaj->vai", turn, self.frame))

    def columns(self, views: Views = ALL, columns: Views = ALL) -> Columns:
        """The rays of these views and columns, a column at a time. They are exact where the rows are even."""
        frame, steps = self.frame[views], self.detector.row_steps[columns]
        first = self.first_row[views, None, None] - (self.detector.rows - 1) / 2
        local = self.detector.centres[columns] + first * steps
        pixel, pixel_step = self.center[views, None] + local @ frame, steps @ frame
        source = np.broadcast_to(self.source[views, None], pixel.shape)
        if self.beam == "cone":
            return Columns(source, np.zeros_like(pixel), pixel, pixel_step)
        if self.beam == "fan":
            up = frame[:, None, 2]
            return Columns(source + local[..., 2:] * up, steps[:, 2:] * up, pixel, pixel_step)
        return Columns(pixel + (self.source - self.center)[views, None], pixel_step, pixel, pixel_step)

    def rays(self, view: int) -> tuple[np.ndarray, np.ndarray]:
        """Two points, each (row, column, xyz), on every ray of a view: towards the source, and the pixel.

        A ray is the whole line through them, since a detector may be a virtual one that stands in the object.
        """
        if not self.detector.even:
            starts, ends = zip(*(band.rays(0) for band, _, _ in self[[view]].bands()), strict=True)
            return np.concatenate(starts), np.concatenate(ends)
        source, source_step, pixel, pixel_step = self.columns([view])
        row = np.arange(self.rows)[:, None, None]
        return source + row * source_step, pixel + row * pixel_step

    @cached_property
    def angles_deg(self) -> np.ndarray:
        """Each view's angle about the z axis, from −180 to 180."""
        return np.degrees(np.arctan2(self.source[:, 0], -self.source[:, 1]))

    @property
    def z_mm(self) -> np.ndarray:
        return self.source[:, 2]

    @cached_property
    def rotation_axis(self) -> np.ndarray:
        """(x, y): the origin, unless free poses clearly put the centre of the sources' circle beside it."""
        points = self.source[:, :2]
        radius = np.hypot(*points.T)
        if self.beam == "parallel" or np.ptp(radius) < 0.01 * radius.mean():
            return np.zeros(2)
        fit, _, rank, _ = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], radius**2, rcond=None)
        fitted = np.hypot(*(points - fit[:2]).T)
        between = fitted.mean() < 2 * np.linalg.norm(self.source - self.center, axis=1).mean()  # not so on a line
        return fit[:2] if rank == 3 and between and np.ptp(fitted) < 0.5 * np.ptp(radius) else np.zeros(2)

    def about_axis(self) -> "Geometry":
        """Move the scanner so that its axis of rotation is the z axis."""
        return self.moved([*-self.rotation_axis, 0]) if self.rotation_axis.any() else self

    def towards_source(self, point: np.ndarray, level: bool = False) -> np.ndarray:
        """Return (view, xyz): unit vectors back along the rays through `point`; with `level`, their part in x and y."""
        way = self.frame[:, 1] if self.beam == "parallel" else self.source - point
        way = way * [1, 1, self.beam != "fan" and not level]
        return way / np.maximum(np.linalg.norm(way, axis=1, keepdims=True), 1e-12)

    def sees(self, point: np.ndarray, slack_mm: float = 0.0) -> np.ndarray:
        """Return (view,): whether `point`, or one within `slack_mm` above or below it, is cast onto the detector."""
        to_detector, centres = np.linalg.inv(self.frame), self.detector.centres
        source, local = (np.einsum("vi,via->av", place - self.center, to_detector) for place in (self.source, point))
        u, scale = local[0], np.ones(self.views)
        for _ in range(0 if self.beam == "parallel" else 3):  # a curved detector's depth depends on where the ray lands
            scale = (source[1] - np.interp(u, centres[:, 0], centres[:, 1])) / np.maximum(source[1] - local[1], 1e-12)
            u = source[0] + scale * (local[0] - source[0])
        rise = scale if self.beam == "cone" else 1
        row_mm, column_mm = self.detector.row_steps[:, 2].mean(), self.detector.pixel_mm[1]
        height = source[2] + rise * (local[2] - source[2]) - np.interp(u, centres[:, 0], centres[:, 2])
        middle = (self.first_row + (self.rows - self.detector.rows) / 2) * row_mm
        across = (centres[:, 0].min() - column_mm / 2 <= u) & (u <= centres[:, 0].max() + column_mm / 2)
        return across & (np.abs(height - middle) <= self.rows * row_mm / 2 + rise * slack_mm)

    @cached_property
    def upright(self) -> bool:
        """Whether every column stands along z, to within a hundredth of a pixel from end to end."""
        steps = np.unique(self.detector.row_steps, axis=0) @ self.frame
        lean = np.hypot(steps[..., 0], steps[..., 1]).max() * (self.detector.rows - 1)
        return bool(lean < 0.01 * self.detector.pixel_mm[1])

    @cached_property
    def magnification(self) -> float:
        """The magnification of the axis onto the detector, across the beam."""
        if self.beam == "parallel":
            return 1.0
        to_detector = np.abs(np.sum((self.source - self.center) * self.frame[:, 1], axis=1))
        if self.detector.shape == "tiled":
            to_detector = to_detector - self.detector.centres[np.abs(self.detector.centres[:, 0]).argmin(), 1]
        return float(
            np.median(to_detector) / max(np.median(np.hypot(*(self.source[:, :2] - self.rotation_axis).T)), 1e-9)
        )

    @cached_property
    def pixel_at_axis_mm(self) -> tuple[float, float]:
        """(row, column): a pixel's size as the axis sees it."""
        column, _, row = np.median(np.linalg.norm(self.frame, axis=2), axis=0)
        height = row * self.detector.pixel_mm[0] / (self.magnification if self.beam == "cone" else 1)
        return float(height), float(column * self.detector.pixel_mm[1] / self.magnification)

    def axis_distances(self, views: Views = ALL, columns: Views = ALL) -> np.ndarray:
        """(view, column): how far each column's middle ray passes from the z axis; positive along +u of an orbit."""
        source, source_step, pixel, pixel_step = self.columns(views, columns)
        middle = (self.rows - 1) / 2
        start, end = source + middle * source_step, pixel + middle * pixel_step
        length = np.hypot(*np.moveaxis((end - start)[..., :2], -1, 0))
        return (start[..., 0] * end[..., 1] - start[..., 1] * end[..., 0]) / np.maximum(length, 1e-12)

    @cached_property
    def field_radius_mm(self) -> float:
        """The radius about the axis of rotation out to which rays pass, on the detector's longer side."""
        outermost = np.abs(self.about_axis().axis_distances(columns=[0, -1])).max(axis=1)
        return float(np.median(outermost) + self.pixel_at_axis_mm[1] / 2)

    def default_grid(self) -> Grid:
        """The whole field of view, with voxels of one pixel as seen at the axis."""
        height, width = self.pixel_at_axis_mm
        across = max(1, round(2 * self.field_radius_mm / width))
        low, high = self.seen_heights()
        shape, (x, y) = (max(1, round((high - low) / height)), across, across), self.rotation_axis
        return Grid(shape, (height, width, width), ((low + high) / 2, y, x))

    def axis_heights(self) -> tuple[np.ndarray, np.ndarray]:
        """Each (view,): the stretch of the z axis that a view sees, to the outer edges of its rows."""
        source, source_step, pixel, pixel_step = (
            part[:, 0] for part in self.columns(ALL, [self.detector.columns // 2])
        )
        way = pixel - source
        share = -np.sum(source[:, :2] * way[:, :2], axis=1) / np.maximum(np.sum(way[:, :2] ** 2, axis=1), 1e-24)
        first = source[:, 2] + share * way[:, 2]
        step = source_step[:, 2] + share * (pixel_step - source_step)[:, 2]
        middle = first + (self.rows - 1) / 2 * step
        width = self.detector.columns * self.detector.pixel_mm[1] / self.magnification
        on_its_side = np.abs(self.frame[:, 0, 2]) > np.abs(self.frame[:, 2, 2])
        half = np.where(on_its_side, width, self.rows * np.abs(step)) / 2
        return middle - half, middle + half

    def seen_heights(self) -> tuple[float, float]:
        """The stretch of the axis that is seen from at least half a turn; all that is seen if there is none."""
        centred = self.about_axis()
        low, high = centred.axis_heights()
        if np.ptp(low) < CIRCLE_TRAVEL * np.median(high - low):
            return float(np.median(low)), float(np.median(high))
        inner = _after_half_turn(low, centred.angles_deg), -_after_half_turn(-high, centred.angles_deg)
        return inner if inner[0] < inner[1] else (float(low.min()), float(high.max()))


def _after_half_turn(edges: np.ndarray, angles_deg: np.ndarray) -> float:
    """Return the lowest height above the `edges` of views that sweep half a turn; infinity if none do."""
    order = np.argsort(edges, kind="stable")
    swept = np.unwrap(angles_deg[order], period=360)
    sector = np.floor(np.round(swept / _SECTOR_DEG, 6))
    per_view = max(1, np.ceil(np.round(np.median(np.abs(np.diff(swept))) / _SECTOR_DEG, 6)))
    enough = np.maximum.accumulate(sector) - np.minimum.accumulate(sector) + per_view >= 180 / _SECTOR_DEG
    return float(edges[order[enough.argmax()]]) if enough.any() else np.inf
