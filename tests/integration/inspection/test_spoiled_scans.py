import numpy as np
import pytest

import polytomo
from polytomo.findings import Refusal
from polytomo.simulation.exact import asymmetric_phantom
from polytomo.solvers.fbp import fbp
from tests.integration.inspection import spoilers
from tests.integration.inspection.spoilers import SPOILERS
from tests.support.faulty_scans import Setup, codes, corrected, counted, examined, read_all, warned
from tests.support.seeded_scans import PHANTOMS, Draft

SCANNERS = ["cone", "one slice", "fan on an arc", "chips", "short scan", "displaced detector", "fan helix"]
SEEDS = 10


def seeded(spoiler, seed):
    """A draft, and a strength. The seeds' strengths lie one in each tenth of the range."""
    random = np.random.default_rng([seed, list(SPOILERS).index(spoiler)])
    bins = 3 if spoiler is spoilers.counters else random.integers(1, 4)
    draft = Draft.of(random.choice(SCANNERS), "limb", 10 ** random.uniform(3.5, 5), seed, bins)
    return draft, (seed % SEEDS + random.random()) / SEEDS


def worst_error(scan, found, clean, geometry):
    """Compares the body, a bone and the voxels about the axis with those of the clean scan, in each bin."""
    grid, limb, views = scan.volume, PHANTOMS["limb"], found.views(np.arange(scan.shape[1]))
    measured = found.read(scan, views)
    image = fbp(measured.values, found.geometry(scan)[views], grid, measured.valid).numpy()
    truth = fbp(clean, geometry, grid).numpy()
    body = limb.region(grid)
    centre = body & (np.hypot(*np.meshgrid(grid.coordinates(1), grid.coordinates(2))) < 3)
    regions = body, centre, limb.region(grid, 1, margin=1)
    return max(np.abs(image[:, region].mean(axis=1) / truth[:, region].mean(axis=1) - 1).max() for region in regions)


def line_integrals(draft):
    return np.log(draft.flat / draft.expected).astype(np.float32)


def outcome(folder, spoiler, seed):
    """The code of the refusal; or else the worst error with no flags, and the codes of the warnings.

    The clean result has the same photon noise, as a share of the counts, wherever the spoiled scan has a beam.
    """
    draft, strength = seeded(spoiler, seed)
    clean = line_integrals(draft)
    draws = []
    draw = draft.draw
    draft.draw = lambda *given: draw(*given) if given else draws.append(draw()) or draws[0]
    scan = draft.write(folder, spoiler(draft, strength))
    clean -= np.log((draws[0] + 0.5) / np.maximum(draft.expected, 0.5)) * (
        draft.expected > draft.flat * np.exp(-clean) / 4
    )
    try:
        found = examined(scan)
    except Refusal as refusal:
        return str(refusal).rpartition("--accept ")[2].rstrip(".")
    error = worst_error(scan, found.corrections, clean, draft.scanner.geometry)
    if spoiler is spoilers.beam_off:  # Its flat is measured, and a clean scan would share that flat's noise too.
        clean += np.log(scan.flat_field.open_beam[:, None] / draft.flat)
        error = min(error, worst_error(scan, found.corrections, clean, draft.scanner.geometry))
    if error > 0.05 and spoiler is spoilers.beam_off:  # A displaced detector has no opposite rays to stand in.
        return error, [
            f["code"] for f in polytomo.reconstruct(scan, "fbp").metrics["findings"] if f["outcome"] == "warning"
        ]
    return error, codes(found, "warning")


def is_right(found, spoiler):
    if isinstance(found, str):
        return found == SPOILERS[spoiler]
    return found[1] == ["missing_directions"] or (found[0] < 0.05 and not found[1])


@pytest.mark.slow
@pytest.mark.parametrize("spoiler", SPOILERS, ids=lambda spoiler: spoiler.__name__)
def test_a_spoiled_scan_is_within_five_percent_or_is_refused_for_its_cause(tmp_path, spoiler):
    for seed in range(SEEDS):
        found = outcome(tmp_path, spoiler, seed)
        assert is_right(found, spoiler), (seed, found)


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
    assert warned(scan, "flux") == []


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
    assert "flux is not corrected" in warned(scan, "flux")[0]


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
    found = examined(draft.write(tmp_path, keywords))
    assert "beam" not in found.corrections.report and codes(found, "warning") == []


def refusal_of(scan, **options):
    with pytest.raises(Refusal) as refusal:
        examined(scan, **options)
    return str(refusal.value)


def test_a_dark_that_is_brighter_than_the_shadows_is_refused(tmp_path):
    draft = Draft.of("fan", density=2)
    refusal = refusal_of(draft.write(tmp_path, draft.counts() | {"dark": 0.2 * draft.flat[:, 0]}))
    assert "dark taken with the beam on" in refusal and "--accept dark" in refusal


