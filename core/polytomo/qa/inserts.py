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
_SECTORS, _TOUCHING_SECTORS = 8, 2  # of a vial; in so many it may touch a neighbour that has not been found yet
_UNEVEN = 0.5  # of a vial's contrast: how far a sector may differ from it, and the surroundings from the background
_THICKEST_WALL, _WALL_HU = 0.25, 10  # a share of the radius; and how far a plastic wall stands out from water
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
    """Walks inwards from the outline, past the blur and any wall, until every channel reads as the filling does."""
    body, voxel, distances = slab.body, slab.voxel_mm, slab.body.distances(slab.grid)
    innermost = (1 - _THICKEST_WALL) * body.radius_mm
    departures = slab.mean - [smooth_background(plane, distances < innermost) for plane in slab.mean]

    def is_filling(radius: float) -> bool:
        shell = np.abs(distances - radius) <= voxel / 2
        return bool(np.all(np.abs(np.median(departures[:, shell], axis=1)) < _WALL_HU + 3 * slab.standard_error(shell)))

    radius = body.radius_mm - 1.5 * voxel
    while radius > innermost and not (is_filling(radius) and is_filling(radius - voxel)):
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
    """A vial is evenly filled and has a sharp edge all round, unlike a streak, a ring, shading or a layer."""
    disc, voxel = fit.disc, slab.voxel_mm
    if disc.radius_mm < max(2 * voxel, 2 * fit.blur_mm) or not _stands_out(slab, disc, fit.contrast):
        return False
    distances, sectors = (
        np.where(np.isnan(contrast), np.inf, disc.distances(slab.grid)),
        disc.sectors(slab.grid, _SECTORS),
    )

    def shares(inner: float, outer: float) -> NDArray[np.float64]:
        """Each sector's mean between two radii, as a share of the vial's contrast."""
        zone = (distances >= inner) & (distances <= outer)
        return np.array([contrast[zone & (sectors == n)].mean() for n in np.unique(sectors[zone])]) / fit.contrast

    middle, rim = shares(0, disc.radius_mm / 2), shares(0.4 * disc.radius_mm, 0.9 * disc.radius_mm)
    around = shares(disc.radius_mm + voxel, disc.radius_mm + voxel + margin_mm(disc, slab))
    if not middle.size or len(rim) < _SECTORS / 2:
        return False
    filled = np.append(rim, middle.mean())
    return bool(np.all(np.abs(filled - 1) <= _UNEVEN) and np.sum(np.abs(around) > _UNEVEN) <= _TOUCHING_SECTORS)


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
