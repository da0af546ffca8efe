"""Taking beam hardening out of a ray's line integrals, whatever materials it crossed.

Each ray is decomposed into paths p through a few basis materials. Its line integrals then gain what hardening took:

    y ← y + μ̄ p − Y(p)

Y is the spectral model, and μ̄ the attenuation averaged over each bin's open-beam spectrum. Whatever the basis does not
explain stays in y. A single ray tells its contrast agents poorly, and the curvature of Y would turn that noise into
bias. So at a low dose p is first found for runs of neighbouring columns, and a ray departs from its run only as far as
its counts demand.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polytomo.errors import InputError
from polytomo.materials.basis import condition_number
from polytomo.physics import Energies, SpectralModel
from polytomo.physics.ray_fit import weighted_step

USUAL_BASIS = ("water", "bone", "iodine", "gadolinium")
_WORST_CONDITION = 400  # a material that the bins tell from the others less well than this adds only noise
# in the open beam; with fewer counts, the agents' paths are mostly noise
_COUNTS_PER_RUN = 60_000
_LONGEST_RUN = 16
# of Gauss and Newton's method
_RUN_STEPS = 4
_RAY_STEPS = 2
_RAYS_AT_ONCE = 8192  # so that their energy bands stay in the processor's cache
# Y's second difference is taken in one column of so many, over this many deviations
_SAG_COLUMNS = 16
_SAG_STEP = 0.5
# The priors on the paths of water, bone and an agent, as the line integral that each adds: on a run's departure from
# zero, and on a ray's from its run.
_RUN_DEPARTURES = (3.0, 3.0, 0.4)
_RAY_DEPARTURES = (3.0, 0.3, 0.05)


def choose_basis(energies: Energies, wanted: Sequence[str]) -> tuple[str, ...]:
    """Water and bone, and then as many of the `wanted` and the usual materials as these bins can tell apart."""
    basis: list[str] = []
    for name in (*USUAL_BASIS[:2], *wanted, *USUAL_BASIS[2:]):
        try:
            matrix = np.stack([energies.mass_attenuation(one) for one in (*basis, name)], axis=1)
        except InputError:  # a name that only a measured basis knows
            continue
        if len(basis) < len(matrix) and condition_number(matrix) < _WORST_CONDITION:
            basis.append(name)
    return tuple(basis)


@dataclass(frozen=True)
class Lineariser:
    """`open_counts` (bin,) are those of a usual pixel."""

    model: SpectralModel
    open_counts: np.ndarray

    def correct(self, values: np.ndarray, valid: np.ndarray) -> None:
        """Corrects line integrals (bin, …, column) in place. A row's values depend on that row alone."""
        bins = len(values)
        columns = values.shape[-1]
        rows = values.reshape(bins, -1, columns)
        usable = valid.reshape(bins, -1, columns)
        step = max(1, _RAYS_AT_ONCE // columns)
        parts = [slice(start, start + step) for start in range(0, rows.shape[1], step)]
        values += np.concatenate([self._lost(rows[:, part], usable[:, part]) for part in parts], axis=1).reshape(
            values.shape
        )

    def _lost(self, values: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """(bin, row, column): μ̄ p − Y(p)."""
        run = self._run
        columns = values.shape[-1]
        starts = np.arange(0, columns, run)
        rays = np.add.reduceat(valid, starts, axis=-1, dtype=np.float32)
        means = np.add.reduceat(values * valid, starts, axis=-1) / np.maximum(rays, 1)
        nothing = np.zeros((len(self.model.materials), *rays.shape[1:]), np.float32)
        paths, lines = self._fit(means, rays, nothing, self._ridge(_RUN_DEPARTURES), _RUN_STEPS)
        if run > 1:
            prior = _interpolated(paths, run, columns)
            paths, lines = self._fit(values, valid, prior, self._ridge(_RAY_DEPARTURES), _RAY_STEPS)
        return np.asarray(np.tensordot(self._mean_attenuation, paths, axes=1) - lines)

    def _fit(
        self, values: np.ndarray, rays: np.ndarray, prior: np.ndarray, ridge: np.ndarray, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The most probable paths and the model's line integrals there, for `values` that are means of `rays` rays."""
        counts = rays * self.open_counts.astype(np.float32).reshape(-1, 1, 1)
        paths = prior
        for _ in range(steps):
            transmission, slopes = self.model.linearised(paths)
            lines = -np.log(transmission)
            pull = ridge.reshape(-1, 1, 1) * (prior - paths)
            step = np.stack(weighted_step(slopes, counts * transmission, values - lines, list(ridge), pull))
            paths = paths + step
        # Y is concave, so noisy paths must be longer on average to explain the same line integrals.
        sag = self._sag(paths, slopes, counts * transmission, ridge)
        excess = np.stack(weighted_step(slopes, counts * transmission, sag, list(ridge)))
        return paths - excess, lines + (slopes * (step - excess)).sum(axis=1) + sag

    def _sag(self, paths: np.ndarray, slopes: np.ndarray, weights: np.ndarray, ridge: np.ndarray) -> np.ndarray:
        """(bin, row, column): Y(p) less its mean over the noise of p. It changes slowly, so few columns tell it."""
        columns = paths.shape[-1]
        taken = np.arange(_SAG_COLUMNS // 2, columns + _SAG_COLUMNS // 2, _SAG_COLUMNS).clip(max=columns - 1)
        paths = paths[..., taken]
        slopes = slopes[..., taken]
        weights = weights[..., taken]
        # What one deviation of each bin's noise does to the paths, as (material, noisy bin, row, column).
        deviations = np.eye(len(weights), dtype=np.float32)[..., None, None] / np.sqrt(weights.clip(min=1e-3))
        moved = _SAG_STEP * np.stack(weighted_step(slopes[:, :, None], weights[:, None], deviations, list(ridge)))
        beside = sum(self.model.line_integrals(paths[:, None] + sign * moved) for sign in (1, -1)) / 2
        sag = (self.model.line_integrals(paths)[:, None] - beside).sum(axis=1) / _SAG_STEP**2
        return _interpolated(sag, _SAG_COLUMNS, columns)

    def _ridge(self, departures: Sequence[float]) -> np.ndarray:
        per_path = self.open_counts @ self._mean_attenuation / self.open_counts.sum()
        return np.asarray((per_path / np.take(departures, range(len(per_path)), mode="clip")) ** 2, np.float32)

    @cached_property
    def _mean_attenuation(self) -> np.ndarray:
        return self.model.mean_attenuation.astype(np.float32)

    @cached_property
    def _run(self) -> int:
        return int(np.clip(round(_COUNTS_PER_RUN / self.open_counts.sum()), 1, _LONGEST_RUN))


def _interpolated(of_runs: np.ndarray, run: int, columns: int) -> np.ndarray:
    """From values at the middles of runs to values at every column."""
    place = ((np.arange(columns) + 0.5) / run - 0.5).clip(0, of_runs.shape[-1] - 1)
    before = place.astype(int)
    share = (place % 1).astype(np.float32)
    return np.asarray(of_runs[..., before] * (1 - share) + of_runs[..., np.ceil(place).astype(int)] * share)
