"""What a calibration is fitted to: rays through an object whose parts have known contents."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from polytomo.scan import Block, Scan


@dataclass(frozen=True)
class Samples:
    """Measured rays, or means of many. Counts are in units of a usual pixel's flat, summed over the bins."""

    counts: np.ndarray  # (bin, …)
    flat: np.ndarray  # (bin, …)
    weights: np.ndarray  # (bin, …): the inverse variance of each line integral; 0 leaves it out
    places: np.ndarray  # (coordinate, …): whatever the object needs to work out its lengths along each
    # A pixel errs alike in all of its rays. Where that matters: each sample's pixel (1, …), and that error (bin, …).
    pixels: np.ndarray | None = None
    pixel_error: np.ndarray | None = None
    expected: np.ndarray | None = None  # the counts without their noise, as far as a fit knows them

    def __getitem__(self, chosen: np.ndarray) -> Self:
        return replace(self, **{name: array[:, chosen] for name, array in vars(self).items() if array is not None})

    def whitened(self, values: np.ndarray) -> np.ndarray:
        """Scales errors (…, bin, sample) so that they are independent, with a variance of 1."""
        if self.pixels is None or self.pixel_error is None:
            return np.asarray(values * np.sqrt(self.weights))
        # Of a pixel's mean error, only the share is kept that its own error does not explain.
        total = self.summed_by_pixel(self.weights)
        explained = 1 - 1 / np.sqrt(1 + self.pixel_error**2 * total)
        shared = self.summed_by_pixel(values * self.weights) * (explained / total)
        return np.asarray((values - shared) * np.sqrt(self.weights))

    def summed_by_pixel(self, values: np.ndarray) -> np.ndarray:
        """Replaces each of the values (…, sample) by the sum over its pixel. Samples are sorted by pixel."""
        assert self.pixels is not None
        _, starts, counts = np.unique(self.pixels[0], return_index=True, return_counts=True)
        return np.add.reduceat(values, starts, axis=-1).repeat(counts, axis=-1)


class KnownObject(ABC):
    """Stacks of slabs, or a phantom with vials. A ray's paths are `contents.T @ lengths`.

    What is known only roughly, such as a vial's radius, is a parameter with the standard normal distribution as prior.
    """

    source: str  # for the calibration's description
    part_kind: str  # what messages call a labelled part
    advice: str  # what to check if many labels seem wrong
    first_tested = 0  # the labels before it set the scale for the rest, so that they cannot be tested
    materials: tuple[str, ...]
    labels: list[str]  # of the first parts; any further ones have none, such as walls
    labelled: np.ndarray  # (label, material): the contents that each label states
    parameter_count: int

    def __init__(self, scan: Scan) -> None:
        assert scan.flat_field.open_beam is not None
        self.scan, self.usable = scan, np.asarray(scan.flat_field.usable.all(axis=0))
        self.flat_counts = float(np.median(scan.flat_field.open_beam.sum(axis=0)[self.usable]))
        self.flat = scan.flat_field.open_beam / self.flat_counts

    @abstractmethod
    def contents(self, parameters: np.ndarray) -> np.ndarray:
        """(part, material): what each part adds to a path, per unit of its length."""

    @abstractmethod
    def lengths(self, parameters: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(part, …)"""

    @abstractmethod
    def bands(self, parameters: np.ndarray) -> Iterator[tuple[slice, Samples]]:
        """Each pixel's own rays as (…, view, row, column), a few rows at a time."""

    @abstractmethod
    def samples(self, parameters: np.ndarray | None, sound: np.ndarray, departures: np.ndarray | None) -> Samples:
        """The samples that stand for the mean pixel, from the `sound` pixels (row, column).

        After a first fit they are taken again, with its `parameters`, and with the pixels' `departures` as far as
        their flats tell them.
        """

    def paths(self, parameters: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(material, …) in mm · mg/mL."""
        return np.tensordot(self.contents(parameters).T, self.lengths(parameters, places), axes=1)

    def check_determined(self, used: np.ndarray) -> None:  # noqa: B027 (a phantom needs no more than its water)
        """Raises `InputError`, with what to add, if the labels that are `used` cannot determine the model."""

    def _read(self, block: Block, frames: int = 1) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The counts, flat and weights of `Samples` for these rays."""
        measured = self.scan.measure(block.views, block.first_row, block.rows)
        photons = np.maximum(frames * measured.counts, 0) + 0.5  # half a count removes the bias of the logarithm
        flat = np.broadcast_to(measured.flat, photons.shape)
        return photons / (frames * self.flat_counts), flat / self.flat_counts, photons * measured.valid.all(axis=0)
