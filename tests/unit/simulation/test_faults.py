"""The faults of a simulated bench."""

import json
from dataclasses import replace

import numpy as np
import pytest

from polytomo import InputError, open_scan
from polytomo.geometry import Detector, Geometry, Grid
from polytomo.physics import mass_attenuation
from polytomo.physics.response import Response
from polytomo.simulation.acquisition import Exposure
from polytomo.simulation.detectors import RealisticDetector
from polytomo.simulation.protocol import Protocol
from polytomo.simulation.transport import Medium, Scatter, transport
from polytomo.simulation.vial_phantom import Vial, VialPhantom
from tests.support.shell import polytomo_status

SMALL = {"size": 32, "slices": 4, "voxel_mm": 1.5, "helix": False, "views": 8, "photons": 1e4, "response": "realistic"}
ROD = VialPhantom.in_a_ring(20, {})


def exposed(**faults):
    return Exposure.of(ROD, Protocol.parse(SMALL | {"faults": faults}))


def test_a_bowtie_thins_and_hardens_the_flat_as_its_aluminium_does():
    protocol = Protocol.parse(SMALL | {"response": "ideal", "faults": {"bowtie_mm": 8}})
    kev, spectra = protocol.energies.weights()
    flat = Exposure.of(ROD, protocol).detector.open_beam[:, 0] / protocol.energies.flux()[:, None]
    np.testing.assert_allclose(flat[:, -1], spectra @ np.exp(-8 * 2700 * mass_attenuation("Al", kev)), rtol=2e-3)
    np.testing.assert_allclose(flat.max(axis=1), 1, rtol=2e-3)


def test_drift_shows_in_the_air_and_grows_through_the_scan():
    np.testing.assert_allclose(
        np.exp(-exposed(flux_drift=-0.07, loss=1e-6).line_integrals[0, :, 0, 0]), np.linspace(1, 0.93, 8), rtol=1e-4
    )
    air = exposed(drift=0.03).line_integrals[..., :3].mean(axis=(2, 3))
    assert np.abs(air[:, 0]).max() < 1e-5
    assert (np.diff(air[-1]) > 0.005).all()  # The top bin has no upper threshold, so it only loses.


def test_a_paralysable_detector_loses_its_share():
    protocol = Protocol.parse(SMALL | {"edges_kev": [0, 118]})
    even = {"sensitivity_dispersion": 0, "dead_time_dispersion": 0, "threshold_dispersion_kev": 0, "pile_up": 0}
    lossless = RealisticDetector(protocol.energies, protocol.geometry.shape[1:], **even)
    passed, counted = (
        np.exp(-Exposure.of(ROD, protocol, detector=one).line_integrals[0, 0, 0, 16])
        for one in (lossless, replace(lossless, loss=0.4))
    )
    assert counted == pytest.approx(passed * 0.6**passed / 0.6, rel=2e-3)


def test_blur_keeps_the_air_level_and_correlates_neighbours(tmp_path):
    Exposure.of(VialPhantom.in_a_ring(0.01, {}), Protocol.parse(SMALL | {"faults": {"blur": 0.4}})).write(
        tmp_path / "air.zarr", seed=1
    )
    measured = open_scan(tmp_path / "air.zarr").measure(np.arange(8))
    noise = ((measured.counts - measured.flat) / np.sqrt(measured.flat))[..., 1:-1, 1:-1]
    assert abs(noise.mean()) < 0.06
    assert np.mean(noise[..., 1:] * noise[..., :-1]) == pytest.approx(2 * 0.1 / 1.4, abs=0.04)


def test_faults_that_the_scanner_cannot_have_are_refused():
    with pytest.raises(InputError, match="need the realistic response"):
        Protocol.parse({"faults": {"drift": 0.03}})
    with pytest.raises(InputError, match="needs the tiled detector"):
        Protocol.parse({"faults": {"chip_pixels": 1}})


@pytest.mark.slow
def test_beads_find_where_the_command_put_the_detector(tmp_path, capsys):
    scan, true, fitted = (tmp_path / name for name in ("beads.zarr", "true.json", "fitted.json"))
    flags = "--size 64 --slices 28 --circle --views 48 --bins 1 --photons 2e4 --roll-deg 1.7 --offset-pixels -1.3"
    assert polytomo_status("simulate", scan, "--phantom", "beads", *flags.split(), "--true-geometry", true) == 0
    (tmp_path / "beads.json").write_text(capsys.readouterr().out.splitlines()[0].partition(": ")[2])
    assert open_scan(scan).geometry.detector.roll_deg == 0
    assert polytomo_status("calibrate", scan, fitted, "--beads", tmp_path / "beads.json") == 0
    true, fitted = (json.loads(path.read_text())["detector"] for path in (true, fitted))
    assert fitted["roll_deg"] == pytest.approx(true["roll_deg"], abs=0.05)
    assert fitted["offset_mm"] == pytest.approx(true["offset_mm"], abs=0.06)


@pytest.mark.slow
def test_a_thin_sheet_scatters_as_klein_and_nishina_say():
    """At 100 keV and over 25°, hydrogen's electrons are as good as free."""
    geometry = Geometry.orbit("parallel", Detector(1, 2, (1, 100)), [0.0])
    geometry = replace(geometry, center=geometry.center + np.array([0, 100, 0]))
    sheet = Medium(("H",), np.full((1, 1, 1, 1), 300.0), Grid((1, 1, 1), (10, 1, 20), (0, 0, 50)))
    field = transport(sheet, geometry, (np.array([100.5]), np.ones(1)), np.ones((1, 2)), 0, 400_000)[:, 0, 0, 0]
    cosine = np.sqrt(0.5)
    kept = 1 / (1 + 100.5 / 511 * (1 - cosine))
    per_electron = 2.818e-12**2 / 2 * kept**2 * (kept + 1 / kept - 1 + cosine**2)  # mm² per steradian
    electrons = 300e-6 / 1.008 * 6.022e23  # per mm²
    assert field.sum() == pytest.approx(electrons * per_electron * 100 * cosine / (2 * 100**2), rel=0.07)
    assert field.argmax() == int(100.5 * kept)


@pytest.mark.slow
def test_the_transport_gives_the_level_of_another_monte_carlo_code(shared):
    scan = open_scan(shared / "scans/scatter/vials.zarr.zip")
    listed = json.loads((shared / "scans/scatter/vials.json").read_text())
    vials = {name: Vial(vial["center_mm"][1:], 27 * 0.16, vial["mg_ml"]) for name, vial in listed.items()}
    phantom = VialPhantom(Vial((0, 0), 27, {}), vials).voxelized(Grid((1, 48, 48), (1.2,) * 3))
    kev, spectra = scan.energies.weights()
    tube = kev, scan.energies.flux() @ spectra
    scatter = Scatter(transport(Medium.of(phantom), scan.geometry[::20], tube, np.ones((len(kev), 192)), 0))
    counts = Response().above([20], scatter.kev)  # Its file holds the counts of a CdTe sensor, from 20 keV on.
    ours = scatter.counted(counts / (Response().above([20], kev) @ tube[1]), (32, 192)).mean(dim=(0, 1, 2)).numpy()
    theirs = np.load(shared / "scans/scatter/scatter.npy").astype(float).sum(axis=0).mean(axis=0)
    theirs /= scan.flat_field.open_beam.sum(axis=0).mean()
    assert ours.mean() == pytest.approx(theirs.mean(), rel=0.15)
    assert np.corrcoef(ours, theirs)[0, 1] > 0.98
