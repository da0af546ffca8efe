"""`polytomo demo`"""

import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer
from typer import Option

from polytomo.monitor import Callback
from polytomo_cli.display import print_metrics, progress_bar

if TYPE_CHECKING:
    from polytomo.client import Client

_WORKERS, _SEGMENTS = 2, 2
_PHOTONS = 20_000
_SHOWN_BIN = 2
_SHOWN_MG_ML = {"bone": 1000, "iodine": 12}  # the materials in the picture, and where each turns white
_POLL_SECONDS = 0.25


def register(app: typer.Typer) -> None:
    app.command()(demo)


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="A rerun replaces the demo's own files in it.")] = Path(
        "demo-output"
    ),
    size: Annotated[int, Option(help="Voxels across.")] = 144,
    slices: int = 32,
) -> None:
    """Simulate a realistic photon-counting scanner, calibrate it, and reconstruct a wrist through the service."""
    from polytomo.client import Client
    from polytomo_api.local import local_service

    print("1/4 Simulating a realistic five-bin scanner: a slab scan, and a helical scan of a wrist", flush=True)
    truth = _simulate(out, size, slices)
    with (
        tempfile.TemporaryDirectory(prefix="polytomo-demo-") as data,
        local_service(Path(data), _WORKERS) as url,
        Client(url, patience_seconds=30) as client,
    ):
        print(f"2/4 Calibrating it from the slabs, on a service with {_WORKERS} workers", flush=True)
        calibration = client.calibrate(client.upload(out / "slabs.zarr").id).id
        client.download_calibration(calibration, out / "scanner.cal", overwrite=True)
        print("3/4 Reconstructing the wrist from half of its views, in segments", flush=True)
        maps = {"materials": list(_SHOWN_MG_ML), "segments": min(_SEGMENTS, (slices + 1) // 2)}
        jobs = {"mars": maps | {"calibration": calibration}, "uncalibrated": maps | {"accept": ["uncalibrated"]}}
        jobs["fbp"] = {"method": "fbp", "calibration": calibration}
        dataset = client.upload(out / "wrist.zarr").id
        metrics = {name: _reconstruct(client, dataset, options, out / f"{name}.zarr") for name, options in jobs.items()}

    print("4/4 Comparing with fbp, with no calibration and with the truth\n", flush=True)
    captions = {name: f"{name}, half the views: {_mean_psnr(metrics[name]):.1f} dB" for name in ("fbp", "mars")}
    _draw(out, captions, truth)
    print_metrics(metrics["mars"])
    pictures = f"Pictures: {out / 'comparison.png'} and {out / 'materials.png'}"
    print("", *captions.values(), f"Result:   {out / 'mars.zarr'}", pictures, sep="\n")


def _simulate(out: Path, size: int, slices: int) -> np.ndarray:
    """Writes both scans, and gives the true maps (material, z, y, x) of the materials that are shown."""
    from polytomo.simulation.acquisition import OVERSAMPLE, Exposure, check_memory
    from polytomo.simulation.detectors import detector_of
    from polytomo.simulation.phantoms import HELD_OUT_SEEDS, limb_phantom
    from polytomo.simulation.protocol import Protocol
    from polytomo.simulation.slabs import usual_stacks, write_slab_scan

    scanner = {"size": size, "slices": slices, "rows": min(16, slices), "detector": "tiled"}
    protocol = Protocol.parse(scanner | {"response": "realistic", "photons": _PHOTONS})
    check_memory(protocol)
    stacks, grid = usual_stacks(size * protocol.voxel_mm, ["iodine"]), protocol.object_grid
    write_slab_scan(out / "slabs.zarr", protocol, detector_of(protocol), stacks, HELD_OUT_SEEDS, overwrite=True)
    with progress_bar() as show:
        show(0, "phantom")
        wrist = limb_phantom(grid, HELD_OUT_SEEDS, kind="wrist", agents=["iodine"], metal=False, oversample=OVERSAMPLE)
        Exposure.of(wrist, protocol, Callback(show).part(0.5, 1)).write(
            out / "wrist.zarr", HELD_OUT_SEEDS, overwrite=True
        )
    truth = wrist.averaged(grid).concentrations
    maps = np.stack([truth.get(name, 0 * truth["water"]) for name in _SHOWN_MG_ML])
    return maps[:, protocol.margin : protocol.margin + slices]


def _reconstruct(client: "Client", dataset: str, options: dict[str, Any], out: Path) -> dict[str, Any]:
    """Runs a job, shows what each worker does of it, downloads its result and gives its metrics."""
    job, printed = client.submit(dataset, view_step=2, label=f"demo: {out.stem}", **options), set()
    with progress_bar() as show:
        while True:
            for task in job.tasks:
                if task.state == "succeeded" and task.name not in printed:
                    printed.add(task.name)
                    print(f"    {out.stem:<13}{task.name:<11}{task.seconds:5.1f} s on worker {task.worker}", flush=True)
            if job.ended:
                break
            running = (f"{task.name} {task.progress:.0%}" for task in job.tasks if task.state == "running")
            show(job.progress, ", ".join(running) or job.stage)
            time.sleep(_POLL_SECONDS)
            job = client.job(job.id)
    client.download(client.wait(job.id).id, out, overwrite=True)
    return client.metrics(job.id)


def _mean_psnr(metrics: dict[str, Any]) -> float:
    return sum(figures["psnr_db"] for figures in metrics["bins"]) / len(metrics["bins"])


def _draw(out: Path, captions: dict[str, str], true_maps: np.ndarray) -> None:
    from polytomo.result import open_result
    from polytomo.result.images import MATERIALS, choose_image
    from polytomo.scan import open_scan
    from polytomo.simulation.comparison import comparison_picture, maps_picture

    results = {name: open_result(out / f"{name}.zarr") for name in ("fbp", "mars", "uncalibrated")}
    volumes = {caption: results[name].read(_SHOWN_BIN) for name, caption in captions.items()}
    with open_scan(out / "wrist.zarr") as scan:
        volumes["truth"] = scan.read_reference(0, scan.volume.shape[0])[_SHOWN_BIN]
    comparison_picture(volumes, results["mars"].energies.attenuation("water")[_SHOWN_BIN]).save(out / "comparison.png")

    shown = {"bone and iodine, uncalibrated": "uncalibrated", "calibrated": "mars"}
    maps = {caption: choose_image(results[name], MATERIALS).volume for caption, name in shown.items()}
    most_iodine = int(true_maps[-1].sum(axis=(1, 2)).argmax())
    maps_picture(maps | {"truth": true_maps}, list(_SHOWN_MG_ML.values()), most_iodine).save(out / "materials.png")
