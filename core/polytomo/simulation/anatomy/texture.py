"""Objects of no particular anatomy: trunks, heaps of tissue, mineral specimens and machined phantoms."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from polytomo.simulation.anatomy import soft, things, tissues
from polytomo.simulation.anatomy.bones import paint_bone, paint_fracture, trabeculae
from polytomo.simulation.anatomy.canvas import Canvas, Tissue
from polytomo.simulation.anatomy.forms import cells, ellipse, rounded_min, solid, trees, warped_plane


def paint_trunk(canvas: Canvas, field: Tensor, agents: Sequence[str]) -> Tensor:
    """A wall of fat, muscle and ribs about organs, and often lungs."""
    radius, stretch = canvas.radius, canvas.log_uniform(0.5, 1.6)
    body = _outline(canvas, field, canvas.uniform(0.03, 0.14), stretch)
    plane = warped_plane(canvas, 0.16 * radius, canvas.uniform(0.12, 0.3), stretch)
    soft.paint_skin_and_fat(canvas, body)
    muscle = body - canvas.field(0.25 * radius, stretch).mul_(0.4).exp_().mul_(canvas.uniform(0.03, 0.15) * radius)
    soft.paint_muscles(canvas, plane, muscle, 1.5 * stretch, 0.05)
    cavity = muscle - canvas.field(0.3 * radius, stretch).mul_(0.4).exp_().mul_(canvas.uniform(0.04, 0.16) * radius)
    _paint_organs(canvas, cavity, agents)
    soft.paint_vessels(canvas, body - 2, agents, upright=0.5)
    if canvas.chance(0.7):
        lobes = canvas.fractal(0.25 * radius, 0.05 * radius, 1.4, stretch)
        lobes = canvas.distance(lobes - lobes.median() + canvas.uniform(-0.1, 0.9))
        soft.paint_lung(canvas, rounded_min(lobes, cavity, 0.08 * radius), agents)
    _paint_ribs(canvas, cavity, body)
    _paint_irregular_bones(canvas, body - 3, canvas.count(20) + 2)
    things.paint_findings(canvas, body - 2, agents)
    soft.mottle(canvas)
    return body


def paint_heap(canvas: Canvas, field: Tensor, agents: Sequence[str]) -> Tensor:
    """Tissues in nested patches of every size, with lumps, membranes and tubes strewn over them."""
    body = _outline(canvas, field, canvas.uniform(0.05, 0.35), canvas.log_uniform(0.6, 2))
    canvas.paint(canvas.fill(body), tissues.soft_tissue(canvas, agents))
    for _ in range(canvas.pick([2, 3, 4])):
        _paint_patches(canvas, body, lambda: tissues.any_tissue(canvas, agents))
    sizes = 1.5, max(2, 0.22 * canvas.radius)
    things.scatter_lumps(canvas, body, canvas.count(120), sizes, lambda: tissues.any_tissue(canvas, agents))
    membranes = soft.streaks(canvas, canvas.log_uniform(2, 10), canvas.log_uniform(0.6, 2))
    canvas.paint(membranes.mul_(canvas.fill(body)), tissues.any_tissue(canvas, agents))
    soft.paint_vessels(canvas, body - 1, agents, upright=0)
    _paint_irregular_bones(canvas, body - 1, canvas.count(8))
    soft.mottle(canvas)
    things.paint_vials(canvas, field, agents)
    return body


def paint_specimen(canvas: Canvas, field: Tensor, agents: Sequence[str]) -> Tensor:
    """Something for a micro-CT: mineral in layers or grains, or a foam, with pores, canals and cracks."""

    def mineral() -> Tissue:
        return tissues.mineralised(canvas.log_uniform(30, 1200))

    body = _outline(canvas, field, canvas.uniform(0.02, 0.3), canvas.log_uniform(0.7, 3))
    canvas.paint(canvas.fill(body), mineral())
    layer = canvas.field(0.3 * canvas.radius).mul_(0.6).exp_().mul_(canvas.log_uniform(0.02, 0.25) * canvas.radius)
    core = body - layer
    filling = canvas.pick([tissues.AIR, tissues.FAT, mineral(), mineral()])
    canvas.paint(canvas.fill(core), filling)
    if canvas.chance(0.5) or not filling:
        share = canvas.field(0.2 * canvas.radius).mul_(0.4).exp_().mul_(canvas.uniform(0.12, 0.4)).clamp_(max=0.9)
        canvas.paint(trabeculae(canvas, share, canvas.log_uniform(0.8, 4), 1).mul_(canvas.fill(core)), mineral())
    else:
        _paint_patches(canvas, core, mineral)
    sizes = 0.8, max(2, 0.12 * canvas.radius)
    things.scatter_lumps(canvas, body, canvas.count(200), sizes, lambda: canvas.pick([tissues.AIR, mineral()]))
    canals = trees(canvas, body, canvas.count(200), 0.04 * canvas.radius, 0.3, 0).mul_(canvas.fill(body))
    canvas.paint(canals, canvas.pick([tissues.AIR, tissues.enhanced(canvas, tissues.WATER, agents)]))
    paint_fracture(canvas, body - 1, tissues.AIR)
    soft.mottle(canvas)
    return body


def paint_machined(canvas: Canvas, field: Tensor, agents: Sequence[str]) -> Tensor:
    """An even body with geometric inserts, or none: what is plain must stay plain."""
    _, y, x = canvas.coordinates()
    size = canvas.uniform(0.6, 0.95) * canvas.radius
    short = size * canvas.pick([1, canvas.uniform(0.6, 1)])
    body = ellipse((y, x), size, short, canvas.uniform(0, math.pi)).clamp(max=field).expand(canvas.shape)
    canvas.paint(canvas.fill(body), tissues.PLASTIC)
    inside = body - canvas.pick([-1, canvas.uniform(1, 5)])
    canvas.paint(canvas.fill(inside.clamp(max=body)), canvas.pick([tissues.WATER, tissues.soft_tissue(canvas, ())]))
    things.paint_inserts(canvas, body - 2, canvas.count(60) + canvas.pick([0, 5, 10]), agents)
    things.paint_vials(canvas, body, agents)
    return body


STYLES = {"trunk": paint_trunk, "heap": paint_heap, "specimen": paint_specimen, "machined": paint_machined}


def _outline(canvas: Canvas, field: Tensor, warp: float, stretch: float) -> Tensor:
    size = canvas.uniform(0.8, 0.98) * canvas.radius
    plane = warped_plane(canvas, 0.3 * size, warp, stretch)
    return rounded_min(ellipse(plane, size, size * canvas.uniform(0.65, 1), canvas.uniform(0, math.pi)), field, 3)


def _paint_organs(canvas: Canvas, cavity: Tensor, agents: Sequence[str]) -> None:
    """Organs packed in fat, and smaller ones, hollow or solid, between and in them."""
    radius = canvas.radius
    canvas.paint(canvas.fill(cavity), tissues.FAT)
    wall, shade = cells(canvas, warped_plane(canvas, 0.15 * radius, 0.25), canvas.uniform(0.6, 0.9) * radius, 1)
    organs = canvas.fill(rounded_min(wall - canvas.uniform(0, 2), cavity, 0.1 * radius), soft=canvas.uniform(0, 1))
    canvas.paint(organs, tissues.MUSCLE)
    canvas.paint(organs.mul_(shade.square_()), tissues.enhanced(canvas, tissues.WATER, agents, 12))

    def organ() -> Tissue:
        return tissues.AIR if canvas.chance(0.15) else tissues.soft_tissue(canvas, agents)

    things.scatter_lumps(canvas, cavity, canvas.count(110), (0.03 * radius, 0.2 * radius), organ)


def _paint_patches(canvas: Canvas, region: Tensor, tissue: Callable[[], Tissue]) -> None:
    """A thresholded rough field, and within its patches a higher threshold of the same field."""
    widest = canvas.log_uniform(0.04, 0.35) * canvas.radius
    level = canvas.fractal(widest, max(1, widest / 12), canvas.uniform(0.7, 1.6), canvas.log_uniform(0.6, 2))
    threshold, inside = canvas.uniform(0, 1.3), canvas.fill(region)
    for _ in range(2):
        cover = canvas.fill(canvas.distance(level - threshold), soft=canvas.pick([0, canvas.log_uniform(0.5, 6)]))
        canvas.paint(cover.mul_(inside), tissue())
        threshold += canvas.uniform(0.15, 1)


def _paint_ribs(canvas: Canvas, cavity: Tensor, body: Tensor) -> None:
    """Oblique hoops about the cavity."""
    z, y, x = canvas.coordinates()
    period, half = canvas.uniform(0.1, 0.25) * canvas.radius + 3, canvas.uniform(0.015, 0.035) * canvas.radius + 0.5
    height = canvas.field(0.3 * canvas.radius).mul_(0.3 * period).add_(z + canvas.uniform(-0.7, 0.7) * y + 0.3 * x)
    across = (height.remainder_(period) - period / 2).mul_(canvas.uniform(0.6, 1))
    ribs = torch.hypot(across, cavity + half).neg_().add_(half)
    paint_bone(canvas, ribs.clamp_(max=body - 2), canvas.uniform(0.4, 1.1))


def _paint_irregular_bones(canvas: Canvas, region: Tensor, count: int) -> None:
    """Lumpy blocks and curved plates, like vertebrae and shoulder blades."""
    for point in canvas.spots(region, count, 2):
        size = canvas.log_uniform(0.07, 0.24) * canvas.radius
        part = canvas.around(point, 1.8 * size + 2)
        depth = solid(part, point, size * canvas.rng.uniform(0.6, 1.2, 3), canvas.pick(["ball", "drum"]))
        depth.add_(part.fractal(0.4 * size, 0.15 * size, 1.2), alpha=0.14 * size)
        if canvas.chance(0.4):
            plate = part.field(0.4 * size).mul_(0.4).exp_().mul_(0.7 + 0.08 * size)
            depth = rounded_min(depth + 0.2 * size, plate - part.distance(part.field(0.7 * size)).abs_(), 1)
        paint_bone(part, depth.clamp_(max=region[part.box]), canvas.log_uniform(0.4, 1.6))
