"""`polytomo simulate`"""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from polytomo.errors import InputError
from polytomo.monitor import Callback
from polytomo_cli.display import progress_bar

PHANTOMS = "wrist, hand, fingers, forearm, ankle, knee, thigh, trunk, heap, specimen or machined."


def register(app: typer.Typer) -> None:
    app.command()(simulate)


def simulate(
    scan: Annotated[Path, typer.Argument(help="The scan to write: a folder, or a .zip.")],
    phantom: Annotated[str, Option(help=PHANTOMS)] = "wrist",
    agents: Annotated[str, Option(help="Contrast agents in vessels and vials, or none.")] = "iodine",
    metal: Annotated[bool, Option("--metal", help="Add metal pins.")] = False,
    seed: Annotated[int, Option(min=0, help="Of the phantom and the noise. Training uses those under 1000000.")] = 10
    ** 6,
    size: Annotated[int, Option(help="Voxels across.")] = 96,
    slices: int = 24,
    voxel_mm: float = 0.4,
    beam: Annotated[str, Option(help="cone, fan or parallel.")] = "cone",
    helix: Annotated[bool | None, Option("--helix/--circle", help="Default: a helix on a cone.")] = None,
    rows: Annotated[int, Option(help="Detector rows of a helix, which advances by them in each turn.")] = 16,
    detector: Annotated[str, Option(help="flat, arc, or tiled: chips with gaps of two pixels.")] = "flat",
    chips: Annotated[int, Option(help="Of a tiled detector.")] = 3,
    views: Annotated[int, Option(help="Views a turn.")] = 120,
    bins: int = 5,
    edges_kev: Annotated[str | None, Option(help="The bins' edges, as 20,33.2,50.2,118. Replaces --bins.")] = None,
    photons: Annotated[float, Option(help="The open beam's count in a pixel, over all bins.")] = 1500,
    hardening: Annotated[bool, Option(help="Without it, each bin attenuates exactly as the truth does.")] = True,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace SCAN if it exists.")] = False,
) -> None:
    """Write a photon-counting scan of a random phantom, with its truth."""
    from polytomo.simulation.protocol import Protocol

    volume = {"size": size, "slices": slices, "voxel_mm": voxel_mm}
    scanner = {"beam": beam, "helix": helix, "rows": rows, "detector": detector, "chips": chips, "views": views}
    edges = None if edges_kev is None else edges_kev.split(",")
    protocol = Protocol.parse(
        volume | scanner | {"bins": bins, "edges_kev": edges, "photons": photons, "hardening": hardening}
    )
    if scan.exists() and not overwrite and (scan.is_file() or any(scan.iterdir())):
        raise InputError(f"{scan} already exists. Choose another name, or pass --overwrite.")

    from polytomo.simulation.acquisition import expose

    names = [name.strip() for name in agents.split(",") if name.strip() not in ("", "none")]
    with progress_bar() as show:
        exposure = expose(protocol, phantom, seed, names, metal, Callback(show))
        exposure.write(scan, seed, overwrite=overwrite)
    print("{}: {} bins, {} views of {} × {} pixels".format(scan, *exposure.line_integrals.shape))
