"""A detector or tube that does not give the stated spectra, so that HU stay wrong after `hardening`.

That correction makes water uniform, but HU still compare it with water under an ideal detector's spectra. A real
detector also counts photons of higher energy in its low bins, where water then reads low by up to a fifth.
"""

import numpy as np

from polytomo.corrections.hardening import Hardening
from polytomo.inspection.finding import Finding
from polytomo.inspection.sample import Sample

_WATER_TOLERANCE = 0.03  # A main material that reads as water to this in every bin shows that the spectra are right.
_FLAT_TOLERANCE = 0.15  # The model of the tube gives each bin's share of the open beam to about 10%.
_SOFT_TISSUE = 0.93, 1.12  # of water's attenuation: from fat to muscle in all but the lowest bins


def wrong_spectra(sample: Sample) -> Finding | None:
    scan, energies, step = sample.scan, sample.scan.energies, sample.corrections.step(Hardening)
    if step is None or not energies.known or energies.effective_kev is not None:
        return None
    over_water = None if step.main_material is None else step.main_material / energies.attenuation("water")
    if over_water is not None and np.abs(over_water - 1).max() < _WATER_TOLERANCE:
        return None
    evidence = _flats_disagree(sample)
    if not evidence and over_water is not None and "data" in step.report["source"]:
        like_tissue = _SOFT_TISSUE[0] < over_water.min() and over_water.max() < _SOFT_TISSUE[1]
        evidence = None if like_tissue else "the object's cupping is not that of water under them"
    if not evidence:
        return None
    reading = ""
    if over_water is not None:
        worst = int(np.abs(over_water - 1).argmax())
        reading = (
            f" The main material reads {1000 * (over_water[worst] - 1):.0f} HU"
            + f" in bin {worst}" * (scan.bins > 1)
            + "."
        )
    return Finding(
        f"The bins may not have the spectra of the stated tube and an ideal detector: {evidence}. The correction "
        f"`hardening` removes the cupping, but HU and materials can stay wrong.{reading} Calibrate the detector with "
        "`polytomo calibrate`, and give the job that calibration."
    )


def _flats_disagree(sample: Sample) -> str | None:
    if sample.scan.signal != "counts" or sample.scan.bins < 2:
        return None
    flats = sample.scan.flat_field.typical_open_beam
    ratios = flats / flats.sum() / sample.scan.energies.flux()
    worst = int(np.abs(np.log(ratios)).argmax())
    if abs(np.log(ratios[worst])) < _FLAT_TOLERANCE:
        return None
    return f"bin {worst} has {ratios[worst]:.2g} times the share of the open beam that they give it"
