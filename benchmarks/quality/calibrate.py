"""`python -m benchmarks.quality.calibrate [METHOD ...]` refits the baselines' own strengths, on training seeds.

It prints the rules for `polytomo.methods.common.strength.RULES`, and what the present ones lose.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from polytomo.methods.common.strength import RULES, Channels, excess_variance
from polytomo.methods.problem import Problem
from polytomo.methods.registry import parse_params
from polytomo.methods.variation.solver import solve
from polytomo.monitor import SILENT
from polytomo.result.metrics import psnr
from polytomo.scan import open_scan
from polytomo.simulation.acquisition import expose
from polytomo.simulation.protocol import Protocol

_KINDS = ("wrist", "trunk", "forearm", "knee", "trunk", "hand", "ankle")
_DOSES = (300, 1500, 10_000, 100_000, 1_000_000)
_SCANS = 20
_RUNG = 2.0


class Sample(NamedTuple):
    problem: Problem
    truth: np.ndarray
    slices: slice


def samples() -> Iterator[Sample]:
    """Single slices and cones by turns, through the doses, from dense views to sparse."""
    for seed in range(_SCANS):
        shape = {"size": 64, "slices": 6, "helix": False} if seed % 2 else {"size": 112, "slices": 1, "beam": "fan"}
        views = round(shape["size"] * (0.2, 0.4, 0.8, 2.0)[seed // 2 % 4])
        settings = {"bins": (2, 5, 3)[seed % 3], "photons": _DOSES[seed % 5], "voxel_mm": 64 / shape["size"]}
        protocol = Protocol(**shape, **settings, views=views, hardening=False)
        exposure = expose(protocol, _KINDS[seed % len(_KINDS)], seed, ["iodine"])
        with tempfile.TemporaryDirectory() as folder:
            exposure.write(Path(folder, "scan.zarr"), seed)
            with open_scan(Path(folder, "scan.zarr")) as scan:
                problem = Problem.of(scan.read(np.arange(views)), scan.geometry, protocol.object_grid)
        yield Sample(problem, exposure.reference, slice(protocol.margin, protocol.margin + protocol.slices))


def best_strength(sample: Sample, name: str) -> tuple[float, float]:
    """The top of a parabola through the three best rungs, and how many dB a strength of 1 lies under it."""
    scores: dict[int, float] = {}
    best = 0
    while wanted := {best - 1, best, best + 1} - set(scores):
        for rung in wanted:
            params = parse_params(name, {"strength": _RUNG**rung})
            volume = solve(sample.problem, params, {"excess": excess_variance(sample.problem)}, SILENT).volume.numpy()[
                :, sample.slices
            ]
            scores[rung] = float(np.mean([psnr(*pair) for pair in zip(volume, sample.truth, strict=True)]))
        best = int(np.clip(max(scores, key=scores.get), -5, 5))
    parabola = np.polyfit([-1, 0, 1], [scores[best + side] for side in (-1, 0, 1)], 2)
    top = np.clip(-parabola[1] / (2 * parabola[0]), -1, 1)
    return _RUNG ** (best + top), np.polyval(parabola, top) - scores[0]


def refit(name: str, scans: list[Sample]) -> None:
    rule = RULES[name]
    strengths, losses = np.transpose([best_strength(sample, name) for sample in scans])
    logs = [np.log(Channels.bins(p, excess_variance(p)).conditions(p, rule.joint)).mean(axis=1) for p, *_ in scans]
    design = np.column_stack([np.ones(len(scans)), logs])[:, : 5 if name in ("tv", "huber") else 6]
    change = np.linalg.lstsq(design, np.log(strengths))[0]
    left = np.exp(np.abs(np.log(strengths) - design @ change).max())
    powers = tuple((rule.powers + np.pad(change[1:], (0, 6 - len(change)))).round(2).tolist())
    print(f"{name}: factor {rule.factor * np.exp(change[0]):.3f}, powers {powers}: off by {left:.2f} times at most.")
    print(f"  The present rule loses {losses.mean():.2f} dB on average and {losses.max():.2f} at most.", flush=True)


if __name__ == "__main__":
    training = list(samples())
    for method in sys.argv[1:] or RULES:
        refit(method, training)
