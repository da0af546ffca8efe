"""Lists Polytomo's public interface as lines of text, so that two versions can be compared line by line.

A line is `SUBJECT | FACT`. A later version must keep every line, and may not require more of an old subject. The manual
promises the commands, the routes, `polytomo.__all__` and what it shows. All else is internal, and is not listed.
"""

import inspect
import pkgutil
from itertools import chain

import httpx
import typer

import polytomo
from polytomo.client import Client
from polytomo_cli.main import build_app
from polytomo_workers.settings import Settings

REQUIRES = "requires "
# What the manual of release 2799009 shows beside `polytomo.__all__`, with the keywords that it passes by name.
_NAMES_IN_THE_MANUAL = {
    "polytomo.calibration.load_calibration": (),
    "polytomo.client.Client": (),
    "polytomo.geometry.Grid": (),
    "polytomo.measuring.measure": (),
    "polytomo.methods.declaration.Method": (),
    "polytomo.methods.iterating.Iteration": (),
    "polytomo.methods.parameters.Needs": ("halo", "volumes", "sinograms", "lone_volumes", "lone_sinograms", "passes"),
    "polytomo.methods.parameters.Parameters": (),
    "polytomo.methods.solution.Solution": ("images",),
    "polytomo.methods.steps.Steps": (),
    "polytomo.physics.Energies": ("effective_kev",),
    "polytomo.result.open_result": (),
    "polytomo.simulation.exact.asymmetric_phantom": ("radius_mm", "bins"),
    "polytomo.simulation.phantoms.limb_phantom": ("seed", "kind", "agents"),
    "polytomo_api.local.local_service": ("workers",),
}
_MEMBERS_IN_THE_MANUAL = {
    "client": "upload submit wait download metrics job jobs cancel retry deliver delete_job register datasets "
    "delete_dataset upload_calibration calibrate calibrations download_calibration delete_calibration workers methods "
    "destinations",
    "projector": "forward adjoint",
    "result": "grid metrics read volume",
    "scan": "geometry volume",
    "scan.volume": "shape",
}


def commands():
    """Each command with its arguments and flags."""
    top = typer.main.get_command(build_app())
    for subject, command in [("polytomo", top), *((f"polytomo {name}", one) for name, one in top.commands.items())]:
        yield subject, "exists"
        arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
        for position, argument in enumerate(arguments):
            yield subject, f"takes argument {position}"
            if argument.required:
                yield subject, f"{REQUIRES}argument {position}"
        for option in (parameter for parameter in command.params if parameter not in arguments):
            for flag in (*option.opts, *option.secondary_opts):
                yield subject, f"takes {flag}" + ("" if option.is_flag else " VALUE")
            if option.required:
                yield subject, REQUIRES + option.opts[0]


def routes(url):
    """Each route with its parameters, the keys of its request and the keys of its answers."""
    document = httpx.get(f"{url}/openapi.json", trust_env=False).json()
    for path, operations in document["paths"].items():
        for verb, operation in operations.items():
            subject = f"{verb.upper()} {path}"
            yield subject, "exists"
            for parameter in operation.get("parameters", ()):
                yield subject, f"takes {parameter['name']} in the {parameter['in']}"
                if parameter.get("required"):
                    yield subject, REQUIRES + parameter["name"]
            for kind, body in operation.get("requestBody", {}).get("content", {}).items():
                yield subject, f"takes {kind}"
                yield from ((subject, f"takes {key}") for key in _keys(body.get("schema", {}), document))
            for status, answer in operation["responses"].items():
                for body in answer.get("content", {}).values() if status.startswith("2") else ():
                    yield from ((subject, f"{status} has {key}") for key in _keys(body.get("schema", {}), document))


def method_parameters(url):
    """Each method with its parameters and their choices, as `GET /v1/methods` lists them."""
    for method in httpx.get(f"{url}/v1/methods", trust_env=False).json()["items"]:
        subject, schema = f"method {method['name']}", method["params"]
        yield subject, "exists"
        yield from ((subject, f"takes {key}") for key in _keys(schema, schema))
        yield from ((subject, REQUIRES + key) for key in schema.get("required", ()))


def variables():
    return [(f"POLYTOMO_{name.upper()}", "exists") for name in Settings.model_fields]


def python_names(scan_path, result_path):
    """The names of `__all__` with all their parameters, and the other names and members that the manual shows."""
    for name in (f"polytomo.{name}" for name in polytomo.__all__):
        yield from _described(name, pkgutil.resolve_name(name))
    for name, keywords in _NAMES_IN_THE_MANUAL.items():
        yield from _described(name, pkgutil.resolve_name(name), keywords)
    with polytomo.open_scan(scan_path) as scan, Client("http://127.0.0.1") as client:
        objects = {
            "client": client,
            "projector": polytomo.Projector(scan.geometry, scan.volume),
            "result": polytomo.open_result(result_path),
            "scan": scan,
            "scan.volume": scan.volume,
        }
        for name, value in objects.items():
            for member in _MEMBERS_IN_THE_MANUAL[name].split():
                is_method = inspect.isroutine(inspect.getattr_static(value, member))
                yield from _described(f"{name}.{member}", getattr(value, member) if is_method else None, ())


def public_names(url, scan_path, result_path):
    facts = chain(commands(), routes(url), method_parameters(url), variables(), python_names(scan_path, result_path))
    return sorted({" | ".join(fact) for fact in facts})


def _described(subject, value, keywords=None):
    """A name and its parameters. With `keywords`, no other parameter is promised, and no more are required."""
    yield subject, "exists"
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return
    for position, parameter in enumerate(inspect.signature(value).parameters.values()):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        by_name = keywords is None or parameter.name in keywords
        by_place = parameter.kind != parameter.KEYWORD_ONLY
        if by_name:
            yield subject, f"takes {parameter.name}="
        if by_place and keywords is None:
            yield subject, f"takes {parameter.name} at {position}"
        if parameter.default is parameter.empty:
            yield subject, REQUIRES + (f"argument {position}" if by_place else parameter.name)


def _keys(schema, document, path=""):
    """The dotted keys of a JSON schema, and `key=choice` for each choice of an enumeration."""
    if "$ref" in schema:
        _, *steps = schema["$ref"].split("/")
        schema = document
        for step in steps:
            schema = schema[step]
    yield from (f"{path}={choice}" for choice in schema.get("enum", ()))
    for key, inner in schema.get("properties", {}).items():
        yield (inner_path := f"{path}.{key}".lstrip("."))
        yield from _keys(inner, document, inner_path)
    for inner in (*schema.get("anyOf", ()), schema.get("items"), schema.get("additionalProperties")):
        if isinstance(inner, dict):
            yield from _keys(inner, document, path)
