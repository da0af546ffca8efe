"""Low contrast, sharpness, noise texture and detectability, in the manner of AAPM TG-233."""

import math
from typing import NamedTuple

import numpy as np

from benchmarks.quality.bench import Bench, Case
from benchmarks.quality.objects import attenuation, ring
from benchmarks.quality.report import Report
from benchmarks.quality.trust import contrast_of, draws_in_water, width_mm
from polytomo.result.metrics.task_based import Disc, detectability, noise_power_spectrum, task_transfer_function
from polytomo.simulation.anatomy import tissues
from polytomo.simulation.exact import Cylinder

_FAINT_HU, _FAINT_MM, _FAINT_RODS = 25, 3.0, 16
_LOW_HU = 120  # about acrylic's: a TTF at 25 HU would need hundreds of scans
_PATCH = 24  # voxels across a patch of the NPS: over three widths of a faint rod


class Figures(NamedTuple):
    contrast: float  # the share of the faint rods' contrast that is kept
    noise_hu: float
    noise_frequency: float
    low_f50: float
    bone_f50: float
    d_prime: float


def low_contrast(bench: Bench, report: Report) -> None:
    """Rods in water, from all views, in the mean over the bins of their Hounsfield units."""
    energies, width = bench.protocol.energies, width_mm(bench)
    water = energies.attenuation("water")
    radii = math.inf, 0.08 * width, 0.08 * width
    bone = attenuation(energies, tissues.mineralised(800)) - water
    large = [Cylinder(at, radii, v) for at, v in zip(ring(2, 0.2 * width), (_LOW_HU / 1000 * water, bone), strict=True)]
    thin = math.inf, _FAINT_MM / 2, _FAINT_MM / 2
    faint = [Cylinder(at, thin, _FAINT_HU / 1000 * water) for at in ring(_FAINT_RODS, 0.37 * width)]
    cases = draws_in_water(bench, "rods", [*large, *faint])
    runs = {
        "`fbp`": lambda case: case.classical("fbp"),
        "`jtv`": lambda case: case.classical("jtv"),
        "`mars`": lambda case: case.mars(1).volume,
        "`mars`, `look=natural`": lambda case: case.mars(1, look="natural").volume,
    }
    found = {label: _figures(cases[0], np.array([run(c) for c in cases]), large, faint) for label, run in runs.items()}
    headers = ["Method", "Faint rods' contrast", "Noise, HU", "Mean frequency of the NPS, 1/mm"]
    headers += [f"TTF 50% at {_LOW_HU} HU, 1/mm", "In bone", "d′"]
    rows = [
        [label, f"{f.contrast:.0%}", f"{f.noise_hu:.1f}", *(f"{v:.2f}" for v in f[2:])] for label, f in found.items()
    ]
    report.table(f"Rods of {_FAINT_HU} HU and {_FAINT_MM:g} mm, over {len(cases)} draws", headers, rows)
    fbp, *_, natural = found.values()
    noise, sharpness = natural.noise_hu / fbp.noise_hu, natural.bone_f50 / fbp.bone_f50
    report.claim(natural.contrast >= 0.9, f"the natural look keeps 90% of the contrast ({natural.contrast:.0%})")
    report.claim(noise <= 0.15, f"with at most 15% of fbp's noise ({noise:.1%})")
    report.claim(sharpness >= 0.9, f"and bone's edges are at least 0.9 times as sharp as fbp's ({sharpness:.2f})")


def _figures(case: Case, volumes: np.ndarray, large: list[Cylinder], faint: list[Cylinder]) -> Figures:
    """Measure volumes (draw, bin, z, y, x). Mirrored draws cancel most of the noise in their mean."""
    grid = case.scan.volume
    hu, truth = (
        1000 * (np.einsum("...bzyx,b->...zyx", v, 1 / case.water) / len(case.water) - 1) for v in (volumes, case.truth)
    )
    contrast = contrast_of(grid, faint, (2, 2, 2))
    low, bone = (task_transfer_function(hu, grid, Disc(rod.center_mm[1:], rod.radii_mm[1])) for rod in large)
    side = min(_PATCH, grid.shape[1] // 6)
    plain = [(0, 0), *((x, -y) for _, y, x in (rod.center_mm for rod in large))]  # between the large rods
    corners = [np.rint((np.array(at) - grid.origin_mm[1:]) / grid.voxel_mm[1:] - side / 2).astype(int) for at in plain]
    patches = np.array([(hu - truth)[..., y : y + side, x : x + side] for y, x in corners])
    noise = noise_power_spectrum(patches - patches.mean(), grid.voxel_mm, detrend=False)
    return Figures(
        float(contrast(hu).mean() / contrast(truth)),
        math.sqrt(noise.variance),
        noise.mean_frequency,
        low.frequency_at(0.5),
        bone.frequency_at(0.5),
        detectability(low, noise, _FAINT_MM, _FAINT_HU * low.contrast / _LOW_HU),
    )
