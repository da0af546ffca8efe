"""HU and mg/mL after a calibration, the error bars, the maps' time beside RTK's, and a large detector.

python -m benchmarks.calibration [--parts accuracy error_bars one_step large] [--catsim DIR]
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks.calibration import accuracy, large, one_step
from polytomo.benchmark.timing import machine
from polytomo.runtime import limit_threads

PARTS = ("accuracy", "error_bars", "one_step", "large")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--catsim", type=Path, help="a folder with slabs.zarr.zip, vials.zarr.zip and vials.json")
    given = parser.parse_args()
    limit_threads()
    print(machine(), flush=True)
    tables = {
        "accuracy": lambda folder: accuracy.accuracy_table(folder, given.catsim),
        "error_bars": accuracy.error_bar_table,
        "one_step": one_step.one_step_table,
        "large": large.large_table,
    }
    for part in given.parts:
        with tempfile.TemporaryDirectory() as folder:
            print(tables[part](Path(folder)), flush=True)


if __name__ == "__main__":
    main()
