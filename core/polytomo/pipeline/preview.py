"""A coarse picture to look at while the job runs."""

from dataclasses import replace

import numpy as np
from zarr.abc.store import Store

from polytomo.geometry import Grid
from polytomo.pipeline.field_of_view import Domain
from polytomo.pipeline.plan import published_bins
from polytomo.pipeline.prepared import Prepared
from polytomo.pipeline.solve import loader_for
from polytomo.pipeline.stitch import result_attributes
from polytomo.result import ResultWriter
from polytomo.scan import Scan

SIDE, SLICES, VIEWS_A_TURN = 128, 5, 120


def preview(scan: Scan, prepared: Prepared, out: Store) -> None:
    """A few thin slices, spread over the volume, by smooth back-projection from some of the views."""
    grid, loader, bins = prepared.plan.grid, loader_for(scan, prepared), published_bins(scan, prepared.options)
    wider, count = -(-max(grid.shape[1:]) // SIDE), min(SLICES, grid.shape[0])
    coarse = grid.coarsened((1, wider, wider))
    every = max(1, int(loader.orbit.arc / loader.orbit.step // VIEWS_A_TURN))
    domain = Domain((0, 0), coarse.shape[1:], prepared.plan.domain.radius_mm, prepared.plan.domain.truncated)
    loader = replace(loader, views=loader.views[loader.orbit.order % every == 0], grid=coarse, domain=domain)
    spacing = grid.shape[0] * grid.voxel_mm[0] / count
    writer = ResultWriter(
        out, Grid.of((count, *coarse.shape[1:]), (spacing, *coarse.voxel_mm[1:]), coarse.center_mm), len(bins)
    )
    for index in ((np.arange(count) + 0.5) * grid.shape[0] / count).astype(int).tolist():
        problem = loader.problem((index, index + 1), (index, index + 1))
        writer.write(
            problem.fbp(window="hann")[bins].numpy() if problem else np.zeros((len(bins), 1, *coarse.shape[1:]))
        )
    writer.finish(result_attributes(scan, prepared) | {"method": "fbp", "params": {"filter": "hann"}, "metrics": {}})
