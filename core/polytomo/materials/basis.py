"""What one mg/mL of each material attenuates in each bin, and whether the bins can tell the materials apart."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, ValidationError

from polytomo.errors import InputError, describe
from polytomo.fields import Strict, Text
from polytomo.materials.fat import FAT, TISSUES
from polytomo.physics import Energies, mass_attenuation
from polytomo.result.images import VNC, VNCA

MOST_MATERIALS = 8

# A condition number of n turns an error of 1/n in the bins into an error of the size of the answer.
_REFUSED_CONDITION = 1000
_DOUBTFUL_CONDITION = 200
BY_MATERIAL = "hardening by material"  # where `hardening` corrects each ray for its own materials
VALUE_CORRECTIONS = frozenset({"hardening", BY_MATERIAL})  # those that change what a material reads


class Conditions(Strict):
    """What a basis was measured under, and so holds for."""

    energies: dict[str, Any]  # `bins_kev`, `effective_kev` and `spectrum` of its bins, as far as the scan stated them
    corrections: list[str]
    calibration: str | None

    @classmethod
    def of(cls, energies: Energies, corrections: Collection[str], calibration: str | None) -> "Conditions":
        stated = {
            key: value for key, value in energies.to_json().items() if key in ("bins_kev", "effective_kev", "spectrum")
        }
        return cls(
            energies=stated, corrections=sorted(VALUE_CORRECTIONS.intersection(corrections)), calibration=calibration
        )


class BasisFile(Strict):
    """A measured basis, in 1/mm per mg/mL. Its values are for the scan's `bins`: by default 0, 1, 2 and so on."""

    version: Literal[1] = 1
    bins: list[int] | None = None
    materials: Annotated[dict[Text, list[float]], Field(min_length=1)]
    measured_with: Conditions | None = None

    def check(
        self, energies: Energies, bins: Sequence[int], corrections: Collection[str], calibration: str | None
    ) -> None:
        """Raises `InputError` if the basis was measured with other thresholds, another tube or other corrections."""
        if (then := self.measured_with) is None:
            return
        now = Conditions.of(energies, corrections, calibration)
        places = self._places(bins)
        differences = []
        for key in then.energies.keys() & now.energies.keys():
            stated = then.energies[key]
            if isinstance(stated, list):
                stated = [stated[place] for place in places if place < len(stated)]
            if stated != now.energies[key]:
                differences.append(f"its {key} are {stated}, and the scan's {now.energies[key]}")
        if then.corrections != now.corrections:
            differences.append(
                f"its corrections are {then.corrections or 'none'}, and the job's {now.corrections or 'none'}"
            )
        if then.calibration != now.calibration:
            differences.append("its calibration is not the job's")
        if differences:
            raise InputError(
                f"The basis does not hold for this scan: {'; '.join(sorted(differences))}. Measure a new one."
            )

    def _places(self, bins: Sequence[int]) -> list[int]:
        return [
            index if self.bins is None else self.bins.index(index) for index in bins if index in (self.bins or bins)
        ]

    def column(self, material: str, bins: Sequence[int]) -> list[float] | None:
        values = {name.lower(): values for name, values in self.materials.items()}.get(material.lower())
        if values is None:
            return None
        measured = range(len(values)) if self.bins is None else self.bins
        if len(measured) != len(values) or not set(bins) <= set(measured):
            raise InputError(
                f"The basis gives {len(values)} values for {material!r}, for bins {list(measured)}, "
                f"but the result has bins {list(bins)}."
            )
        return [values[measured.index(index)] for index in bins]


@dataclass(frozen=True)
class Basis:
    """`matrix` is (bin, material) in 1/mm per mg/mL, for the `materials` that are fitted."""

    materials: tuple[str, ...]
    named: tuple[str, ...]  # those that get maps; others are fitted only so that they are not mistaken for these
    matrix: NDArray[np.float64]
    tabulated: bool
    mono_kev: tuple[float, ...]
    derive: tuple[str, ...]
    warnings: tuple[str, ...]


