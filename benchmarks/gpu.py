"""One report on a GPU: agreement with the CPU, the adjoint test, speed beside ASTRA, a whole job, and the GPU's tests.

python -m benchmarks.gpu

It needs no network, and exits with 1 if a check fails.
"""

import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from importlib import metadata
from pathlib import Path

import numpy as np
import torch

import polytomo
from benchmarks import scans
from benchmarks.commands import reconstruct
from benchmarks.scans import WHOLE
from polytomo.benchmark.scene import BINS, SOURCE_AXIS_MM, SOURCE_DETECTOR_MM, Scene
from polytomo.benchmark.timing import machine, seconds, table
from polytomo.geometry import Detector, Geometry, Grid
from polytomo.projection import devices, self_check
from polytomo.projection.selection import using
from polytomo.runtime import limit_threads
from polytomo.solvers.fbp import fbp

BACKENDS = "triton", "astra"
JOB_LIMITS = {"triton": 0.01, "astra": 0.05}  # of the relative difference from the CPU's picture
SLAB = 128  # slices of the clinical scan
TESTS = Path(__file__).parents[1] / "tests/unit/devices"


class Report:
    """It saves each part as it is made, so that a crash loses none of the earlier ones."""

    def __init__(self, path: Path, device: str) -> None:
        self.path, self.device, self.failures, self.working = path, device, [], []
        path.write_text("")

    def add(self, text: str) -> None:
        print(text, flush=True)
        with self.path.open("a", encoding="utf-8") as file:
            file.write(text + "\n")

    def agreement(self) -> None:
        for backend in BACKENDS:
            try:
                found = self_check.run(backend, self.device)
            except devices.DeviceError as error:
                self.failures.append(f"The self-check of {backend} {error}.")
                continue
            failed = [each.case for each in found if not self_check.holds(each, backend)]
            self.failures += [f"{backend} disagrees with the CPU: {case}." for case in failed]
            self.working += [] if failed else [backend]
            rows = [["" if value is None else value for value in each] for each in found]
            self.add(table(f"{backend} against the CPU", ("Geometry", "Forward", "Back", "Adjoint test"), rows))

    def speed(self, shrink: int) -> None:
        rows = [
            (name, backend, *self._rates(backend, geometry, grid, bins))
            for name, geometry, grid, bins in _scenes(shrink)
            for backend in self.working
        ]
        headers = "Scan", "Back end", "Forward", "Back", "FBP"
        self.add(table("Speed, in 10⁹ voxel updates per second (GUPS)", headers, rows))

    def _rates(self, backend: str, geometry: Geometry, grid: Grid, bins: int) -> list[float]:
        projector, volume = polytomo.Projector(geometry, grid), torch.rand(bins, *grid.shape, device=self.device)
        with using(backend):
            rays = projector.forward(volume)
            calls = (
                lambda: projector.forward(volume),
                lambda: projector.adjoint(rays),
                lambda: fbp(rays, geometry, grid),
            )
            times = [
                seconds(lambda call=call: call()[0, 0, 0, 0].item(), 2) for call in calls
            ]  # reading one value waits
        return [bins * grid.size * geometry.views / 1e9 / each for each in times]

    def job(self, scan: Path, method: str) -> None:
        rows, wanted = [], None
        for backend in ("cpu", *self.working):
            started = time.perf_counter()
            result = polytomo.reconstruct(scan, method, backend=backend, device=None if wanted is None else self.device)
            volume, took = np.asarray(result.volume), time.perf_counter() - started
            wanted = volume if wanted is None else wanted
            difference = float(np.linalg.norm(volume - wanted) / np.linalg.norm(wanted))
            rows.append((backend, result.attributes["provenance"]["backend"], took, difference))
            if not difference <= JOB_LIMITS.get(backend, 0):
                self.failures.append(f"The job on {backend} differs from the CPU's by {difference:.1%}.")
        headers = "Asked for", "Ran on", "Seconds, with tuning", "Difference from the CPU"
        self.add(table(f"A whole `{method}` job", headers, rows))

    def clinical(self, setup: scans.Setup, folder: Path, method: str) -> None:
        """Scaling the whole command by the slices overstates the time, since its start is scaled too."""
        torch.cuda.empty_cache()
        run = reconstruct(setup, folder, method, "--view-step", "2", device=self.device)
        rows = [
            *((f"`{stage}`, s", took) for stage, took in run.metrics["seconds"]["stages"].items()),
            ("The whole command, s", run.seconds),
            ("The host's peak, MB", run.peak_mb),
            ("Error in tissue, %", 100 * run.error),
            (f"Scaled to {WHOLE} slices, minutes", run.seconds * WHOLE / setup.grid.shape[0] / 60),
        ]
        title = f"A clinical slab of {' × '.join(map(str, setup.grid.shape))} × 5 in {run.metrics['tasks']} tasks"
        self.add(table(title, ("", "Figure"), rows))

    def tests(self) -> None:
        torch.cuda.empty_cache()
        command = [sys.executable, "-m", "pytest", "-q", "-m", "gpu", "--tb=line", TESTS]
        done = subprocess.run(command, capture_output=True, text=True)
        self.add(f"### Tests\n\n```\n{done.stdout.strip()}\n```\n")
        self.failures += ["The tests failed."] if done.returncode else []


def _scenes(shrink: int) -> Iterator[tuple[str, Geometry, Grid, int]]:
    """Yields the benchmark's scan in three forms, and the cube on which other projectors' rates are published."""
    scene, side = Scene(shrink), 512 // shrink
    arc = replace(scene.geometry, detector=replace(scene.geometry.detector, shape="arc"))
    for name, geometry in (("flat", scene.geometry), ("arc", arc), ("free poses", scene.tilted(3))):
        yield f"{BINS} bins, {name}", geometry, scene.grid, BINS
    angles, detector = np.arange(side) * 360 / side, Detector(side, side, (0.15 * shrink,) * 2)
    cube = Geometry.orbit("cone", detector, angles, None, SOURCE_AXIS_MM, SOURCE_DETECTOR_MM)
    yield f"{side}³ from {side} views", cube, Grid.of([side] * 3, [0.1 * shrink] * 3), 1


def main() -> None:
    parser = scans.parser(__doc__, ["speed", "job", "clinical", "tests"])
    parser.set_defaults(parts=["speed", "job", "tests"])  # the clinical slab takes minutes to simulate
    parser.add_argument("--report", type=Path, default=Path("gpu-report.md"))
    given = parser.parse_args()
    if reason := devices.why_no_gpu():
        sys.exit(f"No GPU: {reason}. `polytomo doctor --without-card` checks the kernels without one.")
    limit_threads()
    report, shrink = Report(given.report, devices.choose_device("cuda")), 4 if given.small else 1
    versions = ", ".join(
        f"{name} {metadata.version(name)}" for name in ("polytomo", "torch", "triton", "astra-toolbox")
    )
    report.add(f"# {devices.describe_device(report.device)['name']}\n\n{machine()}. {versions}.\n")
    report.agreement()
    if "speed" in given.parts:
        report.speed(shrink)
    if "job" in given.parts:
        report.job(scans.circle(Scene(shrink)).path(given.scans), given.method)
    if "clinical" in given.parts:
        report.clinical(scans.clinical(SLAB // shrink, shrink**2), given.scans, given.method)
    if "tests" in given.parts:
        report.tests()
    report.add("### Result\n\n" + "\n".join(f"- {line}" for line in report.failures or ["Every check passed."]))
    sys.exit(1 if report.failures else 0)


if __name__ == "__main__":
    main()
