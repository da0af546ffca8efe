"""What `measure` reads in vials of known contents, after a calibration on another scan."""

import json
from pathlib import Path

import numpy as np

from polytomo import open_scan, reconstruct
from polytomo.benchmark.timing import table
from polytomo.calibration.fitting import calibrate
from polytomo.measuring import measure
from polytomo.simulation.acquisition import Exposure
from polytomo.simulation.detectors import detector_of
from polytomo.simulation.protocol import Protocol
from polytomo.simulation.vial_phantom import VialPhantom, usual_contents
from tests.support.other_detector import AGENTS, MATERIALS, OtherDetector, rois_of, scanner, slab_scan, vial_scan

BETWEEN_VIALS = {"between": {"center_mm": [0, -5.5, 2], "radius_mm": 2.4, "mg_ml": {}}}
DRAWS = 12


def calibrated(scan: Path, out: Path, vials: dict | None = None) -> Path:
    out.write_bytes(calibrate(open_scan(scan), vials).to_bytes())
    return out


def worst_errors(scan: Path, calibration: Path | None, vials: dict, **options: str) -> list[float]:
    """Of the agents and of bone in mg/mL, of water's mean in HU, and water's largest standard deviation."""
    vials = {name: vial for name, vial in (vials | BETWEEN_VIALS).items() if name != "pin"}
    found = measure(reconstruct(scan, calibration=calibration, materials=MATERIALS, **options), rois_of(vials))["rois"]
    errors = np.abs(
        [
            [found[name]["materials"][one]["mean"] - vial["mg_ml"].get(one, 0) for one in MATERIALS[1:]]
            for name, vial in vials.items()
        ]
    )
    water = [found[name]["hu"] for name, vial in vials.items() if set(vial["mg_ml"]) <= {"water"}]
    return [
        errors[:, 1:].max(),
        errors[:, 0].max(),
        *(np.abs([hu[key] for hu in water]).max() for key in ("mean", "std")),
    ]


def accuracy_table(folder: Path, catsim: Path | None) -> str:
    own = Protocol(size=112, slices=4, helix=False, views=180, photons=1e5, response="realistic")
    other, rows = OtherDetector(scanner(112, 4, 180)), []
    for name, protocol, detector in (("Simulator", own, detector_of(own)), ("Other response", other.protocol, other)):
        here = folder / name
        slabs = calibrated(slab_scan(here / "slabs.zarr", detector, protocol=protocol), here / "slabs.cal")
        smaller = vial_scan(here / "smaller.zarr", detector, 32, seed=3, protocol=protocol, center_mm=(1, 2))
        phantom = calibrated(here / "smaller.zarr", here / "vials.cal", smaller)
        vials = vial_scan(here / "vials.zarr", detector, protocol=protocol)
        vial_scan(here / "pin.zarr", detector, protocol=protocol, pin=True)
        rows += [
            (name, "slabs", *worst_errors(here / "vials.zarr", slabs, vials)),
            (name, "a vial phantom of 32 mm", *worst_errors(here / "vials.zarr", phantom, vials)),
            (
                f"{name}, with a titanium pin",
                "slabs",
                *worst_errors(here / "pin.zarr", slabs, vials, corrections="+metal"),
            ),
        ]
    if catsim:
        vials, slabs = (
            json.loads((catsim / "vials.json").read_text()),
            calibrated(catsim / "slabs.zarr.zip", folder / "c"),
        )
        rows += [
            ("CatSim", source, *worst_errors(catsim / "vials.zarr.zip", file, vials))
            for source, file in (("slabs", slabs), ("none", None))
        ]
    headings = (
        "Detector",
        "Calibration",
        "Iodine and gadolinium, mg/mL",
        "Bone, mg/mL",
        "Water, HU",
        "Its deviation, HU",
    )
    return table("The worst error in any vial and bin", headings, rows)


def error_bar_table(folder: Path) -> str:
    """With the default method, in balls of 3 mm radius, at 1,500 photons per pixel."""
    detector = OtherDetector(scanner(64, 8, 180))
    calibration = calibrated(slab_scan(folder / "slabs.zarr", detector), folder / "slabs.cal")
    phantom = VialPhantom.in_a_ring(44, usual_contents(AGENTS))
    exposure, vials = Exposure.of(phantom, detector.protocol, detector=detector), phantom.description()
    vials = {name: vial | {"radius_mm": 3} for name, vial in vials.items() if "bone" not in name}  # clear of the blur
    figures = []
    for seed in range(DRAWS):
        exposure.write(folder / "low.zarr", seed, photons=1500, overwrite=True)
        found = measure(reconstruct(folder / "low.zarr", calibration=calibration, materials=MATERIALS), rois_of(vials))
        for name, vial in vials.items():
            each = [(found["rois"][name]["materials"][one], vial["mg_ml"].get(one, 0)) for one in MATERIALS[1:]]
            figures.append(
                [(one["estimate"] - truth, one["standard_error"], one["mean"] - truth) for one, truth in each]
            )
    errors, bars, means = np.transpose(figures, (2, 1, 0))
    rows = zip(
        MATERIALS[1:],
        errors.mean(axis=1),
        bars.mean(axis=1),
        np.sqrt(np.mean((errors / bars) ** 2, axis=1)),
        means.mean(axis=1),
        strict=True,
    )
    headings = "", "Bias of `estimate`, mg/mL", "`standard_error`, mg/mL", "RMS error over it", "Bias of `mean`, mg/mL"
    return table(f"Error bars, over {DRAWS} draws of {len(vials)} vials", headings, list(rows))
