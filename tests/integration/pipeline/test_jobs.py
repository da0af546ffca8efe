"""Whole jobs: their options, their warnings, and what they do with awkward scans."""

import re
from dataclasses import replace

import numpy as np
import pytest
from zarr.storage import MemoryStore

import polytomo
from polytomo import InputError
from polytomo.geometry import Detector, Grid
from polytomo.options import JobOptions
from polytomo.pipeline.piece import VOLUME, Piece
from polytomo.pipeline.plan import Resources
from polytomo.pipeline.prepare import prepare
from polytomo.pipeline.prepared import Prepared
from polytomo.pipeline.solve import solve
from polytomo.simulation.exact import WATER
from tests.support import scans
from tests.support.monitors import Crashing
from tests.support.scanners import CIRCLE, FLAT, SCANNERS, Scanner, helix

SLICE = SCANNERS["one slice"]
SLOW_MARS = pytest.param("mars", marks=pytest.mark.slow)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    path = tmp_path_factory.mktemp("jobs") / "scan"
    return polytomo.open_scan(scans.write(path, SLICE, 3, 30_000, bins_kev=[[20, 40], [40, 60], [60, 90]]))


def warnings_of(path, scanner, method="sirt", **keywords):
    result = polytomo.reconstruct(scans.write(path, scanner, **keywords), method)
    assert np.isfinite(result.volume).all()
    return result, " ".join(result.metrics["warnings"])


def test_the_result_says_what_was_done(scan):
    rois = {"tissue": {"center_mm": [0, 0, 0], "radius_mm": 3}}
    result = polytomo.reconstruct(scan, view_step=2, rois=rois, params={"keep_stages": True}, label="left <wrist>")
    attributes, metrics = result.attributes, result.metrics
    assert (attributes["method"], attributes["label"], metrics["views_used"]) == ("mars", "left <wrist>", 45)
    assert None not in attributes["params"].values()
    assert set(attributes["provenance"]["weights"]) == {"vsr", "rfcan"}
    assert {"prior", "refinement", "tuning"} <= set(metrics["seconds"]["stages"])
    assert len(metrics["rois"]["tissue"]["mean"]) == 3


def test_the_residual_is_that_of_the_published_volume(scan):
    result, values = polytomo.reconstruct(scan, "sirt"), scan.read(np.arange(90)).values
    misfit = polytomo.Projector(scan.geometry, scan.volume).forward(result.volume).numpy() - values
    expected = [np.linalg.norm(part) / np.linalg.norm(whole) for part, whole in zip(misfit, values, strict=True)]
    assert [figures["residual"] for figures in result.metrics["bins"]] == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
def test_published_bins_are_those_of_the_whole_job(scan):
    some = polytomo.reconstruct(scan, bins=[2, 0])
    np.testing.assert_array_equal(some.volume, polytomo.reconstruct(scan).volume[[2, 0]])
    assert some.attributes["bins_kev"] == [[60, 90], [20, 40]]


@pytest.mark.slow
def test_the_reference_feeds_only_the_metrics(tmp_path):
    plain = scans.write(tmp_path / "plain", SLICE, 2, 3000, reference=None)
    with_truth = polytomo.reconstruct(scans.write(tmp_path / "truth", SLICE, 2, 3000))
    np.testing.assert_array_equal(polytomo.reconstruct(plain).volume, with_truth.volume)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fbp", "sirt", "mars"])
def test_a_zoom_into_a_larger_object_has_its_values(tmp_path, method):
    scanner = Scanner(
        "fan", Detector(1, 432, (1, 0.25)), np.arange(360.0), grid=Grid((1, 90, 90), (1, 0.125, 0.125), (0, 2, -3))
    )
    result, warnings = warnings_of(tmp_path / "scan", scanner, method)
    error = result.volume[0] - scans.phantom().voxelize(scanner.grid)[0]
    assert scans.worst_slice(error, scans.phantom().region(scanner.grid, margin=4)) < 0.04
    assert warnings == ""


def test_too_short_an_arc_warns(tmp_path):
    assert "arc of 100°" in warnings_of(tmp_path / "scan", replace(SLICE, angles=CIRCLE[:25]), "mars")[1]


