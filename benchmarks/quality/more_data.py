"""The parts that ask what more views and more photons do to the picture."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.ndimage import binary_closing, binary_fill_holes

from benchmarks.quality import wide_cone
from benchmarks.quality.bench import Bench
from benchmarks.quality.report import Report
from polytomo.simulation.phantoms import HELD_OUT_SEEDS

_VIEWS = (15, 25, 40, 60, 100, 200, 400)
_PHOTONS = (500, 2000, 10_000, 100_000, 1e6)
_USUAL_VIEWS = 60
_USUAL_PHOTONS = 10_000
_LARGEST_LOSS_DB = 0.1
_BONE_PHOTONS = (1000, 5000, 20_000)
_BONE_HU = 500  # a voxel over it counts as bone


def sweep(bench: Bench, report: Report) -> None:
    """More views at one dose per view, and more photons at one number of views, on three scanners."""

    def limb(views: int, photons: float, helix: bool) -> list[float]:
        case = bench.anatomy(bench.objects[0], photons, views=views, helix=helix)
        volumes = case.classical("tv"), case.classical("jtv"), case.mars(1).volume
        return [case.score(volume).psnr_db for volume in volumes]

    plant = wide_cone.plant(bench.protocol.size, HELD_OUT_SEEDS)
    scanners: dict[str, Callable[[int, float], list[float]]] = {
        "A helix": partial(limb, helix=True),
        "A narrow cone": partial(limb, helix=False),
        "A cone of 11°": partial(wide_cone.scores, plant, methods=("tv", "jtv", "mars")),
    }
    for name, score in scanners.items():
        _series(report, f"{name}, more views", [(views, _USUAL_PHOTONS) for views in _VIEWS], score)
        _series(report, f"{name}, more photons", [(_USUAL_VIEWS, photons) for photons in _PHOTONS], score)


def bone_fraction(bench: Bench, report: Report) -> None:
    """The share of the voxels within the bones' outlines that read as bone, from half the views."""
    for name in bench.objects:
        cases = [bench.anatomy(name, photons) for photons in _BONE_PHOTONS]
        volumes = [cases[0].truth, *(case.mars(2).volume for case in cases)]
        water = cases[0].water[:, None, None, None]
        bone = [1000 * ((volume / water).mean(axis=0) - 1) > _BONE_HU for volume in volumes]
        outlines = np.array([binary_fill_holes(binary_closing(plane, iterations=2)) for plane in bone[0]])
        truth, *found = (mask[outlines].mean() for mask in bone)
        headers = ["Truth", *(f"{photons:,} photons" for photons in _BONE_PHOTONS)]
        report.table(f"{name}: bone's volume fraction", headers, [[f"{share:.3f}" for share in (truth, *found)]])
        change = max(found) / min(found) - 1
        report.claim(change < 0.1, f"{name}: it changes by under 10% with the dose ({change:.1%})")


def _series(
    report: Report, title: str, scans: Sequence[tuple[int, float]], score: Callable[[int, float], list[float]]
) -> None:
    scores = np.array([score(*scan) for scan in scans])
    rows = [
        [views, f"{photons:,.0f}", *(f"{value:.2f}" for value in row)]
        for (views, photons), row in zip(scans, scores, strict=True)
    ]
    report.table(f"{title}: PSNR in dB", ["Views per turn", "Photons", "`tv`", "`jtv`", "`mars`"], rows)
    step = np.diff(scores[:, 2]).min()
    lead = (scores[:, 2] - scores[:, :2].max(axis=1)).min()
    report.claim(step > -_LARGEST_LOSS_DB, f"{title}: no step loses over {_LARGEST_LOSS_DB} dB ({step:+.2f})")
    report.claim(lead >= 0, f"{title}: mars is never behind tv or jtv ({lead:+.2f} dB)")
