"""Names the vials from a list or a baseline, and measures their HU and their concentrations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polytomo.errors import InputError
from polytomo.materials.vials import parse_vials
from polytomo.measuring import measure
from polytomo.qa.background import check_filled
from polytomo.qa.image_quality import METAL_HU
from polytomo.qa.inserts import Inserts, clear_of
from polytomo.qa.placement import Spot, place
from polytomo.qa.report import Concentration, Report, Vial
from polytomo.qa.slab import Slab
from polytomo.result.images import MATERIALS, find_image
from polytomo.result.metrics.discs import Disc
from polytomo.result.reader import Result

_ROI_SHARE = 0.65  # of a vial's radius: clear of its blurred edge
_MOST_LISTED = 40
_SEPARABLE = 1e-3  # the least singular value of the materials' unit spectra at which the bins tell them apart


@dataclass(frozen=True)
class Listed:
    """A vial that should be there, in the frame of its list."""

    spot: Spot
    stated: dict[str, float] | None


def listed_in_file(
    vials: Mapping[str, Any], result: Result, slab: Slab, body_hu: NDArray[np.float64]
) -> dict[str, Listed]:
    """The vials of a file as for `polytomo basis`. Their z is ignored."""
    parsed = parse_vials(vials)
    if not 0 < len(parsed) <= _MOST_LISTED:
        raise InputError(f"QA takes from 1 to {_MOST_LISTED} vials, and the list has {len(parsed)}.")
    if not result.energies.known:
        raise InputError("The vials' contents cannot be checked, since the result does not know its bins' energies.")
    return {
        name: Listed(
            Spot(Disc(vial.center_mm[1:], min(vial.half_widths_mm[1:])), _hu(vial.contents, result, slab) - body_hu),
            vial.contents,
        )
        for name, vial in parsed.items()
    }


def listed_in_report(baseline: Report) -> dict[str, Listed]:
    """The vials of an earlier report, about its phantom's centre."""
    return {
        name: Listed(
            Spot(
                Disc(tuple(np.subtract(vial.center_mm, baseline.phantom.center_mm)), vial.radius_mm),
                np.subtract(vial.hu, baseline.water.body_hu),
            ),
            vial.stated,
        )
        for name, vial in baseline.vials.items()
    }


def measure_vials(
    result: Result, slab: Slab, inserts: Inserts, listed: Mapping[str, Listed], body_hu: NDArray[np.float64]
) -> tuple[dict[str, Vial], dict[int, str]]:
    """Each listed vial and each further one that was found; and the name of each found one, by its index."""
    cores = [Disc(fit.disc.center_mm, _ROI_SHARE * fit.disc.radius_mm) for fit in inserts.vials]
    found = [
        Spot(fit.disc, slab.mean[:, slab.inside(core)].mean(axis=1) - body_hu)
        for fit, core in zip(inserts.vials, cores, strict=True)
    ]
    places = place([one.spot for one in listed.values()], found, slab.body) if listed else []
    rois, names = {}, {}
    for (name, one), at in zip(listed.items(), places, strict=True):
        rois[name] = Disc(at.center_mm, max(one.spot.disc.radius_mm, slab.voxel_mm))
        if at.found is not None:
            rois[name], names[at.found] = cores[at.found], name
    numbered = (name for number in range(1, len(listed) + len(found) + 1) if (name := f"vial {number}") not in listed)
    for index in sorted(set(range(len(found))) - set(names), key=lambda index: _clock(cores[index], slab.body)):
        names[index] = next(numbered)
        rois[names[index]] = cores[index]

    vials = {
        name: _vial(disc, listed[name].stated if name in listed else None, result, slab) for name, disc in rois.items()
    }
    _add_concentrations(vials, result, slab)
    return vials, names


def without_unseen_vials(inserts: Inserts, vials: Mapping[str, Vial], names: Mapping[int, str], slab: Slab) -> Inserts:
    """Takes out of the background the listed solutions that noise hid from the search."""
    unseen = [vial for name, vial in vials.items() if name not in names.values() and set(vial.stated or ()) - {"water"}]
    clear = clear_of([Disc(vial.center_mm, vial.radius_mm / _ROI_SHARE) for vial in unseen], slab)
    check_filled(inserts.background & clear, slab)
    return replace(inserts, background=inserts.background & clear)