def test_an_object_wider_than_the_detector_warns_and_is_nearly_right_inside(tmp_path):
    scanner = replace(SLICE, detector=Detector(1, 40, (1, 1.5)), grid=Grid((1, 24, 24), (1, 1, 1)))
    result, warnings = warnings_of(tmp_path / "scan", scanner)
    assert "wider than the detector" in warnings
    assert result.volume[0][scans.phantom().region(scanner.grid)].mean() == pytest.approx(WATER, rel=0.12)


def test_slices_beyond_the_scan_are_empty_and_named(tmp_path):
    result, warnings = warnings_of(tmp_path / "scan", helix(length=12, grid=Grid((32, 64, 64), (1, 1, 1))), "fbp")
    assert "No ray crosses slices 0 to " in warnings
    assert "poorly seen" in warnings
    assert not result.volume[:, [0, -1]].any()


def test_slices_far_off_a_wide_cones_plane_are_named(tmp_path):
    """The source is 70 mm from the axis, and the slices reach from its plane to 19° above it."""
    grid, detector = Grid((12, 32, 32), (2, 2, 2), (12, 0, 0)), Detector(44, 40, (4, 4))
    warnings = warnings_of(tmp_path / "scan", Scanner(detector=detector, distances=(70, 140), grid=grid), "fbp")[1]
    assert re.search(r"Slices [56] to 11 were poorly seen: up to [56]% of the ray directions are missing", warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scanner", "poor"),
    [
        (helix(2.4, length=72), "Slices 0 to 11 were"),
        (
            replace(SCANNERS["stacked circles"], z=np.repeat([-13.0, 1, 7], 90), grid=Grid((26, 64, 64), (1, 1, 1))),
            "Slices 5, 8, 25 were",
        ),
        (replace(SCANNERS["displaced detector"], angles=CIRCLE[:60]), "arc of 240°, short of the 360°"),
        (Scanner(angles=CIRCLE[:45]), "arc of 180°, short of the 200°"),
    ],
)
def test_missing_directions_warn_for_any_trajectory(tmp_path, scanner, poor):
    warnings = warnings_of(tmp_path / "scan", scanner, "fbp")[1]
    assert poor in warnings and "directions are missing" in warnings


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cone", "fast helix", "short scan", "displaced detector"])
def test_the_default_grid_raises_no_warning(tmp_path, name):
    assert warnings_of(tmp_path / "scan", SCANNERS[name], "fbp", volume=None, reference=None)[1] == ""


@pytest.mark.slow
def test_the_ends_of_a_displaced_helix_that_lack_a_whole_turn_are_named_once(tmp_path):
    result, _ = warnings_of(tmp_path / "scan", SCANNERS["displaced helix"], "fbp", volume=None, reference=None)
    (warning,) = result.metrics["warnings"]
    low, high = map(int, re.match(r"Slices 0 to (\d), (3\d) to 39 were poorly seen", warning).groups())
    error, body = result.volume[0] - scans.phantom().voxelize(result.grid, 2)[0], scans.phantom().region(result.grid)
    assert scans.worst_slice(error[low + 1 : high], body[low + 1 : high]) < 0.12 < scans.worst_slice(error, body)


def test_the_default_grid_follows_an_axis_that_is_found_far_off(tmp_path):
    true = Scanner("fan", Detector(1, 48, (1, 1.5), offset_mm=(0, 15)), np.arange(180) * 2.0)
    stated = replace(true, detector=replace(true.detector, offset_mm=(0, 0))).description()["geometry"]
    scan = scans.write(tmp_path / "scan", true, geometry=stated, volume=None, reference=None)
    result = polytomo.reconstruct(scan, "fbp", corrections="+axis")
    assert result.grid.shape == true.geometry.default_grid().shape
    assert result.volume.sum() == pytest.approx(scans.phantom().voxelize(result.grid).sum(), rel=0.01)


def test_starved_rays_warn(tmp_path):
    assert "starved" in warnings_of(tmp_path / "scan", SLICE, photons=4)[1]


def test_a_wrong_geometry_shows_in_the_fit(tmp_path):
    wrong = replace(SLICE, distances=(50.0, 75.0)).description()["geometry"]
    assert "worse than noise explains" in warnings_of(tmp_path / "scan", SLICE, photons=100_000, geometry=wrong)[1]


