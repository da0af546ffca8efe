import numpy as np
import pytest

from polytomo.inspection import inspect_scan, validate_scan
from polytomo.scan import open_scan
from tests.support.faulty_scans import corrected
from tests.support.scanners import SCANNERS
from tests.support.seeded_scans import Draft, clean_scan, exact

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", SCANNERS)
def test_a_healthy_scan_on_any_scanner_gives_no_warning_and_keeps_its_rays(tmp_path, name):
    draft = Draft.of(name, photons=1500, bins=1)
    for keywords in ({"projections": exact(name, "limb")[:1], "signal": "line_integrals"}, draft.counts()):
        scan = draft.write(tmp_path, keywords)
        found = corrected(scan, "pixels")
        warnings = inspect_scan(scan, np.arange(scan.shape[1]), found).warnings
        assert (warnings, found.report["pixels"]["rays_left_out"]) == ([], 0), keywords["signal"]


@pytest.mark.parametrize("first", range(0, 200, 20))
def test_seeded_clean_scans_give_no_warning(tmp_path, first):
    for seed in range(first, first + 20):
        scan, name = clean_scan(tmp_path, seed)
        # Metal that no photon passes does read too low. Only counts leave that to the job's warning of starvation.
        opaque = scan.signal == "transmission" and (scan.arrays["projections"].read() == 0).mean() > 0.01
        warnings = [warning for warning in validate_scan(scan).warnings if not (opaque and "clipped at 0" in warning)]
        assert warnings == [], (seed, name)


@pytest.mark.parametrize(
    ("name", "causes"),
    [("quail", []), ("disc", []), ("rods", []), ("tooth", ["draws rings"]), ("walnut", ["line integral is 0.028"])],
)
def test_measured_scans_give_only_the_warnings_that_their_sources_support(shared, name, causes):
    warnings = validate_scan(open_scan(shared / f"scans/{name}.zarr.zip")).warnings
    assert len(warnings) == len(causes) and all(map(str.__contains__, warnings, causes)), warnings