def is_judged(vial: Vial) -> bool:
    """Whether the contents are stated and can be measured: metal lets too few photons through."""
    return vial.expected_hu is not None and vial.expected_hu[-1] < METAL_HU


def _clock(disc: Disc, body: Disc) -> float:
    """The angle from twelve o'clock, clockwise as a slice is shown."""
    y, x = np.subtract(disc.center_mm, body.center_mm)
    return float(np.arctan2(x, -y) % (2 * np.pi))


def _vial(roi: Disc, stated: dict[str, float] | None, result: Result, slab: Slab) -> Vial:
    mask = slab.inside(roi)
    if not mask.any():
        raise InputError("A listed vial lies outside the volume.")
    return Vial(
        center_mm=roi.center_mm,
        radius_mm=roi.radius_mm,
        hu=slab.mean[:, mask].mean(axis=1).tolist(),
        standard_error=slab.standard_error(mask).tolist(),
        stated=stated,
        expected_hu=None if stated is None or not slab.absolute else _hu(stated, result, slab).tolist(),
    )


def _hu(contents: Mapping[str, float], result: Result, slab: Slab) -> NDArray[np.float64]:
    return _hu_per_mg_ml(list(contents), result, slab) @ list(contents.values()) - 1000


def _hu_per_mg_ml(materials: Sequence[str], result: Result, slab: Slab) -> NDArray[np.float64]:
    """(channel, material)"""
    per_bin = np.reshape([result.energies.mass_attenuation(name) for name in materials], (-1, slab.bins))
    water = slab.mixing @ result.energies.attenuation("water")
    return np.asarray(1000 * slab.mixing @ per_bin.T / water[:, None])


def _add_concentrations(vials: Mapping[str, Vial], result: Result, slab: Slab) -> None:
    """Reads the result's maps, which users rely on, if they hold all that is stated. Otherwise it fits the bins."""
    judged = [vial for vial in vials.values() if is_judged(vial)]
    stated = list(dict.fromkeys(["water", *(name for vial in judged for name in vial.stated or {})]))
    maps = find_image(result, MATERIALS)
    if maps is not None and set(stated) <= {"water", *maps.channel_names}:
        _read_maps(vials, result, slab)
    elif judged:
        basis = _hu_per_mg_ml(stated, result, slab)
        for vial in judged:
            vial.materials = _fitted(vial, stated, basis, slab.bins)


def _read_maps(vials: Mapping[str, Vial], result: Result, slab: Slab) -> None:
    z, height = slab.grid.center_mm[0], len(slab.slices) * slab.grid.voxel_mm[0]
    rois = {
        name: {"center_mm": (z, *vial.center_mm), "radius_mm": vial.radius_mm, "height_mm": height}
        for name, vial in vials.items()
    }
    for name, roi in measure(result, rois, MATERIALS)["rois"].items():
        vials[name].materials = {
            material: Concentration(
                mg_ml=found["mean"] if found.get("estimate") is None else found["estimate"],
                standard_error=found.get("standard_error") or found["std"],
            )
            for material, found in roi["materials"].items()
        }


def _fitted(vial: Vial, materials: list[str], basis: NDArray[np.float64], bins: int) -> dict[str, Concentration]:
    """Fits the vial's own solutes to the bins, with its water as stated. Plain water is tried for each material alone.

    Freeing all materials would magnify a calibration's errors of a percent or two into several mg/mL.
    """
    stated = np.array([(vial.stated or {}).get(name, 0.0) for name in materials])
    errors = np.maximum(vial.standard_error[:bins], 1e-6)
    misfit = (np.add(vial.hu, 1000) - basis @ stated)[:bins] / errors
    solutes = [index for index in range(1, len(materials)) if stated[index]]
    found = {}
    for free in [solutes] if solutes else [[index] for index in range(1, len(materials))]:
        columns = basis[:bins, free] / errors[:, None]
        if np.linalg.matrix_rank(columns / np.linalg.norm(columns, axis=0), _SEPARABLE) == len(free):
            for index, row in zip(free, np.linalg.pinv(columns), strict=True):
                error = float(np.linalg.norm(row))
                found[materials[index]] = Concentration(mg_ml=stated[index] + row @ misfit, standard_error=error)
    return found
