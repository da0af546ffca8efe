"""Small findings and man-made things: lesions, calcifications, vials, implants, casts and tables."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from polytomo.simulation.anatomy import tissues
from polytomo.simulation.anatomy.canvas import Canvas, Tissue
from polytomo.simulation.anatomy.forms import draw_tube, solid


def scatter_lumps(
    canvas: Canvas, region: Tensor, count: int, sizes: tuple[float, float], tissue: Callable[[], Tissue]
) -> None:
    """Irregular lumps, largest first, with edges from sharp to diffuse. Some have a rim of another tissue."""
    points = canvas.spots(region, count)
    for point, size in zip(points, sorted((canvas.log_uniform(*sizes) for _ in points), reverse=True), strict=True):
        part = canvas.around(point, 1.9 * size + 2)
        depth = solid(part, point, size * canvas.rng.uniform(0.45, 1.2, 3), "ball")
        depth.add_(part.fractal(0.5 * size, 0.15 * size, 1.2), alpha=canvas.uniform(0, 0.16) * size)
        depth.clamp_(max=region[part.box])
        part.paint(part.fill(depth, soft=canvas.pick([0, 0, canvas.uniform(0, 0.4) * size])), tissue())
        if canvas.chance(0.2):
            part.paint(part.fill(depth - canvas.uniform(0.7, 3)), tissue())


def paint_findings(canvas: Canvas, region: Tensor, agents: Sequence[str]) -> None:
    """Small things that hardly differ from muscle, and specks of calcium or gas."""
    sizes = 1.2, max(2, 0.09 * canvas.radius)
    scatter_lumps(canvas, region, canvas.count(30), sizes, lambda: tissues.soft_tissue(canvas, agents))
    scatter_lumps(
        canvas, region, canvas.count(16), (0.6, 2.5), lambda: tissues.mineralised(canvas.log_uniform(100, 1100))
    )
    if canvas.chance(0.15):
        scatter_lumps(canvas, region, canvas.count(16), (0.7, 3), lambda: tissues.AIR)


def paint_vials(canvas: Canvas, region: Tensor, agents: Sequence[str]) -> None:
    """Drums and balls of water with an agent each, some with a plastic wall."""
    for agent in [*agents] * canvas.pick([1, 1, 2]):
        radius = canvas.uniform(2.5, max(3.0, 0.12 * canvas.radius))
        for point in canvas.spots(region, 1, radius + 1):
            kind = canvas.pick(["drum", "drum", "ball"])
            radii = np.array([radius * (canvas.uniform(1, 8) if kind == "drum" else 1), radius, radius])
            part = canvas.window(point - radii - 2, point + radii + 2)
            depth = solid(part, point, radii, kind, upright=True)
            if canvas.chance(0.4):
                part.paint(part.fill(depth + 1), tissues.PLASTIC)
            part.paint(part.fill(depth), tissues.enhanced(canvas, tissues.WATER, [agent], 24))


def paint_inserts(canvas: Canvas, region: Tensor, count: int, agents: Sequence[str]) -> None:
    """Machined balls, drums, boxes, plates and rods, as in a calibration phantom."""
    upright = canvas.chance(0.5)
    for point in canvas.spots(region, count, 2):
        radii = np.full(3, canvas.log_uniform(1, max(2, 0.22 * canvas.radius)))
        radii[canvas.pick([0, 0, 0, 1, 2])] *= canvas.pick([1, canvas.log_uniform(0.1, 10)])
        radii = radii.clip(min=0.5)
        part = canvas.around(point, float(np.linalg.norm(radii)) + 2)
        depth = solid(part, point, radii, canvas.pick(["ball", "drum", "drum", "box"]), upright)
        part.paint(part.fill(depth.clamp_(max=region[part.box])), tissues.any_tissue(canvas, agents))


def paint_implant(canvas: Canvas, region: Tensor) -> None:
    """A few pins of one metal."""
    cover = torch.zeros(canvas.shape)
    for point in canvas.spots(region, canvas.pick([1, 2, 3]), 0.1 * canvas.radius):
        half = canvas.direction() * canvas.uniform(0.05, 0.3) * canvas.radius
        draw_tube(canvas, cover, point - half, point + half, 0.5 + canvas.uniform(0.004, 0.025) * canvas.radius)
    canvas.paint(cover.mul_(canvas.fill(region)), canvas.pick(tissues.METALS))


def paint_surroundings(canvas: Canvas, body: Tensor, field: Tensor) -> None:
    """Sometimes a cast about the body, or a table under it, as far as the depth `field` leaves room."""
    if canvas.chance(0.1):
        shell = canvas.sheet(body + canvas.uniform(3, 6), canvas.field(4).mul_(0.4).add_(canvas.uniform(1, 3)))
        canvas.paint(shell.mul_(canvas.fill(field)), canvas.pick([tissues.PLASTER, tissues.PLASTIC]))
    if canvas.chance(0.3):
        _, y, x = canvas.coordinates()
        if canvas.chance(0.5):
            y, x = x, y
        slab = canvas.pick([-1, 1]) * y + canvas.uniform(0, 0.4) / canvas.radius * x**2
        half = canvas.uniform(0.02, 0.07) * canvas.radius
        slab = half - (slab - canvas.uniform(0.65, 0.85) * canvas.radius).abs()
        room = canvas.fill(torch.minimum(field, -body))
        canvas.paint(room * canvas.fill(slab), tissues.PLASTIC)
        foam = tissues.blend(tissues.AIR, tissues.PLASTIC, canvas.log_uniform(0.03, 1))
        canvas.paint(room * canvas.fill(slab - canvas.uniform(0.6, 1.6)), foam)
