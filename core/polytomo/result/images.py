"""A result's images by the names that users give, with the full-spectrum image, which is computed as it is read."""

import numpy as np
from numpy.typing import NDArray

from polytomo.errors import InputError
from polytomo.result.checksums import DamagedResult
from polytomo.result.reader import Result

BINS, SUM, MATERIALS, MONO, RESIDUAL = "bins", "sum", "materials", "mono", "residual"
UNBIASED = "unbiased"  # the maps without prior or clipping
VNC = "vnc"  # virtual non-contrast
VNCA = "vnca"  # virtual non-calcium
ZEFF = "zeff"  # the effective atomic number
DERIVED = (VNC, VNCA, ZEFF)
ATOMIC_NUMBER = "Z"  # the unit of `zeff`
_INSIDE_MATERIALS = (MONO, RESIDUAL, UNBIASED, *DERIVED)
_SHARED_WITH_SUM = ("method", "label", "subject", "provenance", "created", "deidentified")


class SumImage(Result):
    """The full-spectrum image: the mean of the bins in 1/mm, each weighted by the inverse of its noise variance."""

    def __init__(self, source: Result) -> None:
        self.source, self.weights = source, sum_weights(source)
        self.outer = source
        self.array, self.grid = source.array, source.grid
        shared = {key: source.attributes[key] for key in _SHARED_WITH_SUM if key in source.attributes}
        self.attributes = shared | {"channels": [SUM], "weights": self.weights.tolist()}

    @property
    def channels(self) -> int:
        return 1

    def read(self, *selection: int | slice) -> NDArray[np.float32]:
        channel, *box = selection or (slice(None),)
        total = sum(np.float32(weight) * self.source.read(index, *box) for index, weight in enumerate(self.weights))
        return np.asarray(total)[None][channel]

    def image(self, name: str) -> None:
        return None


def sum_weights(result: Result) -> NDArray[np.float64]:
    """Each bin's weight in the full-spectrum image. They add up to 1, and are equal where the noise is not known.

    The scan's own noise comes first, so that every method's image of one scan has the same spectrum.
    """
    for figure in ("mean_noise", "noise"):
        noise = np.array([figures.get(figure) for figures in result.metrics.get("bins", [])], float)
        if len(noise) == result.channels and np.all(noise > 0):
            return np.asarray(noise**-2 / np.sum(noise**-2))
    return np.full(result.channels, 1 / result.channels)


def find_image(result: Result, name: str | None) -> Result | None:
    """The image of that name, if the result has it. No name means the bins."""
    if name in (None, BINS):
        return result
    if name == SUM:
        return SumImage(result) if result.unit == "1/mm" else None
    if name not in _INSIDE_MATERIALS:
        return result.image(name) if name and name.isascii() and name.isidentifier() and len(name) < 100 else None
    maps = result.image(MATERIALS)
    image = maps and maps.image(name)
    if maps and not image and name == MONO and maps.attributes.get("mono_kev"):
        raise DamagedResult("its monoenergetic images are missing")
    if maps and not image and name in maps.attributes.get("derive", ()):
        raise DamagedResult(f"its image {name} is missing")
    return image


def choose_image(result: Result, name: str | None) -> Result:
    """Like `find_image`, but the lack of the image is an error."""
    image = find_image(result, name)
    if image is None:
        raise InputError(
            f"The result has no image {name!r}. Every result has {BINS} and {SUM}. Decomposing it adds {MATERIALS} and "
            f"{RESIDUAL}, with mono_kev also {MONO}, and with derive any of {', '.join(DERIVED)}."
        )
    return image
