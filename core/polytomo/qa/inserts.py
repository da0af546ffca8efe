"""Finds the vials inside a phantom, and the homogeneous background between them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.signal import fftconvolve

from polytomo.qa.outline import no_phantom, reduced
from polytomo.qa.slab import MAD_TO_DEVIATION, Mask, Slab
from polytomo.result.metrics.discs import Disc, DiscFit, fit_disc

FAINTEST_HU = 15  # a vial of less contrast is not looked for: shading would pass for one
_SIGNIFICANT = 6  # standard errors, since some thousand places and sizes are tried
_SMALLEST_VOXELS, _SMALLEST_SHARE, _LARGEST_SHARE = 2.5, 0.035, 0.4  # a vial's radius; the shares are of the body's
_RADIUS_STEP = 1.2
_MOST_CANDIDATES = 60
_EVEN = 0.5  # each sector of a vial, and its middle, shows at least this share of its contrast
_THICKEST_WALL, _WALL_HU = 0.25, 30  # a share of the radius; and how far a plastic wall stands out from water
_BLEMISH_HU, _MOST_BLEMISHED = 40, 0.2  # soft tissues differ by this much; streaks cover less than this share


@dataclass(frozen=True)
class Inserts:
    vials: list[DiscFit]
    interior: Disc  # inside the wall, and clear of its blur
    background: Mask  # the interior without the vials and their blur


def margin_mm(disc: Disc, slab: Slab) -> float:
    """How far from a vial's edge its blur and its wall may show."""
    return max(2.5 * slab.voxel_mm, 0.2 * disc.radius_mm)


def find_inserts(slab: Slab) -> Inserts:
    """Refuses an object that is not homogeneous between its vials, such as a limb."""
    interior = _interior(slab)
    background = slab.inside(interior)
    contrast = slab.mean[-1] - smooth_background(slab.mean[-1], background)
    vials = _find_vials(slab, contrast, interior)
    for vial in vials:
        background &= ~slab.inside(vial.disc, margin_mm(vial.disc, slab))
    _check_homogeneous(slab, background, interior)
    return Inserts(vials, interior, background)


