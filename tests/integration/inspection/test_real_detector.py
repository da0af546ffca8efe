"""A detector with charge sharing and thresholds that differ between pixels, which only a calibration corrects."""

import numpy as np
import pytest

from polytomo.scan import open_scan
from polytomo.simulation.acquisition import Exposure
from polytomo.simulation.protocol import Protocol
from polytomo.simulation.vial_phantom import VialPhantom, usual_contents
from polytomo.solvers.fbp import fbp
from tests.support.faulty_scans import corrected, read_all, warned

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=["ideal", "realistic"])
def scan(request, tmp_path_factory):
    protocol = Protocol(beam="fan", size=96, slices=4, voxel_mm=0.7, views=120, photons=1e5, response=request.param)
    path = tmp_path_factory.mktemp(request.param) / "scan"
    Exposure.of(VialPhantom.in_a_ring(52, usual_contents([]), center_mm=(2, -1)), protocol).write(path, seed=0)
    return open_scan(path), request.param == "realistic"


def water_hu(scan, *corrections):
    image = fbp(read_all(scan, corrected(scan, *corrections)).values, scan.geometry, scan.volume).numpy()
    middle = np.hypot(*np.meshgrid(scan.volume.coordinates(1), scan.volume.coordinates(2))) < 8
    return 1000 * (image[:, :, middle].mean(axis=(1, 2)) / scan.energies.attenuation("water") - 1)


def test_the_warning_stays_after_forced_hardening_while_water_reads_wrong(scan):
    scan, realistic = scan
    assert (np.abs(water_hu(scan, "hardening")).max() > 30) == realistic
    warnings = [warning for warning in warned(scan, "hardening") if "HU" in warning]
    assert ["`polytomo calibrate`" in warning for warning in warnings] == [True] * realistic


@pytest.mark.parametrize("corrections", [(), ("rings",)])
def test_the_warning_of_differing_thresholds_stays_after_rings(scan, corrections):
    scan, realistic = scan
    warnings = warned(scan, "hardening", *corrections)
    assert bool(warnings) == realistic
    assert any("thresholds" in warning and "`polytomo calibrate`" in warning for warning in warnings) == realistic
