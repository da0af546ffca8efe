"""A simulated slab scan: the mean counts behind stacks of known layers, for `polytomo calibrate`."""

import os
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import torch

from polytomo.physics import density
from polytomo.scan import write_scan
from polytomo.simulation.detectors import Detector
from polytomo.simulation.protocol import Protocol

Stack = Sequence[Mapping[str, Any]]  # layers, as in the scan format

FRAMES = 200
_PMMA_SHARES = (0, 0.2, 0.45, 0.8, 1.2)  # of the volume's width
_ALUMINIUM_SHARES = (0, 0.04, 0.1, 0.25)
_SOLUTION_MG_ML, _SOLUTION_SHARE = 20, 0.35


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
    materials = list(dict.fromkeys(layer["material"] for stack in stacks for layer in stack))
    source, pixel = protocol.geometry.rays(0)
    along = pixel - source
    obliquity = np.linalg.norm(along, axis=-1) / np.abs(along @ protocol.geometry.frame[0, 1])
    flat, rng = protocol.photons * detector.open_beam * np.ones(obliquity.shape), np.random.default_rng([seed, 4])
    counts = np.empty((len(flat), len(stacks), *obliquity.shape), np.float32)
    for index, stack in enumerate(stacks):
        paths = np.zeros((len(materials), 1, *obliquity.shape), np.float32)
        for layer in stack:
            amount = layer["mm"] * (layer.get("mg_ml") or density(layer["material"]))
            paths[materials.index(layer["material"])] += amount * obliquity
        line_integrals = detector.line_integrals(torch.from_numpy(paths), materials)[:, 0].numpy()
        counts[:, index] = rng.poisson(frames * flat * np.exp(-line_integrals)) / frames
    write_scan(
        path,
        counts,
        geometry=protocol.geometry_attribute(),
        signal="counts",
        flat=flat,
        slabs=[[dict(layer) for layer in stack] for stack in stacks],
        frames=frames,
        overwrite=overwrite,
        **protocol.energies.to_json(),
    )
