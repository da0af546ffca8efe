"""Fit a basis from vials of known strength, scanned and reconstructed as the patients will be."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, TypeAdapter, ValidationError

from polytomo.errors import InputError, describe
from polytomo.fields import Text
from polytomo.materials.basis import BasisFile
from polytomo.physics import density
from polytomo.result.measure import read_regions
from polytomo.result.reader import Result
from polytomo.roi import Roi

_WORST_MISFIT = 0.03  # of the vial's attenuation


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
    checked = parse_vials(vials)
    contents = [vial.contents for vial in checked.values()]
    materials = list(dict.fromkeys(name for content in contents for name, amount in content.items() if amount))
    amounts = np.array([[content.get(name, 0.0) for name in materials] for content in contents])
    _check_determined(amounts, materials)
    means = np.array([region.mean for region in read_regions(result, checked).values()])
    columns = np.linalg.lstsq(amounts, means, rcond=None)[0]
    misfits = np.linalg.norm(amounts @ columns - means, axis=1) / np.linalg.norm(amounts @ columns, axis=1).clip(1e-12)
    warnings = [
        f"The vial {name!r} is {misfit:.0%} off the fit: check its place and its strength."
        for name, misfit, content in zip(checked, misfits, amounts, strict=True)
        if misfit > _WORST_MISFIT and content.any()
    ]
    fitted = BasisFile(bins=result.bins, materials=dict(zip(materials, columns.tolist(), strict=True)))
    return fitted.model_dump(), warnings


def parse_vials(vials: Mapping[str, Any]) -> dict[str, Vial]:
    try:
        return TypeAdapter(dict[Text, Vial]).validate_python(vials)
    except ValidationError as error:
        example = '{"strong": {"center_mm": [z, y, x], "radius_mm": 2, "mg_ml": {"iodine": 20}}}'
        raise InputError(f"Vials must look like {example}: {describe(error)}.") from None


def _check_determined(amounts: NDArray[np.float64], materials: list[str]) -> None:
    if not materials:
        raise InputError("No vial holds any material.")
    if np.linalg.matrix_rank(amounts / np.linalg.norm(amounts, axis=0), tol=1e-3) < len(materials):
        raise InputError(
            f"These {len(amounts)} vials do not determine {', '.join(materials)}: "
            "give one of plain water, and one for each other material."
        )
