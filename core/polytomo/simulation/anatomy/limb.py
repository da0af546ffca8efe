"""A stretch of an arm, a leg, a hand or a foot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from polytomo.simulation.anatomy import soft, things
from polytomo.simulation.anatomy.bones import Bone, flare, paint_long_bone
from polytomo.simulation.anatomy.canvas import Canvas
from polytomo.simulation.anatomy.forms import ellipse, rounded_min, warped_plane


@dataclass(frozen=True)
class Layout:
    """Bones as (place along the long axis, radius at the joint), in shares of the limb's radius."""

    bones: Sequence[tuple[float, float]]
    flatness: tuple[float, float]
    tendons: float
    joint_distance: float = 0.0  # beyond the canvas, in radii of the limb
    clustered: bool = False
    splits: bool = False  # into fingers or toes


LAYOUTS = {
    "thigh": Layout([(0.05, 0.45)], (0.8, 1), 0.05, joint_distance=2),
    "forearm": Layout([(-0.3, 0.4), (0.42, 0.27)], (0.7, 0.95), 0.15, joint_distance=1.2),
    "knee": Layout([(0, 0.66)], (0.8, 1), 0.3),
    "ankle": Layout([(-0.2, 0.52), (0.52, 0.27)], (0.65, 0.95), 0.45),
    "wrist": Layout([(0, 0.76)], (0.6, 0.85), 0.5, clustered=True),
    "hand": Layout([(place, 0.17) for place in (-0.72, -0.36, 0, 0.36, 0.72)], (0.4, 0.6), 0.3, 0.4),
    "fingers": Layout([(place, 0.16) for place in (-0.72, -0.24, 0.24, 0.72)], (0.35, 0.5), 0.4, 0.2, splits=True),
}


def paint_limb(canvas: Canvas, field: Tensor, layout: Layout, agents: Sequence[str]) -> Tensor:
    """Paints a limb within the depth `field`, and returns its depth."""
    size, turn = canvas.uniform(0.72, 0.9) * canvas.radius, canvas.uniform(0, 2 * math.pi)
    stretch, flatness = canvas.log_uniform(1, 4), canvas.uniform(*layout.flatness)
    sway = [(0.93 * canvas.radius - size) * canvas.wave(2 * canvas.radius) for _ in range(2)]
    y, x = warped_plane(canvas, 0.3 * size, canvas.uniform(0.05, 0.13), stretch)
    plane = y.sub_(sway[0]), x.sub_(sway[1])
    girth = size * (0.96 + 0.06 * canvas.wave(size))
    body = ellipse(plane, girth, girth * flatness, turn)
    bones = _bones(canvas, layout, size, turn, sway)
    if layout.splits:
        body = _split(canvas, body, bones, size)
    body = rounded_min(body, field, 0.05 * size)
    soft.paint_skin_and_fat(canvas, body)
    fat = canvas.field(0.3 * size, stretch).mul_(0.35).exp_().mul_(canvas.log_uniform(0.05, 0.22) * size * flatness)
    soft.paint_muscles(canvas, plane, body - fat - 1, stretch, layout.tendons)
    room = body - (1.5 + 0.03 * size)
    soft.paint_vessels(canvas, room, agents, upright=2)
    for bone in bones:
        paint_long_bone(canvas, bone, room)
    things.paint_findings(canvas, body - 2, agents)
    soft.mottle(canvas)
    things.paint_vials(canvas, torch.maximum(room, torch.minimum(field, -body)), agents)
    return body


def _bones(canvas: Canvas, layout: Layout, size: float, turn: float, sway: Sequence[Tensor]) -> list[Bone]:
    level = canvas.uniform(-1, 1) * (canvas.height / 2 + (0.15 + layout.joint_distance) * size)
    arch = canvas.uniform(-0.3, 0.3) * layout.flatness[0]
    bones = []
    for place, share in layout.bones:
        end, joint = share * size * canvas.uniform(0.85, 1.1), level + canvas.uniform(-0.2, 0.2) * size
        widening = 1 if layout.clustered else flare(canvas, joint, end)
        shaft = canvas.uniform(0.5, 0.7)
        radius = end * (shaft + (1 - shaft) * widening) * (1 + 0.08 * canvas.wave(2 * end))
        along = size * (place + 0.05 * canvas.wave(size))
        across = size * (arch * (1 - 2 * place**2) + 0.07 * canvas.wave(size))
        y = sway[0] + along * math.sin(turn) + across * math.cos(turn)
        x = sway[1] + along * math.cos(turn) - across * math.sin(turn)
        flatness = canvas.uniform(0.5, 0.7) if layout.clustered else canvas.uniform(0.68, 1)
        heading = turn + (0 if layout.clustered else canvas.uniform(-1.2, 1.2))
        bones.append(Bone(y, x, radius, flatness, heading, joint, layout.clustered))
    return bones


def _split(canvas: Canvas, palm: Tensor, bones: Sequence[Bone], size: float) -> Tensor:
    """A sleeve about each bone, with a palm that thins out along z."""
    y, x = warped_plane(canvas, 0.15 * size, 0.08, 2)
    body = palm - size * (0.42 + 0.3 * canvas.wave(size))
    for bone in bones:
        finger = canvas.uniform(0.13, 0.17) * size + 0.4 * bone.radius - torch.hypot(y - bone.y, x - bone.x)
        body = -rounded_min(-body, -finger, 0.04 * size)
    return body
