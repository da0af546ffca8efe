"""Long and wide scans in bounded memory, arrays past 2³¹ values, and more workers.

python -m benchmarks.scale
"""

import tempfile
import time
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

import polytomo
from benchmarks import scans
from benchmarks.commands import Run, reconstruct
from benchmarks.scans import WHOLE
from polytomo.benchmark.timing import machine, table
from polytomo.client import Client
from polytomo.options import JobOptions
from polytomo.pipeline.plan import Plan, Resources, makespan, plan
from polytomo_api.local import local_service

SHORT_HELIX, POOL_HELIX, TRIAL = 48, 480, 4  # slices
SLAB, SEGMENTED_SLAB = 32, 64  # slices of the clinical scan
HELIX_MB, CLINICAL_MB = 1500, 15_000
PAPER_HOURS = 7


def helix(given: Namespace) -> str:
    setups = [scans.helix(slices, 4 if given.small else 1) for slices in (SHORT_HELIX, 10 * SHORT_HELIX)]
    runs = [reconstruct(setup, given.scans, given.method, "--memory-mb", str(HELIX_MB)) for setup in setups]
    rows = [
        (setup.grid.shape[0], run.metrics["segments"], run.seconds, run.seconds / runs[0].seconds, *_outcome(run))
        for setup, run in zip(setups, runs, strict=True)
    ]
    headers = "Slices", "Segments", "Seconds", "Ratio", "Peak, MB", "Error in tissue, %"
    return table(f"A helix ten times as long, under `--memory-mb {HELIX_MB}`", headers, rows)


def trial(given: Namespace) -> str:
    setup = scans.helix(10 * SHORT_HELIX, 4 if given.small else 1)
    first = setup.grid.shape[0] // 2
    slices = slice(first, first + TRIAL)
    whole = reconstruct(setup, given.scans, given.method, slices=slices)
    few = reconstruct(setup, given.scans, given.method, "--slices", f"{first}:{slices.stop}")
    body = setup.phantom.region(setup.grid.slab(first, slices.stop), margin=2)
    rows = [
        (f"All {setup.grid.shape[0]} slices, s", whole.seconds),
        (f"{TRIAL} slices, s", few.seconds),
        ("Ratio", few.seconds / whole.seconds),
        ("Their RMS difference in tissue, over the noise", _difference_over_noise(few.volume, whole.volume, body)),
    ]
    return table("A trial with `--slices`", ("", "Figure"), rows)


def clinical(given: Namespace) -> str:
    return _extrapolated(given, SLAB, 1)


def clinical_segments(given: Namespace) -> str:
    """A check of the extrapolation: several tasks with seams between them should foresee the same hours as one."""
    return _extrapolated(given, SEGMENTED_SLAB, 3)


def _extrapolated(given: Namespace, slices: int, segments: int) -> str:
    setup, flags = _clinical(given, slices), ("--memory-mb", CLINICAL_MB, "--view-step", 2, "--segments", segments)
    run = reconstruct(setup, given.scans, given.method, *map(str, flags))
    measured, whole = _clinical_plan(given, slices, 1, segments), _clinical_plan(given, WHOLE, 1)
    hours = run.seconds * makespan(whole.tasks, 1) / makespan(measured.tasks, 1) / 3600
    noise = np.mean([figures["noise"] or np.nan for figures in run.metrics["bins"]])
    body, tissue = setup.phantom.region(setup.grid.slab(0, 1), margin=3)[0], np.mean(setup.phantom.shapes[0].values)
    rows = [
        *((f"`{stage}`, s", seconds) for stage, seconds in run.metrics["seconds"]["stages"].items()),
        ("The whole command, s", run.seconds),
        *zip(("Peak, MB", "Error in tissue, %"), _outcome(run), strict=True),
        ("The planner's estimate of the peak, MB", max(task.memory_mb for task in measured.tasks)),
        ("Seam error, %", 100 * run.metrics["seam_error"]),
        ("Noise in the flattest patches, % of tissue", 100 * noise / tissue),
        ("Standard deviation of all the water, % of tissue", 100 * run.volume[:, -1, body].std(axis=1).mean() / tissue),
        (f"Extrapolated to {WHOLE} slices in {whole.segments} segments by the planner's costs, hours", hours),
        ("The paper, on four V100s, hours", PAPER_HOURS),
    ]
    title = f"A clinical slab of {' × '.join(map(str, setup.grid.shape))} × 5 in {len(measured.tasks)} tasks"
    return table(title, ("", "Figure"), rows)


