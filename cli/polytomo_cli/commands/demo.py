"""`polytomo demo`"""

import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from polytomo.monitor import Callback
from polytomo_cli.display import print_metrics, progress_bar

_METHODS = ("fbp", "mars")
_WORKERS = 2
_SHOWN_BIN = 2


def register(app: typer.Typer) -> None:
    app.command()(demo)


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="A rerun replaces the demo's own files in it.")] = Path(
        "demo-output"
    ),
    size: Annotated[int, Option(help="Voxels across.")] = 144,
    slices: int = 32,
) -> None:
    """Simulate a five-bin helical wrist, and reconstruct it from half of its views through the service."""
    print("1/3 Simulating a five-bin helical scan of a wrist", flush=True)
    _simulate(out / "wrist.zarr", size, slices)
    print(f"2/3 Submitting half of its views over HTTP to a service with {_WORKERS} workers", flush=True)
    metrics = _reconstruct(out / "wrist.zarr", out)
    print("3/3 Comparing mars with fbp and the truth\n", flush=True)
    captions = {method: f"{method}, half the views: {_mean_psnr(metrics[method]):.1f} dB" for method in _METHODS}
    _compare(out, captions)
    print_metrics(metrics["mars"])
    print("", *captions.values(), f"Result:  {out / 'mars.zarr'}", f"Picture: {out / 'comparison.png'}", sep="\n")


def _simulate(scan: Path, size: int, slices: int) -> None:
    from polytomo.simulation.acquisition import expose
    from polytomo.simulation.phantoms import HELD_OUT_SEEDS
    from polytomo.simulation.protocol import Protocol

    protocol = Protocol.parse({"size": size, "slices": slices, "rows": min(16, slices), "detector": "tiled"})
    with progress_bar() as show:
        exposure = expose(protocol, "wrist", HELD_OUT_SEEDS, ["iodine"], monitor=Callback(show))
        exposure.write(scan, HELD_OUT_SEEDS, overwrite=True)


def _reconstruct(scan: Path, out: Path) -> dict[str, dict[str, Any]]:
    """Each method's metrics; its result is left in `out`."""
    from polytomo.client import Client
    from polytomo_api.local import local_service

    metrics = {}
    with (
        tempfile.TemporaryDirectory(prefix="polytomo-demo-") as data,
        local_service(Path(data), _WORKERS) as url,
        progress_bar() as show,
        Client(url, show=show, patience_seconds=30) as client,
    ):
        dataset = client.upload(scan)
        for method in _METHODS:
            job = client.wait(client.submit(dataset.id, method=method, view_step=2, label="demo").id)
            metrics[method] = client.metrics(job.id)
            client.download(job.id, out / f"{method}.zarr", overwrite=True)
    return metrics


def _mean_psnr(metrics: dict[str, Any]) -> float:
    return sum(figures["psnr_db"] for figures in metrics["bins"]) / len(metrics["bins"])


def _compare(out: Path, captions: dict[str, str]) -> None:
    from polytomo.result import open_result
    from polytomo.scan import open_scan
    from polytomo.simulation.comparison import comparison_picture

    volumes = {caption: open_result(out / f"{method}.zarr").read(_SHOWN_BIN) for method, caption in captions.items()}
    with open_scan(out / "wrist.zarr") as scan:
        volumes["truth"] = scan.read_reference(0, scan.volume.shape[0])[_SHOWN_BIN]
        water = scan.energies.attenuation("water")[_SHOWN_BIN]
    comparison_picture(volumes, water).save(out / "comparison.png")
