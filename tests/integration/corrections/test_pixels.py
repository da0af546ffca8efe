import numpy as np
import pytest
from scipy.ndimage import binary_dilation

from polytomo.corrections import Corrections
from polytomo.corrections.pixels import Pixels
from polytomo.scan import open_scan
from polytomo.simulation.exact import Ellipsoid, ExactPhantom, asymmetric_phantom
from tests.support.faulty_scans import Setup, corrected, counted, read_all, rod, warned

SETUPS = {
    "cone": Setup(),
    "helix": Setup(views=180, arc=720, rise=24),
    "tiled": Setup(shape="tiled"),
    "fan row": Setup("fan", rows=1, views=360),
    "sparse row": Setup("fan", rows=1, views=45, columns=97),
    "half turn": Setup("parallel", rows=2, arc=180, columns=97),
    "short arc": Setup("fan", rows=1, arc=60),
    "offset": Setup(rows=4, offset=24.3),
}
BODY = rod(0, 0, 40, 0.02)
PHANTOMS = {
    "limb": asymmetric_phantom(40, height_mm=12),
    "wires": ExactPhantom([BODY, rod(21, 5, 0.3, 2), rod(-8, 30, 0.6, 1), rod(3, -2, 0.4, 1), rod(-20, -9, 0.2, 3)]),
    "centred wire": ExactPhantom([BODY, rod(0, 0, 0.7, 1)]),
    "centred bead": ExactPhantom([BODY, Ellipsoid((0, 0, 0), (0.9, 0.9, 0.9), [1])]),
    "tubes": ExactPhantom([rod(0, 0, 30, 0.2), rod(0, 0, 29.5, -0.2), rod(0, 0, 12, 0.3), rod(0, 0, 11, -0.28)]),
    "metal": ExactPhantom([BODY, rod(0, 0, 5, 3), rod(14, 3, 4, 2), rod(-15, 12, 3, 0.5), rod(-15, 19, 3, 0.5)]),
    "discs": ExactPhantom([rod(5, 0, 30, 0.03, half_length=0.5), rod(-4, 9, 12, 0.1, half_length=3)]),
    "truncated": asymmetric_phantom(70, height_mm=12),
}


@pytest.fixture(scope="module")
def limb():
    return asymmetric_phantom(40, bins=3, height_mm=12).project(Setup().geometry())


@pytest.mark.slow
@pytest.mark.parametrize("phantom", PHANTOMS)
@pytest.mark.parametrize("setup", SETUPS)
def test_healthy_scans_keep_their_pixels(tmp_path, setup, phantom):
    exact = PHANTOMS[phantom].project(SETUPS[setup].geometry())
    for photons in (None, 300, 30_000):
        scan = SETUPS[setup].write(tmp_path, exact if photons is None else counted(exact, photons), photons)
        report = corrected(scan, "pixels").report["pixels"]
        assert report["masked"] == 0, (photons, report)
        assert report["share_left_out"] < 0.001, (photons, report)


def test_zero_counts_of_a_starved_bin_are_kept(tmp_path, limb):
    counts = counted(limb * 3, 40)
    scan = Setup().write(tmp_path, counts, 40)
    assert (counts == 0).mean() > 0.15
    assert read_all(scan, corrected(scan, "pixels")).valid[counts == 0].mean() > 0.9999


@pytest.mark.parametrize("photons", [300, 5000])
def test_each_kind_of_faulty_pixel_is_masked_and_no_other(tmp_path, limb, photons):
    counts, random = counted(limb, photons).astype(np.float64), np.random.default_rng(1)
    planted = np.zeros(counts[:, 0].shape, bool)

    def plant(bins, rows, columns, change):
        counts[bins, :, rows, columns] = change(counts[bins, :, rows, columns])
        planted[bins, rows, columns] = True

    every = slice(None)
    plant(every, 2, 30, lambda n: 0)
    plant(1, 5, 60, lambda n: 3 * n)
    plant(0, 7, 41, lambda n: 0.6 * n)
    plant(every, 9, 75, lambda n: 65535)
    plant(2, 0, 0, lambda n: 2 * n)
    plant(every, 6, 47, lambda n: 0)
    plant(1, 11, 22, lambda n: 0.8 * photons)
    plant(0, 4, 52, lambda n: np.where(random.random(n.shape) < 0.1, 0, n))
    plant(2, 8, 35, lambda n: n * np.where(random.random(n.shape) < 0.2, 2.5, 1))
    plant(1, 1, 68, lambda n: n * np.where(random.random(n.shape) < 0.2, 0.15, 1))
    plant(0, every, 84, lambda n: 0)
    plant(2, slice(3, 6), slice(14, 17), lambda n: 2 * n)
    plant(1, slice(7, 11), slice(77, 83), lambda n: 0)
    plant(0, 10, every, lambda n: 0)
    scan = Setup().write(tmp_path, counts.astype(np.uint16), photons)
    found = corrected(scan, "pixels")
    assert found.step(Pixels).faulty[planted].all()
    assert not (found.step(Pixels).faulty & ~binary_dilation(planted, np.ones((1, 1, 5)))).any()
    assert found.report["pixels"]["masked"] <= planted.any(axis=0).sum() + 3
    assert not read_all(scan, found).valid.any(axis=1)[planted].any()


