"""Reconstructions of one object side by side, as a picture."""

from collections.abc import Mapping, Sequence

import numpy as np
from PIL import Image, ImageDraw

WINDOWS_HU = {"bone": (-600, 1800), "soft tissue": (-300, 300)}
_PANEL_PIXELS = 320
_CAPTION_PIXELS = 24


def comparison_picture(volumes: Mapping[str, np.ndarray], water: float) -> Image.Image:
    """A column for each volume (z, y, x) under its caption: the middle slice and a coronal cut, in two windows.

    `water` is water's attenuation in the volumes' unit.
    """
    return _side_by_side({caption: _column(1000 * (volume / water - 1)) for caption, volume in volumes.items()})


def maps_picture(maps: Mapping[str, np.ndarray], tops_mg_ml: Sequence[float], z: int) -> Image.Image:
    """A column for each set of maps (material, z, y, x) under its caption: slice `z` of each, from 0 to its top."""
    tops = np.reshape(tops_mg_ml, (-1, 1, 1))
    return _side_by_side({caption: _grey(np.vstack(list(values[:, z] / tops))) for caption, values in maps.items()})


def _side_by_side(columns: Mapping[str, np.ndarray]) -> Image.Image:
    width = next(iter(columns.values())).shape[1]
    zoom = max(1, round(_PANEL_PIXELS / width))
    grey = np.hstack(list(columns.values())).repeat(zoom, axis=0).repeat(zoom, axis=1)
    picture = Image.fromarray(np.pad(grey, ((_CAPTION_PIXELS, 0), (0, 0))))
    for index, caption in enumerate(columns):
        ImageDraw.Draw(picture).text((index * zoom * width + 6, 4), caption, fill=255, font_size=14)
    return picture


def _grey(shares: np.ndarray) -> np.ndarray:
    return np.rint(255 * shares.clip(0, 1)).astype(np.uint8)


def _column(hu: np.ndarray) -> np.ndarray:
    cuts = hu[len(hu) // 2] if len(hu) == 1 else np.vstack([hu[len(hu) // 2], hu[::-1, hu.shape[1] // 2]])
    return _grey(np.vstack([(cuts - low) / (high - low) for low, high in WINDOWS_HU.values()]))
