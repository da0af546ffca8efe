"""A calibration, and its file: safetensors with the arrays, a JSON description and a SHA-256 of both."""

import hashlib
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import safetensors.numpy
from pydantic import BaseModel, ValidationError
from safetensors import SafetensorError

from polytomo.calibration.count_rate import ROWS, ROWS_OF_VERSION_1, CountRateLoss
from polytomo.calibration.setting import ScannerSetting
from polytomo.errors import InputError
from polytomo.fields import Strict
from polytomo.physics import Energies
from polytomo.scan import Scan

FORMAT_VERSION = 2
_ARRAYS = ("kev", "spectra", "count_rate", "pixel_terms", "masked", "flat_shares")


class Residual(Strict):
    """How far one stack or vial lies from the fit, in percent of its attenuation in each bin."""

    name: str
    percent: tuple[float, ...]
    used: bool  # False if it disagrees with its label, and was left out


class BenchFaults(Strict):
    """What the fit allowed for. Only the filter carries over to jobs."""

    filter_mm: dict[str, float]  # before the flat's dimmest pixel, beyond what lies before its brightest
    scatter: float  # the most of the object's own, over the primary beam
    output_drift: float  # the most by which the tube's output differed from that in the flat, as a share


class Description(Strict):
    version: int = FORMAT_VERSION
    source: str  # slabs, vials or water
    holds_for: ScannerSetting
    materials: tuple[str, ...]  # those that were scanned
    thickest_mm: float  # of water: what attenuates as much as the thickest stack or the longest path did
    flat_counts: float  # in a usual pixel, over all bins
    count_rate_loss: float  # the share of the open beam's counts, where it is brightest
    residuals: tuple[Residual, ...]
    rms_percent: tuple[float, ...]  # per bin, over the stacks or vials that were used
    pixel_rms: tuple[float, ...]  # per bin: the pixels' departures from the mean pixel's line integrals
    masked_pixels: int
    warnings: tuple[str, ...]
    bench: BenchFaults | None = None  # from version 2 on


class _Versioned(BaseModel):
    version: int


@dataclass(frozen=True, eq=False)
class Calibration:
    description: Description
    kev: np.ndarray  # (energy,)
    spectra: (
        np.ndarray
    )  # (bin, energy): the mean pixel's open-beam spectra at a vanishing rate, which together sum to 1
    count_rate: np.ndarray  # the coefficients of `CountRateLoss`
    # (bin, term, row, column): a pixel's line integral exceeds the mean pixel's by these factors on its terms, which
    # are its line integrals in all bins, and the share of the open beam's rate that the object takes away. Behind a
    # bowtie, its line integrals times the shadow's depth follow.
    pixel_terms: np.ndarray
    masked: np.ndarray  # (row, column): pixels that could not be fitted
    flat_shares: np.ndarray  # (bin,): of the counts in the flat, as measured

    @property
    def energies(self) -> Energies:
        setting = self.description.holds_for
        spectra = {"kev": self.kev.tolist(), "spectra": self.spectra.tolist()}
        tube = None if setting.kvp is None else {"kvp": setting.kvp, "filters_mm": setting.filters_mm}
        return Energies(setting.bins_kev, spectrum=tube, calibrated=spectra)

    @property
    def loss(self) -> CountRateLoss:
        return CountRateLoss(self.count_rate)

    @cached_property
    def checksum(self) -> str:
        """The SHA-256 of its file."""
        return hashlib.sha256(self.to_bytes()).hexdigest()

    def summary(self) -> dict[str, Any]:
        """What it holds for, its residuals and its warnings, as JSON."""
        return self.description.model_dump(mode="json")

    def check(self, scan: Scan) -> None:
        """Raises `InputError`, with the differences, unless the calibration holds for this scan."""
        if scan.signal != "counts":
            raise InputError(f"A calibration needs a scan whose signal is counts, and this one's is {scan.signal}.")
        if differences := list(self.description.holds_for.differences(ScannerSetting.of(scan))):
            raise InputError(f"The calibration is for another scanner setting: {'; '.join(differences)}.")

    def to_bytes(self) -> bytes:
        tensors = {name: np.ascontiguousarray(getattr(self, name)) for name in _ARRAYS}
        text = self.description.model_dump_json(exclude=None if self.description.bench else {"bench"})
        tensors["description"] = np.frombuffer(text.encode(), np.uint8)
        return safetensors.numpy.save(tensors | {"sha256": np.frombuffer(_digest(tensors), np.uint8)})

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        try:
            tensors = safetensors.numpy.load(bytes(content))
            stored = tensors.pop("sha256").tobytes()
            text = tensors["description"].tobytes()
        except (SafetensorError, KeyError, ValueError):
            raise InputError("This is not a calibration from `polytomo calibrate`, or it is damaged.") from None
        if stored != _digest(tensors):
            raise InputError("The calibration is damaged: its checksum does not match its content.")
        try:
            if (version := _Versioned.model_validate_json(text).version) > FORMAT_VERSION:
                raise InputError(f"The calibration is in version {version} of the format: upgrade Polytomo.")
            calibration = cls(Description.model_validate_json(text), *(tensors[name] for name in _ARRAYS))
        except (ValidationError, KeyError):
            raise InputError("The calibration is damaged: its description or one of its arrays is missing.") from None
        calibration._check_arrays()
        return calibration

    def _check_arrays(self) -> None:
        setting = self.description.holds_for
        bins = setting.bins
        pixels = (setting.rows, setting.columns)
        energies = self.kev.size
        rates = ROWS if self.description.version > 1 else ROWS_OF_VERSION_1
        terms = bins + 1 + (bins if self.description.bench and self.description.bench.filter_mm else 0)
        shapes = (energies,), (bins, energies), (rates, bins), (bins, terms, *pixels), pixels, (bins,)
        for name, shape in zip(_ARRAYS, shapes, strict=True):
            array = getattr(self, name)
            if array.shape != shape or array.dtype.kind != ("b" if name == "masked" else "f"):
                raise InputError(f"The calibration is damaged: its array {name} does not fit its description.")
            if not np.isfinite(array).all():
                raise InputError(f"The calibration is damaged: its array {name} is not finite.")


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    try:
        return Calibration.from_bytes(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read the calibration {path}: {error.strerror}.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _digest(tensors: dict[str, np.ndarray]) -> bytes:
    digest = hashlib.sha256()
    for name, array in sorted(tensors.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}\n".encode())
        digest.update(array.tobytes())
    return digest.digest()
