"""Running `polytomo reconstruct` as a user does, and watching it from outside."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import polytomo
from benchmarks.scans import Setup


@dataclass(frozen=True)
class Run:
    seconds: float  # from the start of the process to its end
    peak_mb: float  # as the kernel saw it
    metrics: dict[str, Any]
    error: float  # of the body's mean
    volume: np.ndarray  # the result's first few slices, or those that were asked for

    @property
    def stages(self) -> str:
        return ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in self.metrics["seconds"]["stages"].items())


# A child's peak starts at its parent's, so a small process stands between them.
WATCH = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def reconstruct(
    setup: Setup, scans: Path, method: str, *flags: str, slices: slice = slice(4), device: str = "cpu"
) -> Run:
    scan = setup.path(scans)
    with tempfile.TemporaryDirectory(dir=scans) as folder:
        out, start = Path(folder, "result.zarr"), time.perf_counter()
        command = [sys.executable, "-m", "polytomo_cli", "reconstruct", scan, out, "--method", method]
        flags = *flags, "--device", device
        peak = subprocess.check_output([sys.executable, "-S", "-c", WATCH, *map(os.fspath, command), *flags])
        seconds = time.perf_counter() - start
        result = polytomo.open_result(out)
        return Run(seconds, int(peak) / 1024, result.metrics, setup.tissue_error(out), result.read(slice(None), slices))
