"""The ASTRA back end, as far as it goes without a GPU. Fans run ASTRA's own CPU code."""

from pathlib import Path

import numpy as np
import pytest
import torch

from polytomo.geometry import Detector, Geometry, Grid, Tile
from polytomo.projection.agreement import agreements
from polytomo.projection.cpu.pair import CpuPair
from polytomo.projection.registry import BACKENDS
from polytomo.projection.self_check import holds
from tests.support.scanners import PHANTOM, SCANNERS
from tests.unit.projection import scales

astra = pytest.importorskip("astra")

from polytomo.projection import astra as adapter  # noqa: E402
from polytomo.projection.astra import AstraPair, calls  # noqa: E402
from polytomo.projection.astra.facets import ARC_ERROR, facets_of  # noqa: E402
from polytomo.projection.astra.solid import SolidPair  # noqa: E402

HOST = torch.device("cpu")
ANGLES = np.array([3.0, 100, 215])
SOLID = {name: scanner.geometry[::29] for name, scanner in SCANNERS.items() if scanner.beam != "fan"} | {
    "clinical arc": Geometry.orbit(
        "cone", Detector(64, 889, (1.1, 1), "arc", (4, 1.25)), ANGLES, [0, 9, 900], 540, 950
    ),
    "uneven chips": Geometry.orbit(
        "cone",
        Detector(6, 10, (1, 2), "tiled", (1, 2), (Tile(4, (-10, 1), -4), Tile(1, (0, 0)), Tile(5, (9, 1), 6, 1, 3))),
        *(ANGLES, None, 100, 160),
    ),
    "row windows": SCANNERS["helix of chips"].geometry[::50].window(np.arange(7) % 4, 5),
}


def difference(found, wanted):
    return float((found - wanted).norm() / wanted.norm())


def thinned(name, every=15):
    scanner = SCANNERS[name]
    return scanner.geometry[::every], scanner.grid, torch.from_numpy(PHANTOM.voxelize(scanner.grid, 1))


@pytest.mark.parametrize("name", SOLID)
def test_astra_puts_points_of_our_rays_on_our_pixels(name):
    from astra.experimental import projectPoint

    geometry, grid, rng = SOLID[name], Grid((4, 5, 6), (1, 2, 3), (7, -3, 2)), np.random.default_rng(0)
    rays = np.array([geometry.rays(view) for view in range(geometry.views)]) - grid.center_mm[::-1]
    allowed = 1.05 * ARC_ERROR if geometry.detector.shape == "arc" else 2e-3
    for facets in facets_of(geometry.detector):
        described = SolidPair(geometry, grid, facets, HOST).rays
        for view, row, column in rng.integers(
            [geometry.views, geometry.rows, facets.count * facets.width], size=(30, 3)
        ):
            source, pixel = rays[view, :, row, facets.columns.start + column]
            facet, within = divmod(column, facets.width)
            found = projectPoint(described, *(0.4 * source + 0.6 * pixel), facet * geometry.views + view)
            assert found == pytest.approx((within, row), abs=allowed)


def test_the_self_check_passes_in_every_kind_of_geometry(kernels):
    found = agreements(BACKENDS["astra"], HOST)
    assert len(found) == 12
    assert all(holds(each, "astra") for each in found), found
    assert all(each.forward < 0.012 and each.back < 0.04 for each in found[:10] if each.case != "thick rows"), found
    assert all(each.back < 1e-5 for each in found[10:])  # FBP in plain torch


@pytest.mark.parametrize("name", ["fan", "one slice", "fan on an arc", "fan helix"])
def test_fans_through_astras_cpu_code(name):
    geometry, grid, volume = thinned(name, 5)
    ours, theirs = CpuPair(geometry, grid), AstraPair(geometry, grid, HOST)
    rays = ours.forward(volume)
    assert difference(theirs.forward(volume), rays) < 0.02
    assert difference((theirs.adjoint(rays) * volume).sum(), (theirs.forward(volume) * rays).sum()) < 1e-4


