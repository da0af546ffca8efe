"""Fit a basis from vials of known strength, scanned and reconstructed as the patients will be."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, TypeAdapter, ValidationError

from polytomo.errors import InputError, describe
from polytomo.fields import Text
from polytomo.materials.basis import BY_MATERIAL, BasisFile, Conditions
from polytomo.physics import density
from polytomo.result.reader import Result
from polytomo.result.rois import read_regions
from polytomo.roi import Roi

_WORST_MISFIT = 0.03  # of the vial's attenuation
_TABLE_ERROR = 0.1  # a real detector moves a material's attenuation from its table by about this much


class Vial(Roi):
    """An ROI and what it holds. Water that is not stated is taken as 1000 mg/mL, as in a dilute solution."""

    mg_ml: dict[Text, Annotated[float, Field(ge=0, le=1e5)]]

    @property
    def contents(self) -> dict[str, float]:
        """The mg/mL of each material that it holds, water included."""
        stated = {"water" if name.lower() == "water" else name: amount for name, amount in self.mg_ml.items()}
        return {name: amount for name, amount in ({"water": density("water")} | stated).items() if amount}


def fit_basis(result: Result, vials: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The content of a basis file, by least squares in each bin, and a warning for each vial that does not fit."""
    fit = VialFit.of(result, vials)
    return fit.basis, fit.warnings


@dataclass(frozen=True)
class VialFit:
    basis: dict[str, Any]
    residuals: dict[str, NDArray[np.float64]]  # (bin,) for each vial: its departure from the fit, as a share of that
    warnings: list[str]

    @classmethod
    def of(cls, result: Result, vials: Mapping[str, Any]) -> "VialFit":
        checked = parse_vials(vials)
        materials = list(dict.fromkeys(name for vial in checked.values() for name in vial.contents))
        amounts = np.array([[vial.contents.get(name, 0.0) for name in materials] for vial in checked.values()])
        _check_determined(amounts, materials)
        means = np.array([region.mean for region in read_regions(result, checked).values()])
        used, warnings = _without_wrong_labels(amounts, means, list(checked), _tabulated(result, materials))
        columns = _least_squares(amounts, means, used)
        conditions = Conditions.of(result.energies, *conditions_of(result))
        fitted = dict(zip(materials, columns.tolist(), strict=True))
        basis = BasisFile(bins=result.bins, materials=fitted, measured_with=conditions).model_dump()
        return cls(basis, dict(zip(checked, _misfits(amounts, means, columns), strict=True)), warnings)


def conditions_of(result: Result) -> tuple[list[str], str | None]:
    """The names of a result's corrections, and the checksum of its calibration."""
    reports = result.metrics.get("corrections", {})
    return [*reports, *[BY_MATERIAL] * ("basis" in reports.get("hardening", {}))], result.attributes.get(
        "provenance", {}
    ).get("calibration")


def _without_wrong_labels(
    amounts: NDArray[np.float64], means: NDArray[np.float64], names: list[str], tabulated: NDArray[np.float64] | None
) -> tuple[NDArray[np.bool_], list[str]]:
    """Leaves out, one by one, the vial without which the others agree best.

    A wrong vial pulls the fit towards itself, so the largest residual is often a right one's. Where several would do
    equally, as two vials of one agent do, the tables decide. Without tables all of those are named, and none left out.
    """
    used = np.ones(len(names), bool)
    warnings = list[str]()
    while _worst_misfit(amounts, means, used) > _WORST_MISFIT:
        trials = {index: used & (np.arange(len(used)) != index) for index in np.flatnonzero(used)}
        left = {
            index: _worst_misfit(amounts, means, rest) for index, rest in trials.items() if _determine(amounts[rest])
        }
        suspects = [index for index in left if left[index] < min(left.values()) + _WORST_MISFIT / 4]
        if len(suspects) > 1 and tabulated is not None:
            unlike = {i: _unlikeness(_least_squares(amounts, means, trials[i]), tabulated) for i in suspects}
            suspects = [index for index in suspects if unlike[index] < min(unlike.values()) + _TABLE_ERROR]
        if len(suspects) != 1:
            listed = " or ".join(repr(names[index]) for index in suspects or np.flatnonzero(used))
            return used, [*warnings, f"The vials disagree: check the place and the strength of {listed}."]
        used = trials[suspects[0]]
        misfit = np.abs(_misfits(amounts, means, _least_squares(amounts, means, used))[suspects[0]]).max()
        warnings.append(
            f"The vial {names[suspects[0]]!r} is {misfit:.0%} off the fit of the others, and was left out: "
            "check its place and its strength."
        )
    return used, warnings


def _least_squares(
    amounts: NDArray[np.float64], means: NDArray[np.float64], used: NDArray[np.bool_]
) -> NDArray[np.float64]:
    return np.asarray(np.linalg.lstsq(amounts[used], means[used], rcond=None)[0])


def _misfits(
    amounts: NDArray[np.float64], means: NDArray[np.float64], columns: NDArray[np.float64]
) -> NDArray[np.float64]:
    """(vial, bin). A vial of air has none."""
    foreseen = amounts @ columns
    return np.asarray(np.divide(means - foreseen, foreseen, out=np.zeros_like(means), where=foreseen > 0))


def _worst_misfit(amounts: NDArray[np.float64], means: NDArray[np.float64], used: NDArray[np.bool_]) -> float:
    misfits = _misfits(amounts, means, _least_squares(amounts, means, used))[used]
    return float(np.sqrt(np.mean(misfits**2, axis=1)).max())


def _tabulated(result: Result, materials: list[str]) -> NDArray[np.float64] | None:
    try:
        return np.stack([result.energies.mass_attenuation(name) for name in materials])
    except InputError:  # the energies are not known, or a material is the user's own
        return None


def _unlikeness(columns: NDArray[np.float64], tabulated: NDArray[np.float64]) -> float:
    """How far the worst material lies from its table, over all bins, as a logarithm."""
    return float(np.abs(np.log((columns / tabulated).mean(axis=1).clip(min=1e-3))).max())


def _determine(amounts: NDArray[np.float64]) -> bool:
    scaled = amounts / np.linalg.norm(amounts, axis=0).clip(min=1e-30)
    return bool(np.linalg.matrix_rank(scaled, tol=1e-3) == amounts.shape[1])


def parse_vials(vials: Mapping[str, Any]) -> dict[str, Vial]:
    try:
        return TypeAdapter(dict[Text, Vial]).validate_python(vials)
    except ValidationError as error:
        example = '{"strong": {"center_mm": [z, y, x], "radius_mm": 2, "mg_ml": {"iodine": 20}}}'
        raise InputError(f"Vials must look like {example}: {describe(error)}.") from None


def _check_determined(amounts: NDArray[np.float64], materials: list[str]) -> None:
    if not materials:
        raise InputError("No vial holds any material.")
    if not _determine(amounts):
        raise InputError(
            f"These {len(amounts)} vials do not determine {', '.join(materials)}: "
            "give one of plain water, and one for each other material."
        )
