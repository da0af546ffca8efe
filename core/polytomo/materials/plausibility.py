"""Whether a result's bins can be explained by the materials that were named."""

from collections.abc import Iterable

import numpy as np

from polytomo.imaging.body import body_mask
from polytomo.imaging.means import block_means
from polytomo.materials.basis import Basis
from polytomo.materials.smoothing import Planes
from polytomo.materials.unmixing import Unmixer

_BLOCK = 8  # voxels across: the noise of such a mean is far under the misfit that is warned of
_MISFIT = 0.08  # of a block's attenuation
_MISFIT_SHARE = 0.01  # of the object's blocks


def misfit_warnings(sample: Iterable[Planes], basis: Basis, noise: np.ndarray) -> list[str]:
    """`sample` holds some slices (bin, y, x) without hardening, and `noise` (bin,) that of a small region's mean."""
    blocks = np.concatenate(
        [block_means(planes, (_BLOCK, _BLOCK)).reshape(len(planes), -1) for planes in sample], axis=1
    )
    scale = np.abs(blocks).mean(axis=1, keepdims=True).clip(min=1e-12)
    blocks = (blocks / scale).astype(np.float32)
    matrix = basis.matrix / scale
    blocks = blocks[:, body_mask(np.linalg.norm(blocks, axis=0))]
    if not blocks.size:
        return []
    amounts = Unmixer(matrix).solve(blocks, np.zeros((matrix.shape[1], blocks.shape[1]), np.float32))
    chance = 4 * np.linalg.norm(np.nan_to_num(noise) / scale[:, 0])
    misfit = (np.linalg.norm(blocks - matrix @ amounts, axis=0) - chance) / np.linalg.norm(blocks, axis=0)
    if (share := np.mean(misfit > _MISFIT)) < _MISFIT_SHARE:
        return []
    return [
        f"The maps leave a large residual: {share:.0%} of the object is not explained by {', '.join(basis.materials)}, "
        "so their amounts there are wrong. See materials/residual, and name the material that is missing."
    ]