def test_a_misfit_whose_cause_is_named_gives_no_second_warning(tmp_path):
    wrong = replace(SLICE, detector=replace(SLICE.detector, offset_mm=(0, 6))).description()["geometry"]
    scan = scans.write(tmp_path / "scan", SLICE, photons=100_000, geometry=wrong)
    metrics = polytomo.reconstruct(scan, "fbp", corrections="-axis").metrics
    assert metrics["bins"][0]["misfit"] > 2
    assert ["`axis`" in warning for warning in metrics["warnings"]] == [True]


def test_a_scan_unlike_the_training_warns(tmp_path):
    assert "outside what the weights" in warnings_of(tmp_path / "scan", replace(SLICE, angles=CIRCLE[::9]), "mars")[1]


@pytest.mark.parametrize("method", ["fbp", "sirt", SLOW_MARS])
def test_lost_rays_and_views_are_left_out(tmp_path, method):
    scanner = Scanner(detector=replace(FLAT, rows=8), grid=Grid((4, 64, 64), (1, 1, 1)))
    values, mask = scans.phantom(2).project(scanner.geometry), np.zeros((8, 72), bool)
    values[:, 17], values[0, ::3, 4, 20], mask[:, 50], values[..., 50] = np.nan, np.inf, True, 9
    polytomo.write_scan(tmp_path / "scan", values, signal="line_integrals", mask=mask, **scanner.description())
    error = polytomo.reconstruct(tmp_path / "scan", method).volume - scans.phantom(2).voxelize(scanner.grid)
    assert scans.worst_slice(error[0], scans.phantom().region(scanner.grid)) < 0.12


@pytest.mark.parametrize("method", ["fbp", "sirt", "mars"])
def test_a_scan_of_nothing_gives_nothing(tmp_path, method):
    counts = np.full((2, *SLICE.geometry.shape), 1000.0)
    polytomo.write_scan(
        tmp_path / "scan", counts + 0.25, signal="counts", flat=counts[:, 0] + 0.25, **SLICE.description()
    )
    assert np.abs(polytomo.reconstruct(tmp_path / "scan", method).volume).max() < 1e-6


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "marz"}, "did you mean 'mars'.*known: mars, fbp, sirt"),
        ({"params": {"iteration": 3}}, "did you mean 'iterations'"),
        ({"params": {"iterations": 0}}, "iterations"),
        ({"segment": 2}, "did you mean 'segments'"),
        ({"segments": 2}, "too many segments"),
        ({"bins": [3]}, "bins 0 to 2"),
        ({"view_step": 90}, "view_step"),
        ({"corrections": ["ring"]}, "did you mean 'rings'"),
        ({"volume": {"shape": [1, 8, 8], "voxel_mm": [1, 1, 1], "center_mm": [50, 0, 0]}}, "no ray crosses"),
        ({"volume": {"shape": [1, 8, 8], "voxel_mm": [1, 1, 1], "center_mm": [0, 90, 0]}}, "outside the field of view"),
        ({"memory_mb": 100}, r"needs \d+ MB"),
    ],
)
def test_bad_options_are_refused_and_leave_nothing(scan, tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        polytomo.reconstruct(scan, out=tmp_path / "result", **options)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("method", ["sirt", SLOW_MARS])
def test_a_task_goes_on_from_its_checkpoint_to_the_same_volume(scan, method):
    prepared = prepare(scan, JobOptions(method=method, params={"iterations": 3}), Resources())
    calm, resumed, counting = MemoryStore(), MemoryStore(), Crashing(-1)
    solve(scan, prepared, 0, calm, counting)
    first = Crashing(-counting.count - 2)  # one short of all that are offered
    with pytest.raises(KeyboardInterrupt):
        solve(scan, prepared, 0, resumed, first)
    solve(scan, Prepared.from_bytes(prepared.to_bytes()), 0, resumed, second := Crashing(5, first.saved))
    assert second.count == 4
    assert "prior" not in second.stages
    np.testing.assert_array_equal(*(next(Piece(store).blocks(VOLUME)) for store in (calm, resumed)))


def test_a_task_refuses_a_job_that_other_weights_began(scan):
    prepared = prepare(scan, JobOptions(), Resources())
    with pytest.raises(InputError, match=r"weights\.vsr"):
        solve(scan, replace(prepared, pins=prepared.pins | {"weights.vsr": "0"}), 0, MemoryStore())
