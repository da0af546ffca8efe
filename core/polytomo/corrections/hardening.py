"""`hardening`: makes line integrals proportional to thickness, so that values refer to the incident spectrum.

What a stated tube implies is applied unless the data contradict it. Several bins of an ideal detector tell which
materials a ray crossed, so each ray is corrected for its own, as after a calibration. Otherwise each bin gets one
polynomial, whose slope at zero is 1.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import Field, field_validator

from polytomo.corrections.choice import Choice
from polytomo.corrections.fitting import Fitting
from polytomo.corrections.step import Step
from polytomo.errors import InputError
from polytomo.fields import Strict
from polytomo.findings import UNCALIBRATED, Finding
from polytomo.materials.basis import BY_MATERIAL, corrections_of_basis
from polytomo.options import MOST_BINS
from polytomo.physics import Energies, SpectralModel
from polytomo.physics.ideal_detector import has_ideal_spectra
from polytomo.scan import Block, Measurement, Scan
from polytomo.statistics.significance import LEAST_EFFECT

if TYPE_CHECKING:
    from polytomo.calibration.linearising import Lineariser

Coefficients = Annotated[tuple[Annotated[float, Field(ge=-1e3, le=1e3)], ...], Field(min_length=1, max_length=8)]
_USUAL_DEPTH = 2.0  # Any object has line integrals up to here, so a given polynomial must rise that far.
_NOT_CORRECTED = (
    "Beam hardening is not corrected: the scan states no spectrum, and shows no whole slice of a mostly "
    "uniform object to fit to. Give the correction its coefficients."
)
_OTHER_TUBE = (
    "The object's cupping is not that of water behind the stated tube. It was removed, but HU may be off. Check the "
    "scan's spectrum, or calibrate the detector with `polytomo calibrate`."
)


class HardeningSettings(Strict):
    coefficients: tuple[Coefficients, ...] | None = Field(
        None, min_length=1, max_length=MOST_BINS, description="Of p, p², …: one list for all bins, or one per bin"
    )

    @field_validator("coefficients", mode="before")
    @classmethod
    def _one_for_all(cls, given: Any) -> Any:
        return [given] if isinstance(given, list | tuple) and given and np.isscalar(given[0]) else given

    @field_validator("coefficients")
    @classmethod
    def _rising(cls, given: tuple[tuple[float, ...], ...] | None) -> Any:
        for terms in given or ():
            slope = np.polynomial.Polynomial([0, *terms]).deriv()
            if slope(np.linspace(0, _USUAL_DEPTH, 65)).min() <= 0:
                raise ValueError(f"{list(terms)} does not rise with p; the list is of p, p², … with no constant term")
        return given


@dataclass(frozen=True, eq=False, kw_only=True)
class Hardening(Step):
    name = option = "hardening"
    evidence = "image"
    Settings = HardeningSettings

    polynomials: np.ndarray  # (bin, term): the coefficients of p, p², …
    fitted_up_to: np.ndarray | None = None  # (bin,): the p beyond which a fitted polynomial goes on as its tangent
    # Where rays are corrected by material, the polynomials only say what that does to water.
    basis: list[str] | None = None
    energies: dict[str, Any] | None = None
    open_counts: np.ndarray | None = None

    @classmethod
    def check(cls, scan: Scan, settings: HardeningSettings) -> None:
        if (given := settings.coefficients) and len(given) not in (1, scan.bins):
            raise InputError(f"corrections: hardening has {len(given)} polynomials, but the scan has {scan.bins} bins")

    @classmethod
    def planned(cls, choice: Choice, basis: Mapping[str, Any] | None) -> list[str]:
        """Return what a job with this measured basis will apply, in the words of the basis's conditions."""
        as_measured = corrections_of_basis(basis) if basis is not None and choice.allows(cls) else []
        return as_measured or [cls.name] * choice.forces(cls)

    @classmethod
    def fit(cls, fitting: Fitting, settings: HardeningSettings, forced: bool) -> Self | None:
        if settings.coefficients:
            longest = max(map(len, settings.coefficients))
            padded = [[*terms, *[0.0] * (longest - len(terms))] for terms in settings.coefficients]
            given = np.broadcast_to(padded, (fitting.scan.bins, longest)).copy()
            return cls(report={"coefficients": given.tolist(), "source": ["given"] * len(given)}, polynomials=given)
        energies = fitting.energies
        has_tube = energies.known and energies.effective_kev is None
        real_detector = any(finding.code == UNCALIBRATED for finding in fitting.findings)
        # Bins that overlap are too alike to tell materials apart, once the tube is a little off.
        apart = all(below[1] <= above[0] for below, above in pairwise(energies.bins_kev or ()))
        by_material = has_ideal_spectra(energies) and apart and not real_detector
        if fitting.options.basis is not None:  # A measured basis holds only for values that are corrected as its own.
            then = corrections_of_basis(fitting.options.basis)
            forced = forced or bool(then)
            by_material = BY_MATERIAL in then
        if fitting.calibration or not (forced or (has_tube and not real_detector and fitting.options.basis is None)):
            return None
        return cls._fitted(fitting, has_tube, by_material, forced)

    @classmethod
    def _fitted(cls, fitting: Fitting, has_tube: bool, by_material: bool, forced: bool) -> Self | None:
        from polytomo.corrections import cupping  # It loads scipy.

        image = fitting.finer_image
        bins = fitting.scan.bins
        deepest = np.full(bins, _USUAL_DEPTH) if image is None else np.quantile(image.values, 0.999, axis=(1, 2, 3))
        limits = np.maximum(1.5 * deepest, 0.1)
        of_water = cupping.water_polynomials(fitting.energies, limits) if has_tube else None
        main = None
        hardened = not fitting.energies.assumed
        if image is not None and fitting.image is not None:
            main = cupping.MainMaterial.of(image, fitting.image.middle_mm) if image.complete else None
            hardened = of_water is not None and cupping.shows_hardening(fitting.energies, fitting.image, main, of_water)
        if not hardened and (main is not None or not forced):
            of_water = None
        if of_water is None and not forced:
            return None

        polynomials = np.tile(cupping.UNCORRECTED, (bins, 1)) if of_water is None else of_water
        sources = ["none" if of_water is None else "spectrum"] * bins
        for index in range(bins):
            if main is None:
                break
            flattening = main.flattening(index, deepest[index])
            if of_water is None or not main.agree(index, polynomials[index], flattening):
                polynomials[index] = flattening
                sources[index] = "data"
                limits[index] = deepest[index]
        if "none" in sources:
            fitting.findings.append(Finding.warning("hardening", _NOT_CORRECTED))
        elif of_water is not None and "data" in sources:
            fitting.findings.append(Finding.warning("hardening", _OTHER_TUBE))

        loss = max(
            1 - 1 / np.polyval(terms[::-1], depth) for terms, depth in zip(polynomials, fitting.shadow, strict=True)
        )
        if loss < LEAST_EFFECT and not forced:
            return None
        fault = f"Beam hardening lowers the line integrals by up to {loss:.0%}." if loss >= LEAST_EFFECT else ""
        report = {"coefficients": polynomials.tolist(), "source": sources}
        if not (by_material and set(sources) == {"spectrum"}):
            return cls(report=report, fault=fault, polynomials=polynomials, fitted_up_to=limits)
        from polytomo.calibration.linearising import choose_basis

        basis = list(choose_basis(fitting.energies, fitting.options.materials))
        return cls(
            report=report | {"basis": basis},
            fault=fault,
            polynomials=polynomials,
            basis=basis,
            energies=fitting.energies.to_json(),
            open_counts=_open_counts(fitting),
        )

    def apply_to_line_integrals(self, measured: Measurement, block: Block) -> None:
        values = measured.values
        if self.basis:
            self._lineariser.correct(values, measured.valid)
            return
        limits = self.fitted_up_to
        inside = values if limits is None else np.minimum(values, _per_bin(limits))
        total = np.zeros_like(values)
        for term in self.polynomials.T[::-1]:
            total += _per_bin(term)
            total *= inside
        if limits is not None:
            powers = np.arange(self.polynomials.shape[1])
            slopes = (self.polynomials * (powers + 1) * limits[:, None] ** powers).sum(axis=1)
            total += _per_bin(slopes) * (values - inside)
        values[...] = total

    @cached_property
    def _lineariser(self) -> "Lineariser":
        from polytomo.calibration.linearising import Lineariser

        assert self.basis and self.energies and self.open_counts is not None
        return Lineariser(SpectralModel.of(Energies.from_json(self.energies), self.basis), self.open_counts)


STEP = Hardening


def _open_counts(fitting: Fitting) -> np.ndarray:
    """Return the photons in each bin's open beam. Where the signal is not counts, the noise in air tells them."""
    if fitting.open_counts is not None:
        return fitting.open_counts.clip(min=1)
    cells = fitting.survey.profiles.cells
    noise = np.zeros(fitting.scan.bins) if fitting.air is None else fitting.air.noise
    return np.asarray(1 / np.fmax(noise**2 * cells.height * cells.width, LEAST_EFFECT**2))


def _per_bin(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float32).reshape(-1, 1, 1, 1)
