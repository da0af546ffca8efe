import pytest

from polytomo import open_scan
from polytomo.calibration.fitting import calibrate
from tests.support.other_detector import OtherDetector, scanner, slab_scan


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """A detector of one row, its slab scan and its calibration's file."""
    folder, detector = tmp_path_factory.mktemp("small"), OtherDetector(scanner(64, 1, 90))
    with open_scan(slab_scan(folder / "slabs.zarr", detector)) as scan:
        (folder / "small.cal").write_bytes(calibrate(scan).to_bytes())
    return detector, folder / "slabs.zarr", folder / "small.cal"
