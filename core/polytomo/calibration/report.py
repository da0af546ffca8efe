"""A calibration's residuals for a person: as a table, and as a picture."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from polytomo.calibration.file import BenchFaults, Calibration


def residual_table(calibration: Calibration) -> str:
    """Each stack's or vial's residual in each bin, and what was found of the detector."""
    found = calibration.description
    rows = [(one.name, one.percent, "" if one.used else "  left out") for one in found.residuals]
    rows.append(("RMS", found.rms_percent, ""))
    width = max(len(name) for name, _, _ in rows)
    heading = "".join(f"{f'bin {index}':>8}" for index in range(found.holds_for.bins))
    lines = [
        "Residuals, in percent of the attenuation (0.1% is 1 HU):",
        f"{'':{width}}{heading}",
        *(f"{name:{width}}{''.join(f'{value:8.2f}' for value in values)}{note}" for name, values, note in rows),
        f"Count-rate loss in the open beam: {found.count_rate_loss:.1%}",
        *_bench_lines(found.bench),
        f"Pixels' departures, RMS in the line integrals: {', '.join(f'{value:.4f}' for value in found.pixel_rms)}",
        f"Masked pixels: {found.masked_pixels}",
        f"Covers objects that attenuate like up to {found.thickest_mm:.0f} mm of water",
    ]
    return "\n".join(lines)


def _bench_lines(bench: BenchFaults | None) -> Iterator[str]:
    if bench and bench.filter_mm:
        layers = " and ".join(f"{mm:.1f} mm of {name}" for name, mm in bench.filter_mm.items())
        yield f"The filter varies across the detector, by as much as {layers}"
    if bench and bench.scatter:
        yield f"Allowed for the object's own scatter, of up to {bench.scatter:.1%} of the primary beam"
    if bench and bench.output_drift:
        yield f"Allowed for a tube whose output was up to {bench.output_drift:.1%} off the flat's"


def draw(calibration: Calibration, path: Path) -> None:
    """Writes a PNG of the fitted spectra, the residuals and the pixels' departures."""
    from matplotlib.figure import Figure

    found = calibration.description
    figure = Figure(figsize=(13, max(6, 2 + 0.26 * len(found.residuals))), layout="constrained")
    axes = figure.subplot_mosaic([["spectra", "residuals"], ["pixels", "residuals"]])
    places = np.arange(len(found.residuals))
    for index, spectrum in enumerate(calibration.spectra):
        axes["spectra"].plot(calibration.kev, 100 * spectrum / np.gradient(calibration.kev), label=f"bin {index}")
        axes["residuals"].plot([one.percent[index] for one in found.residuals], places, "o", markersize=4)
    axes["spectra"].set(title="Open-beam spectra", xlabel="Photon energy (keV)", ylabel="Counts (% per keV)")
    axes["spectra"].set_ylim(
        0, 130 * np.quantile(calibration.spectra / np.gradient(calibration.kev), 0.98, axis=1).max()
    )
    axes["spectra"].legend()

    names = [one.name + ("" if one.used else ", left out") for one in found.residuals]
    axes["residuals"].set_yticks(places, names, fontsize=8, parse_math=False)
    axes["residuals"].set(title="Residuals", xlabel="Percent of the attenuation", ylim=(len(places), -1))
    axes["residuals"].axvline(0, color="grey", linewidth=0.8)

    # The sum of the factors on the line integrals is the departure behind an object that attenuates all bins alike.
    departures = 100 * np.sqrt(np.mean(calibration.pixel_terms[:, : found.holds_for.bins].sum(axis=1) ** 2, axis=0))
    image = axes["pixels"].imshow(
        np.ma.array(departures, mask=calibration.masked), aspect="auto", interpolation="nearest"
    )
    axes["pixels"].set(title="Pixels' departures (masked: red)", xlabel="Column", ylabel="Row", facecolor="red")
    figure.colorbar(image, label="Percent of the line integral")
    figure.savefig(path, format="png", dpi=100)
