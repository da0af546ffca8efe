"""Fitting a smooth rigid motion of the object, together with a coarse image of it.

The poses are cubic splines in the order in which the views are stored, with coefficients θ. Gauss-Newton steps minimise
|T (A(θ) x − p)|² + θᵀ Λ θ over the image x and θ at once: alternating between them would crawl, since an image can
absorb most of a motion. T is the root of a ramp filter, which makes conjugate gradients on x converge in a few steps.
"""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor

from polytomo.corrections.binning import Binned, binned
from polytomo.corrections.poses import following
from polytomo.corrections.step import Fitting
from polytomo.corrections.symmetry import spread
from polytomo.geometry import Geometry, Grid, Orbit
from polytomo.geometry.orbit import TURN
from polytomo.geometry.truncation import is_truncated
from polytomo.monitor import Monitor
from polytomo.noise.robust import robust_sigma
from polytomo.projection.projector import Projector

_COARSE_COLUMNS = 48  # A coarse level catches a large motion, and a fine one then measures it.
_STEPS, _ITERATIONS = 2, 10  # Gauss-Newton steps, and conjugate gradients in each
_KINDS = [[0, 1], [5], [2], [3, 4]]  # Shifts in the plane, a rotation about the axis, a shift along it, and tilts.
_SMOOTHING = 0.01  # The penalty on the poses' second differences, as a share of the data term's curvature.
_RIDGE = 1e-3  # A slight penalty on the poses themselves, which keeps the system regular.
_WORTHWHILE = 0.95  # A kind of motion is believed if it leaves less than this share of the misfit.
_STILL_VOXELS = 0.03  # A motion with a smaller standard deviation is the fit's own noise.
_TRUNCATED_RADIUS = 1.4  # In radii of the field of view: how far the image goes on if the object overflows it.


class _State(NamedTuple):
    pose: np.ndarray
    image: Tensor
    misfit: float


