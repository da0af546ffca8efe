"""The time and the memory that calibrating a clinical detector takes."""

import subprocess
import sys
import time
from pathlib import Path

from benchmarks.commands import WATCH
from polytomo.benchmark.timing import table
from polytomo.simulation.detectors import detector_of
from polytomo.simulation.protocol import Protocol
from tests.support.other_detector import slab_scan


def large_table(folder: Path) -> str:
    protocol = Protocol(size=1501, slices=128, rows=128, voxel_mm=0.07, views=2, photons=1e5, response="realistic")
    scan, start = slab_scan(folder / "slabs.zarr", detector_of(protocol), protocol=protocol), time.perf_counter()
    command = [sys.executable, "-m", "polytomo_cli", "calibrate", str(scan), str(folder / "large.cal")]
    peak_mb = int(subprocess.check_output([sys.executable, "-S", "-c", WATCH, *command])) / 1024
    pixels = "{} × {}".format(*protocol.geometry.shape[1:])
    row = pixels, time.perf_counter() - start, peak_mb, (folder / "large.cal").stat().st_size / 2**20
    return table(
        "`polytomo calibrate`, from 24 stacks in five bins", ("Pixels", "Seconds", "Peak, MB", "File, MB"), [row]
    )
