"""A bead calibration for a person: its values as a table, and its residuals as a picture."""

import math
from pathlib import Path

from polytomo.calibration.beads.fitting import BeadFit


def value_table(fit: BeadFit) -> str:
    """Return each value as it was stated and as it was fitted, to two digits of its uncertainty."""
    width = max(map(len, fit.values))
    lines = [f"{'':{width}}{'stated':>13}{'fitted':>13}   uncertainty (one standard deviation)"]
    for name, (stated, fitted, uncertainty) in fit.values.items():
        digits = min(6, max(0, 1 - math.floor(math.log10(max(uncertainty, 1e-6)))))
        lines.append(f"{name:{width}}{stated:13.{digits}f}{fitted:13.{digits}f} ± {uncertainty:.{digits}f}")
    rows, columns = fit.rms_pixels
    found = f"{len(fit.shadows)} shadows of {len(set(fit.numbers))} beads"
    return "\n".join([*lines, f"{found} miss the fit by {rows:.3f} rows and {columns:.3f} columns, RMS"])


def draw(fit: BeadFit, path: Path) -> None:
    """Write a PNG of the shadows' tracks, and of their residuals across the detector and through the scan."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 9), layout="constrained")
    axes = figure.subplot_mosaic([["tracks", "tracks"], ["0 Column", "0 View"], ["1 Column", "1 View"]])
    shadows = fit.shadows
    detector = fit.scanner.detector
    dots = {"c": fit.numbers % 10, "cmap": "tab10", "s": 5}
    axes["tracks"].scatter(shadows.columns, shadows.rows, **dots)
    axes["tracks"].set(title="The shadows' centres, with a colour for each bead", xlabel="Column", ylabel="Row")
    axes["tracks"].set(xlim=(-0.5, detector.columns - 0.5), ylim=(-0.5, detector.rows - 0.5))
    for index, unit in enumerate(("rows", "columns")):
        for label, places in (("Column", shadows.columns), ("View", shadows.views)):
            panel = axes[f"{index} {label}"]
            panel.scatter(places, fit.misses[index], **dots)
            panel.axhline(0, color="grey", linewidth=0.8)
            panel.set(xlabel=label, ylabel=f"Residual ({unit})")
    figure.savefig(path, format="png", dpi=100)
