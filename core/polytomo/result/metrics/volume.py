"""Measures all of a volume's metrics in one pass. The figures do not depend on how its slices are batched."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polytomo.geometry import Grid
from polytomo.result.figures import plain_json
from polytomo.result.metrics.fidelity import Fidelity, Reference
from polytomo.result.metrics.noise import NoisePatches
from polytomo.result.metrics.sharpness import EdgeProfiles
from polytomo.result.rois import Region, check_rois, describe_regions
from polytomo.roi import Roi

_SAMPLED_SLICES = 8


class VolumeMetrics:
    """Gathers the metrics of slices as they come. `reference(start, stop)` gives their truth (bin, z, y, x)."""

    def __init__(
        self, grid: Grid, bins: int, rois: Mapping[str, Roi] | None = None, reference: Reference | None = None
    ) -> None:
        self._bins, self._next = bins, 0
        self._sampled = sampled_slices(grid)
        self._noise = NoisePatches(grid, bins, len(self._sampled))
        self._edges = EdgeProfiles(grid, bins)
        self._regions = {name: Region(roi, grid, bins) for name, roi in check_rois(rois, grid).items()}
        self._fidelity = None if reference is None else Fidelity(reference, grid.shape, bins)

    def add(self, slices: NDArray[np.floating]) -> None:
        """Takes the next slices (bin, n, y, x), in rising z."""
        for planes in np.asarray(slices, np.float32).swapaxes(0, 1):
            self._add(self._next, planes)
            self._next += 1

    def finish(self) -> dict[str, Any]:
        """The volume's part of a result's `metrics`."""
        noise = self._noise.finish()
        spectrum = {"frequency_per_mm": noise.frequency_per_mm, "power": noise.power}
        figures = {"noise": noise.deviation, "edge_width_mm": self._edges.finish()}
        figures |= self._fidelity.finish() if self._fidelity else {}
        bins = [{name: values[index] for name, values in figures.items()} for index in range(self._bins)]
        return dict(plain_json({"bins": bins, **describe_regions(self._regions), "noise_spectrum": spectrum}))

    def _add(self, z: int, planes: NDArray[np.float32]) -> None:
        if z in self._sampled:
            ordered = np.ascontiguousarray(planes)
            self._noise.add(ordered)
            self._edges.add(ordered)
        if self._fidelity:
            self._fidelity.add(z, planes)
        for region in self._regions.values():
            region.add(z, planes[:, *region.box[1:]])


def sampled_slices(grid: Grid) -> list[int]:
    """The evenly spread slices from which noise and sharpness are measured."""
    nz = grid.shape[0]
    return sorted({int((index + 0.5) * nz / _SAMPLED_SLICES) for index in range(_SAMPLED_SLICES)})