@pytest.mark.parametrize("name", ["shuffled helix", "posed helix", "rolled chips", "shifted poses", "wide cone"])
def test_blocks_lose_no_slice_that_a_view_sees(name, kernels):
    geometry, grid, volume = thinned(name, 37)
    blocked, whole = AstraPair(geometry, grid, HOST), SolidPair(geometry, grid, *facets_of(geometry.detector), HOST)
    rays = whole.forward(volume[0])
    assert difference(blocked.forward(volume)[0], rays) < 1e-5
    assert difference(blocked.adjoint(rays[None])[0], whole.adjoint(rays)) < 1e-5
    assert difference(rays, CpuPair(geometry, grid).forward(volume)[0]) < 0.03  # a few views, on coarse voxels


def test_a_long_helix_is_sent_in_blocks_that_fit_a_texture(kernels, monkeypatch):
    sizes = []
    monkeypatch.setattr(
        kernels, "do_composite_FP", lambda _, v, r: sizes.append([astra.data3d.dimensions(*i) for i in (v, r)])
    )
    steps = np.arange(20_000)
    geometry = Geometry.orbit("cone", SCANNERS["gap on the axis"].detector, steps * 0.3, steps * 0.02 - 200, 200, 300)
    AstraPair(geometry, Grid((400, 8, 8), (1, 8, 8)), HOST).forward(torch.zeros(1, 400, 8, 8))
    assert sum(rays[1] for _, rays in sizes) == 4 * 20_000
    assert max(rays[1] for _, rays in sizes) <= adapter.MOST_VIEWS
    assert max(volume[0] for volume, _ in sizes) < 60


def test_running_out_of_memory_gives_the_same_in_smaller_blocks(kernels, monkeypatch):
    geometry, grid, volume = thinned("chips")
    wanted, run, failures = AstraPair(geometry, grid, HOST).forward(volume), kernels.do_composite_FP, []

    def tight(projector, volumes, rays):
        if astra.data3d.dimensions(*volumes)[0] > 3:
            failures.append(volumes[0])
            raise calls.AstraError("Failed to perform FP: Error performing sub-FP")
        run(projector, volumes, rays)

    monkeypatch.setattr(kernels, "do_composite_FP", tight)
    backend = AstraPair(geometry, grid, HOST)
    assert max(difference(backend.forward(volume), wanted) for _ in range(2)) < 1e-5
    assert len(failures) == 2  # all in the first call
    with pytest.raises(calls.AstraError):
        astra.data3d.dimensions(failures[0])  # deleted in spite of the error


@pytest.mark.parametrize(
    ("message", "broken", "error"),
    [
        ("Error performing sub-BP", False, MemoryError),
        ("Error performing sub-BP", True, calls.AstraError),
        ("Error copying input data to GPU", False, calls.AstraError),
    ],
)
def test_a_failure_is_never_returned_as_zeros(message, broken, error, kernels, monkeypatch):
    def fail(*_):
        raise calls.AstraError(f"Failed to perform BP: {message}")

    geometry, grid, _ = thinned("cone")
    monkeypatch.setattr(kernels, "do_composite_BP", fail)
    monkeypatch.setattr(calls, "context_is_broken", lambda device: broken)
    with pytest.raises(error):
        AstraPair(geometry, grid, HOST).adjoint(torch.ones(1, *geometry.shape))


def test_the_messages_taken_for_lack_of_memory_are_astras_own():
    library = next(Path(astra.__file__).parent.glob("*astra.so*")).read_bytes()
    assert all(message.encode() in library for message in calls._NO_MEMORY)


def test_astra_is_not_trusted_to_have_a_gpu_because_torch_has_one(monkeypatch):
    monkeypatch.setattr(astra, "use_cuda", lambda: False)
    with pytest.raises(OSError, match="ASTRA finds no GPU"):
        AstraPair(*thinned("cone")[:2], torch.device("cuda:0"))


