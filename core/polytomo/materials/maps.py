"""Write a result's material maps, with the residual and any monoenergetic images inside their group."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import repeat
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray
from zarr.abc.store import Store
from zarr.core.sync import sync

from polytomo.errors import InputError
from polytomo.findings import UNCALIBRATED, Finding
from polytomo.geometry import Grid
from polytomo.materials.basis import BY_MATERIAL, Basis, check_materials
from polytomo.materials.derived import DerivedImages
from polytomo.materials.error_bars import NOISE
from polytomo.materials.estimate import REACH, Estimator, twice
from polytomo.materials.fat import FAT, Body
from polytomo.materials.hardening import Hardening
from polytomo.materials.plausibility import misfit_warnings
from polytomo.materials.smoothing import Planes
from polytomo.materials.unmixing import Unmixer
from polytomo.materials.vials import conditions_of
from polytomo.monitor import SILENT, Monitor
from polytomo.physics.ideal_detector import NOT_IDEAL
from polytomo.result.hounsfield import detector_doubts
from polytomo.result.images import MATERIALS, RESIDUAL, UNBIASED
from polytomo.result.metrics.noise import Noise, NoisePatches
from polytomo.result.metrics.volume import sampled_slices
from polytomo.result.reader import Result, open_result
from polytomo.result.writer import ResultWriter, writer_memory_mb

METAL = "metal"  # the image that marks what the correction `metal` found
UNCLIPPED = "unclipped"  # the image of a fit to the counts, from which `decompose` makes further images
_READING_BYTES = 384 * 2**20  # zarr decodes ten shards at a time
_DOUBTFUL_SHARE = 0.04  # of tissue's attenuation: about 1 mg/mL of iodine


def decompose(
    store: Store,
    materials: Sequence[str],
    basis: Mapping[str, Any] | None = None,
    monitor: Monitor = SILENT,
    *,
    mono_kev: Sequence[float] = (),
    derive: Sequence[str] = (),
    fitted: Iterable[Planes] | None = None,
    accept: Sequence[str] = (),
) -> list[str]:
    """Add `materials/` to the finished result in `store`, and return the warnings that go with it."""
    result = open_result(store)
    checked = check_materials(result.energies, result.bins, materials, basis, mono_kev, *conditions_of(result), derive)
    sync(store.delete_dir("materials"))
    return write_maps(result, checked, store, "materials", monitor, fitted=fitted, accept=accept)


def write_maps(
    result: Result,
    basis: Basis,
    store: Store,
    path: str = "",
    monitor: Monitor = SILENT,
    *,
    denoise: bool = True,
    unharden: bool = True,
    fitted: Iterable[Planes] | None = None,
    accept: Sequence[str] = (),
) -> list[str]:
    """Write the maps at `path` in `store`, and return the warnings that go with them.

    `fitted` holds the slices of a job's one-step fit to the counts: its maps, its unbiased maps and their noise. They
    give the maps if the job is calibrated, and otherwise only the error bars. Tabulated maps of an
    uncalibrated real detector are refused, unless that is accepted.
    """
    not_ideal = basis.tabulated and bool(detector_doubts(result))
    if not_ideal:
        Finding.refusal(UNCALIBRATED, NOT_IDEAL).settled(accept)
    hardening = _hardening(result, basis) if unharden else None
    undo = hardening.undo if hardening else iter
    noise = _noise(result, undo)
    region_noise = _region_noise(result)
    uncertainty = _uncertainty(basis, region_noise)

    def sample() -> Iterator[Planes]:
        return (next(undo([planes])) for planes in _without_metal(result, sampled_slices(result.grid)))

    doubts = [NOT_IDEAL] if not_ideal else misfit_warnings(sample(), basis, region_noise)
    warnings = [*basis.warnings, *doubts, *_too_noisy(basis, uncertainty, noise)]

    earlier = _earlier_fit(result, basis) if fitted is None else None
    if earlier:
        fitted = (np.tile(planes, (3, 1, 1)) for planes in earlier[UNCLIPPED])
    from_counts = fitted is not None and result.energies.calibrated is not None
    mixing = _Mixing(basis.matrix, region_noise)
    body = Body(basis.materials, basis.named, uncertainty, map(mixing.least_squares, sample()))
    derived = DerivedImages(body.materials, basis.mono_kev, basis.derive)
    found: dict[str, Any] = {"domain": "counts" if from_counts else "image", "denoised": denoise}
    found |= {"hardening_removed": _is_linear(result) or hardening is not None, "uncertainty": body.uncertainty}
    images = derived.attributes() | _images(basis, found, with_noise=fitted is not None)
    writers = {
        name: ResultWriter(store, result.grid, len(attributes["channels"]), f"{path}/{name}".strip("/"))
        for name, attributes in images.items()
    }

    slices = undo(_without_metal(result))
    clip = mixing.without_negatives
    estimated = None
    if not from_counts:
        slices, to_estimate = twice(slices)
        estimator = Estimator(basis.matrix, noise, result.grid)
        estimated = estimator.amounts(to_estimate, denoise)
        clip = estimator.without_negatives
    # Bins that show no hardening, though their spectra are wide, do not follow the model that the counts were fitted
    # by.
    counts_fit_model = _is_linear(result) or hardening is not None or result.energies.effective_kev is not None
    fits: Iterable[Planes | None] = repeat(None) if fitted is None else fitted
    for z, (planes, fit) in enumerate(zip(slices, fits, strict=False)):
        made = {} if fit is None else dict(zip((UNCLIPPED, UNBIASED, NOISE), np.split(fit, 3), strict=True))
        unclipped, charges = next(estimated) if estimated else (made[UNCLIPPED], np.zeros_like(made[UNCLIPPED]))
        if fit is None or not counts_fit_model:
            made[UNBIASED] = mixing.least_squares(planes)
        fat = body.fat(unclipped) if denoise or from_counts or FAT in basis.named else body.no_fat(unclipped)
        model = body.with_fat(unclipped, fat.amount)
        maps = np.concatenate([clip(model[: len(charges)], charges), model[len(charges) :]])
        made |= derived.of(model)
        made[""] = body.maps(maps)
        made[RESIDUAL] = mixing.residual(planes, body.as_fitted(maps))
        made[UNBIASED] = body.maps(body.with_fat(made[UNBIASED], fat.amount))
        if NOISE in made:
            made[NOISE] = body.maps(body.noise(made[NOISE], fat))
        if earlier:
            made |= {name: next(earlier[name]) for name in (UNBIASED, NOISE)}
        for name, writer in writers.items():
            writer.write(made[name][:, None])
        monitor.progress((z + 1) / result.grid.shape[0], "materials")

    inherited = {key: result.attributes[key] for key in ("method", "provenance") if key in result.attributes}
    for name, writer in writers.items():
        writer.finish(inherited | images[name] | {"warnings": warnings})
    return warnings


def _earlier_fit(result: Result, basis: Basis) -> dict[str, Iterator[Planes]] | None:
    """Return the slices of the job's own fit to the counts, if they serve. The bins alone would give poorer maps."""
    maps = result.image(MATERIALS)
    if maps is None or maps.attributes.get("domain") != "counts":
        return None
    images = {name: image for name in (UNCLIPPED, UNBIASED, NOISE) if (image := maps.image(name))}
    if basis.tabulated and UNCLIPPED in images and tuple(maps.channel_names) == basis.named:
        return {name: iter(image.slices()) for name, image in images.items()}
    raise InputError(
        f"The result's maps of {', '.join(maps.channel_names)} were fitted to the counts, and maps from its bins would "
        "be poorer. Reconstruct the scan again with the materials and images that you want."
    )


