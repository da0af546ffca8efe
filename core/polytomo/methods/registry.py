"""The methods by name: Polytomo's own, and those that other packages add through an entry point."""

import logging
from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any

from pydantic import ValidationError

from polytomo.errors import InputError, describe, unknown
from polytomo.methods import fbp, low2high, mars, s2s, sirt, soul, uconnect, variation
from polytomo.methods.declaration import Method
from polytomo.methods.installed import guarded, naming_faults
from polytomo.methods.parameters import Parameters

__all__ = ["METHODS", "Method", "parse_params"]

ENTRY_POINTS = "polytomo.methods"

METHODS = {
    "mars": mars.METHOD,
    "fbp": fbp.METHOD,
    "sirt": sirt.METHOD,
    "tv": variation.TV,
    "huber": variation.HUBER,
    "jtv": variation.JTV,
    "tnv": variation.TNV,
    "dtv": variation.DTV,
    "uconnect": uconnect.METHOD,
    "soul": soul.METHOD,
    "low2high": low2high.METHOD,
    "s2s": s2s.METHOD,
}


def add_installed(methods: dict[str, Method]) -> dict[str, str]:
    """Add the methods of other packages, and return why each of the rest was left out.

    A broken package must not stop the service, and none may replace a method that is there already.
    """
    left_out = {}
    for entry in sorted(entry_points(group=ENTRY_POINTS), key=lambda entry: (entry.name, entry.value)):
        try:
            if entry.name in methods:
                raise ValueError("another method has that name")
            method = entry.load()
            if not isinstance(method, Method) or not issubclass(method.params, Parameters):
                raise TypeError("it must be a Method, whose parameters are a subclass of Parameters")
            method.params.model_json_schema()  # the service lists it
            methods[entry.name] = guarded(entry.name, method)
        except (Exception, SystemExit) as error:  # another package's import can raise anything
            left_out[entry.name] = f"the method {entry.name} ({entry.value}) cannot be used: {error!r}"
            logging.getLogger(__name__).warning(left_out[entry.name])
    return left_out


_LEFT_OUT = add_installed(METHODS)


def parse_params(method: str, given: Mapping[str, Any]) -> Parameters:
    if method not in METHODS:
        raise InputError(_LEFT_OUT.get(method) or unknown("method", method, METHODS))
    with naming_faults(method, "the check of its parameters"):
        try:
            return METHODS[method].params.model_validate(given)
        except ValidationError as error:
            raise InputError(f"parameters of {method}: {describe(error)}") from None
