"""Writes the files under `release/` with the code of the first release, whose checkout is the argument.

    git worktree add ../release d31a46f
    PYTHONPATH=../release/core:../release/workers:../release/api:../release/cli \
        python tests/acceptance/promises/record_release.py ../release

The files stand for what users have stored. Never write them again with later code.
"""

import json
import os
import shutil
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import zarr

import polytomo
from polytomo.client import Client
from polytomo.simulation.exact import Cylinder, ExactPhantom
from polytomo_api.local import local_service
from polytomo_cli.main import build_app

OUT = Path(__file__).resolve().with_name("release")
ROIS = {"middle": {"center_mm": [0, 0, 0], "radius_mm": 3}, "side": {"center_mm": [0, 4, -5], "radius_mm": 2}}
NETWORK_SIZES = {
    "vsr": "--set width=8 --set inner_blocks=1",
    "rfcan": "--set width=8 --set blocks=1",
    "uconnect": "--set width=4 --set levels=1",
    "soul": "--set width=4",
}


def command(line):
    build_app()(line.split(), standalone_mode=False)


def pack(folder, target, leave_out=()):
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED, compresslevel=9) as archive:
        for path in sorted(Path(folder).rglob("*")):
            if path.is_file() and path.name not in leave_out:
                archive.write(path, path.relative_to(folder))


def record_scan_and_result():
    command("simulate wrist.zarr --size 32 --slices 4 --rows 4 --views 24 --voxel-mm 1.2 --photons 20000")
    Path("rois.json").write_text(json.dumps(ROIS))
    maps = "--materials water,bone,iodine --mono-kev 50,70"
    command(f"reconstruct wrist.zarr result.zarr --method tv --rois rois.json --label stored {maps}")
    pack("wrist.zarr", OUT / "scan.zip")
    pack("result.zarr", OUT / "result.zip")
    with polytomo.open_scan("wrist.zarr") as scan:
        return {"scan_checksum": scan.checksum(), "ray_sums": scan.read(range(4)).values.sum(axis=(2, 3)).tolist()}


def record_basis():
    """The vials are exact cylinders, scanned with the wrist's geometry and bins."""
    vials = {
        name: {"center_mm": [0, y_mm, 0], "radius_mm": 2, "mg_ml": {"water": 1000, name: mg_ml}}
        for name, y_mm, mg_ml in (("water", -11, 1000), ("bone", 0, 400), ("iodine", 11, 20))
    }
    Path("vials.json").write_text(json.dumps(vials))
    shutil.copytree("wrist.zarr", "vials.zarr")
    with polytomo.open_scan("wrist.zarr") as scan:
        shapes = [
            Cylinder(
                vial["center_mm"],
                (100, 5, 5),
                sum(mg_ml * scan.energies.mass_attenuation(name) for name, mg_ml in vial["mg_ml"].items()),
            )
            for vial in vials.values()
        ]
        transmission = np.exp(-ExactPhantom(shapes).project(scan.geometry))
    arrays = zarr.open_group("vials.zarr")
    arrays["projections"][:] = np.rint(arrays["flat"][:][:, None] * transmission)
    command("reconstruct vials.zarr vials-result.zarr --method fbp")
    command(f"basis vials-result.zarr {OUT / 'basis.json'} --vials vials.json --overwrite")
    shutil.copytree("result.zarr", "again.zarr")
    command(f"decompose again.zarr --materials water,bone,iodine --basis {OUT / 'basis.json'} --no-denoise --overwrite")
    return {"means_with_basis": polytomo.open_result("again.zarr").image("materials").volume.mean((1, 2, 3)).tolist()}


def record_weights(folder):
    for network, size in NETWORK_SIZES.items():
        command(f"train {network} --steps 2 {size}")
        shutil.copy(f"{network}.safetensors", folder)


def record_pool():
    """A pool with a finished job, one that was cancelled after its first task, and one that waits."""
    with local_service(Path("pool"), workers=1) as url, Client(url) as client:
        dataset = client.upload("wrist.zarr").id
        finished = client.wait(client.submit(dataset, method="fbp", label="finished", bins=[1, 3]).id)
        begun = client.submit(dataset, method="tv", params={"iterations": 150}, segments=2, label="cancelled").id
        while client.job(begun).tasks[0].state != "succeeded":
            time.sleep(0.05)
        client.cancel(begun)
    with local_service(Path("pool"), workers=0) as url, Client(url) as client:
        assert client.job(begun).state == "cancelled"
        options = {"method": "sirt", "params": {"iterations": 3}, "corrections": ["pixels", "rings"], "rois": ROIS}
        client.submit(dataset, label="waiting", idempotency_key="study-17", priority=7, **options)
    pack("pool", OUT / "pool.zip", leave_out=("service.log", "ledger.sqlite-journal"))
    return {"finished_checksum": finished.checksum}


if __name__ == "__main__":
    release = Path(sys.argv[1]).resolve()
    assert Path(polytomo.__file__).is_relative_to(release), "PYTHONPATH must name the release's packages"
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        values = record_scan_and_result() | record_basis() | record_pool()
        (OUT / "values.json").write_text(json.dumps(values, indent=1) + "\n")
        record_weights(OUT)