class _Mixing:
    """The bins as a mixture of the materials, for a `matrix` (bin, material). Each bin counts by its `noise`."""

    def __init__(self, matrix: NDArray[np.float64], noise: NDArray[np.float64]) -> None:
        weights = 1 / (noise if (noise > 0).all() else np.linalg.norm(matrix, axis=1).clip(min=1e-12))
        whitened = weights[:, None] * matrix
        self._unmixer = Unmixer(whitened)
        self._matrix, self._whitened, self._inverse = (
            part.astype(np.float32) for part in (matrix, whitened, np.linalg.pinv(whitened) * weights)
        )

    def least_squares(self, bins: Planes) -> Planes:
        return np.tensordot(self._inverse, bins, 1)

    def without_negatives(self, amounts: Planes, charges: Planes) -> Planes:
        """The amounts, none of them negative, whose bins are nearest to those of these amounts."""
        return self._unmixer.solve(np.tensordot(self._whitened, amounts, 1), charges)

    def residual(self, bins: Planes, amounts: Planes) -> Planes:
        return np.sqrt(np.square(bins - np.tensordot(self._matrix, amounts, 1)).mean(axis=0, keepdims=True))


def decompose_memory_mb(grid: Grid, bins: int, materials: int) -> int:
    """An upper estimate of a decomposition's peak, with up to as many monoenergetic images as materials."""
    nz = grid.shape[0]
    plane = 4 * math.prod(grid.shape[1:])
    fitted = min(bins, materials + 2)
    held = min(nz, REACH + 7) * (bins + 2 * fitted + 3) + 6 * bins + 24 * fitted
    reading = min(_READING_BYTES, 3 * min(nz, 32) * bins * plane)
    writers = 4 * (writer_memory_mb(grid, materials) + writer_memory_mb(grid, 1)) + writer_memory_mb(grid, fitted)
    return math.ceil((held * plane + reading) / 2**20) + writers


