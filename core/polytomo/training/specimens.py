"""Objects that are mostly air, as micro-CT sees them: shells, foams, grains and machined parts."""

import math

import numpy as np
import torch
from torch import Tensor

from polytomo.geometry import Grid
from polytomo.simulation.anatomy import soft, things, tissues
from polytomo.simulation.anatomy.canvas import Canvas, Tissue
from polytomo.simulation.anatomy.forms import cells, ellipse, rounded_min, solid, warped_plane
from polytomo.simulation.phantoms import Phantom, oversampled


def specimen_phantom(grid: Grid, seed: int, *, oversample: int = 1) -> Phantom:
    """Return a random specimen, on `oversampled(grid, oversample)`. It may fill as little as half of the width."""
    fine = oversampled(grid, oversample)
    canvas = Canvas.blank(grid, fine, np.random.default_rng([seed, 9]))
    _, y, x = canvas.coordinates()
    size = canvas.uniform(0.55, 0.9) * canvas.radius
    plane = warped_plane(canvas, 0.3 * size, canvas.uniform(0.02, 0.35), canvas.log_uniform(0.6, 2))
    outline = ellipse(plane, size, size * canvas.uniform(0.7, 1), canvas.uniform(0, math.pi))
    body = rounded_min(outline, 0.98 * canvas.radius - 2 - torch.hypot(y, x), 3)
    canvas.pick([_paint_shells, _paint_shells, _paint_foam, _paint_grains, _paint_parts])(canvas, body)
    soft.mottle(canvas)
    if canvas.chance(0.75):  # the focal spot's blur
        canvas.blur([canvas.uniform(0.3, 0.8)] * 3)
    return Phantom(fine, {material: values.clamp_(min=0).numpy() for material, values in canvas.maps.items()})


def _material(canvas: Canvas) -> Tissue:
    if canvas.chance(0.6):
        return tissues.blend(tissues.AIR, tissues.MUSCLE, canvas.uniform(0.5, 1.3))
    return tissues.mineralised(canvas.log_uniform(50, 900))


def _paint_shells(canvas: Canvas, body: Tensor) -> None:
    """Paint a rough shell about lobes, membranes and crumbs."""
    radius = canvas.radius
    body = body + canvas.field(canvas.log_uniform(1.5, 5)).mul_(canvas.uniform(0, 0.8))
    inside = body - canvas.field(0.15 * radius).mul_(0.3).exp_().mul_(canvas.log_uniform(1, 0.15 * radius + 1))
    canvas.paint(canvas.fill(body).sub_(canvas.fill(inside)), _material(canvas))
    for level in (inside - 3, canvas.distance(canvas.field(0.3 * radius))):
        membrane = canvas.sheet(level + canvas.field(0.1 * radius), canvas.log_uniform(0.2, 1.5))
        canvas.paint(membrane.mul_(canvas.fill(inside)), _material(canvas))
    lobes = canvas.fractal(canvas.log_uniform(0.08, 0.25) * radius, 2.5, 1.5).add_(canvas.uniform(-0.3, 0.9))
    lobes = rounded_min(canvas.distance(lobes), inside - canvas.uniform(0, 6), 3)
    canvas.paint(canvas.fill(lobes), _material(canvas))
    things.scatter_lumps(canvas, inside, canvas.count(40), (0.8, 4), lambda: _material(canvas))


def _paint_foam(canvas: Canvas, body: Tensor) -> None:
    wall, _ = cells(
        canvas, warped_plane(canvas, 0.15 * canvas.radius, 0.3), canvas.uniform(0.14, 0.4) * canvas.radius, 1
    )
    thickness = canvas.field(0.1 * canvas.radius).mul_(0.5).exp_().mul_(canvas.log_uniform(0.4, 2.5))
    canvas.paint(canvas.fill(torch.minimum(thickness - wall, body)), _material(canvas))


def _paint_grains(canvas: Canvas, body: Tensor) -> None:
    """Paint lumps of a few materials, packed in a thin tube."""
    kinds = [_material(canvas) for _ in range(3)]
    largest = canvas.uniform(0.08, 0.2) * canvas.radius + 2
    things.scatter_lumps(canvas, body - 3, 20 + canvas.count(500), (largest / 3, largest), lambda: canvas.pick(kinds))
    canvas.paint(canvas.sheet(body, canvas.uniform(0.7, 3)), tissues.PLASTIC)


def _paint_parts(canvas: Canvas, body: Tensor) -> None:
    """Paint blocks and drums, and bore holes in them."""
    for count, sizes, bored in ((5, (0.15, 0.5), False), (14, (0.03, 0.2), True)):
        for point in canvas.spots(body, count):
            radii = np.array([canvas.log_uniform(*sizes) for _ in range(3)]) * canvas.radius + 0.5
            part = canvas.around(point, 1.8 * radii.max() + 2)
            depth = solid(part, point, radii, canvas.pick(["box", "drum"]), upright=canvas.chance(0.5))
            part.paint(part.fill(depth.clamp(max=body[part.box])), tissues.AIR if bored else _material(canvas))
