"""Take beam hardening out of reconstructed bins, given the materials and the bins' spectra.

A wide bin loses its soft photons inside the object, so its values fall under the tabulated ones, most of all in bone.
Iodine's K-edge lowers the same bin: left alone, dense bone reads as 10 to 25 mg/mL of iodine.

On a thumbnail of each slice, amounts c are sought whose polychromatic scan reconstructs to what is seen:
B c + FBP(p(A c) - B A c) = y. That gives the correction of each cell's mean. Detail inside a cell is seen through
the slope of p along the rays that cross it, and is scaled back to B by that.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from polytomo.geometry import Grid
from polytomo.imaging.means import block_means
from polytomo.materials.smoothing import Planes
from polytomo.materials.thumbnail import Thumbnail
from polytomo.materials.unmixing import Unmixer
from polytomo.physics import Energies, SpectralModel

_MOST_ITERATIONS = 12
_TOLERANCE = 0.01  # of a step, against the slice; the step that meets it is still taken
_MOST_SLICES = 4  # in one thumbnail
_FAR_WORSE = 8  # undoing hardening also raises the noise, and so the misfit, by up to half of this


class Hardening:
    """`linearised` holds each bin's polynomial, if the scan's line integrals were put through one."""

    def __init__(
        self, energies: Energies, materials: Sequence[str], grid: Grid, linearised: Sequence[Polynomial] = ()
    ) -> None:
        self._spectral = SpectralModel.of(energies, materials)
        self._matrix = self._spectral.mean_attenuation.astype(np.float32)
        self._weights = 1 / np.linalg.norm(self._matrix / np.linalg.norm(self._matrix, axis=0), axis=1, keepdims=True)
        self._thumbnail = Thumbnail(grid)
        self._linearised = linearised
        self._fat = energies.mass_attenuation("fat")  # looks like hardened water, and is seldom among the materials
        self._last_error = np.zeros(1, np.float32)  # the next slice starts from it

    def explains(self, sample: Iterable[Planes]) -> bool:
        """False if the slices fit far better as they are, as in a simulation without hardening."""
        matrix = self._weights * np.column_stack([self._matrix, self._fat])
        unmixer = Unmixer(matrix)
        misfits = np.zeros(2)
        for planes in sample:
            seen = self._cells(planes)
            for index, cells in enumerate((seen, seen - self._solve(seen)[0])):
                values = block_means((self._weights * cells.T).reshape(-1, *self._thumbnail.shape), (4, 4))
                amounts = unmixer.solve(values, np.zeros((matrix.shape[1], *values.shape[1:]), np.float32))
                misfits[index] += np.square(values - np.tensordot(matrix, amounts, 1)).sum()
        return bool(misfits[1] < _FAR_WORSE * misfits[0])

    def undo(self, slices: Iterable[Planes]) -> Iterator[Planes]:
        """Slices (bin, y, x) as if every photon of the incident spectrum had reached every place."""
        source = iter(slices)
        while layer := list(islice(source, min(self._thumbnail.depth, _MOST_SLICES))):
            seen = self._cells(sum(layer[1:], layer[0]) / len(layer))
            error, slopes = self._solve(seen)
            yield from (self._corrected(planes, seen, error, slopes) for planes in layer)

    def _cells(self, planes: Planes) -> Planes:
        return block_means(planes, self._thumbnail.factors).reshape(len(planes), -1).T

    def _solve(self, seen: Planes) -> tuple[Planes, Planes]:
        """What hardening added to each cell (cell, bin), and the slopes (cell, bin, material) there."""
        amounts = _times(self._inverse(self._matrix[None]), seen - self._last_error)
        for _ in range(_MOST_ITERATIONS):
            error, slopes = self._model(amounts)
            step = _times(self._inverse(slopes), seen - error - amounts @ self._matrix.T)
            amounts += step
            change = _times(slopes - self._matrix, step)
            if np.linalg.norm(change) <= _TOLERANCE * np.linalg.norm(seen):
                break
        self._last_error = error + change
        return self._last_error, slopes

    def _model(self, amounts: Planes) -> tuple[Planes, Planes]:
        """The error that these amounts would cause, and the slopes. What the thumbnail's scan blurs is detail too."""
        paths = self._thumbnail.project(amounts)
        measured, ray_slopes = self._scan(paths)
        slopes = self._thumbnail.mean_of_rays(ray_slopes.reshape(len(paths), -1)).reshape(-1, *self._matrix.shape)
        detail = amounts - self._thumbnail.reconstruct(paths)
        return self._thumbnail.reconstruct(measured) + _times(slopes, detail) - amounts @ self._matrix.T, slopes

    def _scan(self, paths: Planes) -> tuple[Planes, Planes]:
        """Line integrals (ray, bin) and their slopes. They go on straight where noise makes a path negative."""
        transmission, slopes = self._spectral.linearised(paths.clip(min=0).T)
        measured = -np.log(transmission).T
        slopes = np.moveaxis(slopes, 2, 0)
        for index, polynomial in enumerate(self._linearised):
            slopes[:, index] *= polynomial.deriv()(measured[:, index, None])
            measured[:, index] = polynomial(measured[:, index])
        return measured + _times(slopes, paths.clip(max=0)), slopes

    def _inverse(self, slopes: Planes) -> Planes:
        """Each cell's least-squares map (cell, material, bin) from bins to amounts."""
        scale = np.linalg.norm(self._weights * self._matrix, axis=0)
        scaled = (self._weights * slopes / scale).astype(float)
        across = scaled.swapaxes(1, 2)
        inverse = np.linalg.solve(across @ scaled + 1e-9 * np.eye(len(scale)), across)
        return np.asarray(inverse * self._weights.T / scale[:, None], np.float32)

    def _corrected(self, planes: Planes, seen: Planes, error: Planes, slopes: Planes) -> Planes:
        (rows, columns) = self._thumbnail.shape
        (height, width) = self._thumbnail.factors
        bins, ny, nx = planes.shape
        padded = np.pad(planes, [(0, 0), (0, rows * height - ny), (0, columns * width - nx)])
        cells = padded.reshape(bins, rows, height, columns, width).transpose(1, 3, 0, 2, 4).reshape(len(seen), bins, -1)
        detail = self._inverse(slopes) @ (cells - seen[..., None])
        cells = cells - error[..., None] + (self._matrix - slopes) @ detail
        whole = cells.reshape(rows, columns, bins, height, width).transpose(2, 0, 3, 1, 4).reshape(padded.shape)
        return whole[:, :ny, :nx]


def _times(matrices: Planes, vectors: Planes) -> NDArray[np.float32]:
    return (matrices @ vectors[..., None])[..., 0]