def _images(basis: Basis, found: dict[str, Any], with_noise: bool) -> dict[str, dict[str, Any]]:
    """Each image's attributes, by its path inside the maps. The maps come last: they open only when all is there."""
    amounts = {"channels": basis.named, "unit": "mg/mL"}
    maps = {
        **amounts,
        "basis": dict(zip(basis.materials, basis.matrix.T, strict=True)),
        "mono_kev": basis.mono_kev,
        "derive": basis.derive,
        **found,
    }
    optional = {NOISE: amounts} if with_noise else {}
    if found["domain"] == "counts":
        optional[UNCLIPPED] = amounts | {"channels": basis.materials}
    return optional | {UNBIASED: amounts, RESIDUAL: {"channels": [RESIDUAL]}, "": maps}


def _without_metal(result: Result, heights: Sequence[int] | None = None) -> Iterator[Planes]:
    """The result's slices, or those at `heights`, with air where the correction `metal` found some."""

    def slices(image: Result) -> Iterable[Planes]:
        return image.slices() if heights is None else (image.read(slice(None), z) for z in heights)

    metal = result.image(METAL)
    if metal is None:
        return iter(slices(result))
    return (planes * (1 - mask) for planes, mask in zip(slices(result), slices(metal), strict=True))


def _is_linear(result: Result) -> bool:
    """Tell whether each ray's beam hardening was undone for its own materials."""
    return result.energies.calibrated is not None or BY_MATERIAL in conditions_of(result)[0]


def _hardening(result: Result, basis: Basis) -> Hardening | None:
    """A measured basis has its hardening in it already. A single energy has none, and nor has a calibrated bin."""
    energies = result.energies
    if not basis.tabulated or not energies.known or energies.effective_kev is not None or _is_linear(result):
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


def _region_noise(result: Result) -> NDArray[np.float64]:
    """(bin,): of a small region's mean. NaN where the result does not know its scan's noise."""
    noise = np.array([figures.get("mean_noise") for figures in result.metrics.get("bins", [{}])], float)
    return noise if len(noise) == result.channels else np.full(result.channels, np.nan)


def _uncertainty(basis: Basis, deviations: NDArray[np.float64]) -> NDArray[np.float64]:
    """Of a small region's mean, with all materials free."""
    if not np.isfinite(deviations).all():
        return np.full(len(basis.materials), np.nan)
    return np.linalg.norm(np.linalg.pinv(basis.matrix / deviations.clip(min=1e-12)[:, None]), axis=1)


def _too_noisy(basis: Basis, uncertainty: NDArray[np.float64], noise: Noise) -> list[str]:
    tissue = np.linalg.norm(noise.patches.mean(axis=(1, 2, 3)))
    doubtful = uncertainty * np.linalg.norm(basis.matrix, axis=0) > _DOUBTFUL_SHARE * tissue
    spreads = [
        f"{name} by {spread:.2g}"
        for name, spread, doubted in zip(basis.materials, uncertainty, doubtful, strict=True)
        if doubted and name in basis.named
    ]
    if not spreads:
        return []
    return [
        f"The noise leaves a small region's mean uncertain: {', '.join(spreads)} mg/mL. "
        "Amounts of that size may be missed, or read as another material."
    ]
