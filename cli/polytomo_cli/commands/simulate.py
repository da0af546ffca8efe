"""`polytomo simulate`"""

import json
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from polytomo.errors import InputError
from polytomo.monitor import Callback
from polytomo_cli.display import progress_bar

PHANTOMS = (
    "wrist, hand, fingers, forearm, ankle, knee, thigh, trunk, heap, specimen or machined;"
    " for calibration and QA: slabs, vials, water or beads."
)
_FILLED = 0.9  # of the volume's width, by a vial phantom


def register(app: typer.Typer) -> None:
    app.command()(simulate)


def _fault(text: str) -> Any:
    return Option(help=text, rich_help_panel="Faults, which the scan does not state")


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
    views: Annotated[int, Option(help="Views per turn.")] = 120,
    bins: int = 5,
    edges_kev: Annotated[str | None, Option(help="The bins' edges, as 20,33.2,50.2,118. Replaces --bins.")] = None,
    photons: Annotated[float, Option(help="The open beam's count in a pixel, over all bins.")] = 1500,
    hardening: Annotated[bool, Option(help="Without it, each bin attenuates exactly as the truth does.")] = True,
    response: Annotated[
        str, Option(help="ideal, or realistic: with charge sharing, K escape, unequal pixels and pile-up.")
    ] = "ideal",
    detector_seed: Annotated[int, Option(help="Of the differences between a realistic detector's pixels.")] = 0,
    distances_mm: Annotated[
        str | None, Option(metavar="220,320", help="From the source to the axis, and to the detector.")
    ] = None,
    scatter: Annotated[
        float, _fault("Photon transport's scatter, times this: 1 for a beam that covers the detector.")
    ] = 0,
    drift: Annotated[float, _fault("The thresholds rise by this share through the scan, as 0.03.")] = 0,
    flux_drift: Annotated[float, _fault("The tube's output rises by this share, or wanders between stacks.")] = 0,
    bowtie_mm: Annotated[float, _fault("Aluminium before the outermost columns.")] = 0,
    loss: Annotated[float, _fault("The share of the open beam that a paralysable detector loses.")] = 0,
    blur: Annotated[float, _fault("The share of a pixel's counts that a neighbour counts too.")] = 0,
    offset_pixels: Annotated[float, _fault("The detector is moved along its rows.")] = 0,
    roll_deg: Annotated[float, _fault("Its higher columns are raised.")] = 0,
    tilt_deg: Annotated[float, _fault("Its higher rows are nearer the source.")] = 0,
    slant_deg: Annotated[float, _fault("Its higher columns are nearer the source.")] = 0,
    chip_pixels: Annotated[float, _fault("Each chip is up to this far out of place, along and across its rows.")] = 0,
    true_geometry: Annotated[
        Path | None, Option(metavar="FILE", help="Write where the detector really is, for --geometry.")
    ] = None,
    diameter_mm: Annotated[float | None, Option(min=1e-6, help="Of vials or water. Default: 90% of the width.")] = None,
    vials: Annotated[
        Path | None, Option(metavar="FILE", help="Write the places and contents of the vials, for --vials.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace SCAN if it exists.")] = False,
) -> None:
    """Write a photon-counting scan of a phantom with its truth, or a slab scan."""
    from polytomo.simulation.protocol import Protocol

    volume = {"size": size, "slices": slices, "voxel_mm": voxel_mm}
    scanner = {"beam": beam, "helix": helix, "rows": rows, "detector": detector, "chips": chips, "views": views}
    edges = None if edges_kev is None else edges_kev.split(",")
    counting = {"bins": bins, "edges_kev": edges, "photons": photons, "hardening": hardening}
    sensor = {"response": response, "detector_seed": detector_seed}
    of_beam = {"scatter": scatter, "flux_drift": flux_drift, "bowtie_mm": bowtie_mm}
    of_counting = {"drift": drift, "loss": loss, "blur": blur}
    of_turn = {"roll_deg": roll_deg, "tilt_deg": tilt_deg, "slant_deg": slant_deg}
    faults = of_beam | of_counting | of_turn | {"offset_pixels": offset_pixels, "chip_pixels": chip_pixels}
    bench = {"distances_mm": distances_mm and distances_mm.split(","), "faults": faults}
    protocol = Protocol.parse(volume | scanner | counting | sensor | bench)
    for path in filter(None, (scan, vials, true_geometry)):
        if path.exists() and not overwrite and (path.is_file() or any(path.iterdir())):
            raise InputError(f"{path} already exists. Choose another name, or pass --overwrite.")
    if (vials or diameter_mm) and phantom not in ("vials", "water"):
        raise InputError("--vials and --diameter-mm need --phantom vials or --phantom water.")

    from polytomo.publish import staged
    from polytomo.scan.geometry_file import VERSION
    from polytomo.simulation.acquisition import Exposure, expose
    from polytomo.simulation.bead_phantom import BeadPhantom
    from polytomo.simulation.detectors import detector_of
    from polytomo.simulation.slabs import usual_stacks, write_slab_scan
    from polytomo.simulation.vial_phantom import VialPhantom, usual_contents

    names = [name.strip() for name in agents.split(",") if name.strip() not in ("", "none")]
    if true_geometry:
        placed = protocol.geometry_attribute() | {"detector": protocol.true_geometry.detector.to_json()}
        with staged(true_geometry, overwrite) as draft:
            draft.write_text(json.dumps({"version": VERSION, **placed}, indent=2) + "\n")
    if phantom == "slabs":
        stacks = usual_stacks(size * voxel_mm, names)
        write_slab_scan(scan, protocol, detector_of(protocol), stacks, seed, overwrite=overwrite)
        print(f"{scan}: a slab scan of {len(stacks)} stacks")
        return
    with progress_bar() as show:
        if phantom in ("vials", "water"):
            contents = usual_contents(names) if phantom == "vials" else {}
            cylinder = VialPhantom.in_a_ring(diameter_mm or _FILLED * size * voxel_mm, contents, pin=metal)
            exposure = Exposure.of(cylinder, protocol, Callback(show))
        elif phantom == "beads":
            exposure = Exposure.of(beads := BeadPhantom.filling(protocol.object_grid), protocol, Callback(show))
            print(f"For calibrate --beads: {json.dumps(beads.description())}")
        else:
            exposure = expose(protocol, phantom, seed, names, metal, Callback(show))
        exposure.write(scan, seed, overwrite=overwrite)
    if vials:
        with staged(vials, overwrite) as draft:
            draft.write_text(json.dumps(cylinder.description(), indent=2) + "\n")
    print("{}: {} bins, {} views of {} × {} pixels".format(scan, *exposure.line_integrals.shape))
