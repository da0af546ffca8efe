"""Writes the files under `second_release/` with the code of release 2799009, whose checkout is the argument.

    git worktree add ../release 2799009
    PYTHONPATH=../release/core:../release/workers:../release/api:../release/cli \
        python tests/acceptance/promises/record_second_release.py ../release

The files stand for what users have stored. Never write them again with later code.
"""

import json
import os
import re
import shutil
import socket
import sys
import tempfile
import time
from pathlib import Path

from public_names import public_names
from record_release import command, pack, record_weights

import polytomo
from polytomo.calibration import load_calibration
from polytomo.client import Client
from polytomo.measuring import measure
from polytomo_api.local import local_service

OUT = Path(__file__).resolve().with_name("second_release")
SCANNER = "--response realistic --size 32 --slices 4 --rows 4 --voxel-mm 1.2 --photons 100000"
ROIS = {"middle": {"center_mm": [0, 0, 0], "radius_mm": 3}, "side": {"center_mm": [0, 4, -5], "radius_mm": 3}}
MAPS = {"materials": ["water", "bone", "iodine"], "mono_kev": [60]}


def record_calibration_and_result():
    command(f"simulate slabs.zarr --phantom slabs {SCANNER}")
    command(f"simulate wrist.zarr --views 36 {SCANNER}")
    command("calibrate slabs.zarr scanner.cal")
    shutil.copy("scanner.cal", OUT)
    result = polytomo.reconstruct("wrist.zarr", "tv", out="result.zarr", calibration="scanner.cal", rois=ROIS, **MAPS)
    pack("wrist.zarr", OUT / "scan.zip")
    pack("result.zarr", OUT / "result.zip")
    calibration = load_calibration("scanner.cal")
    return {
        "calibration": calibration.summary(),
        "water_per_mm": calibration.energies.attenuation("water").tolist(),
        "rois": measure(result, ROIS)["rois"],
    }


def record_qa_report():
    phantom = "--phantom vials --vials vials.json --size 64 --slices 1 --photons 100000 --no-hardening"
    command(f"simulate monday.zarr {phantom}")
    command("reconstruct monday.zarr monday-result.zarr --method fbp")
    command("qa monday-result.zarr --vials vials.json --out qa")
    shutil.copy("qa.json", OUT)
    pack("monday-result.zarr", OUT / "phantom-result.zip")


def wait_until(condition):
    while not condition():
        time.sleep(0.05)


def record_pool():
    """A pool with a finished job whose PACS was down, and a job that was stopped after its first segment."""
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        variables = {"POLYTOMO_DESTINATIONS": f"pacs=dicom://ARCHIVE@127.0.0.1:{silent.getsockname()[1]}"}
        with local_service(Path("pool"), 1, variables) as url, Client(url) as client:
            (OUT / "names.txt").write_text("\n".join(public_names(url, "wrist.zarr", "result.zarr")) + "\n")
            dataset = client.upload("wrist.zarr").id
            options = {"calibration": client.upload_calibration("scanner.cal").id, "deliver": ["pacs"]}
            finished = client.wait(client.submit(dataset, method="fbp", label="finished", **options, **MAPS).id)
            wait_until(lambda: client.job(finished.id).deliveries[0].error)
            options |= {"method": "tv", "params": {"iterations": 150}, "segments": 2}
            begun = client.submit(dataset, label="begun", **options).id
            wait_until(lambda: "succeeded" in [task.state for task in client.job(begun).tasks if task.keep])
        with local_service(Path("pool"), 0, variables) as url, Client(url) as client:
            assert client.job(begun).state == "running"
            assert client.job(begun).deliveries[0].state == "waiting"
    # The checkpoint is twice as large as all else, and no later version resumes from it.
    pack("pool", OUT / "pool.zip", leave_out=("service.log", "ledger.sqlite-journal", "checkpoint.npz"))
    return {"finished_checksum": finished.checksum}


def record_manual(checkout):
    pages = [checkout / "README.md", *sorted((checkout / "docs").glob("*.md"))]
    blocks = {page.name: re.findall(r"(?ms)^```(sh|python|console)\n(.*?)^```$", page.read_text()) for page in pages}
    (OUT / "manual.json").write_text(json.dumps({page: found for page, found in blocks.items() if found}, indent=1))


if __name__ == "__main__":
    release = Path(sys.argv[1]).resolve()
    assert Path(polytomo.__file__).is_relative_to(release), "PYTHONPATH must name the release's packages"
    OUT.mkdir(exist_ok=True)
    record_manual(release)
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        values = record_calibration_and_result() | record_pool()
        (OUT / "values.json").write_text(json.dumps(values, indent=1) + "\n")
        record_qa_report()
        record_weights(OUT)
