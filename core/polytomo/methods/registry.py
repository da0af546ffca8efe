"""The methods by name.

A method's module has `solve(problem, params, shared, monitor) -> Solution`. If it must decide or learn anything once
for all segments, it also has `prepare(overview, params, monitor) -> Preparation`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

from pydantic import ValidationError

from polytomo.errors import InputError, describe, unknown
from polytomo.methods import parameters
from polytomo.methods.parameters import Parameters


@dataclass(frozen=True)
class Method:
    module: str
    params: type[Parameters]
    summary: str

    def load(self) -> ModuleType:
        return import_module(f"polytomo.methods.{self.module}")


METHODS = {
    "mars": Method("mars", parameters.Mars, "Structural prior, VSR-Net refinement and RFCAN tuning: the best picture"),
    "fbp": Method("fbp", parameters.Fbp, "Filtered back-projection (FDK on a cone): linear, and the quickest"),
    "sirt": Method("sirt", parameters.Sirt, "Simultaneous iterative reconstruction, with no prior"),
    "tv": Method("variation", parameters.Tv, "Total variation in each bin, with rays weighted by their counts"),
    "huber": Method("variation", parameters.Huber, "A Huber penalty in each bin: like tv, with softer flats"),
    "jtv": Method("variation", parameters.Jtv, "Joint total variation: the bins share their edges"),
    "tnv": Method("variation", parameters.Tnv, "Total nuclear variation: the bins share their edges' directions"),
    "dtv": Method("variation", parameters.Dtv, "Directional total variation, guided by the sum of the bins"),
    "uconnect": Method("uconnect", parameters.Uconnect, "A U-Net draws all bins from one latent image: for low counts"),
    "soul": Method("soul", parameters.Soul, "An unrolled low-rank and sparse network: for few views"),
    "low2high": Method("low2high", parameters.Low2High, "Learns from the scan to sharpen its smooth back-projection"),
    "s2s": Method("s2s", parameters.S2s, "SIRT with a denoiser that learns from the scan's own noise"),
}


def parse_params(method: str, given: Mapping[str, Any]) -> Parameters:
    if method not in METHODS:
        raise InputError(unknown("method", method, METHODS))
    try:
        return METHODS[method].params.model_validate(given)
    except ValidationError as error:
        raise InputError(f"parameters of {method}: {describe(error)}") from None
