"""SIRT: x ← x + C Aᵀ R (y − Ax), where R and C hold the inverse sums of A's rows and columns.

With ordered subsets, one step takes one subset's rays, and an iteration takes each subset once.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from polytomo.geometry import Orbit
from polytomo.projection.projector import Projector

VIEWS_PER_SUBSET = 15  # smaller subsets would add noise of their own
MOST_SUBSETS = 8  # and so would more


class Sirt:
    """Rays that are not `usable` are left out, and voxels outside `support`, (y, x), stay as they are."""

    def __init__(
        self, projector: Projector, values: Tensor, usable: Tensor, support: Tensor, subsets: Sequence[np.ndarray] = ()
    ) -> None:
        geometry = projector.geometry
        grid = projector.volume
        self._values = values
        self._usable = usable
        self._parts: list[tuple[Projector, Tensor | slice]] = [
            (Projector(geometry[views], grid), torch.from_numpy(views).to(values.device)) for views in subsets
        ] or [(projector, slice(None))]
        lengths = projector.forward(support.float().expand(1, *grid.shape))
        self._rows = 1 / lengths.clamp_(min=min(grid.voxel_mm))
        columns = values.new_zeros(1, *grid.shape)
        for part, views in self._parts:  # the largest sum of any subset, so that no step overshoots
            columns = torch.maximum(columns, part.adjoint(usable[:, views].any(dim=0, keepdim=True).float()))
        self._columns = support / columns.clamp_(min=0.5 * min(grid.voxel_mm))

    def iterate(self, x: Tensor, bins: slice = slice(None), relaxation: float = 1.0) -> Tensor:
        """One iteration on these bins of the data, in place."""
        for part, views in self._parts:
            misfit = part.forward(x).sub_(self._values[bins, views]).mul_(self._rows[:, views])
            x.addcmul_(part.adjoint(misfit.mul_(self._usable[bins, views])), self._columns, value=-relaxation)
        return x


def subsets_for(orbit: Orbit) -> int:
    """Return how many ordered subsets suit a scan."""
    views = min(len(orbit.order), orbit.arc / orbit.step)
    return int(np.clip(views // VIEWS_PER_SUBSET, 1, MOST_SUBSETS))


def ordered_subsets(order: np.ndarray, count: int) -> list[np.ndarray]:
    """Every `count`-th view along the whole trajectory, in an order that keeps successive subsets far apart."""
    sequence = np.argsort(np.arange(count) * 0.618034 % 1)
    return [views for subset in sequence if len(views := np.flatnonzero(order % count == subset))]
