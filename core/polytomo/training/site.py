"""A site's own look: RFCAN learns to map our results to the vendor's reconstructions of the same scans."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from polytomo.errors import InputError
from polytomo.networks.rfcan import Rfcan
from polytomo.training.examples import Example, Shelf, batch
from polytomo.training.losses import texture_loss
from polytomo.training.pairs import Pair, aligned_slices
from polytomo.training.run import Run

STEPS = 3000
SIZE = {"width": 48, "blocks": 4}
RATE = 5e-4
MOST_VALUES = 2**28  # of each side that are held in memory; beyond it, slices are thinned out evenly


def train(run: Run, paths: Sequence[tuple[Path, Path]]) -> None:
    pairs = [Pair.open(*both) for both in paths]
    bins = pairs[0].shape[0]
    if any(pair.shape[0] != bins for pair in pairs):
        raise InputError(f"all pairs must have the same bins, and these have {[pair.shape[0] for pair in pairs]}")
    kept = [aligned_slices(pair) for pair in pairs]
    if not any(map(len, kept)):
        raise InputError("no slice of the vendor's lies on ours: check that both are on one grid, with the same axes")
    every = -(
        -sum(len(slices) * bins * pair.shape[2] * pair.shape[3] for pair, slices in zip(pairs, kept, strict=True))
        // MOST_VALUES
    )
    examples = [
        _example(*pair.read(index)) for pair, slices in zip(pairs, kept, strict=True) for index in slices[::every]
    ]
    run = replace(run, size={**run.size, "inputs": bins, "outputs": bins})
    network = run.build(Rfcan)
    shelf = Shelf(examples)

    def loss_at(step: int) -> Tensor:
        rng = run.rng(step)
        (ours, theirs), level = batch(shelf.any(6, rng), (1, 80, 80), rng)
        ours = ours[:, :, 0].to(run.device)
        theirs = theirs[:, :, 0].to(run.device)
        return texture_loss(ours + network(ours), theirs, level[..., 0].to(run.device))

    slices = sum(pair.shape[1] for pair in pairs)
    sieve = {"pairs": len(pairs), "slices": slices, "slices_sieved_out": slices - sum(map(len, kept))}
    run.train(network, loss_at, RATE, {"data": "a site's pairs", "bins": bins, **sieve})


def _example(ours: np.ndarray, theirs: np.ndarray) -> Example:
    level = float(np.mean(ours[0][ours[0] >= ours[0].mean()]))
    unit = 0.2 * max(level, 1e-12)
    return Example.of([torch.from_numpy(image / unit)[:, None] for image in (ours, theirs)], 5.0)
