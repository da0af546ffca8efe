"""The projector and filtered back-projection, through their public calls, beside the peers."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from polytomo.benchmark import peers
from polytomo.benchmark.scene import BINS, Scene
from polytomo.benchmark.timing import REPEATS, seconds, table
from polytomo.geometry import Geometry
from polytomo.projection.projector import Projector
from polytomo.solvers.fbp import fbp


@dataclass(frozen=True)
class Pair:
    """Seconds for all bins, and the error against exact chords. NaN is not measured."""

    forward: float
    back: float
    error: float = np.nan


def time_pair(scene: Scene, geometry: Geometry, bins: int = BINS, device: str = "cpu", repeats: int = REPEATS) -> Pair:
    """Times both directions with the back end in use. With fewer `bins`, the time is scaled to all of them."""
    projector, volume = Projector(geometry, scene.grid), torch.from_numpy(scene.volume[:bins]).to(device)
    rays = projector.forward(volume)
    # Reading one value waits for a GPU to finish.
    forward = seconds(lambda: projector.forward(volume)[0, 0, 0, 0].item(), repeats, warm=False)
    back = seconds(lambda: projector.adjoint(rays)[0, 0, 0, 0].item(), repeats)
    return Pair(forward * BINS / bins, back * BINS / bins, scene.chord_error(rays[0].cpu().numpy(), geometry))


def multiply_adds(scene: Scene) -> float:
    """Counts the in-plane multiply-adds of one projection: two per bin, slice and step of each column's ray."""
    plane = scene.geometry.window(scene.geometry.rows // 2, 1)
    lengths = Projector(plane, scene.grid).forward(torch.ones(1, *scene.grid.shape))[0, :, 0].numpy()
    source, _, pixel, _ = plane.columns()
    way = np.abs(pixel - source)
    steps = lengths * way.max(axis=2) / np.linalg.norm(way, axis=2) / scene.grid.voxel_mm[2]
    return 2.0 * BINS * scene.grid.shape[0] * float(steps.sum())


class Kernels:
    """The timings of one scene. Each is measured once, when it is first wanted."""

    def __init__(self, scene: Scene, device: str = "cpu") -> None:
        self.scene, self._device = scene, device

    @cached_property
    def own(self) -> Pair:
        return time_pair(self.scene, self.scene.geometry)

    @cached_property
    def joseph(self) -> Pair:
        forward, rays = self._rtk.forward()
        return Pair(forward, self._rtk.joseph_back(rays), self.scene.chord_error(rays, self.scene.geometry))

    @cached_property
    def fdk(self) -> float:
        return self._rtk.fdk(self._rays[0])

    @cached_property
    def fbp(self) -> float:
        return seconds(lambda: fbp(self._rays, self.scene.geometry, self.scene.grid))

    @cached_property
    def _rtk(self) -> peers.Rtk:
        return peers.Rtk(self.scene)

    @cached_property
    def _rays(self) -> np.ndarray:
        return Projector(self.scene.geometry, self.scene.grid).forward(torch.from_numpy(self.scene.volume)).numpy()

    def tables(self, with_peers: bool) -> Iterator[str]:
        scene, own = self.scene, self.own
        pairs = {
            "Polytomo": own,
            "Polytomo, one bin at a time": time_pair(scene, scene.geometry, bins=1),
            "Polytomo, free poses": time_pair(scene, scene.tilted(3)),
            "Polytomo, free poses at 10°": time_pair(scene, scene.tilted(10), repeats=2),
        }
        if self._device != "cpu":
            pairs[f"Polytomo on {self._device}"] = time_pair(scene, scene.geometry, device=self._device)
        filtered = {"Polytomo": self.fbp}
        if with_peers:
            pairs["RTK, Joseph"] = self.joseph
            pairs["RTK, voxel-driven"] = Pair(np.nan, self._rtk.voxel_back(self._rays[0]))
            filtered["RTK, FDK"] = self.fdk
            pairs["mbirjax"] = Pair(*peers.mbirjax_seconds(scene))
        headers = "", "Forward, s", "Back, s", "Forward, ratio", "Back, ratio", "Error, %"
        yield table("The projector", headers, [_row(name, pair, own) for name, pair in pairs.items()])
        rows = [(name, time, time / self.fbp) for name, time in filtered.items()]
        yield table("Filtered back-projection, from array to array", ("", "Seconds", "Ratio"), rows)


def _row(name: str, pair: Pair, own: Pair) -> tuple[object, ...]:
    return name, pair.forward, pair.back, pair.forward / own.forward, pair.back / own.back, 100 * pair.error