@pytest.mark.parametrize(("bins", "rows"), [(3, 1), (3, 9), (1, 9)])
@pytest.mark.parametrize("gain", [0, 0.01, 0.6, 1.5, 3])
def test_a_faulty_pixel_on_the_axis_is_not_taken_for_a_wire(tmp_path, bins, rows, gain):
    setup = Setup(rows=rows, columns=97, views=60)
    expected = 2000 * np.exp(-ExactPhantom([rod(3, 1, 40, [0.02] * bins)]).project(setup.geometry()))
    expected[0, :, rows // 2, 48] *= gain
    random = np.random.default_rng(0)
    counts = random.poisson(expected) + random.normal(50, 2, expected.shape).round()
    scan = setup.write(tmp_path, counts, 2050, dark=np.full((bins, rows, 97), 50.0))
    assert np.argwhere(corrected(scan, "pixels").step(Pixels).faulty).tolist() == [[0, rows // 2, 48]]


def test_a_bead_in_one_pixel_on_the_axis_is_spared_if_all_bins_show_it(tmp_path):
    setup = Setup(rows=9, columns=97, views=60)
    phantom = ExactPhantom([rod(3, 1, 40, [0.02, 0.015]), Ellipsoid((0, 0, 0), (0.6, 0.6, 0.6), [1, 0.3])])
    scan = setup.write(tmp_path, counted(phantom.project(setup.geometry()), 2000), 2000)
    assert corrected(scan, "pixels").report["pixels"]["masked"] == 0


@pytest.mark.parametrize("rows", [1, 12])
@pytest.mark.parametrize("signal", ["counts", "line_integrals"])
def test_gamma_spots_are_left_out_of_their_view_only(tmp_path, limb, rows, signal):
    counts, random = counted(limb[:, :, :rows], 2000), np.random.default_rng(2)
    hit = random.random(counts.shape) < 0.001
    hit[0, 50, : min(rows, 3), 40:43] = hit[1, 0, 0, 0] = hit[2, -1, -1, -1] = True
    counts[hit] += random.integers(1000, 9000, hit.sum(), np.uint16)
    values, photons = (counts, 2000) if signal == "counts" else (-np.log(counts / 2000), None)
    scan = Setup(rows=rows).write(tmp_path, values, photons)
    found = corrected(scan, "pixels")
    valid = read_all(scan, found).valid
    assert valid[hit].mean() < 0.05
    assert (~valid[~hit]).sum() <= 0.1 * hit.sum()
    assert found.report["pixels"]["masked"] == 0


def test_counts_that_fill_the_register_are_left_out(tmp_path, limb):
    counts = np.minimum(counted(limb, 5000), 4095)
    scan = Setup(attributes={"flat_scale": 2}).write(tmp_path, counts, 2500)
    assert np.array_equal(read_all(scan, corrected(scan, "pixels")).valid, counts < 4095)


def test_a_saturated_flat_warns_and_keeps_the_air(tmp_path, limb):
    scan = Setup().write(tmp_path, np.minimum(counted(limb, 5000), 4095), 4095)
    assert ["saturate" in warning for warning in warned(scan, "pixels")] == [True]
    assert read_all(scan, corrected(scan, "pixels")).valid.all()


def test_reads_do_not_depend_on_their_cut_and_survive_storage(tmp_path, limb):
    counts = counted(limb, 2000)
    counts[:, :, 5, 20] = 0
    counts[1, 33, 7, 50] = counts[2, 8, 2, 70] = 9000
    scan = Setup().write(tmp_path, counts, 2000)
    found = corrected(scan, "pixels", {"hardening": {"coefficients": [1, 0.1]}})
    whole, stored = read_all(scan, found), Corrections.from_state(found.state())
    views, first_rows = np.array([33, 8, 100, 33]), np.array([4, 3, 0, 8])
    part = stored.read(scan, views, first_rows, 4)
    for at, (view, first) in enumerate(zip(views, first_rows, strict=True)):
        assert np.array_equal(part.values[:, at], whole.values[:, view, first : first + 4])
        assert np.array_equal(part.valid[:, at], whole.valid[:, view, first : first + 4])
    assert not part.valid[1, 0, 3, 50]


@pytest.mark.parametrize(("name", "columns"), [("rods", [139, 314, 346]), ("tooth", []), ("quail", []), ("disc", [])])
def test_real_scans(shared, name, columns):
    report = corrected(open_scan(shared / f"scans/{name}.zarr.zip"), "pixels").report["pixels"]
    assert [column for _, column in report["masked_at"]] == columns
