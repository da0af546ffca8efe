"""QA on drawn phantoms: its figures, the causes that it names, and what it refuses."""

from dataclasses import replace
from functools import reduce
from unittest import mock

import numpy as np
import pytest
from scipy.special import ndtr

from polytomo.errors import InputError
from polytomo.qa import Report, Tolerances, assess
from polytomo.qa.limits import for_materials
from polytomo.qa.page import render
from tests.unit.qa.drawn_phantoms import (
    BLUR_MM,
    CONTENTS,
    ENERGIES,
    RADIUS_MM,
    X,
    Y,
    attenuation,
    disc,
    draw,
    in_hu,
    places,
    result_of,
    vial_list,
)

CENTER = (2.3, -3.1)


def report(planes, vials=None, baseline=None, **settings):
    return assess(result_of(planes, **settings), vials, baseline).report


def causes(found):
    assert found.passed == (not found.findings)
    return [finding.cause for finding in found.findings]


def ring(radius_mm, hu):
    return hu * np.exp(-np.square((np.hypot(Y, X) - radius_mm) / 0.5))


@pytest.fixture(scope="module")
def sound():
    return report(draw(), vial_list(), seed=1)


def test_the_figures_are_those_that_were_drawn(sound):
    assert (causes(sound), sound.warnings) == ([], [])
    assert (*sound.phantom.center_mm, sound.phantom.diameter_mm) == pytest.approx((*CENTER, 2 * RADIUS_MM), abs=0.02)
    assert sound.water.hu + sound.water.uniformity_hu == pytest.approx([0] * 12, abs=1.5)
    assert sound.noise.hu[:5] == pytest.approx([10] * 5, rel=0.04)
    assert np.mean(sound.noise.power[0][1:]) == pytest.approx(10**2 * 0.5**2, rel=0.1)
    assert [edge.edge for edge in sound.resolution] == ["bone 800", "iodine 2"]
    f50 = np.sqrt(np.log(2) / 2) / np.pi / BLUR_MM
    assert [edge.f50_per_mm for edge in sound.resolution] == pytest.approx([f50] * 2, rel=0.06)
    assert {name: line.slope for name, line in sound.linearity.items()} == pytest.approx(
        dict.fromkeys(["iodine", "bone", "gadolinium"], 1), abs=0.02
    )
    assert Report.parse(sound.model_dump(mode="json")) == sound


@pytest.mark.slow
@pytest.mark.parametrize(("turn_deg", "flipped"), [(101, False), (225, True)])
def test_the_list_is_laid_over_a_phantom_that_is_moved_turned_and_flipped(turn_deg, flipped):
    found = report(draw(center=(-4, 3), turn_deg=turn_deg, flipped=flipped), vial_list(center=(40, 7)))
    assert causes(found) == []
    for name, at in places((-4, 3), turn_deg, flipped).items():
        assert found.vials[name].center_mm == pytest.approx(at, abs=0.1)


def test_without_a_list_the_vials_are_found_and_said_to_be_unchecked():
    found = report(draw())
    assert (causes(found), len(found.vials)) == ([], 7)
    assert "not checked" in found.warnings[0]


def test_a_water_phantom_with_a_wall_a_bubble_and_a_table():
    wall = (attenuation({"water": 0, "pmma": 1190}) - attenuation({})) * (disc(CENTER, 22) - disc(CENTER, 19.5))
    table = 1.3 * attenuation({}) * (abs(Y - 25.5) < 1.5)
    found = report(draw({}) + wall + table - attenuation({}) * disc((-15.7, -3.1), 1.5))
    assert causes(found) == []
    assert found.water.hu == pytest.approx([0] * 6, abs=1)


@pytest.mark.parametrize(
    ("depth_mm", "wall_mm", "turn_deg", "vials"),
    [
        (3, 1.5, 0, {}),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [(1, 3, 20, {}), (7, 2, 200, {}), (3, 0, 90, {}), (3, 1, 22, CONTENTS)]
        ),
    ],
)
def test_air_along_the_wall_is_neither_a_vial_nor_a_fault(depth_mm, wall_mm, turn_deg, vials):
    height = (Y - CENTER[0]) * np.cos(np.radians(turn_deg)) + (X - CENTER[1]) * np.sin(np.radians(turn_deg))
    inner = disc(CENTER, RADIUS_MM - wall_mm)
    wall = (attenuation({"water": 0, "pmma": 1190}) - attenuation({})) * (disc(CENTER, RADIUS_MM) - inner)
    air = attenuation({}) * inner * ndtr((depth_mm + wall_mm - RADIUS_MM - height) / BLUR_MM)
    full = report(draw(vials) + wall, vial_list() if vials else None, seed=1)
    found = report(draw(vials) + wall - air, baseline=full)
    assert (causes(found), list(found.vials)) == ([], list(vials))
    assert found.water.hu + found.water.uniformity_hu == pytest.approx([0] * 12, abs=1.5)


