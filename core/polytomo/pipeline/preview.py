"""A coarse picture to look at while the job runs."""

from dataclasses import replace

import numpy as np
from zarr.abc.store import Store

from polytomo.geometry import Grid
from polytomo.pipeline.field_of_view import FieldOfView
from polytomo.pipeline.prepared import Prepared
from polytomo.pipeline.provenance import result_attributes
from polytomo.pipeline.solve import loader_for
from polytomo.pipeline.views import published_bins, spread_views
from polytomo.result import ResultWriter
from polytomo.scan import Scan

SIDE, SLICES, VIEWS_PER_TURN = 128, 5, 120  # enough to see what was scanned, in about a second


def preview(scan: Scan, prepared: Prepared, out: Store) -> None:
    """Write a few thin slices, spread over the result, by smooth back-projection from some of the views."""
    grid, field, bins = prepared.plan.grid, prepared.plan.field, published_bins(scan, prepared.options)
    wider, count = -(-max(grid.shape[1:]) // SIDE), min(SLICES, grid.shape[0])
    coarse, loader = grid.coarsened((1, wider, wider)), loader_for(scan, prepared)
    field = FieldOfView((0, 0), coarse.shape[1:], field.radius_mm, field.truncated)
    loader = replace(loader, views=loader.views[spread_views(loader.orbit, VIEWS_PER_TURN)], volume=coarse, field=field)
    spacing = grid.shape[0] * grid.voxel_mm[0] / count
    shown = Grid.of((count, *coarse.shape[1:]), (spacing, *coarse.voxel_mm[1:]), coarse.center_mm)
    writer, empty = ResultWriter(out, shown, len(bins)), np.zeros((len(bins), 1, *coarse.shape[1:]))
    for index in ((np.arange(count) + 0.5) * grid.shape[0] / count).astype(int).tolist():
        problem = loader.problem((index, index + 1), (index, index + 1))
        writer.write(problem.fbp(window="hann")[bins].numpy() if problem else empty)
    writer.finish(result_attributes(scan, prepared) | {"method": "fbp", "params": {"filter": "hann"}, "metrics": {}})