def test_rows_two_slices_apart_are_blurred_no_more_than_on_the_cpu(kernels):
    scanner = SCANNERS["fine voxels"]
    geometry, volume = scanner.geometry[::9], torch.from_numpy(PHANTOM.voxelize(scanner.grid, 2))
    found, wanted = AstraPair(geometry, scanner.grid, HOST), CpuPair(geometry, scanner.grid)
    assert difference(found.forward(volume), wanted.forward(volume)) < 0.025  # a plain mean of two slices gives 0.031


@pytest.mark.parametrize("beam", ["cone", "parallel"])
@pytest.mark.parametrize("k", range(8, 12))
@pytest.mark.parametrize(("row_mm", "allowed"), [(4.5, 0.02), (3.5, 0.02), (4.0, 0.2)])
def test_a_slice_thinner_than_the_rows_is_seen_as_on_the_cpu(beam, k, row_mm, allowed, kernels):
    """An aperture of 3.5 slices is the worst case: linear interpolation rounds its corners."""
    detector = Detector(6, 8, (row_mm * (1 if beam == "parallel" else 2), 2))
    geometry, grid = Geometry.orbit(beam, detector, ANGLES, None, 2000, 4000), Grid((20, 8, 8), (1, 1, 1))
    volume = torch.zeros(1, *grid.shape)
    volume[:, k] = 1
    assert (
        difference(AstraPair(geometry, grid, HOST).forward(volume), CpuPair(geometry, grid).forward(volume)) < allowed
    )


def test_an_arc_changes_its_main_axis_rarely_and_is_described_once(kernels, monkeypatch):
    runs = []

    def count_runs(projector, volumes, rays):
        source, centre = np.reshape(astra.data3d.get_geometry(*rays)["Vectors"], (-1, 4, 3))[:, :2].swapaxes(0, 1)
        runs.append(1 + np.count_nonzero(np.diff(np.abs(source - centre).argmax(axis=1))))

    monkeypatch.setattr(kernels, "do_composite_FP", count_runs)
    detector = Detector(4, 888, (1.1, 1), "arc")
    geometry = Geometry.orbit("cone", detector, np.random.default_rng(0).permutation(360), None, 540, 950)
    pair, facets = AstraPair(geometry, Grid((4, 8, 8), (1, 8, 8)), HOST), facets_of(geometry.detector)
    for name in ("create_proj_geom", "create_vol_geom", "create_projector"):
        monkeypatch.delattr(astra, name)
    pair.forward(torch.zeros(1, 4, 8, 8))
    assert 0 < sum(runs) <= 3 * len(runs) * sum(group.count for group in facets)
    assert sum(runs) < 360 / 2  # view by view, it would change about once in each


@pytest.mark.parametrize("kind", ["cone", "arc", "fan", "parallel", "tilted"])
@pytest.mark.parametrize("seed", range(3))
def test_projections_are_right_at_any_scale(kind, seed, kernels):
    scene = scales.scene(kind, seed, views=3)
    scales.assert_close(AstraPair(scene.geometry, scene.grid, HOST).forward(scene.volume()), scene.line_integrals())


def test_what_astra_cannot_describe_is_left_to_the_cpu():
    fan, grid, cos, sin = SCANNERS["fan"].geometry, SCANNERS["fan"].grid, np.cos(0.01), np.sin(0.01)
    assert all(adapter.describes(scanner.geometry, scanner.grid) for scanner in SCANNERS.values())
    assert not adapter.describes(fan.moved([0, 0, 0], [[1, 0, 0], [0, cos, -sin], [0, sin, cos]]), grid)
    assert not adapter.describes(SCANNERS["cone"].geometry, Grid((4, 50, 50), (9, 9, 9)))  # the source is inside
