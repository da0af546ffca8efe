"""A simulated slab scan: the mean counts behind stacks of known layers, for `polytomo calibrate`."""

import os
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import torch

from polytomo.geometry import Geometry, Grid
from polytomo.physics import density
from polytomo.scan import write_scan
from polytomo.simulation.bench import Bench
from polytomo.simulation.detectors import Conditions, Detector
from polytomo.simulation.protocol import Protocol
from polytomo.simulation.transport import Medium

Stack = Sequence[Mapping[str, Any]]  # layers, as in the scan format

FRAMES = 200
# of the transport through a stack, and across its thickness
_PHOTONS = 20_000
_SLICES = 32
_PMMA_SHARES = (0, 0.2, 0.45, 0.8, 1.2)  # of the volume's width
_ALUMINIUM_SHARES = (0, 0.04, 0.1, 0.25)
_SOLUTION_MG_ML = 20
_SOLUTION_SHARE = 0.35


def usual_stacks(width_mm: float, agents: Sequence[str]) -> list[Stack]:
    """PMMA and aluminium in all pairs of a few thicknesses, plain water, and each agent's solution at two depths."""

    def layer(material: str, share: float, **more: float) -> dict[str, Any]:
        return {"material": material, "mm": round(share * width_mm, 2), **more}

    pairs = [[layer("pmma", a), layer("aluminium", b)] for a, b in product(_PMMA_SHARES, _ALUMINIUM_SHARES)]
    solids = [[one for one in pair if one["mm"]] for pair in pairs[1:]]
    solutions = [
        [layer("water", depth), layer(agent, _SOLUTION_SHARE, mg_ml=_SOLUTION_MG_ML)]
        for agent, depth in product(agents, (_SOLUTION_SHARE, 1))
    ]
    return [*solids, [layer("water", 0.7)], *solutions]


def write_slab_scan(
    path: str | os.PathLike[str],
    protocol: Protocol,
    detector: Detector,
    stacks: Sequence[Stack],
    seed: int,
    frames: int = FRAMES,
    overwrite: bool = False,
) -> None:
    """Write the scan. A drifting tube's output wanders at random from stack to stack, by up to `flux_drift`."""
    materials = list(dict.fromkeys(layer["material"] for stack in stacks for layer in stack))
    geometry = protocol.true_geometry[:1]
    source, pixel = geometry.rays(0)
    along = pixel - source
    obliquity = np.linalg.norm(along, axis=-1) / np.abs(along @ geometry.frame[0, 1])
    faults = protocol.faults
    bench = Bench(protocol, detector)
    flat = protocol.photons * (bench if faults.change_counts else detector).open_beam * np.ones(obliquity.shape)
    rng = np.random.default_rng([seed, 4])
    wander = np.random.default_rng([seed, 7]).standard_normal(len(stacks)).cumsum()
    counts = np.empty((len(flat), len(stacks), *obliquity.shape), np.float32)
    for index, stack in enumerate(stacks):
        paths = np.zeros((len(materials), 1, *obliquity.shape), np.float32)
        for layer in stack:
            paths[materials.index(layer["material"])] += layer["mm"] * _mg_ml(layer) * obliquity
        if faults.change_counts:
            scatter = None
            if faults.scatter and stack:
                scatter = bench.scatter(_medium(stack, geometry), geometry, len(stacks) * seed + index, _PHOTONS)
            output = 1 + faults.flux_drift * wander[index] / np.abs(wander).max()
            conditions = Conditions(output, 1 + faults.drift * (index + 1) / len(stacks), scatter)
            lines = bench.line_integrals(torch.from_numpy(paths), materials, (1, 1), conditions)
        else:
            lines = detector.line_integrals(torch.from_numpy(paths), materials)
        drawn = rng.poisson(frames * flat * np.exp(-lines[:, 0].numpy()))
        counts[:, index] = faults.blurred(drawn, geometry.detector, rng) / frames
    write_scan(
        path,
        counts,
        geometry=protocol.geometry_attribute(),
        signal="counts",
        flat=faults.blurred(flat, geometry.detector),
        slabs=[[dict(layer) for layer in stack] for stack in stacks],
        frames=frames,
        overwrite=overwrite,
        **protocol.energies.to_json(),
    )


def _mg_ml(layer: Mapping[str, Any]) -> float:
    return layer.get("mg_ml") or density(layer["material"])


def _medium(stack: Stack, geometry: Geometry) -> Medium:
    """Return a stack that is centred on the axis and far wider than the beam. A solute fills the layer before it."""
    starts = []
    end = 0.0
    for layer in stack:
        dissolved = end > 0 and _mg_ml(layer) < 0.5 * density("water")
        starts.append(max(0, end - layer["mm"]) if dissolved else end)
        end = max(end, starts[-1] + layer["mm"])
    edges = np.linspace(0, end, _SLICES + 1)
    maps = [
        _mg_ml(layer) * np.diff((edges - start).clip(0, layer["mm"])) * _SLICES / end
        for layer, start in zip(stack, starts, strict=True)
    ]
    width = 4 * geometry.field_radius_mm
    grid = Grid((1, _SLICES, 1), (width, end / _SLICES, width), (float(geometry.z_mm[0]), 0, 0))
    return Medium(tuple(layer["material"] for layer in stack), np.stack(maps, axis=1)[None, :, None].copy(), grid)
