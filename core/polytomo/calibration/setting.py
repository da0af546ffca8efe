"""The scanner setting that a calibration holds for: thresholds, tube, detector size and counter mode."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from polytomo.fields import Strict
from polytomo.scan import Scan

_ROUNDING = 1e-3  # keV, kV or mm: what a console may lose in writing a number


class ScannerSetting(Strict):
    bins: int
    rows: int
    columns: int
    counters: str
    bins_kev: tuple[tuple[float, float], ...] | None = None
    kvp: float | None = None
    filters_mm: dict[str, float] = {}  # noqa: RUF012 (pydantic copies it)

    @classmethod
    def of(cls, scan: Scan) -> Self:
        bins, _, rows, columns = scan.shape
        energies = scan.attributes.energies
        tube = energies.spectrum or {}
        filters = {name: mm for name, mm in tube.get("filters_mm", {}).items() if mm}
        size = {"bins": bins, "rows": rows, "columns": columns, "counters": scan.attributes.counters}
        return cls.model_validate(size | {"bins_kev": energies.bins_kev, "kvp": tube.get("kvp"), "filters_mm": filters})

    def differences(self, scan: "ScannerSetting") -> Iterator[str]:
        """Says in what the scan's setting differs from this one."""
        if scan.bins != self.bins:
            yield f"the scan has {scan.bins} bins, the calibration {self.bins}"
        elif not _alike(scan.bins_kev, self.bins_kev):
            yield f"the scan's thresholds (bins_kev) are {scan._thresholds()}, the calibration's {self._thresholds()}"
        if not (_alike(scan.kvp, self.kvp) and _same_filters(scan.filters_mm, self.filters_mm)):
            yield f"the scan's tube (spectrum) is {scan._tube()}, the calibration's {self._tube()}"
        if (scan.rows, scan.columns) != (self.rows, self.columns):
            yield (
                f"the scan's detector has {scan.rows} rows and {scan.columns} columns, "
                f"the calibration's {self.rows} and {self.columns}"
            )
        if scan.counters != self.counters:
            yield f"the scan's counters are {scan.counters!r}, the calibration's {self.counters!r}"

    def _thresholds(self) -> str:
        edges = ", ".join(f"{low:g}-{high:g}" for low, high in self.bins_kev or ())
        return f"{edges} keV" if edges else "not stated"

    def _tube(self) -> str:
        filters = " and ".join(f"{mm:g} mm of {name}" for name, mm in self.filters_mm.items()) or "no filter"
        return "not stated" if self.kvp is None else f"{self.kvp:g} kV (kvp) with {filters}"


def _alike(one: object, other: object) -> bool:
    if one is None or other is None:
        return one is other
    return bool(np.allclose(np.array(one), np.array(other), rtol=0, atol=_ROUNDING))


def _same_filters(one: dict[str, float], other: dict[str, float]) -> bool:
    """Filters are compared by what they attenuate, so that `Al` is `aluminium`."""
    if one == other:
        return True
    from polytomo.physics import density, mass_attenuation

    def depth(filters: dict[str, float]) -> np.ndarray:
        return sum((mm * density(name) * mass_attenuation(name, [30, 60]) for name, mm in filters.items()), np.zeros(2))

    return bool(np.allclose(depth(one), depth(other), rtol=_ROUNDING))
