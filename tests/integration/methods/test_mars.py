"""MARS on objects that its networks never saw: exact shapes, held-out phantoms and measured scans."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
import zarr
from scipy.ndimage import binary_erosion, gaussian_filter, mean
from zarr.storage import MemoryStore

import polytomo
from benchmarks.quality import wide_cone
from benchmarks.quality.bench import mirrored_poisson
from benchmarks.quality.objects import in_water, ring
from benchmarks.quality.trust import contrast_of
from polytomo.methods.registry import parse_params
from polytomo.monitor import Monitor
from polytomo.options import JobOptions
from polytomo.pipeline.piece import VOLUME, Piece
from polytomo.pipeline.plan import Resources
from polytomo.pipeline.prepare import prepare
from polytomo.pipeline.solve import solve
from polytomo.simulation.acquisition import expose
from polytomo.simulation.exact import WATER, Cylinder, Ellipsoid, ExactPhantom, asymmetric_phantom
from polytomo.simulation.phantoms import HELD_OUT_SEEDS
from polytomo.simulation.protocol import Protocol
from tests.support import scans
from tests.support.scanners import SCANNERS

SLICE = SCANNERS["one slice"]


def rms(error):
    return float(np.sqrt(np.mean(np.square(error))))


@pytest.mark.slow
def test_each_stage_improves_on_the_one_before(tmp_path):
    exposure = expose(Protocol(size=64, slices=12, rows=8, voxel_mm=0.7, detector="tiled"), "wrist", HELD_OUT_SEEDS + 5)
    exposure.write(tmp_path / "scan", seed=1)
    polytomo.reconstruct(tmp_path / "scan", out=tmp_path / "result", view_step=2, params={"keep_stages": True})
    result = zarr.open_group(tmp_path / "result", mode="r")
    plain = polytomo.reconstruct(tmp_path / "scan", "fbp", view_step=2).volume
    errors = [
        rms(volume - exposure.reference)
        for volume in (plain, *(result[name][:] for name in ("prior/0", "refined/0", "0")))
    ]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 0.5 * errors[0]


@pytest.mark.slow
def test_half_the_views_of_a_noisy_helix_give_right_values(tmp_path):
    scanner, shapes = SCANNERS["helix of chips"], scans.phantom(5)
    volume = polytomo.reconstruct(scans.write(tmp_path / "scan", scanner, 5, 1500), view_step=2).volume
    truth = shapes.voxelize(scanner.grid)
    assert max(scans.worst_slice(error, shapes.region(scanner.grid)) for error in volume - truth) < 0.08
    for region in (shapes.region(scanner.grid, index, 1) for index in (0, 1, 2)):
        np.testing.assert_allclose(volume[:, region].mean(axis=1), truth[:, region].mean(axis=1), rtol=0.06)


@pytest.mark.parametrize("bins", [1, 2, 7, 128])
@pytest.mark.slow
def test_any_number_of_bins_beats_back_projection(tmp_path, bins):
    path, truth = scans.write(tmp_path / "scan", SLICE, bins, 500 * bins), scans.phantom(bins).voxelize(SLICE.grid)
    ours, plain = (polytomo.reconstruct(path, method).volume - truth for method in ("mars", "fbp"))
    assert max(rms(a) / rms(b) for a, b in zip(ours, plain, strict=True)) < 0.75


def test_a_scan_a_hundred_times_smaller_gives_the_same_picture(tmp_path):
    values = asymmetric_phantom(26.0, 2).project(SLICE.geometry) + np.random.default_rng(0).normal(
        0, 0.03, (2, 90, 1, 72)
    )
    volumes = []
    for scale in (1, 0.01):
        detector = {"shape": "flat", "pixel_mm": [scale, 1.5 * scale]}
        geometry = {
            "beam": "fan",
            "source_axis_mm": 200 * scale,
            "source_detector_mm": 300 * scale,
            "detector": detector,
        }
        volume = {"shape": [1, 64, 64], "voxel_mm": [scale] * 3}
        path = tmp_path / str(scale)
        polytomo.write_scan(
            path, values, signal="line_integrals", geometry=geometry, angles_deg=SLICE.angles, volume=volume
        )
        volumes.append(polytomo.reconstruct(path).volume * scale)
    assert rms(volumes[0] - volumes[1]) < 0.01 * WATER


def test_the_seed_decides_the_turns_and_nothing_else_is_random(tmp_path):
    path = scans.write(tmp_path / "scan", SLICE, 2, 2000)
    first, again, other = (polytomo.reconstruct(path, params={"seed": seed}).volume for seed in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert 0 < rms(first - other) < 0.1 * WATER


@pytest.mark.slow
def test_many_more_iterations_than_were_trained_do_no_harm(tmp_path):
    path, truth = scans.write(tmp_path / "scan", SLICE, 2, 2000), scans.phantom(2).voxelize(SLICE.grid)
    usual, many = (polytomo.reconstruct(path, params=params).volume for params in ({}, {"iterations": 40}))
    assert rms(usual - many) > 0
    assert rms(many - truth) < 1.01 * rms(usual - truth)


def test_a_bin_that_no_photon_passes_spoils_no_other_and_gets_a_warning(tmp_path):
    values = scans.phantom(3).project(SLICE.geometry) * np.reshape([30, 1, 1], (3, 1, 1, 1))
    flat = np.reshape([20.0, 2000, 2000], (3, 1, 1)) * np.ones(values.shape[2:])
    counts = np.random.default_rng(0).poisson(flat[:, None] * np.exp(-values))
    polytomo.write_scan(tmp_path / "scan", counts, signal="counts", flat=flat, **SLICE.description())
    result, region = polytomo.reconstruct(tmp_path / "scan"), scans.phantom().region(SLICE.grid)
    for error in (result.volume - scans.phantom(3).voxelize(SLICE.grid))[1:]:
        assert scans.worst_slice(error, region) < 0.1
    assert any("starved" in warning for warning in result.metrics["warnings"])


@pytest.mark.parametrize("contrast", [0.5, 1.5])
@pytest.mark.slow
def test_a_small_ball_that_one_bin_alone_shows_is_kept_and_does_not_leak(tmp_path, contrast):
    scanner, water = SCANNERS["cone"], WATER * np.linspace(1.2, 0.9, 5)
    ball = Ellipsoid((0.5, 7, -9), (3.5, 3.5, 3.5), contrast * WATER * (np.arange(5) == 2))
    shapes = ExactPhantom([Cylinder((0, 0, 0), (np.inf, 25, 25), water), ball])
    volume = polytomo.reconstruct(scans.write(tmp_path / "scan", scanner, photons=2000, shapes=shapes)).volume
    kept = (volume[:, shapes.region(scanner.grid, 1, margin=0)].mean(axis=1) - water) / (contrast * WATER)
    np.testing.assert_allclose(kept, [0, 0, 1, 0, 0], atol=0.15)


@pytest.mark.slow
def test_faint_balls_that_stand_clear_of_the_noise_in_one_bin_are_kept_and_do_not_leak(tmp_path):
    protocol = Protocol(size=64, slices=12, helix=False, views=60)
    contrast = 0.09 * protocol.energies.attenuation("water")
    balls = [Ellipsoid(at, (1, 1, 1), contrast * (np.arange(5) == 2)) for at in ring(8, 7)]
    added = np.zeros((5, *protocol.grid.shape))
    for draw, (sign, inserts) in product(range(2), ((1, balls), (-1, []))):
        path = tmp_path / f"{draw}{sign}"
        in_water(protocol, inserts).write_drawn(path, mirrored_poisson(draw), 80_000)  # a d′ of 11
        added += sign * polytomo.reconstruct(path).volume / 2
    cores = sum(replace(ball, radii_mm=(0.6, 0.6, 0.6)).coverage(protocol.grid) for ball in balls) > 0.5
    kept = added[:, cores].mean(axis=1) / contrast
    assert 0.8 < kept[2] < 1.1
    assert np.abs(np.delete(kept, 2)).max() < 0.05


@pytest.mark.slow
def test_more_views_of_a_wide_cone_give_a_better_picture(tmp_path):
    truth = wide_cone.plant(40, seed=3)
    errors = []
    for views in (8, 16, 32):
        path = wide_cone.write_scan(tmp_path / str(views), truth, views, 20_000, seed=3)
        errors.append(rms(polytomo.reconstruct(path).volume[0] - truth / wide_cone.WIDTH_MM))
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 0.5 * rms(polytomo.reconstruct(path, "fbp").volume[0] - truth / wide_cone.WIDTH_MM)


@pytest.mark.slow
def test_the_middle_of_a_vial_is_right_on_both_sides_of_its_k_edge(tmp_path):
    protocol = Protocol(size=80, slices=8, rows=8)
    water, gadolinium = protocol.energies.attenuation("water"), 15 * protocol.energies.mass_attenuation("gadolinium")
    vial = Cylinder((0, 4, -3), (np.inf, 3.3, 3.3), gadolinium)
    exposure, volumes = in_water(protocol, [vial]), []
    for draw in range(2):
        exposure.write_drawn(tmp_path / f"{draw}.zarr", mirrored_poisson(draw), 1000)
        volumes.append(polytomo.reconstruct(tmp_path / f"{draw}.zarr", view_step=2).volume)
    middle = Cylinder(vial.center_mm, (np.inf, 2, 2), [1]).coverage(protocol.grid) > 0.5
    np.testing.assert_allclose(np.mean(volumes, axis=0)[:, middle].mean(axis=1), water + gadolinium, rtol=0.025)


@pytest.mark.slow
def test_a_vial_of_fat_is_right_in_a_dim_bin(tmp_path):
    protocol = Protocol(size=112, slices=12, rows=12, edges_kev=(20, 34, 45, 60, 118))
    water, fat = protocol.energies.attenuation("water"), 950 * protocol.energies.mass_attenuation("fat")
    vial = Cylinder((0, -6, 5), (np.inf, 3.6, 3.6), fat - water)
    exposure, volumes = in_water(protocol, [vial]), []
    for draw in range(16):  # the first bin has 17 photons, so that a mirrored pair's mean still scatters by 1.5%
        exposure.write_drawn(tmp_path / f"{draw}.zarr", mirrored_poisson(draw), 1500)
        volumes.append(polytomo.reconstruct(tmp_path / f"{draw}.zarr", view_step=2).volume)
    middle = Cylinder(vial.center_mm, (np.inf, 2, 2), [1]).coverage(protocol.grid) > 0.5
    np.testing.assert_allclose(np.mean(volumes, axis=0)[:, middle].mean(axis=1), fat, rtol=0.03)


@pytest.mark.parametrize(("method", "corrections"), [("mars", []), ("mars", ["rings"]), ("fbp", ["rings"])])
@pytest.mark.slow
def test_a_bin_of_one_or_two_counts_per_ray_keeps_its_mean(tmp_path, method, corrections):
    scanner, water = SCANNERS["cone"], WATER * np.array([2.5, 1, 0.9])
    shapes, flat = ExactPhantom([Cylinder((0, 0, 0), (np.inf, 25, 25), water)]), np.reshape([10.0, 700, 700], (3, 1, 1))
    counts = np.random.default_rng(0).poisson(flat[:, None] * np.exp(-shapes.project(scanner.geometry)))
    flat = flat * np.ones(counts.shape[2:])
    polytomo.write_scan(tmp_path / "scan", counts, signal="counts", flat=flat, **scanner.description())
    logarithms = np.log(flat[:, None] / (counts + 0.5))
    polytomo.write_scan(tmp_path / "plain", logarithms, signal="line_integrals", **scanner.description())
    ours, plain = (
        polytomo.reconstruct(tmp_path / name, m, corrections=c).volume[0, :, 22:42, 22:42].mean()
        for name, m, c in (("scan", method, corrections), ("plain", "fbp", []))
    )
    assert plain < 0.9 * water[0]
    assert ours == pytest.approx(water[0], rel=0.05)


def test_few_views_of_a_bright_scan_start_from_total_variation_and_beat_it(tmp_path):
    protocol = Protocol(size=96, slices=1, beam="fan", voxel_mm=0.6, views=20, bins=2, photons=1e6)
    exposure = expose(protocol, "trunk", HELD_OUT_SEEDS + 7)
    exposure.write(tmp_path / "scan", seed=1)
    result = polytomo.reconstruct(tmp_path / "scan", params={"keep_stages": True})
    fbp, tv = (rms(polytomo.reconstruct(tmp_path / "scan", m).volume - exposure.reference) for m in ("fbp", "tv"))
    assert rms(result.image("prior").volume - exposure.reference) < 0.5 * fbp
    assert rms(result.volume - exposure.reference) < tv


@pytest.mark.slow
def test_the_natural_look_keeps_faint_rods_and_little_noise(tmp_path):
    protocol = Protocol(size=64, slices=8, helix=False, views=90, bins=2)
    water = protocol.energies.attenuation("water")
    rods = [Cylinder(at, (np.inf, 1.5, 1.5), 0.025 * water) for at in ring(5, 6.5)]
    exposure, contrast = in_water(protocol, rods), contrast_of(protocol.grid, rods, (2, 2, 2))
    for draw in range(2):
        exposure.write_drawn(tmp_path / f"{draw}.zarr", mirrored_poisson(draw), 1500)
    natural = [polytomo.reconstruct(tmp_path / f"{d}.zarr", params={"look": "natural"}).volume for d in range(2)]
    fbp = [polytomo.reconstruct(tmp_path / f"{d}.zarr", "fbp").volume for d in range(2)]
    assert contrast(np.mean(natural, axis=0)).sum() / contrast(exposure.reference).sum() == pytest.approx(1, abs=0.15)
    assert 0.05 < rms(np.subtract(*natural)[..., 16:48, 16:48]) / rms(np.subtract(*fbp)[..., 16:48, 16:48]) < 0.16
    with pytest.raises(polytomo.InputError, match="does not go with preset=paper"):
        parse_params("mars", {"look": "natural", "preset": "paper"})


def test_negative_inserts_of_a_difference_image_are_right_or_warned_of(tmp_path):
    inserts = ExactPhantom([Cylinder((0, 3, 12 * sign), (np.inf, 7, 7), [sign * WATER]) for sign in (1, -1)])
    values = inserts.project(SLICE.geometry) + np.random.default_rng(0).normal(0, 0.02, (1, *SLICE.geometry.shape))
    polytomo.write_scan(tmp_path / "scan", values, signal="line_integrals", **SLICE.description())
    results = {method: polytomo.reconstruct(tmp_path / "scan", method) for method in ("mars", "tv", "fbp")}
    means = [results["mars"].volume[0, inserts.region(SLICE.grid, index, 1)].mean() for index in (0, 1)]
    np.testing.assert_allclose(means, [WATER, -WATER], rtol=0.05)
    warned = [any("both signs" in text for text in result.metrics["warnings"]) for result in results.values()]
    assert warned == [True, True, False]


class Keeping(Monitor):
    def __init__(self, kept=None):
        self.kept, self.offered, self.fractions, self.stage = kept, [], [], ""

    def progress(self, fraction, stage):
        self.fractions.append(fraction)
        self.stage = stage

    def save(self, state):
        self.offered.append((self.stage, {name: array.copy() for name, array in state().items()}))

    def load(self):
        return self.kept


@pytest.mark.parametrize(
    ("views", "photons", "params"),
    [
        (90, 2000, {"iterations": 4, "keep_stages": True}),
        (12, 1e6, {}),
        (12, 1e4, {"preset": "paper", "iterations": 2}),
    ],
)
@pytest.mark.slow
def test_every_stage_offers_checkpoints_that_resume_to_the_same_volume(tmp_path, views, photons, params):
    path = scans.write(tmp_path / "scan", replace(SLICE, angles=np.arange(views) * 360 / views), 3, photons)
    with polytomo.open_scan(path) as scan:
        prepared = prepare(scan, JobOptions(params=params), Resources())

        def volume(monitor):
            solve(scan, prepared, 0, store := MemoryStore(), monitor)
            return next(iter(Piece(store).blocks(VOLUME)))

        whole = volume(first := Keeping())
        assert {"prior", "refinement", "tuning"} <= {stage for stage, _ in first.offered}
        assert np.diff(first.fractions).min() > -1e-9
        for index in np.linspace(0, len(first.offered) - 1, 9).astype(int):
            np.testing.assert_array_equal(volume(Keeping(first.offered[index][1])), whole)


@pytest.mark.slow
def test_the_papers_preset_runs_its_counts_and_is_right(tmp_path):
    path, shapes = scans.write(tmp_path / "scan", SLICE, 2, 6000), scans.phantom(2)
    result, truth = polytomo.reconstruct(path, params={"preset": "paper"}), shapes.voxelize(SLICE.grid)
    assert {key: result.attributes["params"][key] for key in ("iterations", "gamma", "mix")} == {
        "iterations": 30,
        "gamma": 0.8,
        "mix": 0.5,
    }
    assert rms(result.volume - truth) < 0.8 * rms(polytomo.reconstruct(path, "fbp").volume - truth)
    for region in (shapes.region(SLICE.grid, index, 1) for index in (0, 1)):
        np.testing.assert_allclose(result.volume[:, region].mean(axis=1), truth[:, region].mean(axis=1), rtol=0.05)


@pytest.fixture(scope="module")
def measured(shared):
    return cache(
        lambda name, method, step: polytomo.reconstruct(shared / f"scans/{name}.zarr.zip", method, view_step=step)
    )


@pytest.mark.parametrize(("name", "step"), [("quail", 4), ("tooth", 1), ("rods", 1)])
@pytest.mark.slow
def test_measured_scans_keep_their_values_and_lose_noise(measured, name, step):
    ours, plain = measured(name, "mars", step), measured(name, "fbp", 1)
    for found, expected in zip(ours.volume[:, 0], plain.volume[:, 0], strict=True):
        smooth = gaussian_filter(expected, 4)
        inside = binary_erosion(smooth > 0.15 * smooth.max(), iterations=10)
        rows, columns = np.indices(inside.shape) // 48
        tiles = (rows * 100 + columns + 1) * inside
        regions = np.flatnonzero(np.bincount(tiles.ravel()) > 600)[1:]
        assert len(regions) > 3
        np.testing.assert_allclose(mean(found, tiles, regions), mean(expected, tiles, regions), rtol=0.03)
    assert all(a["noise"] < 0.7 * b["noise"] for a, b in zip(ours.metrics["bins"], plain.metrics["bins"], strict=True))


@pytest.mark.slow
def test_a_quarter_of_the_quails_views_is_nearer_to_all_of_them_than_fbp_is(measured):
    full = measured("quail", "fbp", 1).volume
    ours, plain = (rms(measured("quail", method, 4).volume - full) for method in ("mars", "fbp"))
    assert ours < 0.7 * plain
