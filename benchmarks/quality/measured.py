"""Measured scans from few views. They have no truth, so `fbp` from all views stands in."""

from pathlib import Path

import numpy as np
from scipy.ndimage import binary_erosion, gaussian_filter

import polytomo
from benchmarks.quality.bench import Bench
from benchmarks.quality.report import Report
from polytomo.result.metrics import psnr
from polytomo.simulation.comparison import comparison_picture

_METHODS = ("fbp", "tv", "mars")
_LEAST_LEAD_DB = 0.5
_SLICES = 16  # from the middle of a volume


def walnut(bench: Bench, report: Report) -> None:
    _few_views(bench, report, "walnut", bench.walnut, (3, 4, 6))


def quail(bench: Bench, report: Report) -> None:
    _few_views(bench, report, "quail", bench.quail, (4, 8))


def _few_views(bench: Bench, report: Report, name: str, path: Path | None, view_steps: tuple[int, ...]) -> None:
    """Score each method after a Gaussian of one voxel, which takes out most of the reference's own noise."""
    if not path:
        return print(f"\nNo --{name} was given: that part is left out.")
    full = polytomo.reconstruct(path, "fbp").volume
    first = max(0, (full.shape[1] - _SLICES) // 2)
    slices = first, min(first + _SLICES, full.shape[1])
    full = full[:, slice(*slices)]
    reference = _smoothed(full)
    level = float(np.median(reference[-1][reference[-1] > 0.3 * np.quantile(reference[-1], 0.99)]))
    air = binary_erosion(np.abs(reference[-1]) < 0.15 * level, np.ones((1, 9, 9))) & (full[-1] != 0)
    rows, leads, in_air = [], [], []
    for step in view_steps:
        volumes = {m: polytomo.reconstruct(path, m, view_step=step, slices=slices).volume for m in _METHODS}
        scores = [
            np.mean([psnr(*pair) for pair in zip(_smoothed(v), reference, strict=True)]) for v in volumes.values()
        ]
        errors = [(_smoothed(volumes[m]) - reference)[-1][air].std() / level for m in ("tv", "mars")]
        rows.append([f"1/{step}", *(f"{score:.2f}" for score in scores), *(f"{error:.2%}" for error in errors)])
        leads.append(scores[2] - scores[1])
        in_air.append(errors[1] / errors[0])
    headers = ["Share of the views", *(f"`{m}`, dB" for m in _METHODS), "Error in air: `tv`", "`mars`"]
    report.table(f"{name}: nearness to fbp from all views", headers, rows)
    report.claim(min(leads) >= _LEAST_LEAD_DB, f"{name}: mars leads tv by {_LEAST_LEAD_DB} dB ({min(leads):+.2f})")
    report.claim(max(in_air) < 1.5, f"{name}: and draws little more in air than tv does ({max(in_air):.2f} times)")
    middle = slice(full.shape[1] // 2, full.shape[1] // 2 + 1)
    panels = {label: volume[-1, middle] for label, volume in (volumes | {"fbp, all views": full}).items()}
    comparison_picture(panels, level).save(bench.cache / f"{name}.png")
    print(f"\nPicture: {bench.cache / name}.png")


def _smoothed(volume: np.ndarray) -> np.ndarray:
    return gaussian_filter(volume, (0, 1, 1, 1))
