"""What a result says about itself: its job, its scanner, and what made it."""

from collections.abc import Collection, Iterator
from pathlib import PurePath
from typing import Any

import numpy as np

from polytomo.findings import UNCALIBRATED
from polytomo.pipeline.material_fit import published_energies
from polytomo.pipeline.pins import WEIGHTS
from polytomo.pipeline.prepared import Prepared
from polytomo.pipeline.views import published_bins
from polytomo.scan import Scan


def result_attributes(scan: Scan, prepared: Prepared, backends: Collection[str] = ()) -> dict[str, Any]:
    """Return a result's attributes, but for its metrics. `backends` are those that really projected."""
    options = prepared.options
    bins = published_bins(scan, prepared.options)
    published = published_energies(scan, options, prepared.calibration)
    energies = published.to_json()
    if published.known:
        energies["water_per_mm"] = published.attenuation("water").tolist()
    named = {"calibration": options.calibration and PurePath(options.calibration).name}  # a folder may name a patient
    return {
        "method": options.method,
        "params": options.params,
        "options": options.model_dump(mode="json", exclude={"method", "params", "earlier"}) | named,
        "bins": bins,
        "bins_kev": energies.get("bins_kev"),
        "energies": energies,
        "hounsfield": UNCALIBRATED in options.accept or all(found.code != UNCALIBRATED for found in prepared.findings),
        "flat_counts": _flat_counts(scan, bins),
        "scanner": _scanner(scan, prepared),
        "subject": scan.subject,
        "label": options.label,
        "provenance": provenance(prepared, backends),
    }


def provenance(prepared: Prepared, backends: Collection[str] = ()) -> dict[str, Any]:
    """Return all that decides a result's values beside its options."""
    pins = prepared.pins
    return {
        "version": pins["version"],
        "scan_checksum": prepared.scan_checksum,
        "backend": "+".join(sorted(backends)) or pins["backend"],
        "precision": pins["precision"],
        "weights": {key.removeprefix(WEIGHTS): value for key, value in pins.items() if key.startswith(WEIGHTS)},
        "calibration": prepared.calibration.checksum if prepared.calibration else None,
        "cuts": prepared.plan.cuts,
    }


def repetition_warnings(prepared: Prepared, backends: Collection[str]) -> Iterator[str]:
    """Say how a job differs from the earlier result whose options it took, where its values may differ for that."""
    if (earlier := prepared.options.earlier) is None:
        return
    now = provenance(prepared, backends)
    differences = []
    if earlier.version != now["version"]:
        differences.append(f"the version of Polytomo ({earlier.version} then, {now['version']} now)")
    if changed := [
        name for name, checksum in now["weights"].items() if earlier.weights.get(name, checksum) != checksum
    ]:
        differences.append(f"the weights of {' and '.join(changed)}")
    if earlier.calibration != now["calibration"]:
        differences.append("the calibration")
    if earlier.scan_checksum == now["scan_checksum"]:  # these move values by less than another scan's noise does
        if earlier.backend != now["backend"]:
            differences.append(f"the back end ({earlier.backend} then, {now['backend']} now)")
        if now["weights"] and earlier.precision not in (None, now["precision"]):
            differences.append(f"the networks' precision ({earlier.precision} then, {now['precision']} now)")
        same_slices = earlier.cuts and (earlier.cuts[0], earlier.cuts[-1]) == prepared.plan.slices
        if same_slices and list(earlier.cuts) != now["cuts"]:
            differences.append("the places of the seams")
    if differences:
        yield f"This job differs from the earlier result in {', '.join(differences)}, so its values may differ too."


def _flat_counts(scan: Scan, bins: list[int]) -> list[float] | None:
    """Return a usual pixel's counts in the open beam, for each of these bins."""
    flat = scan.flat_field.open_beam
    usable = scan.flat_field.usable
    return None if flat is None else [float(np.median(flat[index][usable[index]])) for index in bins]


def _scanner(scan: Scan, prepared: Prepared) -> dict[str, Any]:
    geometry = prepared.corrections.geometry(scan)
    (x, y) = geometry.rotation_axis
    divergent = geometry.beam != "parallel"
    source_axis_mm = float(np.median(np.hypot(geometry.source[:, 0] - x, geometry.source[:, 1] - y)))
    return {
        "source_axis_mm": source_axis_mm if divergent else None,
        "source_detector_mm": source_axis_mm * geometry.magnification if divergent else None,
        "row_mm": geometry.pixel_at_axis_mm[0],
        "rows": geometry.rows,
        "field_of_view_mm": 2 * geometry.field_radius_mm,
        "axis_mm": [float(y), float(x)],
    }
