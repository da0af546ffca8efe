"""Each method's peak memory against its declared `Needs`, by counting the bytes of all tensors that are alive."""

import sys
import weakref
from functools import cache

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from polytomo.geometry import Detector, Geometry, Grid
from polytomo.methods.preparation import Overview
from polytomo.methods.problem import Problem
from polytomo.methods.registry import METHODS, parse_params
from polytomo.monitor import SILENT
from polytomo.networks import patches
from polytomo.runtime import MB
from polytomo.scan import Measurement
from tests.support import scans

# Bins, slices, width, views and photons: views limit the first, and noise the second, which has more rays than voxels.
SIZES = {"one bin, few views": (1, 16, 128, 16, 1e6), "three bins, many views": (3, 16, 96, 112, 500)}
BRIEF = {"iterations": 2, "steps": 1}
# Filters, and the blocks that are sized for the processor's cache. The planner counts them with the program.
SMALL_THINGS = 1 * MB


class Allocations(TorchDispatchMode):
    """The peak of all tensors, and that of those that no network made: only these grow with a large slab."""

    def __init__(self, given):
        super().__init__()
        self.seen, self.depth = {tensor.untyped_storage()._cdata for tensor in given}, 0
        self.alive, self.peak = np.zeros(2), np.zeros(2)

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        for tensor in tree_leaves((arguments, result)):
            if isinstance(tensor, torch.Tensor) and (storage := tensor.untyped_storage())._cdata not in self.seen:
                size = storage.nbytes() * np.array([1, self.depth == 0])
                self.seen.add(storage._cdata)
                self.alive += size
                weakref.finalize(storage, self.free, storage._cdata, size)
        self.peak = np.maximum(self.peak, self.alive)
        return result

    def free(self, key, size):
        self.seen.discard(key)
        self.alive -= size

    def count_networks_apart(self, monkeypatch):
        """Their weights and their work on one patch have a fixed size."""
        in_patches = patches._in_patches
        monkeypatch.setattr(patches, "_in_patches", lambda network, *rest: in_patches(self._apart(network), *rest))
        for solver in [module for name, module in sys.modules.items() if name.startswith("polytomo.methods.")]:
            for loader in {"load_network", "for_speed", "shared_network"} & set(vars(solver)):
                monkeypatch.setattr(solver, loader, self._apart(getattr(solver, loader)))

    def _apart(self, function):
        def counted_apart(*arguments, **keywords):
            self.depth += 1
            try:
                return function(*arguments, **keywords)
            finally:
                self.depth -= 1

        return counted_apart


@cache
def rays(size):
    bins, slices, width, views, photons = SIZES[size]
    voxel = 64 / width
    geometry = Geometry.orbit(
        "parallel", Detector(slices, width + 2, (voxel, voxel)), np.arange(views) * 180 / views, None
    )
    counts = np.random.default_rng(0).poisson(photons * np.exp(-scans.phantom(bins).project(geometry)))
    return (
        np.log(photons / (counts + 0.5)),
        np.full((bins, 1, 1, 1), photons, np.float32),
        geometry,
        Grid((slices, width, width), (voxel,) * 3),
    )


def problem_of(size):
    values, flat, geometry, grid = rays(size)
    return Problem.of(Measurement(values.astype(np.float32), np.ones(values.shape, bool), flat), geometry, grid)


@pytest.mark.slow
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("name", METHODS)
def test_a_method_needs_no_more_memory_than_it_declares(name, size, monkeypatch):
    # As in a large slab, one bin is solved at a time, and a patch or a batch is a small part of the whole.
    monkeypatch.setattr("polytomo.solvers.data_term.bins_together", lambda size: 1)
    monkeypatch.setattr("polytomo.networks.slices.BATCH_PIXELS_ON_CPU", 1)
    monkeypatch.setattr("polytomo.noise.weights._RAYS_AT_ONCE_ON_CPU", 2**13)
    monkeypatch.setattr("polytomo.solvers.penalties._VOXELS_AT_ONCE_ON_CPU", 2**12)
    monkeypatch.setattr("polytomo.solvers.fbp.MOST_BINS", 1)
    monkeypatch.setattr("polytomo.solvers.fbp.filtering.VALUES_AT_ONCE", 2**14)
    monkeypatch.setattr("polytomo.solvers.cosines.CACHED_VALUES", 2**14)
    method, sample, problem = METHODS[name], problem_of(size), problem_of(size)
    params = parse_params(name, {key: value for key, value in BRIEF.items() if key in method.params.model_fields})
    overview = Overview(
        sample.geometry, sample.orbit, sample.grid, sample.noise_model, sample.sampling, lambda *_: sample
    )
    prepared = method.prepare(overview, params, SILENT)
    allocations = Allocations([problem.values, problem.usable])
    allocations.count_networks_apart(monkeypatch)
    with allocations:
        method.solve(problem, prepared.params, prepared.shared, SILENT)

    bins, needs = len(problem.values), params.needs(len(problem.values))
    volume, sinogram = 4 * problem.grid.size, 4 * problem.values[0].numel()
    held = bins * (needs.volumes * volume + needs.sinograms * sinogram)
    projecting = needs.lone_volumes * volume + needs.lone_sinograms * sinogram
    between = bins * (needs.between[0] * volume + needs.between[1] * sinogram)
    declared = held + max(projecting, between)
    assert bins * volume <= allocations.peak[1] <= declared + SMALL_THINGS
    assert allocations.peak[0] <= declared + SMALL_THINGS + (needs.fixed_mb + needs.between[2]) * MB
