import numpy as np
import pytest

import polytomo
from polytomo.inspection import validate_scan
from polytomo.scan import open_scan
from tests.support.faulty_scans import codes, examined
from tests.support.scanners import SCANNERS
from tests.support.seeded_scans import OBJECTS, Draft, clean_scan, exact

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", SCANNERS)
def test_a_healthy_scan_on_any_scanner_gives_no_warning_and_keeps_its_rays(tmp_path, name):
    draft = Draft.of(name, photons=1500, bins=1)
    for keywords in ({"projections": exact(name, "limb")[:1], "signal": "line_integrals"}, draft.counts()):
        scan = draft.write(tmp_path, keywords)
        found = examined(scan)
        assert (found.findings, found.corrections.report["pixels"]["rays_left_out"]) == ([], 0), keywords["signal"]


def loss_db(scan, name):
    """What the automatic corrections cost against none, in `fbp`. The phantom's density is one of three."""
    automatic, plain = (polytomo.reconstruct(scan, "fbp", corrections=choice).volume for choice in (None, "none"))
    truth = OBJECTS[name.split(", ")[1]].voxelize(scan.volume, 2)[: scan.bins]
    truth = min((density * truth for density in (0.3, 1, 2)), key=lambda scaled: np.square(plain - scaled).mean())
    return 10 * np.log10(np.square(automatic - truth).mean() / np.square(plain - truth).mean())


@pytest.mark.parametrize("first", range(0, 200, 20))
def test_seeded_clean_scans_are_neither_refused_nor_harmed(tmp_path, first):
    for seed in range(first, first + 20):
        scan, name = clean_scan(tmp_path, seed, OBJECTS)
        found = examined(scan)
        assert set(codes(found, "warning")) <= {"starvation"}, (seed, name)  # Metal that no photon passes reads low.
        assert not codes(found, "corrected") or loss_db(scan, name) < 0.1, (seed, name, found.findings)


@pytest.mark.parametrize(
    ("name", "causes"),
    [
        ("quail", []),
        ("disc", []),
        ("rods", ["3 faulty pixels"]),
        ("tooth", ["draws rings"]),
        ("walnut", ["line integral is 0.028"]),
    ],
)
def test_measured_scans_have_no_warning_and_show_the_faults_that_their_sources_name(shared, name, causes):
    report = validate_scan(open_scan(shared / f"scans/{name}.zarr.zip"))
    assert report.warnings == ()
    assert all(cause in " ".join(report.corrected) for cause in causes), report.corrected
