"""Soft tissue: skin, fat, muscle, vessels and lung."""

from collections.abc import Sequence

from torch import Tensor

from polytomo.simulation.anatomy import tissues
from polytomo.simulation.anatomy.canvas import Canvas
from polytomo.simulation.anatomy.forms import Plane, cells, rounded_min, trees


def paint_skin_and_fat(canvas: Canvas, body: Tensor) -> None:
    """Fills the body with fat that septa divide into lobules, under a skin."""
    canvas.paint(canvas.fill(body), tissues.SKIN)
    under = canvas.fill(body - canvas.uniform(0.6, 1.5 + 0.02 * canvas.radius), soft=canvas.uniform(0, 1.5))
    canvas.paint(under, tissues.FAT)
    canvas.paint(streaks(canvas, canvas.log_uniform(1.5, 4), canvas.log_uniform(0.7, 2)).mul_(under), tissues.TENDON)


def streaks(canvas: Canvas, width: float, stretch: float) -> Tensor:
    """The cover of thin, broken membranes about 4.4 `width` apart."""
    surface = canvas.distance(canvas.field(width, stretch, lean=canvas.uniform(0, 0.6)))
    thickness = canvas.field(1.3 * width, stretch).add_(canvas.uniform(-0.7, 0.6)).clamp_(min=0)
    return canvas.sheet(surface, thickness.mul_(canvas.log_uniform(0.15, 0.9)))


def paint_muscles(canvas: Canvas, plane: Plane, depth: Tensor, stretch: float, tendons: float) -> None:
    """Bundles with fat between and within them. The share `tendons` of them narrow to a tendon."""
    spacing = canvas.uniform(0.38, 0.62) * canvas.radius
    wall, shade = cells(canvas, plane, spacing, stretch)
    parting = canvas.field(0.4 * spacing, stretch).mul_(canvas.uniform(0.4, 1.2)).add_(canvas.uniform(0, 1.2))
    bundle = rounded_min(wall - parting, depth, 0.15 * spacing)
    sinewy = (shade < tendons).float()
    muscle = canvas.fill(bundle - sinewy * (0.08 * spacing), soft=canvas.uniform(0, 1))
    canvas.paint(canvas.sheet(depth + 1, canvas.uniform(0, 0.8)), tissues.TENDON)
    canvas.paint(muscle, tissues.MUSCLE)
    marbling = streaks(canvas, canvas.log_uniform(1, 3), stretch).add_(shade, alpha=canvas.uniform(0, 0.15))
    canvas.paint(marbling.clamp_(max=1).mul_(muscle), tissues.FAT)
    canvas.paint(canvas.fill(bundle - canvas.uniform(0.1, 0.22) * spacing, soft=1).mul_(sinewy), tissues.TENDON)


def paint_vessels(canvas: Canvas, region: Tensor, agents: Sequence[str], upright: float) -> None:
    """Veins, and arteries that carry an agent if there is one."""
    for blood in (tissues.BLOOD, tissues.enhanced(canvas, tissues.BLOOD, agents)):
        trunk = canvas.uniform(0.015, 0.05) * canvas.radius
        cover = trees(canvas, region, 20 + canvas.count(3 * canvas.radius), trunk, 0.2, upright)
        canvas.paint(cover.mul_(canvas.fill(region)), blood)


def paint_lung(canvas: Canvas, depth: Tensor, agents: Sequence[str]) -> None:
    """Light, mottled tissue with trees of vessels and airways."""
    inside = canvas.fill(depth)
    canvas.paint(inside, tissues.AIR)
    haze = canvas.fractal(0.2 * canvas.radius, 0.7, canvas.uniform(-0.2, 0.5)).mul_(canvas.uniform(0.1, 0.4)).exp_()
    canvas.paint(haze.mul_(canvas.log_uniform(0.07, 0.35)).clamp_(max=1).mul_(inside), tissues.BLOOD)
    volume = float(inside.mean()) * 4 * canvas.radius**2 * (canvas.height + 8)
    segments = min(round(volume / canvas.log_uniform(90, 300)), 4000)
    trunk = 1 + canvas.uniform(0.015, 0.04) * canvas.radius
    blood = tissues.enhanced(canvas, tissues.BLOOD, agents, 10)
    canvas.paint(trees(canvas, depth, segments, trunk, 0.75, 0).mul_(inside), blood)
    canvas.paint(trees(canvas, depth, segments // 25, trunk, 0.4, 0).mul_(canvas.fill(depth + 3)), tissues.AIR)


def mottle(canvas: Canvas) -> None:
    """No living tissue is even: varies the density by a few HU to a few tens, at every scale."""
    texture = canvas.fractal(0.2 * canvas.radius, 0.7, canvas.uniform(-0.3, 0.4), canvas.log_uniform(0.7, 1.8))
    canvas.scale(texture.mul_(canvas.log_uniform(0.004, 0.022)).add_(1))
