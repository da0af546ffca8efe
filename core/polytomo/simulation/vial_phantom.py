"""A water cylinder with vials of known contents, and its scan from exact path lengths."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch

from polytomo.geometry import Geometry, Grid
from polytomo.physics import density
from polytomo.simulation.exact import Cylinder, ExactPhantom
from polytomo.simulation.phantoms import Phantom

Contents = Mapping[str, float]  # mg/mL of each material

_RING_RADIUS, _VIAL_RADIUS = 0.63, 0.16  # of the body's radius, for up to ten vials
_ROI_RADIUS = 0.65  # of a vial's radius: clear of its blurred edge
_PIN_MM = 4.0


def bone(mg_ml: float) -> Contents:
    """Hydroxyapatite, and water in the volume that it leaves."""
    return {"bone": mg_ml, "water": round(density("water") * (1 - mg_ml / density("bone")), 1)}


def usual_contents(agents: Sequence[str]) -> dict[str, Contents]:
    """Water, two strengths of bone, each agent at 2 and 10 mg/mL, and a mixture of all agents."""
    vials: dict[str, Contents] = {"water": {}, "bone 300": bone(300), "bone 800": bone(800)}
    vials |= {f"{agent} {amount}": {agent: amount} for agent in agents for amount in (2, 10)}
    if agents:
        vials["mixture" if len(agents) > 1 else f"{agents[0]} 5"] = dict.fromkeys(agents, 5)
    return vials


@dataclass(frozen=True)
class Vial:
    """An endless cylinder along z. Its contents replace the body's water; water that is not stated is 1000 mg/mL."""

    center_mm: tuple[float, float]  # y, x
    radius_mm: float
    contents: Contents


@dataclass(frozen=True)
class VialPhantom:
    body: Vial
    vials: Mapping[str, Vial]

    @classmethod
    def in_a_ring(
        cls,
        diameter_mm: float,
        contents: Mapping[str, Contents],
        center_mm: tuple[float, float] = (0.0, 0.0),
        pin: bool = False,
    ) -> Self:
        """With `pin`, a titanium pin of 4 mm stands near the middle."""
        radius, (y, x) = diameter_mm / 2, center_mm
        ring, vial_radius = _RING_RADIUS * radius, _VIAL_RADIUS * radius * min(1, 10 / max(1, len(contents)))
        angles = np.linspace(0, 2 * np.pi, len(contents), endpoint=False).tolist()
        vials = {
            name: Vial((y + ring * math.sin(angle), x + ring * math.cos(angle)), vial_radius, inside)
            for (name, inside), angle in zip(contents.items(), angles, strict=True)
        }
        if pin:
            vials["pin"] = Vial((y + 0.05 * radius, x), _PIN_MM / 2, {"titanium": density("titanium"), "water": 0})
        return cls(Vial(center_mm, radius, {}), vials)

    @property
    def materials(self) -> list[str]:
        return list(dict.fromkeys(["water", *(name for vial in self.vials.values() for name in vial.contents)]))

    def description(self) -> dict[str, Any]:
        """The content of a file for `--vials`. Without vials it holds one ROI in the water."""
        listed = self.vials or {"water": self.body}
        return {
            name: {
                "center_mm": [0, *(round(value, 3) for value in vial.center_mm)],
                "radius_mm": round(_ROI_RADIUS * vial.radius_mm, 3),
                "mg_ml": dict(vial.contents),
            }
            for name, vial in listed.items()
        }

    def paths(self, geometry: Geometry) -> torch.Tensor:
        """(material, view, row, column) in mm · mg/mL."""
        return torch.from_numpy(self._shapes().project(geometry))

    def voxelized(self, grid: Grid) -> Phantom:
        middle = Grid((1, *grid.shape[1:]), grid.voxel_mm, grid.center_mm)
        maps = self._shapes().voxelize(middle).repeat(grid.shape[0], axis=1)
        return Phantom(grid, dict(zip(self.materials, maps, strict=True)))

    def _shapes(self) -> ExactPhantom:
        def amounts(vial: Vial) -> np.ndarray:
            stated = {"water": density("water"), **vial.contents}
            return np.array([stated.get(name, 0.0) for name in self.materials])

        def cylinder(vial: Vial, added: np.ndarray) -> Cylinder:
            return Cylinder((0, *vial.center_mm), (math.inf, vial.radius_mm, vial.radius_mm), added)

        water = amounts(self.body)
        return ExactPhantom(
            [cylinder(self.body, water), *(cylinder(vial, amounts(vial) - water) for vial in self.vials.values())]
        )
