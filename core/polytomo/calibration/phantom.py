"""The scan of a vial phantom or a water cylinder as a known object. Its exact shape is fitted with the spectra."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from polytomo.calibration.cylinders import Cylinders, ray_places
from polytomo.calibration.departures import pixel_departures
from polytomo.calibration.known_object import KnownObject, Samples
from polytomo.errors import InputError
from polytomo.materials.vials import Vial, parse_vials
from polytomo.physics import density
from polytomo.scan import Block, Scan

BODY = "body"  # the name of the entry that states a body's material other than water
_WALL_MATERIAL = "pmma"
_MOST_VIEWS = 180
_MOST_ROWS = 8
_SCENES = 24  # directions, for each of which the scatter is worked out
_MOST_RAYS = 10_000  # for the mean pixel; more add little against the pixels' own errors
_AIR_RAYS = 0.15  # for each ray through the body, at most: they show the scatter
_ROUGH_RAYS = 3_000  # for the first fit, which finds the shape
_BAND_VALUES = 1 << 21
_FEWEST_VIEWS = 12
_LEAST_SPREAD_OF_DIRECTIONS = 0.1
# of the deepest line integral, and the least of that which is an object
_SHADOW = 0.15
_LEAST_DEPTH = 0.02
# Errors of a line integral beyond its noise: of the model, of a pixel until it is measured, and of a guessed shape.
_MODEL_ERROR = 0.001
_PIXEL_ERROR = 0.005
_SHAPE_ERROR = 0.03
_EDGE_PIXELS = 1.5  # a ray this near an edge holds a partial volume
_UNLIKE_ROW = 0.1  # a row whose shadow differs from the phantom's by this share has met its end or its holder


class Phantom(KnownObject):
    part_kind = "vial"
    first_tested = 1
    advice = (
        "Check the vials' places and contents. The phantom must be a cylinder of water along the axis, with nothing "
        f'else in the beam. For another body, add an entry "{BODY}" with its contents: {{"water": 0, "pmma": 1190}}.'
    )

    def __init__(self, scan: Scan, vials: Mapping[str, Any]) -> None:
        super().__init__(scan)
        listed = parse_vials(vials)
        if not listed:
            raise InputError('The file of vials is empty. For a water cylinder, give one ROI in it with `"mg_ml": {}`.')
        body = listed[BODY].contents if BODY in listed else {"water": density("water")}
        inserts = {name: vial for name, vial in listed.items() if name != BODY}
        contents = [body, *(vial.contents for vial in inserts.values())]
        self.source = "vials" if any(one != body for one in contents) else "water"
        self.materials = tuple(dict.fromkeys(["water", _WALL_MATERIAL, *(name for one in contents for name in one)]))
        self.labels = ["body of the phantom", *(f"vial {name!r}" for name in inserts)]
        self.labelled = np.array([[one.get(name, 0.0) for name in self.materials] for one in contents])
        wall = np.where(np.array(self.materials) == _WALL_MATERIAL, density(_WALL_MATERIAL), 0)
        self._contents = np.r_[self.labelled[:1], np.r_[self.labelled[1:], [wall]] - self.labelled[0]]

        self._pixel_mm = scan.geometry.pixel_at_axis_mm[1]
        z_mm = float(np.median([vial.center_mm[0] for vial in listed.values()]))
        self._views = np.unique(np.linspace(0, scan.geometry.views - 1, _MOST_VIEWS).round().astype(int))
        self._near_block = self._rows_near(z_mm, max(vial.half_widths_mm[0] for vial in listed.values()))
        self._near = self._rays(self._near_block)
        self._guess = Cylinders.first_guess(self._body_circle(), _circles(inserts), z_mm)
        self._check_inside(listed)
        self.parameter_count = self._guess.parameter_count

    def contents(self, parameters: np.ndarray) -> np.ndarray:
        return self._contents

    def lengths(self, parameters: np.ndarray, places: np.ndarray) -> np.ndarray:
        return self._guess.moved(parameters).chords(places)

    def scenes(self, columns: np.ndarray) -> np.ndarray:
        """A middle row, from evenly spaced directions."""
        apart = (self._near.where[0, :, 0, 0] - np.arange(_SCENES)[:, None] + _SCENES / 2) % _SCENES - _SCENES / 2
        return np.asarray(self._near.places.mean(axis=2)[:, np.abs(apart).argmin(axis=1)][..., columns])

    def bands(self, parameters: np.ndarray) -> Iterator[tuple[slice, Samples]]:
        bins, _, rows, columns = self.scan.shape
        step = max(1, _BAND_VALUES // (bins * len(self._views) * columns))
        shape = self._guess.moved(parameters)
        usual = _depth_per_mm(self._near, shape)
        for band in (slice(start, min(rows, start + step)) for start in range(0, rows, step)):
            rays = self._rays(Block(self._views, np.full(len(self._views), band.start), band.stop - band.start))
            alike = np.abs(_depth_per_mm(rays, shape) / np.median(usual) - 1) < _UNLIKE_ROW
            yield (
                band,
                replace(rays, weights=rays.weights * alike[..., None] * self._clear_of_edges(shape, rays.places)),
            )

    def samples(self, parameters: np.ndarray | None, sound: np.ndarray, departures: np.ndarray | None) -> Samples:
        """Rays near the ROIs' height. The first fit needs the edges, and later ones avoid them."""
        rays = self._mean_row(sound, departures)
        chosen = (rays.weights > 0).all(axis=0)
        if parameters is None:
            chosen &= self._guess.edge_distances(rays.places)[0] < 3 * self._pixel_mm
            error = _SHAPE_ERROR
            most = _ROUGH_RAYS
        else:
            shape = self._guess.moved(parameters)
            in_body = shape.edge_distances(rays.places)[0] < 0
            some_air = np.random.default_rng(1).random(chosen.shape) < _AIR_RAYS * in_body.mean() / max(
                1 - in_body.mean(), 1e-9
            )
            chosen &= self._clear_of_edges(shape, rays.places) & (in_body | some_air)
            error = _MODEL_ERROR
            most = _MOST_RAYS
        if not chosen.any():
            raise InputError("No ray crosses the phantom clear of its edges: it is too small for these pixels.")
        chosen &= np.random.default_rng(0).random(chosen.shape) < most / chosen.sum()
        columns = np.nonzero(chosen)[1]
        rays = rays[chosen]
        weights = 1 / (1 / rays.weights + error**2)
        shared = np.full_like(rays.counts, _PIXEL_ERROR**2)
        return replace(rays, weights=weights, groups=columns[None], shared_variance=shared)[np.argsort(columns)]

    def _mean_row(self, sound: np.ndarray, departures: np.ndarray | None) -> Samples:
        """(…, view, column): the mean over the `sound` pixels of the rows near the ROIs, which all see the same."""
        rays = self._near
        block = self._near_block
        lines = np.log(rays.flat / rays.counts)
        used = (rays.weights > 0) & block.per_pixel(sound)
        if departures is not None:
            lines -= pixel_departures(block.per_pixel(departures), rays.counts, rays.flat)
        rows = np.maximum(used.sum(axis=2), 1)
        flat = np.exp((np.log(rays.flat) * used).sum(axis=2, dtype=float) / rows)
        counts = flat * np.exp(-(lines * used).sum(axis=2, dtype=float) / rows)
        weights = (rays.weights * used).sum(axis=2, dtype=float)
        return Samples(counts, flat, weights, rays.places.mean(axis=2), rays.where.mean(axis=2, dtype=float))

    def _rays(self, block: Block) -> Samples:
        geometry = self.scan.geometry[block.views].window(block.first_row, block.rows)
        return self._read(block, ray_places(geometry), np.round(geometry.angles_deg * _SCENES / 360) % _SCENES)

    def _rows_near(self, z_mm: float, reach_mm: float) -> Block:
        """A few rows about a height, in views from all around."""
        geometry = self.scan.geometry
        low, high = geometry.axis_heights()
        seeing = np.flatnonzero((low <= z_mm) & (z_mm <= high))
        if len(seeing) < _FEWEST_VIEWS:
            raise InputError(f"Only {len(seeing)} views see the vials' height, z = {z_mm:g} mm: check their center_mm.")
        views = np.unique(seeing[np.linspace(0, len(seeing) - 1, _MOST_VIEWS).round().astype(int)])
        rows = int(np.clip(2 * reach_mm / geometry.pixel_at_axis_mm[0], 1, min(_MOST_ROWS, geometry.rows)))
        share = (z_mm - low[views]) / (high - low)[views]
        middle = geometry.rows * np.where(geometry.frame[views, 2, 2] < 0, 1 - share, share)
        return Block(views, np.rint(middle - rows / 2).astype(int).clip(0, geometry.rows - rows), rows)

    def _body_circle(self) -> np.ndarray:
        """(x, y, radius) of the circle that touches the rays at the edges of the shadow."""
        rays = self._mean_row(self.usable, None)
        depth = np.where(rays.weights.all(axis=0), np.log(rays.flat.sum(axis=0) / rays.counts.sum(axis=0)), np.nan)
        deepest = np.nanquantile(depth, 0.9)
        if not deepest > _LEAST_DEPTH:
            raise InputError(
                "The scan shows no phantom at the height of the vials: check their center_mm and the flat."
            )
        # Two pixels in a row must agree, so that noise and faulty pixels make no edge.
        dark, light = (side[:, 1:] & side[:, :-1] for side in (depth > _SHADOW * deepest, depth <= _SHADOW * deepest))
        equations = []
        for line in np.flatnonzero(dark.any(axis=1)):
            (first, last), normal_x, normal_y, distance = np.flatnonzero(dark[line])[[0, -1]], *rays.places[:3, line]
            rising = np.sign(distance[-1] - distance[0])
            for column, side, beyond in ((first, -1, light[line, :first]), (last + 1, 1, light[line, last:])):
                if beyond.any():
                    equations.append([normal_x[column], normal_y[column], side * rising, distance[column]])
        matrix = np.reshape(equations, (-1, 4))
        if (
            len(matrix) < _FEWEST_VIEWS
            or np.linalg.svd(matrix[:, :3])[1][-1] < _LEAST_SPREAD_OF_DIRECTIONS * len(matrix) ** 0.5
        ):
            raise InputError("The phantom must be narrower than the field of view, and seen over at least half a turn.")
        return np.linalg.lstsq(matrix[:, :3], matrix[:, 3], rcond=None)[0]

    def _check_inside(self, vials: Mapping[str, Vial]) -> None:
        x, y, radius = self._guess.circles[0]
        for name, vial in vials.items():
            if np.hypot(vial.center_mm[2] - x, vial.center_mm[1] - y) > radius:
                raise InputError(
                    f"The vial {name!r} lies outside the phantom, which is {2 * radius:.3g} mm wide about "
                    f"y = {y:.3g} and x = {x:.3g} mm. A center_mm runs z, y, x."
                )

    def _clear_of_edges(self, shape: Cylinders, places: np.ndarray) -> np.ndarray:
        return np.asarray((np.abs(shape.edge_distances(places)) > _EDGE_PIXELS * self._pixel_mm).all(axis=0))


def _circles(vials: Mapping[str, Vial]) -> np.ndarray:
    return np.reshape(
        [(vial.center_mm[2], vial.center_mm[1], vial.half_widths_mm[2]) for vial in vials.values()], (-1, 3)
    )


def _depth_per_mm(rays: Samples, shape: Cylinders) -> np.ndarray:
    """For each row of rays: the sum of its line integrals over that of its chords through the body."""
    usable = rays.weights.all(axis=0)
    depth = np.log(rays.flat.sum(axis=0) / rays.counts.sum(axis=0))
    body = replace(shape, circles=shape.circles[:1]).chords(rays.places)[0]
    return np.asarray((depth * usable).sum(axis=-1) / np.maximum((body * usable).sum(axis=-1), 1e-9))
