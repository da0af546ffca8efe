"""`polytomo train`"""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from polytomo.errors import InputError
from polytomo.monitor import Callback
from polytomo.networks.weights import DEFAULT, SUFFIX, installed_folder
from polytomo.options import is_path
from polytomo.runtime import limit_threads
from polytomo_cli.display import progress_bar
from polytomo_cli.job_flags import parse_settings


def register(app: typer.Typer) -> None:
    app.command()(train)


def train(
    network: Annotated[str, Argument(help="vsr, rfcan, uconnect or soul.")],
    out: Annotated[Path | None, Option(metavar="FILE", help="Default: NETWORK.safetensors.")] = None,
    install: Annotated[str | None, Option(metavar="NAME", help="Install the weights under this name instead.")] = None,
    steps: Annotated[
        int | None, Option(min=1, help="Default: enough to train from nothing, or to fine-tune on --volumes.")
    ] = None,
    seed: Annotated[int, Option(min=0)] = 0,
    settings: Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="The network's size.")] = None,
    start: Annotated[
        str | None, Option("--from", metavar="WEIGHTS", help="Fine-tune these weights: a name or a path.")
    ] = None,
    ours: Annotated[
        list[Path] | None, Option(metavar="RESULT", help="rfcan: our result with tuning=false; repeatable.")
    ] = None,
    vendor: Annotated[
        list[Path] | None, Option(metavar="VOLUME", help="The vendor's volume for each --ours: OME-Zarr or .npy.")
    ] = None,
    volumes: Annotated[
        list[Path] | None, Option(metavar="RESULT", help="vsr: fine-tune on this result of your own; repeatable.")
    ] = None,
    scan: Annotated[
        list[Path] | None,
        Option("--scan", metavar="SCAN", help="The geometry and dose: for each --volumes, or once for all."),
    ] = None,
    device: Annotated[str | None, Option(help="cpu or cuda:N. Default: a GPU if there is one.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace weights that exist.")] = False,
) -> None:
    """Train a network. After a stop, the same command goes on from its checkpoint."""
    target = _target(network, out, install, overwrite)
    if len(ours or ()) != len(vendor or ()):
        raise InputError("give one --vendor for each --ours")
    volumes, scans = volumes or [], scan or []
    scans = scans * len(volumes) if len(scans) == 1 and volumes else scans
    if len(scans) != len(volumes):
        raise InputError("give one --scan for each --volumes, or one for all: a result does not hold its scanner")
    limit_threads()
    from polytomo.projection.devices import choose_device
    from polytomo.training import recipes

    size, pairs = parse_settings(settings or []), list(zip(ours or (), vendor or (), strict=True))
    with progress_bar() as show:
        recipes.train(
            network,
            target,
            steps=steps,
            seed=seed,
            size=size,
            start=start,
            pairs=pairs,
            volumes=list(zip(volumes, scans, strict=True)),
            device=choose_device(device),
            monitor=Callback(show),
        )
    print(f"wrote {target}")


def _target(network: str, out: Path | None, install: str | None, overwrite: bool) -> Path:
    if install is not None and (out or is_path(install) or install == DEFAULT):
        raise InputError(f"--install takes a name of letters, digits, - and _ other than {DEFAULT!r}, and no --out")
    target = installed_folder() / network / f"{install}{SUFFIX}" if install else out or Path(f"{network}{SUFFIX}")
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists; give --overwrite to replace it")
    if not install and not target.parent.is_dir():
        raise InputError(f"there is no folder {target.parent}")
    return target
