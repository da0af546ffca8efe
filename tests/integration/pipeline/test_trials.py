"""Jobs on some slices or some views, with views held out, and made again from an earlier result."""

from dataclasses import replace

import numpy as np
import pytest

import polytomo
from polytomo import InputError
from polytomo.geometry import Detector, Grid
from polytomo.options import JobOptions
from polytomo.pipeline import scheduling
from polytomo.pipeline.plan import Resources
from polytomo.pipeline.prepare import prepare
from polytomo.pipeline.solve import read_task
from polytomo.pipeline.views import split_views
from tests.support import scans
from tests.support.scanners import Scanner
from tests.support.shell import polytomo_status

PER_TURN, SLICES = 40, 120
STEPS = np.arange(16 * PER_TURN)
HELIX = Scanner(
    detector=Detector(8, 36, (0.45, 3)),
    angles=STEPS * 360 / PER_TURN,
    z=(STEPS - STEPS.mean()) * 2.4 / PER_TURN,
    grid=Grid((SLICES, 32, 32), (0.3, 2, 2)),
)
CIRCLE = Scanner(detector=Detector(12, 36, (3, 3)), angles=np.arange(60) * 6.0, grid=Grid((9, 32, 32), (2, 2, 2)))


@pytest.fixture(scope="module")
def helix(tmp_path_factory):
    return scans.write(tmp_path_factory.mktemp("trials") / "helix", HELIX, 2, 4000)


@pytest.fixture(scope="module")
def circle(tmp_path_factory):
    return scans.write(tmp_path_factory.mktemp("trials") / "circle", CIRCLE, 2, 4000)


@pytest.mark.parametrize(
    ("method", "bound"),
    [("fbp", 1e-3), *(pytest.param(name, 0.01, marks=pytest.mark.slow) for name in ("tv", "mars"))],
)
def test_some_slices_have_the_values_and_the_place_of_the_whole_jobs(helix, method, bound):
    whole, trial = polytomo.reconstruct(helix, method), polytomo.reconstruct(helix, method, slices="53:57")
    np.testing.assert_allclose(trial.grid.coordinates(0), whole.grid.coordinates(0)[53:57], atol=1e-9)
    body = scans.phantom().region(trial.grid)
    assert max(scans.worst_slice(error, body) for error in trial.volume - whole.volume[:, 53:57]) < bound
    assert trial.metrics["bins"][0]["psnr_db"] > whole.metrics["bins"][0]["psnr_db"] - 3


def test_an_roi_outside_the_slices_is_named_and_the_others_are_measured(circle):
    rois = {"in": {"center_mm": [-6, 0, 0], "radius_mm": 3}, "out": {"center_mm": [6, 0, 0], "radius_mm": 3}}
    metrics = polytomo.reconstruct(circle, "fbp", slices=(0, 3), segments=2, rois=rois).metrics
    assert list(metrics["rois"]) == ["in"]
    assert metrics["warnings"] == ["The ROI 'out' lies outside slices 0:3: it is not measured."]


def test_only_the_listed_views_are_used(tmp_path):
    views, values = np.r_[0:20, 23:60], scans.phantom().project(CIRCLE.geometry)
    values[:, 20:23] *= 3
    polytomo.write_scan(tmp_path / "all", values, signal="line_integrals", **CIRCLE.description())
    without = scans.write(tmp_path / "without", replace(CIRCLE, angles=CIRCLE.angles[views]))
    result = polytomo.reconstruct(tmp_path / "all", "fbp", views=views[::-1])
    assert result.metrics["views_used"] == 57
    np.testing.assert_allclose(result.volume, polytomo.reconstruct(without, "fbp").volume, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"slices": "8:10"}, "has slices 0:9"),
        ({"views": [3, 60]}, "views 0 to 59"),
        ({"views": [3]}, "fewer than 2"),
        ({"deliver": "pacs"}, "done by the service"),
        ({"backend": "astra", "device": "cpu"}, "astra cannot run on cpu"),
    ],
)
def test_what_the_scan_or_the_host_lacks_is_refused(circle, options, cause):
    with pytest.raises(InputError, match=cause):
        polytomo.reconstruct(circle, "fbp", **options)