def fit_poses(fitting: Fitting, orbit: Orbit, knots_per_turn: int, fine_columns: int, most_knots: int) -> np.ndarray:
    """Gives the object's pose in each of the scan's views, as `following` takes them."""
    scan, found, views, monitor = fitting.scan, fitting.found, fitting.views, fitting.monitor
    turns = max(1.0, float(np.abs(np.diff(np.unwrap(orbit.angle[np.argsort(views)]))).sum()) / TURN)
    spans = int(min(np.ceil(knots_per_turn * turns - 0.1), len(views) // 8, most_knots))
    basis = _splines(np.arange(scan.shape[1]), views.min(), views.max(), spans)
    saved = monitor.load() or {"coefficients": np.zeros((basis.shape[1], 6)), "levels": np.zeros(1, np.int64)}
    state = dict(saved)
    factors = sorted(
        {max(1, round(scan.shape[3] / columns)) for columns in (_COARSE_COLUMNS, fine_columns)}, reverse=True
    )
    for level, factor in islice(enumerate(factors), saved["levels"][0], None):
        some = spread(np.sort(views), int(turns * max(2 * scan.shape[3] / factor, 8 * knots_per_turn)))
        data, part = binned(scan, found, some, factor), monitor.part(level / len(factors), (level + 1) / len(factors))
        kinds = _KINDS[: 2 if data.geometry.rows < 3 else 3 if level else 4]  # Tilts are slow to project.
        state["coefficients"] = _Fit(data, basis[some], part).refine(state["coefficients"], kinds)
        state["levels"] = np.array([level + 1])
        monitor.save(lambda: state)
    return np.asarray(basis @ state["coefficients"])


def _splines(views: np.ndarray, first: int, last: int, spans: int) -> np.ndarray:
    """Gives the cubic B-splines' values as (view, coefficient)."""
    places = ((views - first) / (last - first)).clip(0, 1) * spans
    return np.asarray(BSpline.design_matrix(places, np.arange(-3.0, spans + 4), 3).toarray())


class _Fit:
    """The fit at one level. Poses count in voxels: a rotation by how far it moves the field's half radius."""

    def __init__(self, data: Binned, basis: np.ndarray, monitor: Monitor) -> None:
        self._geometry, self._basis, self._monitor = data.geometry, torch.from_numpy(basis), monitor
        self._valid, self._grid = torch.from_numpy(data.valid), _covering(data)
        frequency = torch.fft.rfftfreq(2 * data.values.shape[2])
        self._filter = (frequency + frequency[1]).sqrt() * torch.exp(-2 * (np.pi * frequency) ** 2)
        self._data = self._weighted(torch.from_numpy(data.values)[None])
        voxel = self._grid.voxel_mm[2]
        self._units = np.array([voxel] * 3 + [2 * voxel / data.geometry.field_radius_mm] * 3)

    def refine(self, coefficients: np.ndarray, kinds: list[list[int]]) -> np.ndarray:
        """Refines (coefficient, 6), in mm and radians. Each kind of motion is tried against a fit without it.

        Some motions are nearly the same as a distorted object, such as a steady rise in a helix, and would otherwise
        be fitted to the model's own errors.
        """
        free = np.flatnonzero(coefficients.any(axis=0)).tolist()
        state = self._run(_State(coefficients / self._units, torch.zeros(1, *self._grid.shape), 0), [])
        for done, kind in enumerate(kinds):
            self._monitor.progress(done / len(kinds), "motion")
            if set(kind) - set(free):
                control, trial = self._run(state, free), self._run(state, sorted({*free, *kind}))
                state = trial if trial.misfit < _WORTHWHILE * control.misfit else control
                free = np.flatnonzero(state.pose.any(axis=0)).tolist()
        pose = self._run(state, free).pose if free else state.pose
        return np.asarray(pose * self._units * ((self._basis.numpy() @ pose).std(axis=0) > _STILL_VOXELS))

    def _run(self, state: _State, free: list[int]) -> _State:
        pose, image = state.pose, state.image
        for _ in range(_STEPS):
            if free:
                pose, image = self._step(pose, image, free)
            else:
                image = self._image(self._projector(pose), image, lambda rays: rays, self._data)
        misfit = self._weighted(self._projector(pose).forward(image)) - self._data
        return _State(pose, image, float(misfit.square().sum()))

    def _step(self, pose: np.ndarray, image: Tensor, free: list[int]) -> tuple[np.ndarray, Tensor]:
        projector = self._projector(pose)
        slopes = torch.cat([self._slope(pose, image, axis) for axis in free]).flatten(2)
        products = torch.einsum("avr,bvr->vab", slopes, slopes).double()
        normal = torch.einsum("vk,vlab->kalb", self._basis, self._basis[:, :, None, None] * products[:, None])
        size = len(pose) * len(free)
        weight = _SMOOTHING * float(products.diagonal(dim1=1, dim2=2).sum()) / len(pose) + 1e-30
        penalty = weight * torch.kron(_roughness(len(pose)), torch.eye(len(free)))
        inverse = torch.linalg.inv(normal.reshape(size, size) + penalty)
        shrinkage = inverse @ penalty @ torch.from_numpy(pose[:, free].reshape(-1))

        def explaining(rays: Tensor) -> Tensor:
            return inverse @ (self._basis.T @ torch.einsum("avr,vr->va", slopes, rays[0].flatten(1)).double()).flatten()

        def effect(change: Tensor) -> Tensor:
            by_view = (self._basis @ change.reshape(len(pose), -1)).float()
            return torch.einsum("avr,va->vr", slopes, by_view).reshape(self._data.shape)

        def unexplained(rays: Tensor) -> Tensor:
            return rays - effect(explaining(rays))

        image = self._image(projector, image, unexplained, unexplained(self._data) + effect(shrinkage))
        change = explaining(self._data - self._weighted(projector.forward(image))) - shrinkage
        pose = pose.copy()
        pose[:, free] += change.reshape(len(pose), -1).numpy()
        return pose, image

    def _slope(self, pose: np.ndarray, image: Tensor, axis: int) -> Tensor:
        nudge = 0.25 * np.eye(6)[axis]
        ahead, behind = (self._projector(pose + sign * nudge).forward(image) for sign in (1, -1))
        return self._weighted(ahead - behind) / 0.5

    def _image(self, projector: Projector, image: Tensor, middle: Callable[[Tensor], Tensor], target: Tensor) -> Tensor:
        """Runs conjugate gradients on Aᵀ Tᵀ M T A x = Aᵀ Tᵀ target."""

        def back(rays: Tensor) -> Tensor:
            return projector.adjoint(self._filtered(rays) * self._valid)

        direction = residual = back(target - middle(self._weighted(projector.forward(image))))
        for _ in range(_ITERATIONS):
            product = back(middle(self._weighted(projector.forward(direction))))
            before, curvature = residual.square().sum(), (direction * product).sum()
            if not curvature > 0:
                break
            image, residual = image + before / curvature * direction, residual - before / curvature * product
            direction = residual + residual.square().sum() / before * direction
        return image

    def _projector(self, pose: np.ndarray) -> Projector:
        return Projector(following(self._geometry, self._basis.numpy() @ pose * self._units), self._grid)

    def _weighted(self, rays: Tensor) -> Tensor:
        return self._filtered(rays * self._valid)

    def _filtered(self, rays: Tensor) -> Tensor:
        columns = rays.shape[-1]
        return torch.fft.irfft(torch.fft.rfft(rays, 2 * columns) * self._filter)[..., :columns]


def _roughness(count: int) -> Tensor:
    """Builds the penalty's matrix. A steady drift costs almost nothing, so what no view sees is filled in smoothly."""
    same = torch.eye(count, dtype=torch.float64)
    differences = same.diff(n=2, dim=0)
    return differences.T @ differences + _RIDGE * same


def _covering(data: Binned) -> Grid:
    """Gives a grid that holds all that the rays cross, wider than the field of view if the object is."""
    geometry: Geometry = data.geometry
    height, width = geometry.pixel_at_axis_mm
    shadows = np.fmax.reduce(np.where(data.valid, data.values, np.nan), axis=1)
    truncated = is_truncated(shadows, geometry, Orbit.of(geometry), robust_sigma(np.diff(shadows, 2)) / np.sqrt(6))
    radius = geometry.field_radius_mm * (_TRUNCATED_RADIUS if truncated else 1)
    low, high = geometry.axis_heights()
    nearness = radius / np.median(np.hypot(*geometry.source[:, :2].T)) if geometry.beam == "cone" else 0
    beyond = nearness * np.abs(np.stack([low, high]) - geometry.z_mm).max() + height * (geometry.rows >= 3)
    slices, across = max(1, round((high.max() - low.min() + 2 * beyond) / height)), int(np.ceil(2 * radius / width))
    return Grid((slices, across, across), (height, width, width), ((low.min() + high.max()) / 2, 0, 0))
