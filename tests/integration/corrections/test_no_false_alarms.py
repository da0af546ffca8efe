import pytest

from polytomo.scan import open_scan, write_scan
from tests.support.faulty_scans import corrected, counted, warned
from tests.support.scanners import PHANTOM, SCANNERS


@pytest.mark.parametrize("name", SCANNERS)
def test_a_healthy_scan_on_any_scanner_gives_no_warning_and_keeps_its_rays(tmp_path, name):
    scanner = SCANNERS[name]
    exact = PHANTOM.project(scanner.geometry)
    counts, flat = counted(exact, 1500), 1500 + 0 * exact[:, 0]
    write_scan(tmp_path / "scan", counts, signal="counts", flat=flat, **scanner.description())
    scan = open_scan(tmp_path / "scan")
    assert (warned(scan, "pixels"), corrected(scan, "pixels").report["pixels"]["rays_left_out"]) == ([], 0)
