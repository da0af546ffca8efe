"""Fitting a smooth rigid motion of the object, together with a coarse image of it.

The poses are cubic splines in the order in which the views are stored, with coefficients θ. Gauss-Newton steps minimise
|T (A(θ) x − p)|² + θᵀ Λ θ over the image x and θ at once: alternating between them would crawl, since an image can
absorb most of a motion. T is the root of a ramp filter, which makes conjugate gradients on x converge in a few steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor

from polytomo.corrections.coarse_image import CoarseImage, covering_grid
from polytomo.geometry.orbit import TURN
from polytomo.geometry.poses import following
from polytomo.monitor import Monitor
from polytomo.projection.projector import Projector
from polytomo.statistics.significance import LEAST_EFFECT, cutoff

_FIRST_COLUMNS = 48  # A coarser level catches a large motion, and the coarse image's own then measures it.
_MOST_KNOTS = 400  # The fit inverts a matrix of six times this size.
_STEPS = 2  # of Gauss and Newton's method
_ITERATIONS = 10  # of conjugate gradients, in each step
_KINDS = [[0, 1], [5], [2], [3, 4]]  # Shifts in the plane, a rotation about the axis, a shift along it, and tilts.
_SMOOTHING = 0.01  # The penalty on the poses' second differences, as a share of the data term's curvature.
_RIDGE = 1e-3  # A slight penalty on the poses themselves, which keeps the system regular.
_WORTHWHILE = 0.95  # A kind of motion is believed if it leaves less than this share of the misfit.
_WORTHWHILE_ON_AN_ARC = 0.5  # Under a whole turn few rays are measured twice, and a motion absorbs the model's errors.
_LEAST_EXPLAINED = 0.02  # of the misfit. The voxels' own error looks like a shift by a tenth of that.
_STILL_VOXELS = 0.03  # A motion with a smaller standard deviation is the fit's own noise.


class _State(NamedTuple):
    pose: np.ndarray
    image: Tensor
    misfit: float


def calls_for_motion(image: CoarseImage) -> bool:
    """Tell whether the image's projections lie beside the data, by an amount that consecutive views share.

    A still image absorbs much of a motion, so this shows only that there is one, and the fit then measures it.
    """
    order = np.argsort(image.orbit.order)
    values = image.values.mean(axis=0, keepdims=True)
    grid = covering_grid(image.geometry, image.truncated)
    projected = Projector(image.geometry, grid).forward(torch.from_numpy(image.reconstruct(values, grid))).numpy()
    valid = image.valid.all(axis=0)
    slopes = np.gradient(projected[0], axis=2) * valid
    slopes[..., :2] = slopes[..., -2:] = 0
    misfit = (values - projected)[0] * valid
    weights = np.sum(slopes**2, axis=(1, 2))[order]
    pulls = np.sum(misfit * slopes, axis=(1, 2))[order]
    pulls -= weights * pulls.sum() / max(weights.sum(), 1e-30)  # A shift that all views share is the axis's.
    shared = pulls[2:] * pulls[:-2]
    shift = np.sqrt(max(shared.sum(), 0) / max(np.sum(weights[2:] * weights[:-2]), 1e-30))
    explains = shift**2 * weights.sum() > _LEAST_EXPLAINED * np.sum(misfit**2)
    return bool(explains and shift > _STILL_VOXELS and shared.sum() > cutoff() * np.linalg.norm(shared))


def fit_poses(image: CoarseImage, views: int, knots_per_turn: int, forced: bool, monitor: Monitor) -> np.ndarray:
    """Return the object's pose in each of the scan's `views`, as `following` takes them."""
    in_time = np.argsort(image.views)
    turns = max(1.0, float(np.abs(np.diff(np.unwrap(image.orbit.angle[in_time]))).sum()) / TURN)
    spans = int(min(np.ceil(knots_per_turn * turns - 0.1), len(in_time) // 8, _MOST_KNOTS))
    basis = _splines(np.arange(views), image.views.min(), image.views.max(), spans)
    coefficients = np.zeros((basis.shape[1], 6))
    columns = image.values.shape[3]
    worthwhile = _WORTHWHILE if image.orbit.whole_turn or forced else _WORTHWHILE_ON_AN_ARC
    widths = sorted({max(1, round(columns / _FIRST_COLUMNS)), 1}, reverse=True)
    for level, width in enumerate(widths):
        binned = image.binned(width, int(max(columns / width, 8 * knots_per_turn)))
        kinds = _KINDS[: 2 if binned.geometry.rows < 3 else 3 if level else 4]  # Tilts are slow to project.
        part = monitor.part(level / len(widths), (level + 1) / len(widths))
        coefficients = _Fit(binned, basis[binned.views], part).refine(coefficients, kinds, worthwhile)
    return np.asarray(basis @ coefficients)


def _splines(views: np.ndarray, first: int, last: int, spans: int) -> np.ndarray:
    """Return the cubic B-splines' values as (view, coefficient)."""
    places = ((views - first) / (last - first)).clip(0, 1) * spans
    return np.asarray(BSpline.design_matrix(places, np.arange(-3.0, spans + 4), 3).toarray())


