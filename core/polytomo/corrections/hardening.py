"""`hardening`: a polynomial per bin that makes line integrals proportional to thickness. Its slope at zero is 1."""

from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, field_validator

from polytomo.corrections.step import Fitting, Step
from polytomo.errors import InputError
from polytomo.fields import Strict
from polytomo.options import MOST_BINS
from polytomo.scan import Block, Measurement, Scan

Coefficients = Annotated[tuple[Annotated[float, Field(ge=-1e3, le=1e3)], ...], Field(min_length=1, max_length=8)]
_RISING_UP_TO = 2.0  # Any object has line integrals up to here, so a given polynomial must rise that far.
_NOT_CORRECTED = (
    "Beam hardening is not corrected: the scan states no spectrum, and shows no whole slice of a mostly "
    "uniform object to fit to. Give the correction its coefficients."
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
            if slope(np.linspace(0, _RISING_UP_TO, 65)).min() <= 0:
                raise ValueError(f"{list(terms)} does not rise with p; the list is of p, p², … with no constant term")
        return given


@dataclass(frozen=True, eq=False, kw_only=True)
class Hardening(Step):
    name = "hardening"
    Settings = HardeningSettings

    polynomials: np.ndarray  # (bin, term): the coefficients of p, p², …
    fitted_up_to: np.ndarray | None = None  # (bin,): the p beyond which a fitted polynomial goes on as its tangent
    main_material: np.ndarray | None = None  # (bin,): what the fit's central slice mostly reads, corrected, in 1/mm

    @classmethod
    def check(cls, scan: Scan, settings: HardeningSettings) -> None:
        if (given := settings.coefficients) and len(given) not in (1, scan.bins):
            raise InputError(f"corrections: hardening has {len(given)} polynomials, but the scan has {scan.bins} bins")

    @classmethod
    def fit(cls, fitting: Fitting, settings: HardeningSettings) -> Self:
        if settings.coefficients:
            bins, longest = fitting.scan.bins, max(map(len, settings.coefficients))
            padded = [[*terms, *[0.0] * (longest - len(terms))] for terms in settings.coefficients]
            given = np.broadcast_to(padded, (bins, longest)).copy()
            return cls(report={"coefficients": given.tolist(), "source": ["given"] * bins}, polynomials=given)
        from polytomo.corrections.hardening_fit import fit_polynomials  # It loads scipy.

        fit = fit_polynomials(fitting)
        return cls(
            report={"coefficients": fit.coefficients.tolist(), "source": fit.sources},
            warnings=[_NOT_CORRECTED] if "none" in fit.sources else [],
            polynomials=fit.coefficients,
            fitted_up_to=fit.fitted_up_to,
            main_material=fit.main_material,
        )

    def apply_to_line_integrals(self, measured: Measurement, block: Block) -> None:
        values, limits = measured.values, self.fitted_up_to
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


STEP = Hardening


def _per_bin(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float32).reshape(-1, 1, 1, 1)
