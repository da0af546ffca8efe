"""A coarse picture to look at while the job runs."""

from dataclasses import replace

import numpy as np
from zarr.abc.store import Store

from polytomo.geometry import Grid
from polytomo.geometry.field_of_view import FieldOfView
from polytomo.pipeline.prepared import Prepared
from polytomo.pipeline.provenance import result_attributes
from polytomo.pipeline.solve import loader_for
from polytomo.pipeline.views import published_bins
from polytomo.result import ResultWriter
from polytomo.scan import Scan

# These are enough to see what was scanned, in about a second.
SIDE = 128
SLICES = 5
VIEWS_PER_TURN = 120


def preview(scan: Scan, prepared: Prepared, out: Store) -> None:
    """Write a few thin slices, spread over the result, by smooth back-projection from some of the views."""
    grid = prepared.plan.grid
    field = prepared.plan.field
    bins = published_bins(scan, prepared.options)
    wider = -(-max(grid.shape[1:]) // SIDE)
    count = min(SLICES, grid.shape[0])
    coarse = grid.coarsened((1, wider, wider))
    loader = loader_for(scan, prepared)
    field = FieldOfView((0, 0), coarse.shape[1:], field.radius_mm, field.truncated)
    loader = replace(loader, views=loader.views[loader.orbit.spread(VIEWS_PER_TURN)], volume=coarse, field=field)
    spacing = grid.shape[0] * grid.voxel_mm[0] / count
    shown = Grid.of((count, *coarse.shape[1:]), (spacing, *coarse.voxel_mm[1:]), coarse.center_mm)
    writer = ResultWriter(out, shown, len(bins))
    empty = np.zeros((len(bins), 1, *coarse.shape[1:]))
    for index in ((np.arange(count) + 0.5) * grid.shape[0] / count).astype(int).tolist():
        problem = loader.problem((index, index + 1), (index, index + 1))
        writer.write(problem.fbp(window="hann")[bins].numpy() if problem else empty)
    writer.finish(result_attributes(scan, prepared) | {"method": "fbp", "params": {"filter": "hann"}, "metrics": {}})
