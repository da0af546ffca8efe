"""Each ray's statistical weight, on the device that holds the rays."""

import numpy as np
import torch
from torch import Tensor

from polytomo.noise.model import LINE_INTEGRAL_RANGE, NoiseModel
from polytomo.noise.neighbours import box_sum

_RAYS_AT_ONCE_ON_CPU, _RAYS_AT_ONCE_ON_GPU = 2**17, 2**22  # to stay in the cache, and to fill the device
_LARGEST_WEIGHT = 4  # over the usual ray's


def ray_weights(model: NoiseModel, values: Tensor, open_beam: np.ndarray | None) -> Tensor:
    """Return the inverse variances of the line integrals (bin, view, row, column), which have no gaps.

    They come from a ray's neighbours, since weights that follow its own noise would bias the fit. Rays through air are
    capped, or they would dwarf those through the object and slow the solvers.
    """
    weights, (_, views, rows, columns) = torch.empty_like(values), values.shape
    exponent = model.power / (box_sum(values.new_ones(rows, columns)) - 1).clamp_(min=1)
    step = max(1, (_RAYS_AT_ONCE_ON_CPU if values.is_cpu else _RAYS_AT_ONCE_ON_GPU) // (rows * columns))
    for b, (gain, floor, sigma) in enumerate(np.transpose([model.gain, model.floor, model.sigma]).tolist()):
        flat = values.new_ones(()) if open_beam is None else values.new_tensor(open_beam[b]).clamp_(min=1e-20)
        scale = flat.reciprocal_().mul_(gain).expand(views, rows, columns)
        for block in (slice(start, start + step) for start in range(0, views, step)):
            around = box_sum(values[b, block]).sub_(values[b, block]).mul_(exponent)
            variance = around.clamp_(*LINE_INTEGRAL_RANGE).exp_().mul_(scale[block]).add_(floor)
            torch.reciprocal(variance.clamp_(min=sigma**2 / _LARGEST_WEIGHT), out=weights[b, block])
    return weights
