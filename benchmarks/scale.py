"""Long and wide scans in bounded memory, arrays past 2³¹ values, and more workers.

python -m benchmarks.scale
"""

import tempfile
import time
from argparse import Namespace
from pathlib import Path

import polytomo
from benchmarks import scans
from benchmarks.commands import Run, reconstruct
from polytomo.benchmark.timing import machine, table
from polytomo.client import Client
from polytomo.options import JobOptions
from polytomo.pipeline.plan import Plan, Resources, makespan, plan
from polytomo_api.local import local_service

SHORT_HELIX, POOL_HELIX, SLAB, WHOLE = 48, 480, 32, 1200  # slices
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


def clinical(given: Namespace) -> str:
    setup = _slab(given)
    run = reconstruct(setup, given.scans, given.method, "--memory-mb", str(CLINICAL_MB), "--view-step", "2")
    slab, whole = (_clinical_plan(given, slices, 1) for slices in (setup.grid.shape[0], WHOLE))
    hours = run.seconds * makespan(whole.tasks, 1) / makespan(slab.tasks, 1) / 3600
    by_slices = run.seconds * WHOLE / setup.grid.shape[0] / 3600
    rows = [
        *((f"`{stage}`, s", seconds) for stage, seconds in run.metrics["seconds"]["stages"].items()),
        ("The whole command, s", run.seconds),
        *zip(("Peak, MB", "Error in tissue, %"), _outcome(run), strict=True),
        (f"Extrapolated to {WHOLE} slices in {whole.segments} segments by the planner's costs, hours", hours),
        ("Extrapolated in proportion to the slices, margins and all, hours", by_slices),
        ("The paper, on four V100s, hours", PAPER_HOURS),
    ]
    return table(f"A clinical slab of {' × '.join(map(str, setup.grid.shape))} × 5", ("", "Figure"), rows)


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
        solved = sum(task.slab[1] - task.slab[0] for task in tasks) / WHOLE
        rows.append((count, len(tasks), solved, alone / makespan(tasks, count)))
    headers = "Workers", "Tasks", "Slices solved for each kept", "Speed-up"
    return table(f"A model, not a measurement: the solves of {WHOLE} clinical slices", headers, rows)


def _outcome(run: Run) -> tuple[float, float]:
    return run.peak_mb, 100 * run.error


def _slab(given: Namespace) -> scans.Setup:
    return scans.clinical(8, 16) if given.small else scans.clinical(SLAB)


def _clinical_plan(given: Namespace, slices: int, count: int) -> Plan:
    """The plan needs only the poses, so the slab's scan stands in for one of any length."""
    setup = scans.clinical(slices, 16 if given.small else 1)
    geometry = setup.geometry[::2]
    options = JobOptions.parse({"method": given.method, "volume": setup.grid.to_json()})
    with polytomo.open_scan(_slab(given).path(given.scans)) as scan:
        return plan(scan, options, Resources(CLINICAL_MB, count), geometry)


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
    parts = {part.__name__: part for part in (helix, clinical, far_end, workers, model)}
    given = scans.parser(__doc__, list(parts)).parse_args()
    given.scans = given.scans.resolve()
    given.scans.mkdir(parents=True, exist_ok=True)
    print(f"{machine()}. Method: `{given.method}`.\n", flush=True)
    for name in given.parts:
        print(parts[name](given), flush=True)


if __name__ == "__main__":
    main()