def smooth_background(plane: NDArray[np.floating], region: Mask) -> NDArray[np.float64]:
    """The quadratic surface that most of a region follows. It takes up cupping, but neither vials nor rings."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in plane.shape), indexing="ij")
    terms = np.stack([np.ones_like(x), y, x, y * y, y * x, x * x], axis=-1)
    step = max(1, int(region.sum()) // 20_000)
    design, values = terms[region][::step], plane[region][::step]
    weights = np.array([np.median(values), 0, 0, 0, 0, 0])
    for _ in range(8):
        misfit = np.abs(values - design @ weights)
        close = misfit <= 2 * MAD_TO_DEVIATION * np.median(misfit)
        weights = np.linalg.lstsq(design[close], values[close])[0]
    return np.asarray(terms @ weights)


def _interior(slab: Slab) -> Disc:
    """Walks inwards from the outline, past the blur and any wall, until the radial profile is that of the filling."""
    body, voxel = slab.body, slab.voxel_mm
    distances = body.distances(slab.grid)
    departure = slab.mean[-1] - smooth_background(slab.mean[-1], distances < (1 - _THICKEST_WALL) * body.radius_mm)
    radius = body.radius_mm - 2 * voxel
    while radius > (1 - _THICKEST_WALL) * body.radius_mm:
        if abs(np.median(departure[np.abs(distances - radius) <= voxel / 2])) < _WALL_HU:
            break
        radius -= voxel
    return Disc(body.center_mm, radius - max(1.5 * voxel, 0.03 * body.radius_mm))


def _find_vials(slab: Slab, contrast: NDArray[np.float64], interior: Disc) -> list[DiscFit]:
    """Takes the disc that explains most of what is left, fits it, judges it and blanks it, until only noise is left."""
    left = np.where(slab.inside(interior), contrast, 0)
    unclaimed = np.where(slab.inside(interior), contrast, np.nan)
    vials = []
    for _ in range(_MOST_CANDIDATES):
        guess = _strongest_disc(slab, left)
        if guess is None:
            break
        fit = fit_disc(unclaimed, slab.grid, guess, max(3 * slab.voxel_mm, 0.5 * guess.radius_mm))
        if _is_vial(slab, unclaimed, fit):
            vials.append(fit)
            left[slab.inside(fit.disc, margin_mm(fit.disc, slab))] = 0
            unclaimed[slab.inside(fit.disc, 1.5 * slab.voxel_mm)] = np.nan
        left[slab.inside(guess)] = 0
    return vials


def _strongest_disc(slab: Slab, left: NDArray[np.float64]) -> Disc | None:
    plane, grid = reduced(left, slab.grid)
    (dy, dx), body = grid.voxel_mm[1:], slab.body
    radius = max(_SMALLEST_VOXELS * max(dy, dx), _SMALLEST_SHARE * body.radius_mm)
    best, strongest = None, 0.0
    while radius <= _LARGEST_SHARE * body.radius_mm:
        y, x = (side * np.arange(-int(radius / side), int(radius / side) + 1) for side in (dy, dx))
        template = np.hypot(y[:, None], x) <= radius
        means = np.abs(fftconvolve(plane, template / template.sum(), "same"))
        row, column = np.unravel_index(means.argmax(), means.shape)
        disc = Disc((grid.coordinates(1)[row], grid.coordinates(2)[column]), radius)
        if means.max() * radius > strongest and _stands_out(slab, disc, means.max() / 0.8):
            best, strongest = disc, means.max() * radius
        radius *= _RADIUS_STEP
    return best


def _stands_out(slab: Slab, disc: Disc, contrast: float) -> bool:
    return abs(contrast) >= max(FAINTEST_HU, _SIGNIFICANT * slab.standard_error(slab.inside(disc))[-1])


def _is_vial(slab: Slab, contrast: NDArray[np.float64], fit: DiscFit) -> bool:
    """A vial has a sharp edge and is evenly filled, unlike a streak, a ring or shading."""
    disc = fit.disc
    if disc.radius_mm < max(2 * slab.voxel_mm, 2 * fit.blur_mm) or not _stands_out(slab, disc, fit.contrast):
        return False
    distances = np.where(np.isnan(contrast), np.inf, disc.distances(slab.grid) / disc.radius_mm)
    angles = np.arctan2(
        slab.grid.coordinates(1)[:, None] - disc.center_mm[0], slab.grid.coordinates(2) - disc.center_mm[1]
    )
    sectors = np.floor(angles / (np.pi / 3)) % 6
    parts = [distances <= 0.5, *((distances > 0.4) & (distances <= 0.9) & (sectors == n) for n in range(6))]
    shares = [np.mean(contrast[part]) / fit.contrast for part in parts if part.any()]
    return len(shares) >= len(parts) - 2 and min(shares) >= _EVEN and max(shares) <= 1 / _EVEN


def _check_homogeneous(slab: Slab, background: Mask, interior: Disc) -> None:
    if background.sum() < _MOST_BLEMISHED * slab.inside(interior).sum():
        raise no_phantom("the round object has next to no homogeneous filling")
    departure = np.where(background, slab.mean[-1] - smooth_background(slab.mean[-1], background), 0)
    # The median of a neighbourhood ignores noise, thin rings and streaks, but not a patch of another tissue.
    coarse, grid = reduced(departure, slab.grid)
    patchy = np.abs(ndimage.median_filter(coarse, 7))[reduced(background, slab.grid)[0] > 0.5]
    neighbourhood = slab.inside(Disc(slab.body.center_mm, 4 * max(grid.voxel_mm[1:])))
    blemished = np.mean(patchy > _BLEMISH_HU + 3 * slab.standard_error(neighbourhood)[-1])
    if blemished > _MOST_BLEMISHED:
        raise no_phantom(f"{blemished:.0%} of the round object is neither a homogeneous filling nor a round vial")
