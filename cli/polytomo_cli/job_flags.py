"""The flags that describe a job, for every command that starts one."""

import inspect
import json
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from polytomo.errors import InputError
from polytomo.options import JobOptions
from polytomo_cli.protocols import overridden, read_options
from polytomo_cli.user_files import parse_json, read_json, read_rois
from polytomo_cli.view_list import read_views

_UNSET = object()  # a flag's way to take an option of a protocol back to its default


def with_job_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's parameter `options` with the flags that make it."""
    flags = inspect.signature(_job_options).parameters
    own = [item for item in inspect.signature(command, eval_str=True).parameters.values() if item.name != "options"]

    @wraps(command)
    def run(**given: Any) -> None:
        options = _job_options(**{name: given.pop(name) for name in flags})
        command(options=options, **given)

    merged = [item.replace(kind=inspect.Parameter.KEYWORD_ONLY) for item in (*own, *flags.values())]
    run.__signature__ = inspect.Signature(merged)  # type: ignore[attr-defined]
    run.__annotations__ = {item.name: item.annotation for item in merged}
    return run


def _job_options(
    protocol: Annotated[
        Path | None,
        Option("--options", metavar="FILE", help="Options from TOML, JSON or an earlier result. Flags override them."),
    ] = None,
    method: Annotated[str | None, Option(metavar="M", help="How to reconstruct. Default: mars.")] = None,
    settings: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="A parameter of the method; repeatable.")
    ] = None,
    segments: Annotated[int | None, Option(metavar="N", help="Default: what fits the memory and the pool.")] = None,
    view_step: Annotated[int | None, Option(metavar="K", help="Use every K-th view.")] = None,
    views: Annotated[Path | None, Option(metavar="FILE", help="Use only these views, by index from 0; or all.")] = None,
    slices: Annotated[str | None, Option(metavar="40:44", help="Only these slices: here 40 to 43; or all.")] = None,
    volume: Annotated[
        str | None, Option(metavar="JSON", help='Another grid: {"shape", "voxel_mm", "center_mm"}, each z, y, x.')
    ] = None,
    bins: Annotated[str | None, Option(metavar="0,2", help="Publish only these bins; or all.")] = None,
    correct: Annotated[
        str | None,
        Option(
            metavar="A,B",
            help="Of pixels, flux, rings, axis, hardening, motion, metal: +A forces A, -A leaves it out, and A,B are "
            "exactly those. Also none, auto (the default) or JSON.",
        ),
    ] = None,
    accept: Annotated[str | None, Option(metavar="CODE,…", help="Reconstruct what would be refused so.")] = None,
    calibration: Annotated[str | None, Option(metavar="CAL", help="A file from polytomo calibrate; or none.")] = None,
    rois: Annotated[Path | None, Option(metavar="FILE", help="Regions to measure, as JSON; or none.")] = None,
    geometry: Annotated[
        Path | None, Option(metavar="FILE", help="A geometry file, to replace the scan's geometry; or none.")
    ] = None,
    materials: Annotated[str | None, Option(metavar="A,B", help="Also write maps of these materials.")] = None,
    basis: Annotated[Path | None, Option(metavar="FILE", help="A measured basis for the materials.")] = None,
    mono_kev: Annotated[str | None, Option(metavar="40,70", help="Also write monoenergetic images.")] = None,
    derive: Annotated[
        str | None, Option(metavar="vnc,vnca,zeff", help="Also write non-contrast, non-calcium or effective Z images.")
    ] = None,
    hold_out: Annotated[
        float | None, Option(metavar="0.1", help="Hold this share of the views out, and report how they are predicted.")
    ] = None,
    backend: Annotated[
        str | None, Option(metavar="B", help="cpu, triton or astra. Default: the fastest that passes its self-check.")
    ] = None,
    deliver: Annotated[str | None, Option(metavar="A,B", help="Names from POLYTOMO_DESTINATIONS.")] = None,
    label: Annotated[str | None, Option(metavar="TEXT", help="Your own name for the job.")] = None,
) -> JobOptions:
    in_json = correct is not None and correct.lstrip().startswith("[")
    flags = {
        "method": method,
        "params": parse_settings(settings) if settings else None,
        "segments": segments,
        "view_step": view_step,
        "views": views and (_UNSET if str(views) == "all" else read_views(views)),
        "slices": _UNSET if slices in ("all", ":") else slices,
        "volume": None if volume is None else parse_json(volume, "--volume"),
        "bins": _UNSET if bins == "all" else None if bins is None else [word.strip() for word in bins.split(",")],
        "corrections": parse_json(correct, "--correct") if correct and in_json else correct,
        "accept": accept,
        "calibration": _UNSET if calibration == "none" else calibration,
        "rois": rois and (_UNSET if str(rois) == "none" else read_rois(rois)),
        "geometry": geometry and (_UNSET if str(geometry) == "none" else read_json(geometry)),
        "materials": materials,
        "basis": basis and read_json(basis),
        "mono_kev": mono_kev,
        "derive": derive,
        "hold_out": _UNSET if hold_out == 0 else hold_out,
        "backend": backend,
        "deliver": deliver,
        "label": label,
    }
    given = {key: None if value is _UNSET else value for key, value in flags.items() if value is not None}
    return JobOptions.parse(overridden(read_options(protocol), given) if protocol else given)


def parse_settings(settings: list[str]) -> dict[str, Any]:
    """Parse KEY=VALUE pairs. A value is JSON where it can be read so, and text otherwise."""
    parsed = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not equals or not key:
            raise InputError(f"--set takes KEY=VALUE, not {setting!r}")
        try:
            parsed[key] = json.loads(text)
        except ValueError:
            parsed[key] = text
    return parsed
