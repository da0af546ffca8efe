"""Write a result's material maps, with the residual and any monoenergetic images inside their group."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from zarr.abc.store import Store
from zarr.core.sync import sync

from polytomo.geometry import Grid
from polytomo.monitor import SILENT, Monitor
from polytomo.result.materials.basis import Basis, check_materials
from polytomo.result.materials.estimate import REACH, Estimator, twice
from polytomo.result.metrics.noise import Noise, NoisePatches
from polytomo.result.metrics.volume import sampled_slices
from polytomo.result.reader import SLAB_BYTES, Result, open_result
from polytomo.result.writer import ResultWriter, writer_memory_mb


def decompose(
    store: Store,
    materials: Sequence[str],
    basis: Mapping[str, Any] | None = None,
    monitor: Monitor = SILENT,
    *,
    mono_kev: Sequence[float] = (),
) -> list[str]:
    """Add `materials/` to the finished result in `store`, and return the warnings that go with it."""
    result = open_result(store)
    checked = check_materials(result.energies, result.bins, materials, basis, mono_kev)
    sync(store.delete_dir("materials"))
    return write_maps(result, checked, store, "materials", monitor)


def write_maps(
    result: Result, basis: Basis, store: Store, path: str = "", monitor: Monitor = SILENT, *, denoise: bool = True
) -> list[str]:
    """Write the maps at `path` in `store`, and return the warnings that go with them."""
    images = _images(basis, denoise)
    writers = {
        name: ResultWriter(store, result.grid, len(attributes["channels"]), f"{path}/{name}".strip("/"))
        for name, attributes in images.items()
    }
    matrix, mono = basis.matrix.astype(np.float32), basis.mono.astype(np.float32)
    to_fit, to_compare = twice(result.slices())
    estimator = Estimator(basis.matrix, _noise(result), result.grid)
    for z, (amounts, planes) in enumerate(zip(estimator.amounts(to_fit, denoise), to_compare, strict=True)):
        misfit = np.sqrt(np.square(planes - np.tensordot(matrix, amounts, 1)).mean(axis=0, keepdims=True))
        made = {"": amounts, "residual": misfit, "mono": np.tensordot(mono, amounts, 1)}
        for name, writer in writers.items():
            writer.write(made[name][:, None])
        monitor.progress((z + 1) / result.grid.shape[0], "materials")
    inherited = {key: result.attributes[key] for key in ("method", "subject", "provenance") if key in result.attributes}
    for name, writer in writers.items():
        writer.finish(inherited | images[name])
    return list(basis.warnings)


def decompose_memory_mb(grid: Grid, bins: int, materials: int) -> int:
    """An upper estimate of a decomposition's peak, with up to as many monoenergetic images as materials."""
    nz, plane = grid.shape[0], 4 * math.prod(grid.shape[1:])
    held = min(nz, REACH + 3) * (bins + 2 * materials + 3) + 3 * bins + 12 * materials
    reading = 2 * min(SLAB_BYTES, 32 * bins * plane)
    writers = 2 * writer_memory_mb(grid, materials) + writer_memory_mb(grid, 1)
    return math.ceil((held * plane + reading) / 2**20) + writers


def _images(basis: Basis, denoise: bool) -> dict[str, dict[str, Any]]:
    """Each image's attributes, by its path inside the maps. The maps come last: they open only when all is there."""
    warnings = {"warnings": basis.warnings}
    mono = {
        "channels": [f"{kev:g} keV" for kev in basis.mono_kev],
        "energies": {"effective_kev": basis.mono_kev},
        **warnings,
    }
    maps = {
        "channels": basis.materials,
        "unit": "mg/mL",
        "basis": dict(zip(basis.materials, basis.matrix.T, strict=True)),
        "denoised": denoise,
        "mono_kev": basis.mono_kev,
        **warnings,
    }
    return ({"mono": mono} if basis.mono_kev else {}) | {"residual": {"channels": ["residual"]}, "": maps}


def _noise(result: Result) -> Noise:
    sample = sampled_slices(result.grid)
    patches = NoisePatches(result.grid, result.channels, len(sample))
    for z in sample:
        patches.add(result.read(slice(None), z))
    return patches.finish()
