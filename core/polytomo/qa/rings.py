"""Ring artefacts: narrow peaks in the radial profile about the axis of rotation."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse

from polytomo.qa.background import smooth_background
from polytomo.qa.inserts import Inserts, margin_mm
from polytomo.qa.report import STANDARD_ERRORS, Rings
from polytomo.qa.slab import MAD_TO_DEVIATION, Mask, Slab
from polytomo.result.metrics.discs import Disc

_TREND_RINGS = 15  # the running median over this many rings is shading, and what stands out from it is a ring
_SHORTEST_ARC = 0.15  # of a circle must lie in the phantom for its mean to count
# One faulty pixel makes a ring whose amplitude falls with the square root of its radius. So the tolerance holds from
# this radius in voxels outwards, and grows inwards in the same way.
_FULL_STRENGTH_RADIUS = 16
_SIGNIFICANT = 5.0  # standard errors, since thousands of rings are tried


def measure_rings(slab: Slab, inserts: Inserts, tolerance_hu: float) -> Rings | None:
    """Searches each channel's slices, and their mean. None if too little of any circle lies in the phantom."""
    (usable, flattened), axis_mm = _flattened(slab, inserts), slab.axis_mm
    radii, counts, profiles = _profiles(slab, flattened, usable, axis_mm)
    if len(radii) < _TREND_RINGS / 2:
        return None
    # About any other centre rings average out, so such profiles show what noise and streaks alone give.
    shift = 0.3 * slab.body.radius_mm
    decoys = [
        _profiles(slab, flattened, usable, (axis_mm[0] + dy, axis_mm[1] + dx)) for dy, dx in ((shift, 0), (0, -shift))
    ]
    scatter = np.abs(np.concatenate([values * np.sqrt(voxels) for _, voxels, values in decoys], axis=-1))
    noise = MAD_TO_DEVIATION * np.median(scatter, axis=-1)
    noise[:, :-1] = np.median(noise[:, :-1], axis=1, keepdims=True)
    errors = noise[..., None] / np.sqrt(counts)

    limits = tolerance_hu * np.sqrt(np.maximum(_FULL_STRENGTH_RADIUS * slab.voxel_mm / radii, 1))
    # The extra standard errors go into the limit, since a check allows only the usual number.
    limits = limits + (_SIGNIFICANT - STANDARD_ERRORS) * errors
    severity = np.abs(profiles) / (limits + STANDARD_ERRORS * errors)
    channel, layer, ring = (int(index) for index in np.unravel_index(severity.argmax(), severity.shape))
    return Rings(
        hu=profiles[channel, layer, ring],
        standard_error=errors[channel, layer, ring],
        limit_hu=limits[channel, layer, ring],
        radius_mm=radii[ring],
        channel=slab.channels[channel],
        slice=slab.slices[layer] if layer < len(slab.slices) else None,
        profile_radius_mm=radii.tolist(),
        profile_hu=profiles[channel, layer].tolist(),
        profile_limit_hu=(limits + STANDARD_ERRORS * errors)[channel, layer].tolist(),
    )


def _flattened(slab: Slab, inserts: Inserts) -> tuple[Mask, NDArray[np.float32]]:
    """The homogeneous voxels, and their values (channel, z, voxel) less the background and each vial's own level."""
    usable = inserts.background.copy()
    model = np.stack([smooth_background(plane, usable) for plane in slab.mean])
    for vial in inserts.vials:
        if (core := slab.inside(vial.disc, -margin_mm(vial.disc, slab))).any():
            model[:, core] += np.median((slab.mean - model)[:, core], axis=1, keepdims=True)
            usable |= core
    return usable, slab.hu[:, :, usable] - model[:, None, usable].astype(np.float32)


def _profiles(
    slab: Slab, values: NDArray[np.float32], usable: Mask, center_mm: tuple[float, float]
) -> tuple[NDArray[np.float64], NDArray[np.int_], NDArray[np.float64]]:
    """Radii in mm, voxel counts, and the means (channel, layer, ring) of rings one voxel wide, less their trend.

    The layers are the slices and then their mean. The rings step by half a voxel, so that none is split in two.
    """
    distances = Disc(center_mm, 0).distances(slab.grid)[usable] / slab.voxel_mm
    steps = np.floor(2 * distances).astype(int)
    voxels = np.tile(np.arange(len(steps)), 2)
    members = sparse.csr_array((np.ones(len(voxels), np.float32), (np.r_[steps, steps + 1], voxels)))
    counts, radii = members.sum(axis=1).astype(int), np.arange(members.shape[0]) / 2
    kept = counts >= np.maximum(_SHORTEST_ARC * 2 * np.pi * radii, 3)
    means = np.stack([(members[kept] @ channel.T).T for channel in values]) / counts[kept]
    means = np.concatenate([means, means.mean(axis=1, keepdims=True)], axis=1)
    if kept.any():
        means -= ndimage.median_filter(means, (1, 1, 2 * _TREND_RINGS + 1), mode="mirror")
    return radii[kept].clip(min=0.5) * slab.voxel_mm, counts[kept], means
