"""Fitting a job's materials to the counts within each task, after its method. The stitch makes the maps from that."""

from dataclasses import replace
from typing import TYPE_CHECKING

from polytomo.corrections import Choice
from polytomo.corrections.hardening import Hardening
from polytomo.materials import check_materials
from polytomo.materials.basis import Basis
from polytomo.methods.parameters import Needs
from polytomo.options import JobOptions
from polytomo.physics import Energies
from polytomo.pipeline.views import published_bins
from polytomo.scan import Scan

if TYPE_CHECKING:
    from polytomo.calibration import Calibration

MATERIAL_FIT = "material_fit"  # the image in a task's piece: the three parts of a `MaterialFit`, one after the other
_HALO = 4  # slices that the structure prior's windows reach over


def published_energies(scan: Scan, options: JobOptions, calibration: "Calibration | None") -> Energies:
    """Return the energies of the published bins, as calibrated if the job has a calibration."""
    return (calibration.energies if calibration else scan.energies).select(published_bins(scan, options))


def material_basis(scan: Scan, options: JobOptions, calibration: "Calibration | None") -> Basis:
    """Return the basis of a job that has materials, or raise `InputError` if its bins cannot tell them apart."""
    energies = published_energies(scan, options, calibration)
    bins = published_bins(scan, options)
    corrections = Hardening.planned(Choice.of(scan, options.corrections), options.basis)
    checksum = calibration.checksum if calibration else None
    return check_materials(
        energies, bins, options.materials, options.basis, options.mono_kev, corrections, checksum, options.derive
    )


def fits_counts(scan: Scan, options: JobOptions) -> bool:
    """Say whether the tasks fit materials. A measured basis describes reconstructed bins, not counts."""
    return bool(options.materials) and options.basis is None and scan.signal == "counts"


def with_material_fit(needs: tuple[Needs, ...], bins: int, materials: int) -> tuple[Needs, ...]:
    """Add the fit to the needs of a task's methods, which must keep the counts for it."""
    per_bin = min(bins, materials + 2) / bins  # water and bone may be fitted besides
    fit = Needs(halo=_HALO, volumes=1 + 6 * per_bin + 10 / bins, sinograms=3 + per_bin, lone_sinograms=2, passes=5)
    return (*(replace(own, sinograms=own.sinograms + 1) for own in needs), fit)