@pytest.mark.slow
def test_the_error_on_held_out_views_is_that_of_a_job_that_never_saw_them(circle):
    grid = {"volume": replace(CIRCLE.grid, shape=(12, 32, 32)), "corrections": "none"}
    found = polytomo.reconstruct(circle, "sirt", hold_out=0.1, segments=2, **grid)
    report, scan = found.metrics["hold_out"], polytomo.open_scan(circle)
    held = split_views(scan, JobOptions(hold_out=0.1))[1]
    assert set(np.diff(held)) == {10}
    assert (report["views"], found.metrics["views_used"]) == (6, 54)
    values, projector = scan.read(held).values[:, :, 2:-2], polytomo.Projector(scan.geometry[held], found.grid)
    for name, method in {"result": "sirt", "tv": "tv", "fbp": "fbp"}.items():
        blind = polytomo.reconstruct(circle, method, views=np.setdiff1d(np.arange(60), held), **grid)
        errors = projector.forward(blind.volume).numpy()[:, :, 2:-2] - values
        expected = [np.linalg.norm(error) / np.linalg.norm(own) for error, own in zip(errors, values, strict=True)]
        assert report["residual"][name] == pytest.approx(expected, rel=0.07)
    assert 0.9 < report["misfit"]["tv"][0] < report["misfit"]["fbp"][0]


@pytest.mark.slow
def test_an_earlier_result_gives_the_same_volume_and_says_what_differs(circle, tmp_path, monkeypatch, capsys):
    with monkeypatch.context() as pool:  # as a pool's workers would have it cut
        pool.setattr(scheduling, "_fastest", lambda builder, resources: builder.with_cuts([0, 2, 3, 9]))
        options = {"params": {"iterations": 2}, "view_step": 2, "bins": [1], "corrections": "+axis"}
        first = polytomo.reconstruct(circle, "sirt", out=tmp_path / "first", **options)
    assert polytomo_status("reconstruct", circle, tmp_path / "again", "--options", tmp_path / "first") == 0
    again = polytomo.open_result(tmp_path / "again")
    np.testing.assert_array_equal(again.volume, first.volume)
    assert (again.attributes["options"], again.metrics["tasks"]) == (first.attributes["options"], 3)
    assert "differs" not in capsys.readouterr().out
    monkeypatch.setattr(polytomo, "__version__", "9.0")
    assert polytomo_status("reconstruct", circle, tmp_path / "later", "--options", tmp_path / "first") == 0
    assert "differs from the earlier result in the version of Polytomo" in capsys.readouterr().out


@pytest.mark.slow
def test_what_belongs_to_a_scan_carries_over_only_to_that_scan(circle, tmp_path):
    other = scans.write(tmp_path / "other", CIRCLE, 2, 5000)
    rois = {"lesion": {"center_mm": [0, 0, 0], "radius_mm": 3}}
    own = {"label": "Doe, Jane", "views": list(range(0, 60, 2)), "slices": [3, 6], "rois": rois}
    first = polytomo.reconstruct(circle, "fbp", out=tmp_path / "first", bins=[1], **own)

    def again(scan, *flags):
        words = scan, tmp_path / "again", "--overwrite", "--options", tmp_path / "first", *flags
        assert polytomo_status("reconstruct", *words) == 0
        return polytomo.open_result(tmp_path / "again").attributes

    plain = polytomo.reconstruct(other, "fbp", bins=[1]).attributes["options"]
    assert again(circle)["options"] == first.attributes["options"]
    assert again(other)["options"] == plain
    assert "Doe" not in (tmp_path / "again/zarr.json").read_text()
    assert again(other, "--label", "Roe", "--slices", "3:6")["options"] == plain | {"label": "Roe", "slices": [3, 6]}
    by_python = polytomo.reconstruct(other, "fbp", earlier=first.attributes["provenance"], bins=[1], **own)
    assert by_python.attributes["options"] == plain


def test_other_weights_and_another_calibration_are_named(circle):
    earlier = {"version": polytomo.__version__, "weights": {"vsr": "0"}, "calibration": "1"}
    warnings = polytomo.reconstruct(circle, slices="4", params={"iterations": 1}, earlier=earlier).metrics["warnings"]
    assert any("in the weights of vsr, the calibration" in warning for warning in warnings)


def test_the_rays_that_a_few_slices_are_solved_from_do_not_grow_with_the_helix(helix):
    scan, shapes = polytomo.open_scan(helix), []
    for views in (STEPS, STEPS[160:-160]):
        prepared = prepare(scan, JobOptions.parse({"method": "fbp", "slices": "53:57", "views": views}), Resources())
        shapes.append(read_task(scan, prepared, 0).values.shape)
    assert shapes[0] == shapes[1]
