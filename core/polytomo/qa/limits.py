"""Matches the materials that a user's tolerances name with those that the vials hold."""

from collections.abc import Collection

import numpy as np

from polytomo.errors import InputError, unknown
from polytomo.physics import mass_attenuation
from polytomo.qa.report import Tolerances

_TELLING_KEV = (20.0, 50.0, 100.0)  # at which no two materials attenuate alike


def for_materials(limits: Tolerances, measured: Collection[str]) -> tuple[Tolerances, list[str]]:
    """Return the tolerances with `mg_ml` under the measured materials' names, and the materials that it names in vain.

    `Iodine` and `I` both mean iodine. A word that is no material is refused.
    """
    mg_ml: dict[str, float] = {}
    unused = []
    for name, limit in limits.mg_ml.items():
        same = [material for material in ("water", *measured) if _is_same(name, material)]
        if not same and _attenuation(name) is None:
            raise InputError(f"The tolerances' mg_ml has an {unknown('material', name, measured)}.")
        if "water" in same:
            raise InputError("The tolerances' mg_ml cannot name water, whose limit is water_hu.")
        if twice := mg_ml.keys() & same:
            raise InputError(f"The tolerances' mg_ml names {min(twice)} twice.")
        mg_ml |= dict.fromkeys(same or [name], limit)
        unused += [] if same else [name]
    return limits.model_copy(update={"mg_ml": mg_ml}), unused


def _is_same(name: str, other: str) -> bool:
    own = _attenuation(name)
    others = _attenuation(other)
    if own is None or others is None:
        return name.strip().casefold() == other.casefold()
    return bool(np.allclose(own, others, rtol=1e-6, atol=0))


def _attenuation(name: str) -> np.ndarray | None:
    try:
        return mass_attenuation(name.strip(), _TELLING_KEV)
    except InputError:
        return None