def check_materials(
    energies: Energies,
    bins: Sequence[int],
    materials: Sequence[str],
    basis: Mapping[str, Any] | None = None,
    mono_kev: Sequence[float] = (),
    corrections: Collection[str] = (),
    calibration: str | None = None,
    derive: Sequence[str] = (),
) -> Basis:
    """The basis for the published `bins`, whose `energies` these are. Raises if no decomposition could be right.

    `corrections` names those of the job, and `calibration` is the checksum of its calibration.
    """
    named = tuple(materials)
    file = None if basis is None else _parse(basis)
    _check_names(named)
    materials = _fitted_for(named, len(bins), file)
    _check_count(materials, len(bins))
    measured = {name: file.column(name, bins) if file else None for name in materials}
    if file:
        file.check(energies, bins, corrections, calibration)
    tabulated = [name for name, column in measured.items() if column is None]
    matrix = np.array([measured[name] or _tabulated(name, energies, len(bins)) for name in materials]).T
    warnings = _check_separation(matrix, materials)
    all_tabulated = len(tabulated) == len(materials)
    for name in TISSUES:  # Tissue would otherwise read as one of the named materials.
        column = file.column(name, bins) if file else list(energies.mass_attenuation(name))
        if column and len(materials) < len(bins) and condition_number(np.c_[matrix, column]) < _DOUBTFUL_CONDITION:
            matrix = np.c_[matrix, column]
            materials = [*materials, name]
    if tabulated and energies.assumption:
        warnings.append(energies.assumption)
    if tabulated and basis is not None:
        warnings.append(f"The basis does not hold {', '.join(tabulated)}: tabulated attenuation stands in.")
    if mono_kev or derive:
        for name in materials:
            mass_attenuation(name, mono_kev)  # raises for a name that only a measured basis knows
    if {VNC, VNCA} & set(derive) and not set(TISSUES) <= {name.lower() for name in materials}:
        raise InputError(
            f"Virtual non-contrast and non-calcium images need water and bone, which these bins cannot fit beside "
            f"{', '.join(named)}. Name water, bone and the agents."
        )
    return Basis(tuple(materials), named, matrix, all_tabulated, tuple(mono_kev), tuple(derive), tuple(warnings))


def _fitted_for(named: Sequence[str], bins: int, file: BasisFile | None) -> list[str]:
    """Return the materials to fit. No bins tell fat from water and bone, so it is fitted as those, and found after."""
    lower = [name.lower() for name in named]
    fitted = [name for name in named if name.lower() != FAT] + [name for name in TISSUES if name not in lower]
    measured = file is None or set(TISSUES) <= {name.lower() for name in file.materials}
    other_mineral = {"calcium", "ca", "hydroxyapatite"} & set(lower)
    return fitted if FAT in lower and len(fitted) <= bins and measured and not other_mineral else list(named)


def corrections_of_basis(basis: Mapping[str, Any]) -> list[str]:
    """Return those corrections that a basis was measured with which change what a material reads."""
    conditions = _parse(basis).measured_with
    return conditions.corrections if conditions else []


def _check_names(materials: Sequence[str]) -> None:
    if not 1 <= len(materials) <= MOST_MATERIALS:
        raise InputError(f"Name from 1 to {MOST_MATERIALS} materials, not {len(materials)}.")
    if len({name.lower() for name in materials}) < len(materials):
        raise InputError(f"A material is named twice in {', '.join(materials)}.")


def _check_count(materials: Sequence[str], bins: int) -> None:
    if len(materials) > bins:
        raise InputError(
            f"{bins} bin{'s' * (bins > 1)} cannot tell {len(materials)} materials apart ({', '.join(materials)}): "
            "name no more materials than there are bins."
        )


def _parse(basis: Mapping[str, Any]) -> BasisFile:
    """A basis file's content, or just its table of materials."""
    bare = isinstance(basis, Mapping) and "materials" not in basis
    try:
        return BasisFile.model_validate({"materials": basis} if bare else basis)
    except ValidationError as error:
        example = '{"materials": {"iodine": [1/mm per mg/mL in each bin]}}'
        raise InputError(f"A basis must look like {example}: {describe(error)}.") from None


def _tabulated(material: str, energies: Energies, bins: int) -> list[float]:
    if not energies.known or len(energies.weights()[1]) != bins:
        raise InputError(
            f"The bins' energies are not known, so neither is the attenuation of {material!r}. "
            "Give the scan bins_kev or effective_kev, or give a measured basis."
        )
    return list(energies.mass_attenuation(material))


def condition_number(matrix: NDArray[np.float64]) -> float:
    """Of a basis (bin, material), with every bin and material scaled alike, so that units and noise play no part."""
    singular = np.linalg.svd(_scaled(matrix), compute_uv=False)
    return float(singular[0] / max(singular[-1], 1e-12))


def _scaled(matrix: NDArray[np.float64]) -> NDArray[np.float64]:
    scaled = matrix / np.linalg.norm(matrix, axis=0).clip(min=1e-30)
    scaled /= np.linalg.norm(scaled, axis=1, keepdims=True).clip(min=1e-12)
    return np.asarray(scaled / np.linalg.norm(scaled, axis=0).clip(min=1e-30))


def _check_separation(matrix: NDArray[np.float64], materials: Sequence[str]) -> list[str]:
    for name, column in zip(materials, matrix.T, strict=True):
        if not column.max() > 0:
            raise InputError(f"The basis gives {name!r} no attenuation in any bin.")
    condition = condition_number(matrix)
    directions = np.linalg.svd(_scaled(matrix), full_matrices=False)[2]
    alike = ", ".join(name for name, part in zip(materials, directions[-1], strict=True) if abs(part) > 0.01)
    if condition > _REFUSED_CONDITION:
        raise InputError(
            f"These bins cannot tell {alike} apart: a mixture of the others attenuates like one of them "
            f"(condition number {condition:.3g}, limit {_REFUSED_CONDITION}). Leave one of them out."
        )
    if condition > _DOUBTFUL_CONDITION:
        return [f"These bins can hardly tell {alike} apart (condition number {condition:.0f}): check against vials."]
    return []