def far_end(given: Namespace) -> str:
    from benchmarks.far_end import checks

    found = checks(given.scans, 48 if given.small else 1296)
    rows = [(name, f"{count / 2**31:.3f}", f"{error:.0e}") for name, count, error in found]
    return table("The far end of large arrays", ("", "Values over 2³¹", "Relative error"), rows)


def workers(given: Namespace) -> str:
    scan = scans.helix(POOL_HELIX, 4 if given.small else 1).path(given.scans)
    runs = [_served(scan, given.method, count) for count in (1, 2)]
    rows = [(count, tasks, seconds, runs[0][0] / seconds) for count, (seconds, tasks) in enumerate(runs, start=1)]
    return table("Workers of one thread each, on a helix", ("Workers", "Tasks", "Seconds", "Speed-up"), rows)


def model(given: Namespace) -> str:
    plans = {count: _clinical_plan(given, WHOLE, count).tasks for count in (1, 2, 8, 64)}
    alone, rows = makespan(plans[1], 1), []
    for count, tasks in plans.items():
        solved = sum(task.slab[1] - task.slab[0] for task in tasks) / tasks[-1].keep[1]
        rows.append((count, len(tasks), solved, alone / makespan(tasks, count)))
    headers = "Workers", "Tasks", "Slices solved per slice kept", "Speed-up"
    return table(f"A model, not a measurement: the solves of {WHOLE} clinical slices", headers, rows)


def _outcome(run: Run) -> tuple[float, float]:
    return run.peak_mb, 100 * run.error


def _difference_over_noise(found: np.ndarray, wanted: np.ndarray, body: np.ndarray) -> float:
    """The worst bin's. The body is homogeneous, so the spread of its voxels is the noise."""
    return float(np.max(np.sqrt(np.mean((found - wanted)[:, body] ** 2, axis=1)) / wanted[:, body].std(axis=1)))


def _clinical(given: Namespace, slices: int) -> scans.Setup:
    return scans.clinical(max(8, slices // 4), 16) if given.small else scans.clinical(slices)


def _clinical_plan(given: Namespace, slices: int, workers: int, segments: int | None = None) -> Plan:
    """A plan needs only the poses, so a tiny scan of five bins stands in for the data."""
    setup = _clinical(given, slices)
    options = {"method": given.method, "volume": setup.grid.to_json(), "view_step": 2, "segments": segments}
    with polytomo.open_scan(scans.clinical(8, 16).path(given.scans)) as tiny:
        return plan(replace(tiny, geometry=setup.geometry), JobOptions.parse(options), Resources(CLINICAL_MB, workers))


def _served(scan: Path, method: str, count: int) -> tuple[float, int]:
    """From submission to success. The service has started, and has the scan."""
    variables = {"POLYTOMO_THREADS": "1", "POLYTOMO_DATASET_ROOTS": str(scan.parent), "CUDA_VISIBLE_DEVICES": ""}
    with (
        tempfile.TemporaryDirectory(dir=scan.parent) as data,
        local_service(Path(data), count, variables) as url,
        Client(url) as client,
    ):
        dataset, start = client.register(str(scan)), time.perf_counter()
        job = client.wait(client.submit(dataset.id, method=method).id)
        return time.perf_counter() - start, client.metrics(job.id)["tasks"]


def main() -> None:
    parts = {part.__name__: part for part in (helix, trial, clinical, clinical_segments, far_end, workers, model)}
    given = scans.parser(__doc__, list(parts)).parse_args()
    given.scans = given.scans.resolve()
    given.scans.mkdir(parents=True, exist_ok=True)
    print(f"{machine()}. Method: `{given.method}`.\n", flush=True)
    for name in given.parts:
        print(parts[name](given), flush=True)


if __name__ == "__main__":
    main()
