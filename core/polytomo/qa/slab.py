"""The slices of a phantom that QA measures, in HU, with the uncertainty of any region's mean."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from polytomo.errors import InputError
from polytomo.geometry import Grid
from polytomo.noise.roi_mean import RADIUS
from polytomo.qa.outline import air_pockets, facing_air, find_sections, no_phantom
from polytomo.result.hounsfield import has_hounsfield, to_hounsfield, water_per_mm
from polytomo.result.images import SUM, SumImage
from polytomo.result.metrics.discs import Disc, fit_disc
from polytomo.result.reader import Result

MAD_TO_DEVIATION = 1.4826  # for normal noise
_MOST_SLICES, _MOST_VALUES = 48, 2**25  # the second bounds the memory at 128 MB
_WATER_LIKE_HU = 500  # even an uncalibrated detector reads water within this

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Slab:
    """Its channels are the bins and then, if there are several, their full-spectrum image. So the last is the best."""

    grid: Grid
    slices: range
    channels: list[str]
    hu: NDArray[np.float32]  # (channel, z, y, x)
    mixing: NDArray[np.float64]  # (channel, bin): each channel's weights on the bins, in 1/mm
    water_per_mm: NDArray[np.float64]  # (channel,); the phantom's own unless `absolute`
    absolute: bool  # whether the result has an HU scale
    body: Disc  # in the mean slice
    in_air: Mask  # the sectors in which its outline borders on air
    pockets: Mask  # air along its wall
    axis_mm: tuple[float, float]  # (y, x) of the axis of rotation
    lean_mm: NDArray[np.float64]  # (y, x) from one slice to the next
    disc_noise_hu: NDArray[np.float64] | None  # (channel,): of the mean over a disc one voxel in radius, in one slice

    @cached_property
    def mean(self) -> NDArray[np.float64]:
        """(channel, y, x): the mean over the slices."""
        return self.hu.mean(axis=1, dtype=np.float64)

    @property
    def voxel_mm(self) -> float:
        return max(self.grid.voxel_mm[1:])

    @property
    def bins(self) -> int:
        return self.mixing.shape[1]

    def inside(self, disc: Disc, margin_mm: float = 0) -> Mask:
        return disc.distances(self.grid) <= disc.radius_mm + margin_mm

    def along(self, disc: Disc) -> list[Disc]:
        """A disc of the mean slice as it lies in each slice of a phantom that leans."""
        steps = np.arange(len(self.slices)) - (len(self.slices) - 1) / 2
        return [Disc((y, x), disc.radius_mm) for y, x in disc.center_mm + steps[:, None] * self.lean_mm]

    def standard_error(self, mask: Mask) -> NDArray[np.float64]:
        """(channel,): the noise in HU of the mean over a region (y, x) of all slices.

        CT noise has little power at low frequencies, so the variance of a region's sum grows with its perimeter. That
        is scaled from the scan's own noise, since a denoised image looks far surer than its means are. A result that
        does not state the scan's noise is taken to have white noise.
        """
        area = int(mask.sum())
        if self.disc_noise_hu is None:
            return self._white_noise_hu / math.sqrt(area * len(self.slices))
        perimeter = math.pi / 4 * sum(int(np.diff(np.pad(mask, 1), axis=axis).sum()) for axis in (0, 1))
        return self.disc_noise_hu * math.sqrt(math.pi * perimeter / 2 / len(self.slices)) / area

    @cached_property
    def _white_noise_hu(self) -> NDArray[np.float64]:
        steps = np.diff(self.hu[:, len(self.slices) // 2][:, self.inside(self.body)])
        return MAD_TO_DEVIATION * np.median(np.abs(steps), axis=1).astype(float) / math.sqrt(2)


def read_slab(result: Result, slices: range | None = None) -> Slab:
    """Finds the phantom among `slices`, by default all, and reads the middle of it."""
    if result.unit != "1/mm":
        raise InputError("QA needs a reconstruction's result, not one of the images inside it.")
    depth, full_spectrum = result.grid.shape[0], SumImage(result)
    if slices is not None and not 0 <= slices.start < slices.stop <= depth:
        raise InputError(f"The slices {slices.start}:{slices.stop} are not among the result's {depth}.")
    sections = find_sections(full_spectrum, slices or range(depth))
    used = _middle(range(min(sections), max(sections) + 1), result)
    grid, outlines = result.grid.slab(used.start, used.stop), [sections[z].outline for z in used]

    several = result.channels > 1
    mixing = np.vstack([np.eye(result.channels), *[full_spectrum.weights] * several])
    values = np.tensordot(mixing.astype(np.float32), result.read(slice(None), slice(used.start, used.stop)), 1)
    centers = np.array([outline.center_mm for outline in outlines])
    guess = Disc(tuple(centers.mean(axis=0)), float(np.mean([outline.radius_mm for outline in outlines])))
    mean, half_width_mm = values.mean(axis=1), max(3 * max(grid.voxel_mm[1:]), 0.03 * guess.radius_mm)
    pockets = air_pockets(values[-1], grid, guess)
    in_air = facing_air(mean[-1], grid, guess, pockets)
    body = fit_disc(np.where(in_air, mean[-1], np.nan), grid, guess, half_width_mm).disc

    own = np.median(mean[:, body.distances(grid) < 0.8 * body.radius_mm], axis=1).astype(float)
    absolute = has_hounsfield(result)
    water = mixing @ water_per_mm(result) if absolute else own
    if not np.all(water > 0):
        raise no_phantom("the round object attenuates nothing in one of the bins")
    if abs(level := to_hounsfield(own, water)[-1]) > _WATER_LIKE_HU:
        raise no_phantom(f"the round object reads {level:.0f} HU")
    noise = _disc_noise(result, mixing)
    axis_y, axis_x = (result.attributes.get("scanner") or {}).get("axis_mm") or (0.0, 0.0)
    return Slab(
        grid=grid,
        slices=used,
        channels=[*result.channel_names, *[SUM] * several],
        hu=np.array([to_hounsfield(one, float(zero)) for one, zero in zip(values, water, strict=True)]),
        mixing=mixing,
        water_per_mm=water,
        absolute=absolute,
        body=body,
        in_air=in_air,
        pockets=pockets,
        axis_mm=(axis_y, axis_x),
        lean_mm=np.polyfit(np.arange(len(used)), centers, 1)[0] if len(used) > 2 else np.zeros(2),
        disc_noise_hu=None if noise is None else 1000 * noise / water,
    )


def _middle(run: range, result: Result) -> range:
    """As many slices as are needed and fit, without the two at the ends, which may be only partly filled."""
    fitting = _MOST_VALUES // ((result.channels + 1) * math.prod(result.grid.shape[1:]))
    count = max(1, min(len(run) - 2 if len(run) > 4 else len(run), _MOST_SLICES, fitting))
    return run[(len(run) - count) // 2 :][:count]


def _disc_noise(result: Result, mixing: NDArray[np.float64]) -> NDArray[np.float64] | None:
    """Turns the metrics' `mean_noise`, which is for a ball, into that of a disc one voxel in radius."""
    ball = np.array([figures.get("mean_noise") for figures in result.metrics.get("bins", [])], float)
    if len(ball) != result.channels or not np.all(ball > 0):
        return None
    depth, (dz, *across) = result.grid.shape[0], result.grid.voxel_mm
    radii = np.sqrt(np.maximum(RADIUS**2 - np.square((np.arange(depth) - depth // 2) * dz / min(across)), 0))
    return np.sqrt(np.square(mixing) @ np.square(ball) / radii.sum()) * np.square(radii).sum()