@pytest.mark.parametrize(
    ("signal", "of_line_integrals", "cause"),
    [
        ("line_integrals", lambda p: np.exp(-p), "is the signal transmission"),
        ("line_integrals", lambda p: -p, "is the sign lost"),
        ("line_integrals", lambda p: 1000 * p, "unscaled"),
        ("line_integrals", lambda p: 4000 * np.exp(-p), "Is the signal counts"),
        ("transmission", lambda p: p, "Is the signal line_integrals"),
    ],
)
def test_values_of_another_signal_are_refused_or_get_one_warning(tmp_path, signal, of_line_integrals, cause):
    draft = Draft.of("fan")
    scan = draft.write(
        tmp_path, {"projections": of_line_integrals(draft.line_integrals()["projections"]), "signal": signal}
    )
    assert cause in refusal_of(scan)
    assert [finding[:2] for finding in examined(scan, accept="signal").findings] == [("signal", "warning")]


@pytest.mark.parametrize("scale", [1e-3, 15])
def test_an_unusual_scale_of_attenuation_is_not_refused(tmp_path, scale):
    draft = Draft.of("fan", bins=1)
    keywords = draft.line_integrals()
    assert examined(draft.write(tmp_path, keywords | {"projections": scale * keywords["projections"]})).findings == []


def test_a_transmission_in_percent_is_converted_where_air_shows_and_else_refused(tmp_path):
    draft = Draft.of("fan")
    scan = draft.write(tmp_path, (keywords := draft.transmission()) | {"projections": 100 * keywords["projections"]})
    found = examined(scan)
    assert codes(found, "corrected") == ["flux"] and "in percent" in found.findings[0].message
    assert np.abs((read_all(scan, found.corrections).values - line_integrals(draft)).mean(axis=(2, 3))).max() < 0.003
    draft = Draft.of("fan", "interior")
    scan = draft.write(tmp_path, (keywords := draft.transmission()) | {"projections": 100 * keywords["projections"]})
    assert "in percent" in refusal_of(scan)


def test_counters_are_subtracted_and_without_noise_are_told_by_their_flats(tmp_path):
    draft, tube = Draft.of("fan"), {"bins_kev": [[20, 45], [45, 65], [65, 120]], "spectrum": {"kvp": 120}}
    shares = draft.write(tmp_path, draft.counts() | tube).energies.flux()[:, None, None, None]
    bins = 1e5 * shares * np.concatenate([draft.expected / draft.flat, np.ones_like(draft.flat)], axis=1)
    for values, are_counters in ((bins, False), (np.cumsum(bins[::-1], axis=0)[::-1], True)):
        scan = draft.write(tmp_path, draft.counts(values[:, :-1]) | tube | {"flat": values[:, -1]})
        found = corrected(scan)
        assert ("counters" in found.report) == are_counters
        assert np.allclose(read_all(scan, found).values, line_integrals(draft), atol=1e-5)


def test_images_whose_axis_runs_across_them_are_refused(tmp_path):
    setup = Setup(rows=48, columns=48, views=60)
    counts = counted(asymmetric_phantom(20, height_mm=40).project(setup.geometry()), 5000)
    assert examined(setup.write(tmp_path, counts, 5000)).findings == []
    assert "--accept orientation" in refusal_of(setup.write(tmp_path, counts.swapaxes(2, 3), 5000))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoiler", "options", "finding"),
    [
        (spoilers.weak_beam, {}, ("flux", "corrected")),
        (spoilers.weak_beam, {"corrections": "-flux"}, ("flux", "warning")),
        (spoilers.percent, {"corrections": "none"}, ("flux", "warning")),
        (spoilers.beam_off, {"corrections": "none"}, ("beam", "corrected")),
        (spoilers.reversed_rotation, {"accept": "rotation"}, ("rotation", "warning")),
    ],
)
def test_a_job_carries_the_one_finding_and_no_symptom_of_it(tmp_path, spoiler, options, finding):
    draft = Draft.of(bins=1)
    metrics = polytomo.reconstruct(draft.write(tmp_path, spoiler(draft, 0.6)), "fbp", **options).metrics
    (found,) = metrics["findings"]
    assert (found["code"], found["outcome"]) == finding
    assert metrics["warnings"] == [found["message"]] * (finding[1] == "warning")


def test_a_refused_job_leaves_no_result(tmp_path):
    draft = Draft.of("one slice", bins=1)
    with pytest.raises(polytomo.InputError, match=r"sense of rotation.*--accept rotation"):
        polytomo.reconstruct(draft.write(tmp_path, spoilers.reversed_rotation(draft, 1)), "fbp", out=tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["scan"]
