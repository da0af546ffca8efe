"""The examples that training draws from."""

from functools import partial

import numpy as np
import pytest
import torch

from polytomo.training.examples import Example, Shelf, patches
from polytomo.training.stock import ParallelStock


def marked(network, seed):
    if seed == 900:
        raise ValueError("no such scan")
    return [Example.of([torch.ones(1, 1, 4, 4)], 1.0, conditions=(seed, network.bias.item()))]


def stocked(shelf):
    return {example.conditions for example in shelf.any(200, np.random.default_rng(0))}


@pytest.mark.slow
def test_other_processes_renew_the_stock_with_the_network_as_it_is_by_then():
    network = torch.nn.Linear(1, 1).requires_grad_(False)
    network.bias.fill_(1)
    stock = ParallelStock(partial(marked, network), 0, steps_per_case=10, cases=3, processes=1, device="cpu")
    try:
        assert {bias for _, bias in stocked(stock.at(500))} == {1}
        network.bias.fill_(2)
        seeds, biases = zip(*stocked(stock.at(700)), strict=True)
        assert set(biases) == {2} and len(seeds) == 3 and min(seeds) >= 517  # 200 steps wait for 20 cases
        with pytest.raises(ValueError, match="no such scan"):
            stock.at(9000)
    finally:
        stock.close()


def test_a_batch_holds_one_kind_and_its_volumes_are_cut_alike():
    def example(slices, kind):
        values = torch.rand(1, slices, 12, 10)
        return Example.of([values, 2 * values], 1.0, kind=kind)

    shelf, rng, seen = Shelf([example(n, kind) for n in (1, 5) for kind in "aab"]), np.random.default_rng(0), set()
    for _ in range(40):
        drawn = shelf.alike(6, rng)
        (both,) = {(example.shape[0], example.kind) for example in drawn}
        cut = patches(drawn, (4, 8, 8), rng)
        assert cut.shape == (6, 2, min(4, both[0]), 8, 8) and cut[:, 1].equal(2 * cut[:, 0])
        seen.add(both)
    assert len(seen) == 4
