"""What one user's awkward scans cost the others: the API's memory, and the wait of an ordinary upload.

python -m benchmarks.intake [--views 200000]
"""

import argparse
import json
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import zarr

from polytomo.scan import write_scan
from polytomo.scan.archive import pack_scan
from tests.integration.service.lab import Lab
from tests.integration.service.specimens import QUICK, write_specimen

AT_ONCE = 4


def peak_mb(pid: int) -> int:
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]) // 1024


def memory(lab: Lab, ordinary: Path, views: int) -> dict:
    """Returns the API's peak memory after jobs on an ordinary scan, and then on a helix of many views."""
    geometry = {"beam": "cone", "source_axis_mm": 200, "source_detector_mm": 300}
    write_scan(
        lab.folder / "long.zip",
        np.zeros((1, views, 2, 4), np.float32),
        geometry={**geometry, "detector": {"shape": "flat", "pixel_mm": [1.5, 1.5]}},
        signal="line_integrals",
        angles_deg=np.arange(views) * 0.5,
        z_mm=np.arange(views) / 720,
    )
    peaks = {}
    for name, scan in (("ordinary", ordinary), (f"{views} views", lab.folder / "long.zip")):
        with ThreadPoolExecutor(AT_ONCE) as threads:
            list(threads.map(lambda dataset: lab.submit(dataset, **QUICK), [lab.upload(scan)] * AT_ONCE))
        peaks[name] = peak_mb(lab.api.pid)
    return peaks


def waiting(lab: Lab, ordinary: Path) -> dict:
    """Returns the seconds of an ordinary upload: alone, and beside three scans of 8,960 chunks each."""

    def timed() -> float:
        started = time.perf_counter()
        lab.upload(ordinary)
        return round(time.perf_counter() - started, 2)

    shutil.unpack_archive(ordinary, scan := lab.folder / "tiny chunks")
    counts = zarr.open_array(scan / "projections")[:]
    zarr.create_array(scan / "projections", data=counts, chunks=(1, 1, 1, 8), overwrite=True)
    pack_scan(scan, scan.with_suffix(".zip"))
    alone = timed()
    with ThreadPoolExecutor(3) as threads:
        for _ in range(3):
            threads.submit(lab.upload, scan.with_suffix(".zip"))
        time.sleep(0.5)  # So that theirs come first.
        beside = timed()
    return {"alone": alone, "beside": beside, "ratio": round(beside / alone, 2)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--views", type=int, default=200_000)
    views = parser.parse_args().views
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder)) as lab:
        ordinary = write_specimen(lab.folder / "scan.zip")
        figures = {"api_peak_mb": memory(lab, ordinary, views), "upload_seconds": waiting(lab, ordinary)}
    print(json.dumps(figures, indent=2))


if __name__ == "__main__":
    main()
