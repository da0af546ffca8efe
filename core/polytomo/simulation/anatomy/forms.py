"""Depths and covers of the forms that anatomy is made of."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from polytomo.simulation.anatomy.canvas import Canvas

Plane = tuple[Tensor, Tensor]  # y and x


class Cells(NamedTuple):
    wall: Tensor  # the depth within each cell, with rounded corners
    shade: Tensor  # one number a cell, from 0 to 1


def warped_plane(canvas: Canvas, width: float, amount: float, stretch: float = 1.0) -> Plane:
    """y and x, displaced by `amount` times `width`, so that whatever is drawn in them looks grown."""
    _, y, x = canvas.coordinates()
    dy, dx = (
        canvas.field(width, stretch).add_(canvas.field(width / 3, stretch), alpha=0.2).mul_(amount * width)
        for _ in range(2)
    )
    return dy.add_(y), dx.add_(x)


def ellipse(plane: Plane, long: Tensor | float, short: Tensor | float, turn: float) -> Tensor:
    """The depth in an ellipse about the plane's origin."""
    (y, x), cos, sin = plane, math.cos(turn), math.sin(turn)
    u, v = (cos * x + sin * y).div(long).square_(), (cos * y - sin * x).div(short).square_().add_(1e-9)
    level = u + v
    local_radius = (level / u.div_(long**2).add_(v.div_(short**2))).sqrt_()
    return level.sqrt_().neg_().add_(1).mul_(local_radius)


def rounded_min(first: Tensor, second: Tensor, rounding: float) -> Tensor:
    """The intersection of two depths, with its edge rounded off."""
    overlap = (first - second).abs_().neg_().add_(rounding).clamp_(min=0)
    return torch.minimum(first, second).addcmul_(overlap, overlap, value=-0.25 / rounding)


def cells(canvas: Canvas, plane: Plane, spacing: float, stretch: float) -> Cells:
    """Voronoi cells about `spacing` across and `stretch` times as long along z."""
    (y, x), z = plane, canvas.coordinates()[0] / stretch
    first, second, third = (torch.full(canvas.shape, 1e9) for _ in range(3))
    shade = torch.zeros(canvas.shape)
    for cz, cy, cx in _scattered(canvas, spacing, stretch).tolist():
        # The squared distance, less what is the same for every centre, in units that make a difference a depth.
        far = torch.add(((z - cz) ** 2 + cy**2 + cx**2) / (2 * spacing), y, alpha=-cy / spacing)
        far.add_(x, alpha=-cx / spacing)
        shade.lerp_(torch.tensor(canvas.uniform(0, 1)), (first - far).mul_(1e3).clamp_(0, 1))
        third.clamp_(max=torch.maximum(second, far))
        second.clamp_(max=torch.maximum(first, far))
        first.clamp_(max=far)
    return Cells(rounded_min(second, third, canvas.uniform(0.1, 0.35) * spacing).sub_(first), shade)


def _scattered(canvas: Canvas, spacing: float, stretch: float) -> np.ndarray:
    """Centres that keep their distance: each is the loneliest of a few candidates."""
    squeeze = np.array([stretch, 1, 1])
    half = np.array([np.ptp(axis) for axis in canvas.axes]) / 2 / squeeze + [0.3 * spacing, 0, 0]
    middle = np.array([axis.mean() for axis in canvas.axes]) / squeeze
    points = np.empty((0, 3))
    for _ in range(max(3, round(np.prod(np.maximum(2 * half / spacing, 1))))):
        candidates = middle + half * canvas.rng.uniform(-1, 1, (6, 3))
        room = np.linalg.norm(candidates[:, None] - points, axis=2).min(axis=1, initial=np.inf)
        points = np.vstack([points, candidates[room.argmax()]])
    return points


def solid(canvas: Canvas, center: np.ndarray, radii: np.ndarray, kind: str, upright: bool = False) -> Tensor:
    """The depth in a `ball`, `drum` or `box` with these half-axes, turned at random unless `upright`."""
    frame = np.eye(3) if upright else np.linalg.qr(canvas.rng.standard_normal((3, 3)))[0]
    z, y, x = (axis - at for axis, at in zip(canvas.coordinates(), center.tolist(), strict=True))
    (w, v, u), (c, b, a) = (p * z + q * y + r * x for p, q, r in frame.tolist()), radii.tolist()
    if kind == "ball":
        return canvas.distance(1 - ((u / a) ** 2 + (v / b) ** 2 + (w / c) ** 2).sqrt_()).clamp_(max=min(a, b, c))
    side = ellipse((v, u), a, b, 0) if kind == "drum" else torch.minimum(a - u.abs(), b - v.abs())
    return torch.minimum(side, c - w.abs())


def draw_tube(canvas: Canvas, cover: Tensor, start: np.ndarray, end: np.ndarray, radius: float) -> None:
    """Adds a capsule to `cover`, which spans the whole maps. One thinner than a voxel is fainter instead."""
    step = canvas.steps[2]
    drawn = max(radius, step / 2)
    part = canvas.window(np.minimum(start, end) - drawn - step, np.maximum(start, end) + drawn + step)
    z, y, x = (axis - at for axis, at in zip(np.ix_(*part.axes), start.tolist(), strict=True))
    dz, dy, dx = (end - start).tolist()
    along = ((z * dz + y * dy + x * dx) / (dz**2 + dy**2 + dx**2 + 1e-9)).clip(0, 1)
    away = np.sqrt((z - along * dz) ** 2 + (y - along * dy) ** 2 + (x - along * dx) ** 2)
    target = cover.numpy()[part.box]
    np.maximum(target, (0.5 + (drawn - away) / step).clip(0, 1) * (radius / drawn) ** 2, out=target)


def trees(canvas: Canvas, region: Tensor, segments: int, trunk: float, forking: float, upright: float) -> Tensor:
    """The cover of winding, branching tubes rooted where `region` is positive, up to `trunk` in radius.

    A segment forks with the probability `forking`. Trunks are drawn towards the z axis by `upright`.
    """
    cover = torch.zeros(canvas.shape)
    for root in canvas.spots(region, segments):
        heading = canvas.direction() + np.array([upright, 0, 0])
        radius = canvas.log_uniform(0.3 * trunk, trunk) + 0.4
        tips = [(root, heading, radius), (root, -heading, radius)]
        while tips and segments > 0:
            start, heading, radius = tips.pop(0)
            heading = heading / np.linalg.norm(heading)
            end = start + heading * (2.5 + radius * canvas.uniform(1.5, 4))
            draw_tube(canvas, cover, start, end, radius)
            segments -= 1
            if abs(end[0]) < canvas.height / 2 + 2 * trunk and _depth_at(canvas, region, end) > -trunk:
                tips += [(end, *shoot) for shoot in _shoots(canvas, heading, radius, forking) if shoot[1] > 0.42]
    return cover


def _shoots(canvas: Canvas, heading: np.ndarray, radius: float, forking: float) -> list[tuple[np.ndarray, float]]:
    """A fork shares out the cube of the radius (Murray's law), and the thinner branch turns the more."""
    aside = canvas.direction()
    if not canvas.chance(forking):
        return [(heading + 0.3 * aside, 0.98 * radius)]
    share = canvas.uniform(0.1, 0.5)
    return [
        (heading + 1.3 * (1 - share) * aside, radius * share**0.38),
        (heading - 1.3 * share * aside, radius * (1 - share) ** 0.38),
    ]


def _depth_at(canvas: Canvas, depth: Tensor, point: np.ndarray) -> float:
    return float(depth.expand(canvas.shape)[tuple(part.start for part in canvas.around(point, 0).box)])
