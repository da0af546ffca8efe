"""All twelve methods, each with no settings, on one scan."""

import time
from collections.abc import Mapping

import numpy as np
from PIL import Image

import polytomo
from benchmarks.papers.experiments import Settings
from benchmarks.quality.bench import Case
from benchmarks.quality.report import Report
from polytomo.methods.registry import METHODS
from polytomo.simulation.acquisition import expose
from polytomo.simulation.comparison import comparison_picture
from polytomo.simulation.phantoms import HELD_OUT_SEEDS
from polytomo.simulation.protocol import Protocol

PROTOCOL = Protocol(size=128, slices=12, voxel_mm=0.5, helix=False, views=90, photons=6000, hardening=False)
_ACROSS = 7


def twelve(settings: Settings, report: Report) -> None:
    expose(PROTOCOL, "wrist", HELD_OUT_SEEDS, ["iodine"]).write(settings.folder / "twelve.zarr", HELD_OUT_SEEDS)
    case, panels = Case(settings.folder / "twelve.zarr"), {}
    middle = len(case.truth) // 2
    polytomo.reconstruct(case.scan, "tv", params={"iterations": 1})  # so that no row pays for loading the kernels

    def row(method: str) -> list[str]:
        start = time.process_time()
        try:
            volume = polytomo.reconstruct(case.scan, method).volume
        except polytomo.InputError as error:
            report.claim(False, f"{method} runs ({error})")
            return [f"`{method}`", "", "", "", ""]
        seconds, panels[method] = time.process_time() - start, volume[middle]
        return [f"`{method}`", *case.score(volume).cells(), f"{seconds:.1f}"]

    headers = ["Method", "PSNR (dB)", "SSIM", "Soft-tissue error (HU)", "CPU seconds"]
    report.table("All methods on one scan", headers, [row(method) for method in METHODS])
    _picture({"truth": case.truth[middle]} | panels, case.water[middle]).save(settings.picture, optimize=True)
    print(f"Picture: {settings.picture}")


def _picture(volumes: Mapping[str, np.ndarray], water: float) -> Image.Image:
    slices = [(label, volume[len(volume) // 2, None]) for label, volume in volumes.items()]
    rows = [comparison_picture(dict(slices[at : at + _ACROSS]), water) for at in range(0, len(slices), _ACROSS)]
    picture = Image.new("L", (rows[0].width, sum(row.height for row in rows)))
    for index, row in enumerate(rows):
        picture.paste(row, (0, index * row.height))
    return picture
