"""The phantom's homogeneous filling: its level, where its wall begins, and whether it is homogeneous at all."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from polytomo.qa.outline import no_phantom, reduced
from polytomo.qa.slab import MAD_TO_DEVIATION, Mask, Slab
from polytomo.result.metrics.discs import Disc

_SMOOTHING_VOXELS = 1.5  # before the background is fitted, so that faint vials stand clear of the noise
_FITTED_VOXELS, _FIT_ITERATIONS = 20_000, 8
_THICKEST_WALL, _WALL_HU = 0.2, 10  # a share of the radius; and how far a wall stands out in at least one channel
_LEAST_FILLING = 0.12  # of the phantom's cross-section
# Soft tissues differ by tens of HU over large patches. Bone and air stand out by hundreds, but may cover little.
_PATCH_HU, _MOST_PATCHY = 40, 0.2
_SPECK_HU, _MOST_SPECKLED = 300, 0.03


def smooth_background(plane: NDArray[np.floating], region: Mask) -> NDArray[np.float64]:
    """The quadratic surface that most of a region follows. It takes up cupping, but neither vials nor rings."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in plane.shape), indexing="ij")
    terms = np.stack([np.ones_like(x), y, x, y * y, y * x, x * x], axis=-1)
    total, weight = (ndimage.gaussian_filter(one, _SMOOTHING_VOXELS)[region] for one in (plane * region, 1.0 * region))
    step = max(1, len(total) // _FITTED_VOXELS)
    design, values = terms[region][::step], (total / weight)[::step]
    coefficients = np.array([np.median(values), 0, 0, 0, 0, 0])
    for _ in range(_FIT_ITERATIONS):
        misfit = np.abs(values - design @ coefficients)
        close = misfit <= 2 * MAD_TO_DEVIATION * np.median(misfit)
        coefficients = np.linalg.lstsq(design[close], values[close])[0]
    return np.asarray(terms @ coefficients)


def inside_wall(slab: Slab, clear: Mask) -> Disc:
    """Walks inwards from the outline, past the blur and any wall, until every channel reads as the filling does."""
    body, voxel, distances = slab.body, slab.voxel_mm, slab.body.distances(slab.grid)
    innermost = (1 - _THICKEST_WALL) * body.radius_mm
    check_filled(core := clear & (distances < innermost), slab)
    departures = slab.mean - [smooth_background(plane, core) for plane in slab.mean]

    def is_filling(radius: float) -> bool:
        shell = clear & (np.abs(distances - radius) <= voxel / 2)
        if not shell.any():
            return True
        return bool(np.all(np.abs(np.median(departures[:, shell], axis=1)) < _WALL_HU + 4 * slab.standard_error(shell)))

    radius = body.radius_mm - 1.5 * voxel
    while radius > innermost and not (is_filling(radius) and is_filling(radius - voxel)):
        radius -= voxel
    return Disc(body.center_mm, radius - max(1.5 * voxel, 0.03 * body.radius_mm))


def check_filled(filling: Mask, slab: Slab) -> None:
    if filling.sum() < _LEAST_FILLING * slab.inside(slab.body).sum():
        raise no_phantom("the round object has next to no homogeneous filling")


def without_blemishes(slab: Slab, filling: Mask) -> Mask:
    """The filling less any wire or bubble. Rings stay in it, and however strong they are, the phantom is still one."""
    check_filled(filling, slab)
    departure = np.where(filling, slab.mean[-1] - smooth_background(slab.mean[-1], filling), 0)
    ring = np.rint(2 * Disc(slab.axis_mm, 0).distances(slab.grid) / slab.voxel_mm).astype(int)[filling]
    departure[filling] -= ndimage.median(departure[filling], ring, np.arange(ring.max() + 1))[ring]

    def noise_hu(radius_mm: float) -> float:
        return float(slab.standard_error(slab.inside(Disc(slab.body.center_mm, radius_mm)))[-1])

    coarse, grid = reduced(departure, slab.grid)
    patches = np.abs(ndimage.median_filter(coarse, 7))[reduced(1.0 * filling, slab.grid)[0] > 0.5]
    patchy = np.mean(patches > _PATCH_HU + 3 * noise_hu(4 * max(grid.voxel_mm[1:])))
    specks = np.abs(ndimage.uniform_filter(departure, 3)) > _SPECK_HU + 4 * noise_hu(1.7 * slab.voxel_mm)
    speckled = specks[filling].mean()
    if patchy > _MOST_PATCHY or speckled > _MOST_SPECKLED:
        raise no_phantom(f"{max(patchy, speckled):.0%} of the round object is neither its filling nor a round vial")
    return filling & ~ndimage.binary_dilation(specks, iterations=2)
