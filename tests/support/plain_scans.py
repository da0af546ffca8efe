"""Scans written with zarr alone, as a console would write them."""

import copy

import numpy as np
import zarr

SHAPE = (2, 12, 6, 16)
PHOTONS = 1000
ATTRIBUTES = {
    "version": 1,
    "signal": "counts",
    "bins_kev": [[20, 50], [50, 120]],
    "geometry": {
        "beam": "cone",
        "source_axis_mm": 100,
        "source_detector_mm": 150,
        "detector": {"shape": "flat", "pixel_mm": [1, 1]},
    },
}


def counts(shape=SHAPE):
    return np.random.default_rng(0).integers(200, 900, shape).astype(np.uint16)


def attributes_with(changes):
    """Keys are dotted, and None removes one."""
    attributes = copy.deepcopy(ATTRIBUTES)
    for key, value in changes.items():
        *parents, last = key.split(".")
        table = attributes
        for parent in parents:
            table = table[parent]
        table.pop(last, None) if value is None else table.update({last: value})
    return attributes


def plain_scan(store, changes=None, zarr_format=3, storage=None, **arrays):
    """An array given as None is left out. `storage` is for the projections."""
    projections = arrays.setdefault("projections", counts())
    shape = SHAPE if projections is None or projections.ndim != 4 else projections.shape
    attributes = attributes_with({"bins_kev": None} | (changes or {}) if shape[0] != 2 else changes or {})
    arrays.setdefault("angles_deg", np.arange(shape[1]) * 360 / shape[1])
    if attributes.get("signal") == "counts":
        arrays.setdefault("flat", np.full((shape[0], *shape[2:]), PHOTONS, np.uint16))
    group = zarr.create_group(store, zarr_format=zarr_format, attributes={"polytomo": attributes})
    for name, values in arrays.items():
        if values is not None:
            settings = storage or {"chunks": (1, 4, 3, 16)} if name == "projections" and values.ndim == 4 else {}
            group.create_array(name, shape=values.shape, dtype=values.dtype, **settings)[...] = values
    return store


def everything(scan):
    return scan.read(np.arange(scan.shape[1]))
