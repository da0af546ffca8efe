"""The list of steps: its stored state, its checkpoints, and its bands and samples on scans too large for one pass."""

import json
import tracemalloc

import numpy as np
import pytest

from polytomo.corrections import Corrections, corrections_memory_mb, find_corrections, pixels, row_bands
from polytomo.corrections.pixels import Pixels
from polytomo.errors import InputError
from polytomo.inspection import inspect_scan
from polytomo.monitor import Monitor
from polytomo.options import JobOptions
from polytomo.simulation.exact import asymmetric_phantom
from tests.support.faulty_scans import Setup, corrected, counted, read_all

SETUP = Setup(rows=24, columns=48, views=48)
VIEWS = np.arange(SETUP.views)
DEAD, SPOTS = [[0, 7, 20], [1, 8, 30], [1, 22, 12]], [(0, 10, 3, 15), (1, 31, 16, 28)]
REQUESTED = JobOptions(corrections=["rings", "pixels", "flux", "axis", {"hardening": {"coefficients": [1, 0.1]}}])


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    counts = counted(asymmetric_phantom(16, bins=2, height_mm=20).project(SETUP.geometry()), 3000)
    for index, row, column in DEAD:
        counts[index, :, row, column] //= 3
    counts[tuple(np.transpose(SPOTS))], counts[:, 20] = 9000, 0
    return SETUP.write(tmp_path_factory.mktemp("steps"), counts, 3000)


@pytest.fixture
def three_bands(monkeypatch):
    monkeypatch.setattr(row_bands, "BAND_PIXELS", 2 * 8 * 48)


def test_steps_run_in_their_own_order_and_survive_storage(scan):
    found = find_corrections(scan, REQUESTED.corrections, VIEWS)
    plain, arrays = found.state()
    stored = Corrections.from_state(json.loads(json.dumps(plain)), arrays)
    assert list(stored.report) == ["beam", "pixels", "flux", "axis", "rings", "hardening"]
    assert (stored.report, stored.warnings) == (found.report, found.warnings)
    assert np.array_equal(read_all(scan, stored).values, read_all(scan, found).values)
    assert stored.geometry(scan).detector == found.geometry(scan).detector


def test_corrections_of_the_flat_leave_whole_counts_that_give_the_line_integrals(scan):
    measured = corrected(scan, "pixels", "flux", "rings").read(scan, VIEWS, keep_counts=True)
    assert measured.whole and np.array_equal(measured.counts, scan.measure(VIEWS).counts * measured.valid)
    assert np.allclose(
        measured.values, measured.valid * np.log(measured.open_beam / (measured.counts + 0.5)), atol=1e-6
    )


def test_a_state_of_another_version_is_refused():
    released = {"version": 1, "report": {}, "warnings": [], "ceiling": None, "axis_shift_mm": 1.5}
    for plain, cause in ((released, "earlier version"), ({"version": 3}, "later version")):
        with pytest.raises(InputError, match=cause):
            Corrections.from_state(plain, {})


def test_bands_of_rows_and_a_sample_of_views_find_every_fault(scan, three_bands, monkeypatch):
    monkeypatch.setattr(pixels, "MOST_VIEWS", 20)
    found = corrected(scan, "pixels")
    assert np.argwhere(found.step(Pixels).faulty).tolist() == DEAD
    valid = read_all(scan, found).valid
    assert not valid[tuple(np.transpose(SPOTS))].any()
    assert found.report["pixels"]["rays_left_out"] == (~valid).sum()


def test_only_the_needed_rows_are_searched(scan, three_bands):
    found = find_corrections(scan, JobOptions().corrections, VIEWS, needed_rows=(9, 12))
    assert np.argwhere(found.step(Pixels).faulty).tolist() == [DEAD[1]]


class Interrupting(Monitor):
    """Stops the work at each checkpoint."""

    saved = None

    def save(self, state):
        self.saved = {key: array.copy() for key, array in state().items()}
        raise KeyboardInterrupt

    def load(self):
        return self.saved


def test_a_fit_that_is_stopped_at_every_checkpoint_ends_the_same(scan, three_bands):
    monitor, found, stops = Interrupting(), None, 0
    while found is None and stops < 20:
        try:
            found = find_corrections(scan, REQUESTED.corrections, VIEWS, monitor)
        except KeyboardInterrupt:
            stops += 1
    whole = find_corrections(scan, REQUESTED.corrections, VIEWS)
    assert stops == 6 + 2 * 3  # after each step, and after each band of `pixels` and `rings`
    assert found.report == whole.report
    assert np.array_equal(read_all(scan, found).values, read_all(scan, whole).values)


@pytest.mark.slow
def test_a_large_detector_is_corrected_within_the_declared_memory(tmp_path):
    setup = Setup("parallel", rows=1024, columns=1024, views=12)
    row = counted(asymmetric_phantom(400, bins=2).project(Setup("parallel", 64, 1024, 12).geometry()) / 10, 3000)
    scan = setup.write(tmp_path, np.tile(row, (1, 1, 16, 1)), 3000)
    tracemalloc.start()
    inspect_scan(scan, np.arange(12), corrected(scan, "pixels", "flux"))
    peak_mb = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    assert peak_mb < corrections_memory_mb(scan) + scan.read_memory_mb
