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
    where: np.ndarray  # (3, …): the scene, and the row and the column on the detector
    # Some samples err alike, such as a pixel's rays. Where that matters: each sample's group (1, …), and the variance
    # (bin, …) of the error that a group shares. It is negative if the group's own errors cancel in its mean.
    groups: np.ndarray | None = None
    shared_variance: np.ndarray | None = None
    expected: np.ndarray | None = None  # the counts without their noise, as far as a fit knows them
    scatter: np.ndarray | None = None  # (field · bin, …): the fields of the object's scatter, over the primary beam

    def __getitem__(self, chosen: np.ndarray) -> Self:
        return replace(self, **{name: array[:, chosen] for name, array in vars(self).items() if array is not None})

    def whitened(self, values: np.ndarray) -> np.ndarray:
        """Scales errors (…, bin, sample) so that they are independent, with a variance of 1."""
        if self.groups is None or self.shared_variance is None:
            return np.asarray(values * np.sqrt(self.weights))
        # Of a group's mean error, only the share is kept that its shared error does not explain.
        total = self.summed_by_group(self.weights)
        explained = 1 - 1 / np.sqrt(1 + self.shared_variance * total)
        shared = self.summed_by_group(values * self.weights) * (explained / total)
        return np.asarray((values - shared) * np.sqrt(self.weights))

    def summed_by_group(self, values: np.ndarray) -> np.ndarray:
        """Replaces each of the values (…, sample) by the sum over its group. Samples are sorted by group."""
        assert self.groups is not None
        _, starts, counts = np.unique(self.groups[0], return_index=True, return_counts=True)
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
    noisy = True  # whether a sample has few enough counts for their noise to matter
    exposures = 1  # that may each have had another output of the tube; scene i belongs to exposure i modulo this

    def __init__(self, scan: Scan) -> None:
        assert scan.flat_field.open_beam is not None
        self.scan = scan
        self.usable = np.asarray(scan.flat_field.usable.all(axis=0))
        self.flat_counts = float(np.median(scan.flat_field.open_beam.sum(axis=0)[self.usable]))
        self.flat = scan.flat_field.open_beam / self.flat_counts

    @abstractmethod
    def contents(self, parameters: np.ndarray) -> np.ndarray:
        """(part, material): what each part adds to a path, per unit of its length."""

    @abstractmethod
    def lengths(self, parameters: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(part, …)"""

    @abstractmethod
    def scenes(self, columns: np.ndarray) -> np.ndarray:
        """(coordinate, scene, column): the places of these columns' rays, in each arrangement with its own scatter."""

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

    def degrees_of_freedom(self, samples: Samples) -> int:
        """The χ² that these samples have if the model holds."""
        return samples.counts.size

    def check_determined(self, used: np.ndarray) -> None:  # noqa: B027 (a phantom needs no more than its water)
        """Raises `InputError`, with what to add, if the labels that are `used` cannot determine the model."""

    def _read(self, block: Block, places: np.ndarray, scenes: np.ndarray, frames: int = 1) -> Samples:
        """These rays, whose views show the `scenes`."""
        measured = self.scan.measure(block.views, block.first_row, block.rows)
        photons = np.maximum(frames * measured.counts, 0) + 0.5  # half a count removes the bias of the logarithm
        flat = np.broadcast_to(measured.flat, photons.shape)
        rows = block.first_row[:, None, None] + np.arange(block.rows)[:, None]
        where = np.stack(
            np.broadcast_arrays(scenes[:, None, None], rows, np.arange(photons.shape[3])), dtype=np.float32
        )
        weights = photons * measured.valid.all(axis=0)
        return Samples(photons / (frames * self.flat_counts), flat / self.flat_counts, weights, places, where)
