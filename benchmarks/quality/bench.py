"""Scans, reconstructions and their scores, with the scans and the classical results kept in a cache folder."""

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import binary_erosion

import polytomo
from benchmarks.quality import objects
from polytomo.result.metrics import psnr, ssim
from polytomo.simulation.acquisition import Exposure, expose
from polytomo.simulation.phantoms import HELD_OUT_SEEDS
from polytomo.simulation.protocol import Protocol

BASELINES = ("tv", "huber", "jtv", "tnv", "dtv")
LIMBS = ("wrist", "ankle", "hand")
_COUPLED = ("jtv", "tnv")
_RUNG = 2**0.5
_SOFT_HU = 200


class Score(NamedTuple):
    """Means over the bins."""

    psnr_db: float
    ssim: float
    soft_hu: float

    def cells(self) -> list[str]:
        return [f"{self.psnr_db:.2f}", f"{self.ssim:.3f}", f"{self.soft_hu:.1f}"]


@dataclass
class Case:
    """One scan with its truth."""

    path: Path
    _runs: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def scan(self) -> Any:
        return polytomo.open_scan(self.path)

    @cached_property
    def truth(self) -> np.ndarray:
        return self.scan.read_reference(0, self.scan.volume.shape[0])

    @cached_property
    def water(self) -> np.ndarray:
        return self.scan.energies.attenuation("water")

    @cached_property
    def soft(self) -> np.ndarray:
        """Voxels that, with their six neighbours, are within 200 HU of water in the mean over the bins."""
        hu = 1000 * (np.tensordot(1 / self.water, self.truth, axes=1) / len(self.water) - 1)
        return binary_erosion(np.abs(hu) < _SOFT_HU, border_value=1)

    def mars(self, view_step: int, **params: Any) -> Any:
        """The result of `mars`, which is never kept beyond this run."""
        key = json.dumps([view_step, params], sort_keys=True)
        if key not in self._runs:
            self._runs[key] = polytomo.reconstruct(self.scan, "mars", view_step=view_step, params=params)
        return self._runs[key]

    def classical(self, method: str, view_step: int = 1, **params: Any) -> np.ndarray:
        kept = self.path.with_suffix(f".{method}-{_digest([view_step, params])}.npy")
        if not kept.exists():
            volume = polytomo.reconstruct(self.scan, method, view_step=view_step, params=params).volume
            np.save(kept.with_suffix(".part.npy"), volume)
            kept.with_suffix(".part.npy").rename(kept)
        return np.load(kept)

    def tuned(self, method: str, view_step: int = 1) -> np.ndarray:
        """Return the baseline at the strength with the best PSNR: each bin's own best, unless it couples the bins.

        Strengths are tried a factor of √2 apart, outwards from the method's own, until both neighbours are worse.
        """
        volumes, scores = {}, {}
        wanted = {-1, 0, 1}
        while wanted:
            for rung in wanted:
                volumes[rung] = self.classical(method, view_step, strength=_RUNG**rung)
                by_bin = np.array([psnr(*pair) for pair in zip(volumes[rung], self.truth, strict=True)])
                scores[rung] = np.full_like(by_bin, by_bin.mean()) if method in _COUPLED else by_bin
            best = np.array(list(scores))[np.argmax(list(scores.values()), axis=0)].tolist()
            wanted = {rung + side for rung in best for side in (-1, 1) if abs(rung) < 12} - set(scores)
        return np.stack([volumes[rung][index] for index, rung in enumerate(best)])

    def score(self, volume: np.ndarray) -> Score:
        pairs = list(zip(volume, self.truth, strict=True))
        soft_hu = 1000 * np.sqrt(np.square((volume - self.truth)[:, self.soft]).mean(axis=1)) / self.water
        return Score(*(float(np.mean(v)) for v in ([psnr(*p) for p in pairs], [ssim(*p) for p in pairs], soft_hu)))


@dataclass
class Bench:
    """The settings of a run."""

    cache: Path
    protocol: Protocol
    objects: list[str]
    chest: Path | None = None
    quail: Path | None = None
    draws: int = 2
    walnut: Path | None = None
    _cases: dict[Path, Case] = field(default_factory=dict)
    _exposures: dict[str, Exposure] = field(default_factory=dict)

    def anatomy(self, name: str, photons: float | None = None, **changes: Any) -> Case:
        """A scan of the chest, or of a held-out limb."""

        def make(protocol: Protocol) -> Exposure:
            if name == "chest" and self.chest:
                return objects.clinical(self.chest, protocol)
            return expose(protocol, name, HELD_OUT_SEEDS + LIMBS.index(name))

        label = f"chest-{_file_digest([self.chest])}" if name == "chest" and self.chest else name
        return self.case(label, make, photons=photons, **changes)

    def case(
        self,
        name: str,
        make: Callable[[Protocol], Exposure],
        draw: int | None = None,
        photons: float | None = None,
        **changes: Any,
    ) -> Case:
        """A scan by this run's protocol, with `changes` to that. A `draw` is one of those to be averaged."""
        protocol = self.protocol.model_copy(update=changes)
        stem, photons = f"{name}-{_digest([protocol.model_dump(), code_digest()])}", photons or protocol.photons
        path = self.cache / f"{stem}-{photons:.0f}-{0 if draw is None else f'mirrored{draw}'}.zarr"
        if not path.exists():
            if stem not in self._exposures:
                self._exposures[stem] = make(protocol)
            if draw is None:
                self._exposures[stem].write(path, HELD_OUT_SEEDS, photons)
            else:
                self._exposures[stem].write_drawn(path, mirrored_poisson(draw), photons)
        return self._cases.setdefault(path, Case(path))


def mirrored_poisson(draw: int) -> Callable[[np.ndarray], np.ndarray]:
    """Counts whose noise in each odd draw mirrors that of the draw before, so that most of it cancels in a pair.

    They are Poisson's quantiles of a normal deviate, by the Cornish-Fisher expansion.
    """
    rng = np.random.default_rng([HELD_OUT_SEEDS, draw // 2])

    def counts(expected: np.ndarray) -> np.ndarray:
        z = (-1) ** draw * rng.standard_normal(expected.shape)
        root = np.sqrt(expected)
        return np.rint(expected + root * z + (z**2 - 1) / 6 - (z**3 + 2 * z) / (72 * root)).clip(min=0)

    return counts


@cache
def code_digest() -> str:
    """Return a digest of the library and of this benchmark, so that no figure outlives the code that made it."""
    folders = Path(polytomo.__file__).parent, Path(__file__).parent
    return _file_digest([path for folder in folders for path in sorted(folder.rglob("*.py"))])


def _file_digest(paths: Sequence[Path]) -> str:
    return _digest([hashlib.sha256(path.read_bytes()).hexdigest() for path in paths])


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:8]
