"""Write a result's material maps, with the residual and any monoenergetic images inside their group."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray
from zarr.abc.store import Store
from zarr.core.sync import sync

from polytomo.geometry import Grid
from polytomo.materials.basis import Basis, check_materials
from polytomo.materials.estimate import REACH, Estimator, twice
from polytomo.materials.hardening import Hardening
from polytomo.materials.smoothing import Planes
from polytomo.monitor import SILENT, Monitor
from polytomo.physics import Energies
from polytomo.result.metrics.noise import Noise, NoisePatches
from polytomo.result.metrics.volume import sampled_slices
from polytomo.result.reader import Result, open_result
from polytomo.result.writer import ResultWriter, writer_memory_mb

_READING_BYTES = 384 * 2**20  # zarr decodes ten shards at a time
_DOUBTFUL_SHARE = 0.04  # of tissue's attenuation: about 1 mg/mL of iodine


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
    result: Result,
    basis: Basis,
    store: Store,
    path: str = "",
    monitor: Monitor = SILENT,
    *,
    denoise: bool = True,
    unharden: bool = True,
) -> list[str]:
    """Write the maps at `path` in `store`, and return the warnings that go with them."""
    hardening = _hardening(result, basis) if unharden else None
    undo = hardening.undo if hardening else iter
    noise = _noise(result, undo)
    estimator = Estimator(basis.matrix, noise, result.grid)
    uncertainty = _uncertainty(result, basis)
    warnings = [*basis.warnings, *_too_noisy(basis, uncertainty, noise)]
    found = {"denoised": denoise, "hardening_removed": hardening is not None, "uncertainty": uncertainty}
    images = _images(basis, found)
    writers = {
        name: ResultWriter(store, result.grid, len(attributes["channels"]), f"{path}/{name}".strip("/"))
        for name, attributes in images.items()
    }
    matrix, mono = basis.matrix.astype(np.float32), basis.mono.astype(np.float32)
    to_fit, to_compare = twice(undo(result.slices()))
    for z, (amounts, planes) in enumerate(zip(estimator.amounts(to_fit, denoise), to_compare, strict=True)):
        misfit = np.sqrt(np.square(planes - np.tensordot(matrix, amounts, 1)).mean(axis=0, keepdims=True))
        made = {"": amounts, "residual": misfit, "mono": np.tensordot(mono, amounts, 1)}
        for name, writer in writers.items():
            writer.write(made[name][:, None])
        monitor.progress((z + 1) / result.grid.shape[0], "materials")
    inherited = {key: result.attributes[key] for key in ("method", "subject", "provenance") if key in result.attributes}
    for name, writer in writers.items():
        writer.finish(inherited | images[name] | {"warnings": warnings})
    return warnings


def decompose_memory_mb(grid: Grid, bins: int, materials: int) -> int:
    """An upper estimate of a decomposition's peak, with up to as many monoenergetic images as materials."""
    nz, plane = grid.shape[0], 4 * math.prod(grid.shape[1:])
    held = min(nz, REACH + 7) * (bins + 2 * materials + 3) + 6 * bins + 12 * materials
    reading = min(_READING_BYTES, 3 * min(nz, 32) * bins * plane)
    writers = 2 * writer_memory_mb(grid, materials) + writer_memory_mb(grid, 1)
    return math.ceil((held * plane + reading) / 2**20) + writers


def _images(basis: Basis, found: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each image's attributes, by its path inside the maps. The maps come last: they open only when all is there."""
    mono = {
        "channels": [f"{kev:g} keV" for kev in basis.mono_kev],
        "energies": {"effective_kev": basis.mono_kev},
        "water_per_mm": Energies(effective_kev=basis.mono_kev).attenuation("water") if basis.mono_kev else [],
    }
    maps = {
        "channels": basis.materials,
        "unit": "mg/mL",
        "basis": dict(zip(basis.materials, basis.matrix.T, strict=True)),
        "mono_kev": basis.mono_kev,
        **found,
    }
    return ({"mono": mono} if basis.mono_kev else {}) | {"residual": {"channels": ["residual"]}, "": maps}


def _hardening(result: Result, basis: Basis) -> Hardening | None:
    """A measured basis has its hardening in it already, and a single energy has none."""
    if not basis.tabulated or not result.energies.known or result.energies.effective_kev is not None:
        return None
    applied = result.metrics.get("corrections", {}).get("hardening", {}).get("coefficients")
    linearised = [Polynomial([0, *applied[index]]) for index in result.bins] if applied else []
    hardening = Hardening(result.energies, basis.materials, result.grid, linearised)
    sample = (result.read(slice(None), z) for z in sampled_slices(result.grid)[::2])
    return hardening if hardening.explains(sample) else None


def _noise(result: Result, undo: Callable[[Iterable[Planes]], Iterator[Planes]]) -> Noise:
    sample = sampled_slices(result.grid)
    patches = NoisePatches(result.grid, result.channels, len(sample))
    for z in sample:
        patches.add(next(undo([result.read(slice(None), z)])))
    return patches.finish()


def _uncertainty(result: Result, basis: Basis) -> NDArray[np.float64]:
    """Of a small region's mean, with all materials free. NaN where the result does not know its scan's noise."""
    deviations = np.array([figures.get("mean_noise") for figures in result.metrics.get("bins", [{}])], float)
    if not np.isfinite(deviations).all():
        return np.full(len(basis.materials), np.nan)
    return np.linalg.norm(np.linalg.pinv(basis.matrix / deviations.clip(min=1e-12)[:, None]), axis=1)


def _too_noisy(basis: Basis, uncertainty: NDArray[np.float64], noise: Noise) -> list[str]:
    tissue = np.linalg.norm(noise.patches.mean(axis=(1, 2, 3)))
    doubtful = uncertainty * np.linalg.norm(basis.matrix, axis=0) > _DOUBTFUL_SHARE * tissue
    spreads = [f"{basis.materials[index]} by {uncertainty[index]:.2g}" for index in np.flatnonzero(doubtful)]
    if not spreads:
        return []
    return [
        f"The noise leaves a small region's mean uncertain: {', '.join(spreads)} mg/mL. "
        "Amounts of that size may be missed, or read as another material."
    ]
