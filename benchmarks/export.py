"""The CPU time of a DICOM export of all images, beside another checkout's and beside copying the result's files.

python -m benchmarks.export RESULT --against CHECKOUT [--repeats 3]

RESULT is a folder. Each export runs in a new process, and is timed from opening the result until the files are on the
disk. Both checkouts must give the same stored values, slopes, windows, positions and UIDs.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pydicom

COMPARED = ("PixelData", "RescaleSlope", "WindowCenter", "WindowWidth", "ImagePositionPatient", "SOPInstanceUID")
TIMED = """
import sys, time
import polytomo.result.exports.dicom
from polytomo.result import open_result
from polytomo.result.exports import export
start = time.process_time()
export(open_result(sys.argv[1]), sys.argv[2], "dicom", image="all")
print(time.process_time() - start, time.process_time())
"""


def export_seconds(checkout: Path, result: Path, out: Path) -> list[float]:
    """Return the CPU time of the export, and that of its whole process."""
    shutil.rmtree(out, ignore_errors=True)
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve() / "core")}
    printed = subprocess.check_output([sys.executable, "-c", TIMED, result, out], env=environment, text=True)
    return [float(word) for word in printed.split()]


def copy_seconds(result: Path, out: Path) -> float:
    shutil.rmtree(out, ignore_errors=True)
    start = time.process_time()
    for image in ("0", "materials/0", "materials/mono/0"):
        if (result / image).is_dir():
            shutil.copytree(result / image, out / image)
    return time.process_time() - start


def compare(first: Path, second: Path) -> int:
    """Return the number of images, which must be the same in both folders."""
    names = sorted(file.relative_to(first) for file in first.rglob("*.dcm"))
    assert names == sorted(file.relative_to(second) for file in second.rglob("*.dcm"))
    for name in names:
        images = [pydicom.dcmread(folder / name) for folder in (first, second)]
        differing = [keyword for keyword in COMPARED if images[0][keyword] != images[1][keyword]]
        assert not differing, f"{name} differs in {differing}"
    return len(names)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, required=True, help="Another checkout of Polytomo")
    parser.add_argument("result", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    checkouts = {"this": Path(__file__).parents[1], "other": given.against}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        result = given.result
        runs = [
            [export_seconds(checkout, result, folder / label) for label, checkout in checkouts.items()]
            for _ in range(given.repeats)
        ]
        this, other = np.min(runs, axis=0)
        figures = {
            "images": compare(folder / "this", folder / "other"),
            "cpu_seconds": {"this": this[0], "other": other[0], "copy": copy_seconds(result, folder / "copy")},
            "times_as_fast": other[0] / this[0],
            "times_as_fast_with_start": other[1] / this[1],
        }
    print(json.dumps(figures, indent=2))


if __name__ == "__main__":
    main()
