"""Reconstructions of one object side by side, as a picture."""

from collections.abc import Mapping

import numpy as np
from PIL import Image, ImageDraw

WINDOWS_HU = {"bone": (-600, 1800), "soft tissue": (-300, 300)}
_PANEL_PIXELS = 320
_CAPTION_PIXELS = 24


def comparison_picture(volumes: Mapping[str, np.ndarray], water: float) -> Image.Image:
    """A column for each volume (z, y, x) under its caption: the middle slice and a coronal cut, in two windows.

    `water` is water's attenuation in the volumes' unit.
    """
    columns = [_column(1000 * (volume / water - 1)) for volume in volumes.values()]
    zoom = max(1, round(_PANEL_PIXELS / columns[0].shape[1]))
    grey = np.hstack(columns).repeat(zoom, axis=0).repeat(zoom, axis=1)
    picture = Image.fromarray(np.pad(grey, ((_CAPTION_PIXELS, 0), (0, 0))))
    for index, caption in enumerate(volumes):
        ImageDraw.Draw(picture).text((index * zoom * columns[0].shape[1] + 6, 4), caption, fill=255, font_size=14)
    return picture


def _column(hu: np.ndarray) -> np.ndarray:
    cuts = hu[len(hu) // 2] if len(hu) == 1 else np.vstack([hu[len(hu) // 2], hu[::-1, hu.shape[1] // 2]])
    windowed = np.vstack([(cuts - low) / (high - low) for low, high in WINDOWS_HU.values()])
    return np.rint(255 * windowed.clip(0, 1)).astype(np.uint8)
