"""Bones: their outlines, joints and fractures, and what is inside them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from polytomo.simulation.anatomy import tissues
from polytomo.simulation.anatomy.canvas import Canvas, Tissue
from polytomo.simulation.anatomy.forms import Plane, cells, ellipse, rounded_min, warped_plane


@dataclass(frozen=True)
class Bone:
    """A chain of bones along z. `y`, `x` and `radius` are functions of z; the bones meet at the height `joint`."""

    y: Tensor
    x: Tensor
    radius: Tensor
    flatness: float
    turn: float
    joint: float
    clustered: bool = False  # broken into small bones, as in a wrist

    def depth(self, plane: Plane) -> Tensor:
        return ellipse((plane[0] - self.y, plane[1] - self.x), self.radius, self.radius * self.flatness, self.turn)


def flare(canvas: Canvas, joint: float, radius: float) -> Tensor:
    """1 at the joint, falling to 0 along the shaft of a bone that is `radius` wide at its end."""
    return 1 / (1 + ((canvas.coordinates()[0] - joint) / (1.3 * radius)) ** 4)


def paint_long_bone(canvas: Canvas, bone: Bone, room: Tensor) -> None:
    """Paints `bone` where the depth `room` allows, and takes its place out of `room`."""
    size = float(bone.radius.max())
    reach = 1.35 * size + 3
    low, high = ([float(pick(bone.y)), float(pick(bone.x))] for pick in (torch.min, torch.max))
    part = canvas.window([-1e9, low[0] - reach, low[1] - reach], [1e9, high[0] + reach, high[1] + reach])
    plane = warped_plane(part, 0.55 * size, part.uniform(0.08, 0.22), part.log_uniform(0.8, 3))
    outline = rounded_min(bone.depth(plane), room[part.box], 0.3 * size)
    outline.add_(part.fractal(0.22 * size, 0.08 * size, 1.3, 2), alpha=part.uniform(0.005, 0.05) * size)
    gap = part.uniform(0.8, 1.5 + 0.04 * canvas.radius)
    if bone.clustered:
        apart, spongy = cells(part, plane, part.uniform(0.55, 0.9) * size, 1).wall, torch.ones(1)
    else:
        apart, spongy = _joint_depth(part, bone, plane), flare(part, bone.joint, size)
    depth = rounded_min(outline, apart - gap / 2, part.uniform(0.15, 0.4) * size)
    part.paint(part.fill(outline + 1, soft=1.5), tissues.blend(tissues.WATER, tissues.CARTILAGE, part.uniform(0.2, 1)))
    shaft = part.uniform(0.18, 0.55) * bone.radius * bone.flatness
    paint_bone(part, depth, torch.lerp(shaft, torch.tensor(part.log_uniform(0.4, 1.8)), spongy), spongy)
    if part.chance(0.3):
        paint_fracture(part, depth, tissues.BLOOD)
    room[part.box].clamp_(max=-outline - gap)


def _joint_depth(part: Canvas, bone: Bone, plane: Plane) -> Tensor:
    """The distance from a domed, tilted joint surface. Sometimes there is no bone beyond it."""
    size, y, x = float(bone.radius.max()), plane[0] - bone.y, plane[1] - bone.x
    dome = part.uniform(-0.6, 0.6) / size * (x**2 + y**2) + part.uniform(-0.4, 0.4) * x + part.uniform(-0.4, 0.4) * y
    level = (part.coordinates()[0] - bone.joint - dome).add_(part.field(0.4 * size, 3), alpha=0.1 * size)
    return 0.8 * (level * part.pick([-1, 1]) if part.chance(0.2) and size < 0.3 * part.radius else level.abs_())


def paint_bone(canvas: Canvas, depth: Tensor, cortex: Tensor | float, spongy: Tensor | float = 1.0) -> None:
    """A cortex of about that thickness around marrow, of which the share `spongy` is filled with trabeculae."""
    mineral = tissues.mineralised(canvas.uniform(700, 1300))
    variation = canvas.fractal(canvas.uniform(3, 7), 1.5, 1, canvas.log_uniform(1, 3))
    inner = depth - cortex * variation.mul(canvas.uniform(0.15, 0.45)).exp_()
    canvas.paint(canvas.fill(depth), mineral)
    canvas.paint(canvas.fill(inner), tissues.blend(tissues.FAT, tissues.BLOOD, canvas.uniform(0, 1) ** 2))
    # Trabeculae crowd under the cortex, also in a shaft.
    crowding = inner.clamp(min=0).div_(-canvas.uniform(0.8, 3)).clamp_(min=-20).exp_().mul_(canvas.uniform(0.1, 0.45))
    patches = canvas.fractal(canvas.uniform(4, 10), 1.5, 0.5).mul_(canvas.uniform(0.2, 0.45)).exp_()
    share = patches.mul_(spongy * canvas.uniform(0.1, 0.3)).add_(crowding)
    width = canvas.log_uniform(0.5, 1.2)
    resolved = canvas.uniform(0.6, 1) if canvas.chance(0.2) else canvas.uniform(0.12, 0.5)
    canvas.paint(canvas.fill(inner) * trabeculae(canvas, share.clamp_(0, 0.9), width, resolved), mineral)
    if canvas.chance(0.5):
        pores = canvas.field(canvas.uniform(0.6, 1), 3).sub_(0.5).clamp_(0, 2).mul_(canvas.uniform(0.03, 0.2))
        canvas.paint(pores.mul_(canvas.fill(depth)), tissues.BLOOD)


def trabeculae(canvas: Canvas, share: Tensor, width: float, resolved: float) -> Tensor:
    """The cover of plates or struts that fill about `share` of the space. Unless `resolved` is 1, a mere mottle."""
    grain = canvas.field(width, canvas.log_uniform(1, 2.2), lean=canvas.uniform(0, 0.7))
    if canvas.chance(0.5):
        holes = canvas.field(width).mul_(0.6).add_(1).clamp_(0, 2)
        pattern = canvas.sheet(canvas.distance(grain), holes.mul_(share).mul_(3 * width))
    else:
        pattern = canvas.fill(canvas.distance(grain + torch.special.ndtri(share.clamp(min=1e-4))))
    return torch.lerp(share.expand_as(pattern), pattern, resolved)


def paint_fracture(canvas: Canvas, depth: Tensor, filling: Tissue) -> None:
    """A ragged crack that opens at one end, through the solid whose depth is given."""
    for point in canvas.spots(depth, 1):
        z, y, x = (axis - at for axis, at in zip(canvas.coordinates(), point.tolist(), strict=True))
        a, b, c = canvas.direction().tolist()
        surface = (a * z + b * y + c * x).add_(canvas.fractal(7, 1.2, 1.2), alpha=canvas.uniform(0.3, 1.8))
        opening = canvas.field(12).mul_(0.5).add_(1).clamp_(min=0).mul_(canvas.log_uniform(0.4, 2.5))
        canvas.paint(canvas.sheet(surface, opening).mul_(canvas.fill(depth + 1)), filling)
