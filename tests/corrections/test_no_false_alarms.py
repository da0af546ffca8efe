import pytest
from faulty_scans import corrected, counted

from polytomo.scan import open_scan, write_scan
from tests.support.scanners import PHANTOM, SCANNERS


@pytest.mark.parametrize("name", SCANNERS)
def test_a_healthy_scan_on_any_scanner_gives_no_warning_and_keeps_its_rays(tmp_path, name):
    scanner = SCANNERS[name]
    exact = PHANTOM.project(scanner.geometry)
    noisy = {"projections": counted(exact, 1500), "signal": "counts", "flat": 1500 + 0 * exact[:, 0]}
    # Without any noise, a bead that lingers on one pixel during half a turn passes for a flicker.
    for data, pixels in (({"projections": exact, "signal": "line_integrals"}, 1), (noisy, 0)):
        write_scan(tmp_path / "scan", **data, **scanner.description(), overwrite=True)
        found = corrected(open_scan(tmp_path / "scan"), "pixels")
        assert found.warnings == []
        assert found.report["pixels"]["rays_left_out"] <= pixels * exact.shape[1]