@pytest.mark.slow
def test_a_rod_of_air_is_a_vial_and_a_gap_hides_no_cupping():
    assert len(report(draw({}) - attenuation({}) * disc((2.3, 12), 3.5)).vials) == 1
    cupped = draw({}) + in_hu(0.1 * (np.hypot(Y - 2.3, X + 3.1) ** 2 - 190))
    assert causes(report(cupped * (1 - disc(CENTER, 20) * (Y < -14.5)))) == ["non_uniform"]


def test_a_jobs_findings_reach_the_report_and_its_page():
    findings = [
        {"code": "rings", "outcome": "corrected", "message": "Gains <were> off."},
        {"code": "noise", "outcome": "warning", "message": "Few photons."},
    ]
    assessment = assess(result_of(draw({}), metrics={"findings": findings, "warnings": ["Few photons."]}))
    stored = assessment.report.model_dump(mode="json")
    assert (stored["warnings"], stored.pop("job_findings")) == (["Few photons."], findings)
    assert Report.parse(stored).job_findings == []
    with mock.patch("polytomo.qa.page.draw", return_value=b""):
        assert all(text in render(assessment, "r") for text in ("Few photons.", "Gains &lt;were&gt; off."))


@pytest.mark.slow
def test_a_result_without_an_hu_scale_is_measured_and_fails_for_that_alone(sound):
    soft = draw() * np.linspace(0.6, 0.95, 5)[:, None, None]
    with mock.patch("polytomo.qa.slab.has_hounsfield", return_value=False):
        first = report(soft, vial_list(), seed=1)
        for found in (first, report(soft, baseline=first), report(soft, baseline=sound)):
            assert (causes(found), found.hounsfield) == (["not_calibrated"], False)
            assert [check.name for check in found.checks if not check.passed] == ["HU scale"]
            assert list(found.vials) == list(CONTENTS)
        assert "no HU scale" in first.warnings[0]
        assert causes(report(soft + in_hu(ring(6, 45)), vial_list())) == ["not_calibrated", "ring"]


@pytest.mark.slow
def test_a_tolerance_holds_for_its_material_however_that_is_spelt():
    result = result_of(draw(CONTENTS | {"iodine 2": {"iodine": 2.4}}))

    def assessed(**mg_ml):
        found = assess(result, vial_list(), tolerances=Tolerances.parse({"mg_ml": mg_ml})).report
        return [check.subject for check in found.checks if check.unit == "mg/mL" and not check.passed], found.warnings

    assert assessed(Iodine=0.25) == assessed(I=0.25) == (["iodine 2"], [])
    assert assessed(gold=0.25) == ([], ["The tolerances name gold, of which no concentration was measured."])


@pytest.mark.parametrize(
    ("names", "cause"), [(["iodin"], "did you mean 'iodine'"), (["iodine", "I"], "twice"), (["Water"], "water_hu")]
)
def test_a_tolerance_that_would_do_nothing_is_refused(names, cause):
    with pytest.raises(InputError, match=cause):
        for_materials(Tolerances(mg_ml=dict.fromkeys(names, 1)), ["iodine", "bone"])


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("water/hu", [0.0]),
        ("water/standard_error", [float("nan")] * 6),
        ("noise/scan_hu", [1.0]),
        ("noise/frequency_per_mm", []),
        ("vials/water/hu", []),
        ("vials/water/radius_mm", 0),
        ("phantom/center_mm", [1e200, 0]),
    ],
)
def test_a_damaged_baseline_is_refused(sound, path, value):
    stored = sound.model_dump(mode="json")
    *parents, key = path.split("/")
    reduce(dict.get, parents, stored)[key] = value
    with pytest.raises(InputError, match="baseline is damaged"):
        Report.parse(stored)


@pytest.mark.slow
def test_water_is_read_in_its_vial_if_the_body_is_plastic():
    for vials in (None, vial_list()):
        found = report(draw(body={"water": 0, "polyethylene": 940}), vials)
        assert (causes(found), found.water.measured_in) == ([], "vial")


@pytest.mark.slow
def test_the_section_with_vials_is_found_among_air_and_water():
    stack = np.stack([0 * draw({})] * 2 + [draw({})] * 8 + [draw()] * 6, axis=1)
    result = result_of(stack)
    assert assess(result).report.phantom.slices == (11, 15)
    assert assess(result, slices=range(9)).report.vials == {}