class _Fit:
    """The fit at one level. Poses count in voxels: a rotation by how far it moves the field's half radius."""

    def __init__(self, image: CoarseImage, basis: np.ndarray, monitor: Monitor) -> None:
        geometry = image.geometry
        values = image.values.mean(axis=0)
        self._geometry = geometry
        self._basis = torch.from_numpy(basis)
        self._monitor = monitor
        self._valid = torch.from_numpy(image.valid.all(axis=0))
        self._grid = covering_grid(geometry, image.truncated)
        frequency = torch.fft.rfftfreq(2 * values.shape[2])
        self._filter = (frequency + frequency[1]).sqrt() * torch.exp(-2 * (np.pi * frequency) ** 2)
        self._data = self._weighted(torch.from_numpy(values)[None])
        voxel = self._grid.voxel_mm[2]
        self._units = np.array([voxel] * 3 + [2 * voxel / geometry.field_radius_mm] * 3)

    def refine(self, coefficients: np.ndarray, kinds: list[list[int]], worthwhile: float) -> np.ndarray:
        """Refine (coefficient, 6), in mm and radians. Each kind of motion is tried against a fit without it.

        Some motions are nearly the same as a distorted object, such as a steady rise in a helix, and would otherwise
        be fitted to the model's own errors.
        """
        free = np.flatnonzero(coefficients.any(axis=0)).tolist()
        state = self._run(_State(coefficients / self._units, torch.zeros(1, *self._grid.shape), 0), [])
        floor = LEAST_EFFECT**2 * float(self._data.square().sum())  # A smaller gain is within the voxels' own error.
        for done, kind in enumerate(kinds):
            self._monitor.progress(done / len(kinds), "motion")
            if set(kind) - set(free):
                control = self._run(state, free)
                trial = self._run(state, sorted({*free, *kind}))
                state = trial if trial.misfit < worthwhile * control.misfit - floor else control
                free = np.flatnonzero(state.pose.any(axis=0)).tolist()
        pose = self._run(state, free).pose if free else state.pose
        return np.asarray(pose * self._units * ((self._basis.numpy() @ pose).std(axis=0) > _STILL_VOXELS))

    def _run(self, state: _State, free: list[int]) -> _State:
        pose, image, _ = state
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
        """Run conjugate gradients on Aᵀ Tᵀ M T A x = Aᵀ Tᵀ target."""

        def back(rays: Tensor) -> Tensor:
            return projector.adjoint(self._filtered(rays) * self._valid)

        direction = residual = back(target - middle(self._weighted(projector.forward(image))))
        for _ in range(_ITERATIONS):
            product = back(middle(self._weighted(projector.forward(direction))))
            before = residual.square().sum()
            curvature = (direction * product).sum()
            if not curvature > 0:
                break
            image = image + before / curvature * direction
            residual = residual - before / curvature * product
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
    """Build the penalty's matrix. A steady drift costs almost nothing, so what no view sees is filled in smoothly."""
    same = torch.eye(count, dtype=torch.float64)
    differences = same.diff(n=2, dim=0)
    return differences.T @ differences + _RIDGE * same
