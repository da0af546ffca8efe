import numpy as np
import pytest

import polytomo
from polytomo.inspection import inspect_scan
from polytomo.solvers.fbp import fbp
from tests.integration.inspection import spoilers
from tests.integration.inspection.spoilers import SPOILERS
from tests.support.faulty_scans import corrected, read_all, warned
from tests.support.seeded_scans import PHANTOMS, Draft

SCANNERS = ["cone", "one slice", "fan on an arc", "chips", "short scan", "displaced detector", "fan helix"]
SEEDS = 10


def seeded(spoiler, seed):
    """A draft, and a strength. The seeds' strengths lie one in each tenth of the range."""
    random = np.random.default_rng([seed, list(SPOILERS).index(spoiler)])
    bins = 3 if spoiler is spoilers.counters else random.integers(1, 4)
    draft = Draft.of(random.choice(SCANNERS), "limb", 10 ** random.uniform(3.5, 5), seed, bins)
    return draft, (seed % SEEDS + random.random()) / SEEDS


def worst_error(scan, found, clean):
    """Compares the body, a bone and the voxels about the axis with those of the clean scan, in each bin."""
    grid, limb = scan.volume, PHANTOMS["limb"]
    measured = read_all(scan, found)
    image = fbp(measured.values, found.geometry(scan), grid, measured.valid).numpy()
    truth = fbp(clean, scan.geometry, grid).numpy()
    body = limb.region(grid)
    centre = body & (np.hypot(*np.meshgrid(grid.coordinates(1), grid.coordinates(2))) < 3)
    regions = body, centre, limb.region(grid, 1, margin=1)
    return max(np.abs(image[:, region].mean(axis=1) / truth[:, region].mean(axis=1) - 1).max() for region in regions)


def line_integrals(draft):
    return np.log(draft.flat / draft.expected).astype(np.float32)


@pytest.mark.slow
@pytest.mark.parametrize("spoiler", SPOILERS, ids=lambda spoiler: spoiler.__name__)
def test_a_spoiled_scan_is_within_five_percent_or_has_the_one_warning_that_names_the_cause(tmp_path, spoiler):
    for seed in range(SEEDS):
        draft, strength = seeded(spoiler, seed)
        clean = line_integrals(draft)
        scan = draft.write(tmp_path, spoiler(draft, strength))
        found = corrected(scan, "pixels")
        warnings = inspect_scan(scan, np.arange(scan.shape[1]), found).warnings
        if warnings or spoiler in (spoilers.counters, spoilers.reversed_rotation):
            assert [SPOILERS[spoiler] in warning for warning in warnings] == [True], (seed, strength, warnings)
        if not warnings or spoiler in (spoilers.lit_darks, spoilers.dim_flats):
            assert worst_error(scan, found, clean) < 0.05, (seed, strength)


@pytest.mark.parametrize("scanner", ["cone", "displaced detector"])
@pytest.mark.parametrize("spoiler", [spoilers.weak_beam, spoilers.fading_beam, spoilers.flickering_beam])
def test_flux_restores_each_view(tmp_path, spoiler, scanner):
    draft = Draft.of(scanner)
    clean = line_integrals(draft)
    scan = draft.write(tmp_path, spoiler(draft, 0.8))
    found = corrected(scan, "flux")
    measured = found.read(scan, np.arange(scan.shape[1]), keep_counts=True)
    assert np.abs((measured.values - clean).mean(axis=(2, 3))).max() < 0.01
    assert np.array_equal(measured.counts, scan.measure(np.arange(scan.shape[1])).counts)
    assert inspect_scan(scan, np.arange(scan.shape[1]), found).warnings == []


def test_flux_shifts_line_integrals_and_bridges_the_views_without_air(tmp_path):
    draft = Draft.of("fan", "oval")
    clean, keywords = line_integrals(draft), draft.line_integrals()
    keywords["projections"] += np.linspace(0.05, 0.1, 90, dtype=np.float32)[:, None, None]
    scan = draft.write(tmp_path, keywords)
    found = corrected(scan, "flux")
    assert 20 < found.report["flux"]["views_without_air"] < 54
    assert np.abs((read_all(scan, found).values - clean).mean(axis=(2, 3))).max() < 0.015


@pytest.mark.parametrize("phantom", ["truncated", "interior"])
def test_flux_without_air_changes_nothing_and_says_so(tmp_path, phantom):
    scan = Draft.of("fan", phantom).write(tmp_path)
    found = corrected(scan, "flux")
    assert np.array_equal(read_all(scan, found).values, read_all(scan, corrected(scan)).values)
    assert "flux is not corrected" in found.warnings[0]


