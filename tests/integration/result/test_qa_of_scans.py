"""QA on scans of a realistic detector, calibrated from slabs and reconstructed as a lab would."""

import json
from dataclasses import replace

import pytest

import polytomo
from polytomo.calibration.fitting import calibrate
from polytomo.qa import assess
from polytomo.simulation.acquisition import Exposure
from polytomo.simulation.detectors import detector_of
from polytomo.simulation.protocol import Protocol
from polytomo.simulation.slabs import usual_stacks, write_slab_scan
from polytomo.simulation.vial_phantom import VialPhantom, usual_contents

pytestmark = pytest.mark.slow

PROTOCOL = Protocol(size=96, slices=2, beam="fan", helix=False, views=180, photons=1e5, response="realistic")
AGENTS = ["iodine", "gadolinium"]
CONTENTS, DIAMETER_MM, OFF_CENTRE = usual_contents(AGENTS), 30, (2.1, -2.6)
VIALS = VialPhantom.in_a_ring(DIAMETER_MM, CONTENTS).description()


def exposed(contents=CONTENTS, **changes):
    """The phantom lies off centre, and is turned by three vials against its list."""
    names = list(contents)
    turned = {name: contents[name] for name in names[3:] + names[:3]}
    phantom = VialPhantom.in_a_ring(DIAMETER_MM, turned, OFF_CENTRE)
    return Exposure.of(phantom, PROTOCOL, detector=replace(detector_of(PROTOCOL), **changes))


def with_a_weak_pixel(exposure, bins=slice(None)):
    """One column has lost 2% of its counts since the flat was taken."""
    line_integrals = exposure.line_integrals.copy()
    line_integrals[bins, ..., 58] += 0.02
    return replace(exposure, line_integrals=line_integrals)


@pytest.fixture(scope="module")
def reconstructed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("qa")
    write_slab_scan(folder / "slabs.zarr", PROTOCOL, detector_of(PROTOCOL), usual_stacks(38, AGENTS), seed=1)
    (folder / "detector.cal").write_bytes(calibrate(polytomo.open_scan(folder / "slabs.zarr")).to_bytes())

    def reconstruct(exposure, seed, photons=None, **options):
        exposure.write(folder / "scan.zarr", seed, photons, overwrite=True)
        options = {"calibration": str(folder / "detector.cal")} | options
        return polytomo.reconstruct(polytomo.open_scan(folder / "scan.zarr"), **options)

    return reconstruct


def causes(result, vials=VIALS, baseline=None):
    report = assess(result, vials, baseline).report
    assert report.passed == (not report.findings)
    return [finding.cause for finding in report.findings]


def test_a_calibrated_phantom_passes_off_centre_and_on_another_day(reconstructed):
    exposure = exposed()
    monday = reconstructed(exposure, 1, materials=["water", "bone", *AGENTS])
    baseline = assess(monday, VIALS).report
    assert baseline.findings == [] and causes(monday, None) == []
    assert (*baseline.phantom.center_mm, baseline.phantom.diameter_mm) == pytest.approx((*OFF_CENTRE, 30), abs=0.1)
    assert set(baseline.linearity) == {"bone", *AGENTS}
    assert causes(reconstructed(exposure, 2), None, baseline) == []
    assert causes(reconstructed(exposure, 2, photons=PROTOCOL.photons / 2), None, baseline) == ["noise"]


def test_drifted_thresholds_are_named(reconstructed):
    result = reconstructed(exposed(threshold_drift_kev=2.0), 3)
    assert causes(result) == causes(result, None) == ["threshold_drift"]


@pytest.mark.parametrize(("method", "bins"), [("mars", slice(None)), ("fbp", 2)])
def test_a_ring_is_named(reconstructed, method, bins):
    """`mars` leaves no trace of so faint a ring in a single bin."""
    result = reconstructed(with_a_weak_pixel(exposed(), bins), 4, method=method, corrections="-rings")
    assert causes(result) == causes(result, None) == ["ring"]


def test_by_default_that_ring_is_corrected(reconstructed):
    result = reconstructed(with_a_weak_pixel(exposed()), 4)
    assert [(finding["code"], finding["outcome"]) for finding in result.metrics["findings"]] == [("rings", "corrected")]
    assert causes(result) == []


def test_a_slight_drift_is_not_blamed_on_a_vial(reconstructed):
    result = reconstructed(exposed(threshold_drift_kev=0.5), 7, materials=["water", "bone", *AGENTS])
    assert causes(result) in (["concentrations"], ["threshold_drift"])


def test_a_wrong_vial_is_named(reconstructed):
    (finding,) = assess(reconstructed(exposed(CONTENTS | {"iodine 10": {"iodine": 8}}), 5), VIALS).report.findings
    assert finding.cause == "wrong_vial" and "'iodine 10'" in finding.message


def test_the_lack_of_a_calibration_is_named(reconstructed):
    assert causes(reconstructed(exposed(), 6, calibration=None, method="fbp"))[0] == "not_calibrated"


def test_another_simulator_s_phantom_passes_and_a_bird_in_a_tube_is_refused(shared, tmp_path):
    catsim = shared / "scans/catsim"
    (tmp_path / "catsim.cal").write_bytes(calibrate(polytomo.open_scan(catsim / "slabs.zarr.zip")).to_bytes())
    scan = polytomo.open_scan(catsim / "vials.zarr.zip")
    result = polytomo.reconstruct(scan, "fbp", calibration=str(tmp_path / "catsim.cal"))
    assert assess(result, json.loads((catsim / "vials.json").read_text())).report.findings == []
    with pytest.raises(polytomo.InputError, match="no water or vial phantom"):
        assess(polytomo.reconstruct(polytomo.open_scan(shared / "scans/quail.zarr.zip"), "fbp"))
