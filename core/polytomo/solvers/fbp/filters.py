"""Filters along a panel's rows, as matrices.

A matrix product costs no more than the back-projection that follows, and it folds in the extrapolation of truncated
rows, the wider output and the change of layout.
"""

from typing import Literal

import numpy as np

Window = Literal["ramp", "shepp-logan", "cosine", "hann"]
EXTRAPOLATION = 0.25  # of the panel's width: how far a truncated row is extrapolated, on each side


def kernels(count: int, pixel: float, window: Window, cutoff: float, blur: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns the ramp and the Hilbert filter (over 2π), indexed by offset, to ±`count` pixels.

    `cutoff` is a share of the pixels' Nyquist frequency, and `blur` the width in pixels of a further box filter.
    """
    size = 1 << (2 * count + 1).bit_length()
    offset = np.fft.fftfreq(size, 1 / size)
    frequency = np.fft.rfftfreq(size)
    odd = np.where(offset % 2 == 1, 1 / np.where(offset == 0, 1, offset), 0)
    ramp = (0.25 * (offset == 0) - (odd / np.pi) ** 2) / pixel
    share = 2 * frequency / cutoff
    shapes: dict[str, np.ndarray | float] = {
        "ramp": 1,
        "shepp-logan": np.sinc(share / 2),
        "cosine": np.cos(np.pi / 2 * share),
    }
    gain = shapes.get(window, np.cos(np.pi / 2 * share) ** 2) * (share <= 1)
    gain = gain * np.sinc(np.minimum(frequency * blur, 1))
    return np.fft.irfft(np.fft.rfft(ramp) * gain), np.fft.irfft(np.fft.rfft(odd / np.pi**2) * gain)


def as_matrix(kernel: np.ndarray, columns: int, before: int, after: int, truncated: bool) -> np.ndarray:
    """Returns the convolution as a matrix (out, column), onto the columns and `before` and `after` more, or fewer."""
    out = np.arange(-before, columns + after)
    reversed_line = kernel[np.arange(columns + after - 1, -before - columns, -1)].astype(np.float32)
    matrix = np.lib.stride_tricks.sliding_window_view(reversed_line, columns)[::-1].copy()
    if truncated:
        beyond = np.arange(1, max(2, round(EXTRAPOLATION * columns)))
        edge = min(3, columns)
        fading = np.cos(np.pi / 2 * beyond / beyond[-1]) ** 2 / edge
        matrix[:, :edge] += (kernel[out[:, None] + beyond] @ fading)[:, None]
        matrix[:, -edge:] += (kernel[out[:, None] - (columns - 1) - beyond] @ fading)[:, None]
    return matrix


def row_averaging(rows: int, height: float) -> np.ndarray | None:
    """Returns a matrix (row, row) that averages over `height` rows, for slices that are thicker than a row."""
    if height <= 1.01 or rows == 1:
        return None
    weights = np.clip((1 + height) / 2 - np.abs(np.arange(rows)[:, None] - np.arange(rows)), 0, 1)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
