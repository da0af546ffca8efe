"""The projector, the networks and whole jobs on one circular scan, as ratios to RTK and mbirjax in the same run.

python -m benchmarks.speed
"""

import tempfile
from pathlib import Path

import polytomo
from benchmarks import scans
from benchmarks.commands import reconstruct
from polytomo.benchmark.kernels import Kernels
from polytomo.benchmark.rates import rates_table
from polytomo.benchmark.scene import Scene
from polytomo.benchmark.timing import machine, seconds, table
from polytomo.runtime import limit_threads


def jobs_table(kernels: Kernels, folder: Path, method: str) -> str:
    setup = scans.circle(kernels.scene)
    with tempfile.TemporaryDirectory(dir=setup.path(folder).parent) as out:
        where = {"out": Path(out, "result.zarr"), "overwrite": True, "device": "cpu"}
        warm = seconds(lambda: polytomo.reconstruct(setup.path(folder), "fbp", **where), 3)
    fbp, main = (
        min((reconstruct(setup, folder, name) for _ in range(2)), key=lambda run: run.seconds)
        for name in ("fbp", method)
    )
    pairs = main.seconds / (kernels.joseph.forward + kernels.joseph.back)
    rows = [
        (f"`polytomo reconstruct`, `{method}`", main.seconds, f"{pairs:.2f} of a Joseph pair's time", main.stages),
        (
            "`polytomo reconstruct`, `fbp`",
            fbp.seconds,
            f"{kernels.fdk / fbp.seconds:.1f} times as fast as FDK",
            fbp.stages,
        ),
        ("`fbp` in a running process", warm, f"{kernels.fdk / warm:.1f} times as fast as FDK", ""),
    ]
    return table(
        "Whole jobs, from counts on disk to a published result", ("", "Seconds", "Beside RTK", "Stages, s"), rows
    )


def main() -> None:
    given = scans.parser(__doc__, ["rates", "projector", "jobs"]).parse_args()
    limit_threads()
    kernels = Kernels(Scene(4 if given.small else 1))
    print(f"{machine()}. {kernels.scene}.\n", flush=True)
    if "rates" in given.parts:
        print(rates_table(kernels), flush=True)
    if "projector" in given.parts:
        print(*kernels.tables(with_peers=True), sep="\n", flush=True)
    if "jobs" in given.parts:
        print(jobs_table(kernels, given.scans, given.method))


if __name__ == "__main__":
    main()
