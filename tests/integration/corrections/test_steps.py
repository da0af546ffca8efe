"""The list of steps: its stored state, its checkpoints, and its bands and samples on scans too large for one pass."""

import tracemalloc

import numpy as np
import pytest

from polytomo.corrections import Corrections
from polytomo.corrections.pixels import Pixels
from polytomo.inspection import examine
from polytomo.monitor import Monitor
from polytomo.options import JobOptions
from polytomo.pipeline.plan import Resources
from polytomo.pipeline.prepare import prepare
from polytomo.scan.arrays import StoredArray
from polytomo.simulation.exact import asymmetric_phantom
from polytomo.statistics import pixels, sample, survey
from polytomo.statistics.sample import Sample
from polytomo.statistics.survey import Layout
from tests.support.faulty_scans import Setup, corrected, counted, examined, read_all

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
def small_blocks(monkeypatch):
    """As on a scan that is too large to hold: four views at a time, and pixels in bands of five rows."""
    for module in (sample, survey):
        monkeypatch.setattr(module, "BLOCK_VALUES", 2 * 4 * 24 * 48)
    monkeypatch.setattr(pixels, "BAND_PIXELS", 5 * 48)


def test_steps_run_in_their_own_order_and_survive_storage(scan):
    found = examine(Sample(scan, VIEWS), REQUESTED).corrections
    stored = Corrections.from_state(found.state())
    assert list(stored.report) == ["beam", "flux", "axis", "pixels", "rings", "hardening"]
    assert stored.report == found.report
    assert np.array_equal(read_all(scan, stored).values, read_all(scan, found).values)
    assert stored.geometry(scan).detector == found.geometry(scan).detector


def test_corrections_of_the_flat_leave_whole_counts_that_give_the_line_integrals(scan):
    measured = corrected(scan, "pixels", "flux", "rings").read(scan, VIEWS, keep_counts=True)
    assert measured.whole and np.array_equal(measured.counts, scan.measure(VIEWS).counts * measured.valid)
    assert np.allclose(
        measured.values, measured.valid * np.log(measured.open_beam / (measured.counts + 0.5)), atol=1e-6
    )


def test_blocks_of_views_and_bands_of_rows_find_every_fault(scan, small_blocks):
    found = corrected(scan, "pixels")
    assert np.argwhere(found.step(Pixels).faulty).tolist() == DEAD
    valid = read_all(scan, found).valid
    assert not valid[tuple(np.transpose(SPOTS))].any()
    assert found.report["pixels"]["rays_left_out"] == (~valid).sum()


def test_only_the_needed_rows_are_searched(scan):
    found = examine(Sample(scan, VIEWS), JobOptions(), Layout.of(scan, VIEWS, range(8, 14))).corrections
    assert np.argwhere(found.step(Pixels).faulty).tolist() == [DEAD[1]]


@pytest.mark.parametrize("large", [False, True])
def test_prepare_reads_the_rays_at_most_one_and_a_half_times(tmp_path, monkeypatch, request, large):
    if large:
        request.getfixturevalue("small_blocks")
    setup, read, plain = Setup(rows=40, columns=48, views=96), [], StoredArray.read_views
    counts = counted(asymmetric_phantom(16, bins=2, height_mm=20).project(setup.geometry(2)), 3000)
    scan = setup.write(tmp_path, counts, 3300)
    monkeypatch.setattr(StoredArray, "read_views", lambda *given: read.append(plain(*given)) or read[-1])
    assert {"flux", "axis"} <= set(prepare(scan, JobOptions(), Resources()).corrections.report)
    assert counts.size <= sum(block.size for block in read) <= 1.5 * counts.size


class Interrupting(Monitor):
    """Stops the work at each checkpoint."""

    saved = None

    def save(self, state):
        self.saved = {key: array.copy() for key, array in state().items()}
        raise KeyboardInterrupt

    def load(self):
        return self.saved


def test_a_survey_that_is_stopped_at_every_checkpoint_ends_the_same(scan, small_blocks):
    monitor, found, stops = Interrupting(), None, 0
    while found is None and stops < 20:
        try:
            found = examine(Sample(scan, VIEWS), REQUESTED, monitor=monitor).corrections
        except KeyboardInterrupt:
            stops += 1
    whole = examine(Sample(scan, VIEWS), REQUESTED).corrections
    assert stops == len(Layout.of(scan, VIEWS, range(24)).blocks()) > 5
    assert found.report == whole.report
    assert np.array_equal(read_all(scan, found).values, read_all(scan, whole).values)


@pytest.mark.slow
def test_a_large_detector_is_corrected_within_the_declared_memory(tmp_path):
    setup = Setup("parallel", rows=1024, columns=1024, views=12)
    row = counted(asymmetric_phantom(400, bins=2).project(Setup("parallel", 64, 1024, 12).geometry()) / 10, 3000)
    scan = setup.write(tmp_path, np.tile(row, (1, 1, 16, 1)), 3000)
    tracemalloc.start()
    examined(scan, corrections="+flux")
    peak_mb = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    assert peak_mb < Layout.of(scan, np.arange(12), range(1024)).memory_mb() + scan.read_memory_mb