@pytest.mark.parametrize("way", ["with a dark", "without a dark", "lost frames", "line integrals", "one bin"])
def test_views_without_beam_are_left_out_and_counted(tmp_path, way):
    draft, off = Draft.of("fan", photons=5000), np.zeros((3, 90), bool)
    off[1 if way == "one bin" else slice(None), [0, 40, 41, 42, 89]] = True
    draft.expected[off] = {"without a dark": 150, "line integrals": 3}.get(way, 0)
    ways = {"with a dark": lambda: draft.with_frames(100), "line integrals": draft.line_integrals}
    scan = draft.write(tmp_path, ways.get(way, draft.counts)())
    found = corrected(scan)
    assert found.report["beam"] == {"views_left_out": 5, "views_left_out_at": [0, 40, 41, 42, 89]}
    assert np.array_equal(read_all(scan, found).valid.mean(axis=(2, 3)), ~off)


def test_a_wide_dense_object_is_not_taken_for_a_beam_that_is_off(tmp_path):
    draft = Draft.of("fan", "interior", photons=1e6)
    draft.expected *= np.exp(-4 * np.sin(np.radians(draft.scanner.angles)) ** 2)[:, None, None]
    assert "beam" not in corrected(draft.write(tmp_path)).report


def test_outlying_frames_are_left_out_and_counted(tmp_path):
    draft = Draft.of("fan")
    keywords = draft.with_frames(100)
    flat, dark = keywords["flat"].copy(), keywords["dark"].copy()
    keywords["dark"][:, [2, 7]] += draft.draw(draft.flat, 2)
    keywords["dark"][:, 9] = 0
    keywords["flat"][:, 0], keywords["flat"][:, 4] = dark[:, 0], keywords["projections"][:, 0]
    scan = draft.write(tmp_path, keywords)
    assert corrected(scan).report["beam"] == {"flat_frames_left_out": 2, "dark_frames_left_out": 3}
    sound = np.delete(flat, [0, 4], axis=1).mean(axis=1) - np.delete(dark, [2, 7, 9], axis=1).mean(axis=1)
    assert np.allclose(scan.read([0]).open_beam[:, 0], sound, rtol=1e-6)


def test_flats_from_before_and_after_a_drift_are_all_kept(tmp_path):
    draft = Draft.of("fan")
    keywords = draft.with_frames(100)
    keywords["flat"] *= np.repeat([1.05, 0.95], 5)[:, None, None]
    assert warned(draft.write(tmp_path, keywords)) == []


def test_a_dark_that_is_brighter_than_the_shadows_is_named(tmp_path):
    draft = Draft.of("fan", density=2)
    (warning,) = warned(draft.write(tmp_path, draft.counts() | {"dark": 0.2 * draft.flat[:, 0]}), "pixels")
    assert "dark taken with the beam on" in warning


@pytest.mark.parametrize(
    ("signal", "of_line_integrals", "cause"),
    [
        ("line_integrals", lambda p: np.exp(-p), "is the signal transmission"),
        ("line_integrals", lambda p: -p, "is the sign lost"),
        ("line_integrals", lambda p: 1000 * p, "unscaled"),
        ("line_integrals", lambda p: 4000 * np.exp(-p), "Is the signal counts"),
        ("transmission", lambda p: p, "Is the signal line_integrals"),
        ("transmission", lambda p: 100 * np.exp(-p), "in percent"),
    ],
)
def test_values_of_another_signal_get_one_warning(tmp_path, signal, of_line_integrals, cause):
    draft = Draft.of("fan")
    scan = draft.write(
        tmp_path, {"projections": of_line_integrals(draft.line_integrals()["projections"]), "signal": signal}
    )
    (warning,) = warned(scan, "pixels")
    assert cause in warning


def test_counters_without_noise_are_told_by_their_flats(tmp_path):
    draft, tube = Draft.of("fan"), {"bins_kev": [[20, 45], [45, 65], [65, 120]], "spectrum": {"kvp": 120}}
    shares = draft.write(tmp_path, draft.counts() | tube).energies.flux()[:, None, None, None]
    bins = 1e5 * shares * np.concatenate([draft.expected / draft.flat, np.ones_like(draft.flat)], axis=1)
    for values, cause in ((bins, []), (np.cumsum(bins[::-1], axis=0)[::-1], [True])):
        scan = draft.write(tmp_path, draft.counts(values[:, :-1]) | tube | {"flat": values[:, -1]})
        assert ["threshold counters" in warning for warning in warned(scan)] == cause


@pytest.mark.slow
@pytest.mark.parametrize(
    "spoiler", [spoilers.weak_beam, spoilers.beam_off, spoilers.percent, spoilers.reversed_rotation]
)
def test_a_job_carries_the_one_warning_and_no_symptom_of_it(tmp_path, spoiler):
    draft = Draft.of(bins=1)
    (warning,) = polytomo.reconstruct(draft.write(tmp_path, spoiler(draft, 0.6)), "fbp").metrics["warnings"]
    assert SPOILERS[spoiler] in warning
