"""Seeded random phantoms, as maps of what each voxel is made of."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from polytomo.errors import InputError, unknown
from polytomo.geometry import Geometry, Grid
from polytomo.physics import Energies
from polytomo.projection.projector import Projector
from polytomo.simulation.anatomy import things
from polytomo.simulation.anatomy.canvas import Canvas
from polytomo.simulation.anatomy.limb import LAYOUTS, paint_limb
from polytomo.simulation.anatomy.texture import STYLES
from polytomo.simulation.anatomy.tissues import AGENTS

HELD_OUT_SEEDS = 1_000_000  # Training and calibration use the seeds below; evaluation those from here on.
_STYLE_ODDS = ("trunk",) * 5 + ("heap",) * 3 + ("specimen", "machined")


@dataclass(frozen=True)
class Phantom:
    """`concentrations` holds a float32 map (z, y, x) in mg/mL for each material, named as in `polytomo.physics`."""

    grid: Grid
    concentrations: Mapping[str, np.ndarray]

    @property
    def materials(self) -> list[str]:
        return list(self.concentrations)

    def paths(self, geometry: Geometry) -> Tensor:
        """(material, view, row, column): each ray's path through each material, in mm · mg/mL."""
        return Projector(geometry, self.grid).forward(torch.from_numpy(np.stack(list(self.concentrations.values()))))

    def attenuation(self, energies: Energies) -> np.ndarray:
        """float32 (bin, z, y, x) in 1/mm: the attenuation averaged over each bin's incident spectrum."""
        basis = np.stack([energies.mass_attenuation(material) for material in self.concentrations], axis=1)
        return np.tensordot(basis.astype(np.float32), np.stack(list(self.concentrations.values())), axes=1)

    def averaged(self, grid: Grid) -> "Phantom":
        """On a coarser grid of the same box, each of whose voxels holds a whole number of these."""
        blocks = [fine // coarse for fine, coarse in zip(self.grid.shape, grid.shape, strict=True)]
        maps = {
            material: torch.nn.functional.avg_pool3d(torch.from_numpy(values)[None], blocks)[0].numpy()
            for material, values in self.concentrations.items()
        }
        return Phantom(grid, maps)


def oversampled(grid: Grid, factor: int) -> Grid:
    """`grid` with each voxel split `factor` times along each axis. A single slice stays one."""
    return grid.refined((factor if grid.shape[0] > 1 else 1, factor, factor))


def limb_phantom(
    grid: Grid,
    seed: int,
    *,
    kind: str | None = None,
    agents: Sequence[str] | None = None,
    metal: bool | None = None,
    oversample: int = 1,
) -> Phantom:
    """A limb along z that fills most of the grid's width and runs on past its ends.

    `kind` is one of `LAYOUTS`, `agents` are contrast agents for vessels and vials, and `metal` adds pins; the seed
    chooses whichever is not given. The maps lie on `oversampled(grid, oversample)`, with detail sized for `grid`.
    """

    def paint(canvas: Canvas, field: Tensor, present: Sequence[str]) -> Tensor:
        return paint_limb(canvas, field, LAYOUTS[kind or canvas.pick(list(LAYOUTS))], present)

    _check_kind(kind, list(LAYOUTS))
    return _phantom(paint, grid, np.random.default_rng([seed, 0]), agents, metal, oversample)


def texture_phantom(
    grid: Grid,
    seed: int,
    *,
    kind: str | None = None,
    agents: Sequence[str] | None = None,
    metal: bool | None = None,
    oversample: int = 1,
) -> Phantom:
    """Generic anatomy or a specimen. `kind` is one of `STYLES`; the rest is as for `limb_phantom`."""

    def paint(canvas: Canvas, field: Tensor, present: Sequence[str]) -> Tensor:
        return STYLES[kind or canvas.pick(_STYLE_ODDS)](canvas, field, present)

    _check_kind(kind, list(STYLES))
    return _phantom(paint, grid, np.random.default_rng([seed, 1]), agents, metal, oversample)


def _check_kind(kind: str | None, known: Sequence[str]) -> None:
    if kind is not None and kind not in known:
        raise InputError(unknown("kind of phantom", kind, known))


def _phantom(
    paint: Callable[[Canvas, Tensor, Sequence[str]], Tensor],
    grid: Grid,
    rng: np.random.Generator,
    agents: Sequence[str] | None,
    metal: bool | None,
    oversample: int,
) -> Phantom:
    fine = oversampled(grid, oversample)
    canvas = Canvas.blank(grid, fine, rng)
    _, y, x = canvas.coordinates()
    field = 0.98 * canvas.radius - 1 - torch.hypot(y, x)
    body = paint(canvas, field, _some_agents(canvas) if agents is None else agents)
    things.paint_surroundings(canvas, body, field)
    if canvas.chance(0.06) if metal is None else metal:
        things.paint_implant(canvas, body)
    if canvas.chance(0.75):  # Volumes that were themselves scanned and resampled have no sharp edges.
        width = canvas.uniform(0.3, 0.85)
        canvas.blur([width * canvas.uniform(0.6, 1.5), width, width])
    return Phantom(fine, {material: values.clamp_(min=0).numpy() for material, values in canvas.maps.items()})


def _some_agents(canvas: Canvas) -> list[str]:
    odds = dict.fromkeys(AGENTS, 0.2) | {"iodine": 0.6}
    return [agent for agent in AGENTS if canvas.chance(odds[agent])] if canvas.chance(0.75) else []
