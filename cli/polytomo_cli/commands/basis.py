"""`polytomo basis`: a measured basis for material maps."""

import json
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from polytomo_cli.display import print_warnings
from polytomo_cli.job_flags import read_json


def register(app: typer.Typer) -> None:
    app.command()(basis)


def basis(
    result: Annotated[Path, Argument(help="The result of a scan of vials.")],
    out: Annotated[Path, Argument(help="The JSON file to write, for --basis.")],
    vials: Annotated[Path, Option(metavar="FILE", help='ROIs, each with its contents: "mg_ml": {"iodine": 10}.')],
    overwrite: Annotated[bool, Option("--overwrite", help="Replace OUT if it exists.")] = False,
) -> None:
    """Fit what each material attenuates in each bin, from vials of known strength."""
    from polytomo.materials.vials import VialFit
    from polytomo.publish import staged
    from polytomo.result import open_result

    fit = VialFit.of(open_result(result), read_json(vials))
    with staged(out, overwrite) as draft:
        draft.write_text(json.dumps(fit.basis, indent=2) + "\n")
    print("Residuals in each bin, in percent of the vial's attenuation:")
    width = max(map(len, fit.residuals))
    for name, residuals in fit.residuals.items():
        print(f"{name:{width}}", *(f"{100 * value:7.2f}" for value in residuals))
    print(f"Wrote a basis for {', '.join(fit.basis['materials'])} to {out}")
    print_warnings(fit.warnings)
