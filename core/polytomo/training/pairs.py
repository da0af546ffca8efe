"""Our result beside the vendor's, and the sieve that finds the slices in which the two lie on each other."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from polytomo.errors import InputError
from polytomo.result import open_result

LARGEST_SHIFT = 0.6  # voxels
LEAST_LIKENESS = 0.5  # of the edges in any slice
LIKENESS_DROP = 0.1  # how far it may lie under that of the pair's better slices


@dataclass(frozen=True)
class Pair:
    """Both are (bin, z, y, x) in 1/mm on one grid: results, or `.npy` files."""

    ours: Any
    theirs: Any

    @classmethod
    def open(cls, ours: Path, theirs: Path) -> "Pair":
        pair = cls(_volume(ours), _volume(theirs))
        if len(pair.shape) != 4 or pair.shape != pair.theirs.shape:
            raise InputError(
                f"{ours} is {pair.shape} and {theirs} is {pair.theirs.shape}; both must be one (bin, z, y, x)"
            )
        mine, other = (np.abs(image).mean() for image in pair.read(pair.shape[1] // 2))
        if mine > 0 and not 1 / 3 < other / mine < 3:
            raise InputError(f"{theirs} reads {other / mine:.3g} times our values: it must be in 1/mm, not 1/cm or HU")
        return pair

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.ours.shape)

    def read(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.ours[:, index], np.float32), np.array(self.theirs[:, index], np.float32)


def _volume(path: Path) -> Any:
    if path.suffix.lower() != ".npy":
        return open_result(path).array
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from None


def aligned_slices(pair: Pair) -> list[int]:
    """Those whose edges match in place. Motion, and the vendor's own cuts, shift or bend a few slices of a scan."""
    likeness, shift = np.array([_compare(*pair.read(index)) for index in range(pair.shape[1])]).T
    least = max(LEAST_LIKENESS, np.quantile(likeness, 0.75) - LIKENESS_DROP)
    return np.flatnonzero((likeness >= least) & (shift <= LARGEST_SHIFT)).tolist()


def _compare(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, float]:
    """The correlation of the two slices' edges, and the shift between them by least squares."""
    if not (np.isfinite(ours).all() and np.isfinite(theirs).all()):
        return 0.0, np.inf
    mine, other = (gaussian_filter(image.mean(axis=0), 1.5) for image in (ours, theirs))
    edges = np.array(np.gradient(mine))
    other_edges = np.array(np.gradient(other))
    norms = float(np.linalg.norm(edges) * np.linalg.norm(other_edges))
    if norms == 0:
        return 0.0, np.inf
    terms = np.stack([*edges, mine, np.ones_like(mine)]).reshape(4, -1).T
    dy, dx, gain, _ = np.linalg.lstsq(terms, other.ravel(), rcond=None)[0]
    return float(np.sum(edges * other_edges)) / norms, float(np.hypot(dy, dx) / max(abs(gain), 1e-6))
