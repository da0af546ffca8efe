"""`polytomo decompose`: material maps for a finished result."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from polytomo.errors import InputError
from polytomo.monitor import Callback
from polytomo.options import JobOptions
from polytomo_cli.display import print_warnings, progress_bar
from polytomo_cli.job_flags import read_json


def register(app: typer.Typer) -> None:
    app.command()(decompose)


def decompose(
    result: Annotated[Path, Argument(help="A result's folder. The maps go inside it.")],
    materials: Annotated[str, Option(metavar="A,B", help="Names, elements or formulas, such as water,bone,iodine.")],
    basis: Annotated[Path | None, Option(metavar="FILE", help="A measured basis, from `polytomo basis`.")] = None,
    mono_kev: Annotated[str | None, Option(metavar="40,70", help="Also write monoenergetic images.")] = None,
    derive: Annotated[
        str | None, Option(metavar="vnc,vnca,zeff", help="Also write non-contrast, non-calcium or effective Z images.")
    ] = None,
    denoise: Annotated[bool, Option(help="Without it each voxel is fitted alone, and noise biases means.")] = True,
    unharden: Annotated[bool, Option(help="Model beam hardening, where the result shows it.")] = True,
    accept: Annotated[str | None, Option(metavar="CODE", help="Make maps that would be refused so.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace maps that are there.")] = False,
) -> None:
    """Add maps of materials in mg/mL to a result."""
    from zarr.storage import LocalStore

    from polytomo.materials import check_materials, write_maps
    from polytomo.materials.vials import conditions_of
    from polytomo.publish import staged
    from polytomo.result import open_result

    given = {"materials": materials, "basis": basis and read_json(basis), "mono_kev": mono_kev, "accept": accept}
    options = JobOptions.parse(given | {"derive": derive})
    opened, target = open_result(result), result / "materials"
    checked = check_materials(
        opened.energies,
        opened.bins,
        options.materials,
        options.basis,
        options.mono_kev,
        *conditions_of(opened),
        options.derive,
    )
    if not result.is_dir():
        raise InputError(f"{result} is a zip: unpack it first, since the maps are written inside it.")
    if target.exists() and not overwrite:
        raise InputError(f"{result} has material maps already. Pass --overwrite to replace them.")
    with staged(target, overwrite) as draft, progress_bar() as show:
        warnings = write_maps(
            opened,
            checked,
            LocalStore(draft),
            "",
            Callback(show),
            denoise=denoise,
            unharden=unharden,
            accept=options.accept,
        )
    print(f"Wrote {', '.join(options.materials)} in mg/mL to {target}")
    print_warnings(warnings)