@pytest.mark.slow
@pytest.mark.parametrize("drift_kev", [-2.5, 2])
def test_drifted_thresholds_are_named_and_no_vial_is_blamed(drift_kev):
    drifted = replace(ENERGIES, bins_kev=np.add(ENERGIES.bins_kev, drift_kev))
    assert causes(report(draw(energies=drifted), vial_list())) == ["threshold_drift"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "cause"),
    [(25 * disc(CENTER, RADIUS_MM), "water_offset"), (0.1 * (np.hypot(Y - 2.3, X + 3.1) ** 2 - 190), "non_uniform")],
)
def test_other_faults_of_water_have_their_own_names(fault, cause):
    assert causes(report(draw({}) + in_hu(fault))) == [cause]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("center", "radius_mm", "hu", "bins", "slices"),
    [
        (CENTER, 6, 45, slice(None), slice(None)),
        ((0, 0), 13.3, -40, 1, slice(None)),
        (CENTER, 17, 60, 3, 2),
        ((0, 0), 1.5, 300, slice(None), slice(None)),
    ],
)
def test_a_ring_is_named_with_its_radius(center, radius_mm, hu, bins, slices):
    stack = draw(center=center)[:, None].repeat(6, axis=1)
    stack[bins, slices] += in_hu(ring(radius_mm, hu))[:, None].repeat(6, axis=1)[bins, slices]
    found = report(stack, vial_list())
    assert causes(found) == ["ring"]
    assert (found.rings.radius_mm, found.rings.hu) == (pytest.approx(radius_mm, abs=0.3), pytest.approx(hu, rel=0.25))


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrong",
    [
        {"iodine 10": {"iodine": 8}},
        {"iodine 5": {"gadolinium": 4}},
        {"iodine 2": {}},
        {"water": {"iodine": 2}},
        {"iodine 10": {"gadolinium": 10}, "gadolinium 10": {"iodine": 10}},
    ],
    ids=["weak", "other agent", "empty", "contaminated", "swapped"],
)
def test_a_wrong_vial_is_named(wrong):
    found = report(draw(CONTENTS | wrong, turn_deg=160), vial_list())
    assert causes(found) == ["wrong_vial"] * len(wrong)
    assert all(f"{name!r}" in finding.message for name, finding in zip(wrong, found.findings, strict=True))


def test_vials_that_are_all_off_are_the_scanner_s_fault():
    weak = {
        name: {key: (1 if key == "water" else 0.85) * mg for key, mg in held.items()} for name, held in CONTENTS.items()
    }
    assert causes(report(draw(weak), vial_list())) == ["concentrations"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drawn", "noise_hu", "expected"),
    [
        ({"center": (-3, 1), "turn_deg": 77}, 10, []),
        ({}, 13, ["noise"]),
        ({"blur_mm": 0.55}, 10, ["resolution"]),
        ({"contents": CONTENTS | {"iodine 5": {"iodine": 7}}}, 10, ["wrong_vial"]),
    ],
)
def test_a_baseline_brings_its_figures_and_its_vials(sound, drawn, noise_hu, expected):
    found = report(draw(**drawn), baseline=sound, noise_hu=noise_hu)
    assert (causes(found), list(found.vials)) == (expected, list(CONTENTS))


@pytest.mark.slow
def test_a_baseline_without_contents_still_shows_a_changed_vial():
    baseline = report(draw(), seed=1)
    assert causes(report(draw(CONTENTS | {"iodine 5": {"iodine": 7}}, turn_deg=30), baseline=baseline)) == [
        "wrong_vial"
    ]


@pytest.mark.slow
def test_tolerances_and_unknown_energies():
    strict = Tolerances.parse({"noise_hu": 3, "f50_per_mm": 0.8})
    found = assess(result_of(3 * draw({}), energies={}), tolerances=strict).report
    assert causes(found) == ["resolution"] and "energies are not known" in found.warnings[0]
    assert causes(assess(result_of(draw({})), tolerances=strict).report) == ["noise", "resolution"]
    with pytest.raises(InputError, match="water_hu"):
        Tolerances.parse({"water": 3})


@pytest.mark.parametrize(
    "shape",
    [
        0 * X,
        1 + 0 * X,
        1.0 * (np.maximum(abs(X), abs(Y)) < 18),
        1.0 * (np.hypot(X / 24, Y / 18) < 1),
        disc((0, 0), 20) - disc((0, 0), 17),
        3 * disc((0, 0), 20),
        disc((0, 0), 20) * (1 + 0.1 * np.sign(np.sin(X / 3 + Y / 7))),
    ],
    ids=["air", "no outline", "square", "ellipse", "tube", "too dense", "layers of tissue"],
)
def test_a_result_with_no_phantom_is_refused(shape):
    with pytest.raises(InputError, match="no water or vial phantom"):
        report(attenuation({}) * shape)


def test_a_list_or_a_baseline_of_another_phantom_is_refused(sound):
    in_microns = {
        name: vial | {"center_mm": [1000 * mm for mm in vial["center_mm"]]} for name, vial in vial_list().items()
    }
    with pytest.raises(InputError, match="do not fit"):
        report(draw(), in_microns)
    with pytest.raises(InputError, match="another phantom"):
        report(attenuation({}) * disc((0, 0), 15), baseline=sound)
