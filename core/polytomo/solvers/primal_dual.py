"""Penalised weighted least squares, for any penalty of `penalties`:

    argmin over u ≥ 0 of  ½‖g·Au − b‖² + β R(u).

This is Chambolle and Pock's primal-dual method, over-relaxed. The step of the rays' dual is a ramp filter along the
detector, which nearly inverts AAᵀ, so that some forty iterations do what takes thousands with plain steps. The steps
decide only how soon the minimiser is reached, never which it is.
"""

import numpy as np
import torch
from torch import Tensor

from polytomo.noise.sampling import Sampling
from polytomo.projection.projector import Projector
from polytomo.solvers.penalties import TotalVariation

_RELAXATION = 1.7
_DATA_SHARE = 0.5  # of the bound on the product of the steps; the penalty has the rest

_STEP = 0.025  # found by trial; it decides how soon the minimiser is reached


def primal_step(snr: np.ndarray, density: float | np.ndarray) -> np.ndarray:
    """Return how far the penalty may move a voxel in one iteration, in units of the noise: `step_size` times `beta`.

    It is further where the start has more to mend, as with strong edges or a low `density` of views.
    """
    return _STEP * np.sqrt(np.clip(snr, 0.2, None) / np.clip(density, 0.1, 0.5))


def steps_per_voxel(curvature: Tensor, support: Tensor) -> Tensor:
    """Return `voxel_steps` from the data's `curvature` in u's unit. Voxels that few photons cross get longer steps."""
    return support / curvature.mean(dim=0, keepdim=True).clamp_(min=0.1)


class PrimalDual:
    """`gains` (g) and `targets` (b) are (bin, view, row, column), and `beta` and `step_size` (bin, 1, 1, 1).

    The unit of u is such that a usual voxel's rays have Σ (g·length)² ≈ 1. The primal step is `step_size` times
    `voxel_steps`, (1, z, y, x), which is the inverse of that sum, or 0 to hold a voxel at its start. Bins that the
    penalty couples need the same `beta` and `step_size`.
    """

    def __init__(
        self,
        projector: Projector,
        sampling: Sampling,
        gains: Tensor,
        targets: Tensor,
        penalty: TotalVariation,
        beta: Tensor,
        step_size: Tensor,
        voxel_steps: Tensor,
    ) -> None:
        self._projector = projector
        self._gains = gains
        self._targets = targets
        self._penalty = penalty
        self._beta = beta
        self._step_size = step_size
        self._voxel_steps = voxel_steps
        self._ramp = _ramp(projector, sampling).to(gains.device)
        largest = torch.nn.functional.max_pool2d(voxel_steps, 3, 1, 1).clamp_(min=1e-2)
        self._edge_step = largest.reciprocal_().mul_((1 - _DATA_SHARE) / max(penalty.norm_squared, 1))
        self._moved: Tensor | None = None

    def start(self, u: Tensor) -> dict[str, Tensor]:
        """Return all that changes from one iteration to the next."""
        misfit = self._misfit(u)
        duals = {"rays": torch.zeros_like(misfit), "edges": self._penalty.zero_dual(u)}
        return {"u": u, "misfit": misfit, "norm": torch.ones_like(self._step_size), **duals}

    def iterate(self, state: dict[str, Tensor]) -> None:
        """Do one iteration, in place. Over-relaxation can leave `state["u"]` a little under zero."""
        u = state["u"]
        change = self._penalty_gradient(state).mul_(self._beta).add_(self._data_gradient(state))
        change.mul_(self._voxel_steps).mul_(self._step_size).clamp_(max=u)
        torch.hardshrink(u.sub_(change, alpha=_RELAXATION), 1e-9, out=u)  # or air would decay into slow denormals
        before = state["misfit"]
        state["misfit"] = self._misfit(u)
        self._watch_norm(state["norm"], change, before.sub_(state["misfit"]))

    def _misfit(self, u: Tensor) -> Tensor:
        """Return g·Au − b, as its spectrum along the rows, with real and imaginary parts on a last axis."""
        misfit = self._projector.forward(u).mul_(self._gains).sub_(self._targets)
        return torch.view_as_real(torch.fft.rfft(misfit, norm="ortho"))

    def _data_gradient(self, state: dict[str, Tensor]) -> Tensor:
        step = self._ramp * (_DATA_SHARE / (self._step_size * state["norm"]))[..., None]
        move = (state["misfit"] - state["rays"]).mul_(step / (1 + step))
        state["rays"].add_(move, alpha=_RELAXATION)
        ahead = torch.view_as_complex(move.mul_(2 - _RELAXATION).add_(state["rays"]))
        return self._projector.adjoint(torch.fft.irfft(ahead, self._gains.shape[-1], norm="ortho").mul_(self._gains))

    def _penalty_gradient(self, state: dict[str, Tensor]) -> Tensor:
        u = state["u"]
        dual = state["edges"]
        if self._moved is None:  # kept, since fresh pages would cost as much as the arithmetic
            self._moved = torch.empty_like(dual)
        moved = self._moved.zero_()
        step = self._edge_step / (self._step_size * self._beta)
        self._penalty.add_differences(moved, u)
        self._penalty.project(torch.addcmul(dual, moved, step, out=moved), step)
        gradient = torch.zeros_like(u)
        self._penalty.add_transpose(gradient, dual.lerp_(moved, 2))
        dual.lerp_(moved, 2 - _RELAXATION)
        return gradient

    def _watch_norm(self, norm: Tensor, change: Tensor, seen: Tensor) -> None:
        """Raise the estimate of the operator's norm if the change shows a mode that exceeds it."""
        moved = change.square_().div_(self._voxel_steps.clamp(min=1e-2)).sum(dim=(1, 2, 3)) + 1e-6 * change[0].numel()
        filtered = 2 * (seen.square_().sum(dim=(1, 2)) * self._ramp).sum(dim=(1, 2))
        norm.clamp_(min=(1.2 * filtered / (_RELAXATION**2 * moved)).view_as(norm))


def _ramp(projector: Projector, sampling: Sampling) -> Tensor:
    """Return (frequency, 1): the inverse of `sampling`'s spectrum, along the detector."""
    voxel = min(projector.volume.voxel_mm[1:])
    cycles = torch.fft.rfftfreq(projector.geometry.shape[2], projector.geometry.pixel_at_axis_mm[1] / voxel).clamp(
        max=0.5
    )
    chord = min(sampling.width_mm / voxel, max(projector.volume.shape[1:]))
    overlapping = sampling.crowding / (torch.pi * cycles + 1 / chord)
    alone = chord / sampling.directions * torch.sinc(cycles) ** 2
    return 1 / torch.hypot(overlapping, alone)[:, None]
