"""What a slice costs one token while another keeps `measure` busy, as a ratio to its cost alone.

python -m benchmarks.fairness
"""

import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import httpx
import numpy as np

from polytomo.scan.archive import pack_scan
from tests.integration.service.lab import Lab
from tests.integration.service.specimens import QUICK, write_specimen

TOKENS = {"POLYTOMO_TOKENS": "ann:first,bob:second", "POLYTOMO_ADMINS": "bob"}
VOLUME = {"shape": [96, 192, 192], "voxel_mm": [0.25, 0.125, 0.125]}
ROIS = {str(index): {"center_mm": [0, 0, index / 100], "radius_mm": 11} for index in range(256)}
CALLERS = 4
ROUNDS = 3
SLICES = 30
SETTLING_SECONDS = 5


def slice_seconds(http: httpx.Client, route: str) -> list[float]:
    seconds = []
    for index in range(SLICES):
        started = time.perf_counter()
        http.get(f"{route}/slice.png", params={"index": index}).raise_for_status()
        seconds.append(time.perf_counter() - started)
        time.sleep(0.05)
    return seconds


def keep_measuring(lab: Lab, route: str, done: threading.Event) -> None:
    """Asks again and again, and hangs up on an answer that takes long."""
    with lab.client("first") as http:
        while not done.is_set():
            with suppress(httpx.TimeoutException):
                http.post(f"{route}/measure", json={"rois": ROIS}, timeout=4 * SETTLING_SECONDS).raise_for_status()


def main() -> None:
    with tempfile.TemporaryDirectory() as name, Lab(Path(name), TOKENS, "first") as lab, lab.client("second") as bob:
        pack_scan(write_specimen(Path(name, "scan.zarr")), Path(name, "scan.zip"))
        lab.start_worker()
        job = lab.submit(lab.upload(Path(name, "scan.zip")), **QUICK, volume=VOLUME)
        route = f"/v1/jobs/{lab.succeeded(job)['id']}"
        slice_seconds(bob, route)
        alone = []
        beside = []
        for _ in range(ROUNDS):
            alone += slice_seconds(bob, route)
            done = threading.Event()
            callers = [threading.Thread(target=keep_measuring, args=(lab, route, done)) for _ in range(CALLERS)]
            for caller in callers:
                caller.start()
            time.sleep(SETTLING_SECONDS)
            beside += slice_seconds(bob, route)
            done.set()
            for caller in callers:
                caller.join()
    for share in (50, 90):
        ratio = np.percentile(beside, share) / np.percentile(alone, share)
        print(f"p{share}: {1000 * np.percentile(alone, share):.0f} ms alone, {ratio:.1f} times that beside measure")


if __name__ == "__main__":
    main()
