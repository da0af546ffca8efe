"""Any flipped bit or lost file in the store is noticed. The worker's steps run in this process, on a folder."""

import dataclasses
import random
import shutil

import numpy as np
import pytest
import zarr

from polytomo.monitor import SILENT
from polytomo.pipeline import prepared
from polytomo.result import open_result
from polytomo.scan import open_scan
from polytomo_workers import sources
from polytomo_workers.ledger.attempts import Attempt, Failed, HandedBack, InputsDamaged, Peer, Planned, Source
from polytomo_workers.storage import LAYOUT_KEY, open_storage
from polytomo_workers.storage.base import Damaged
from polytomo_workers.storage.manifest import Manifest
from polytomo_workers.worker.messages import Halt
from polytomo_workers.worker.monitor import AttemptMonitor, Halted
from polytomo_workers.worker.steps import Step
from tests.integration.service.specimens import write_specimen

pytestmark = pytest.mark.slow
PIECES = ("segment-0", "seam-0-1", "segment-1")


class Job:
    """Runs one job's tasks by hand."""

    def __init__(self, folder, **options):
        self.folder, self.storage = folder, open_storage(str(folder))
        self.storage.put(LAYOUT_KEY, b"{}")
        with open_scan(write_specimen(folder / "scan", dark=np.full((2, 28, 32), 300, np.float32))) as scan:
            source = Source("scan", None, sources.survey(self.storage, "scan")[1], scan.checksum())
        self.attempt = Attempt(
            "job", "prepare", 1, -1, options, source, None, "cpu", {}, None, (Peer(4000, None),), 0, 0
        )

    def run(self, task, number=1, **changes):
        position = PIECES.index(task) if task in PIECES else -1
        attempt = dataclasses.replace(self.attempt, task=task, number=number, position=position, **changes)
        outcome = Step(attempt, self.storage, SILENT, "cpu").run()
        if number == 1 and task != "stitch":
            self.attempt.finished[task] = attempt.prefix
        return outcome


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    job = Job(tmp_path_factory.mktemp("store"), method="fbp", segments=2)
    *_, job.published = (job.run(task) for task in ("prepare", *PIECES, "stitch"))
    return job


def spoilt(folder, pattern="**/*"):
    """Yields once for each file with one bit flipped, and once with it lost. Each is mended afterwards."""
    chance, paths = random.Random(1), sorted(path for path in folder.glob(pattern) if path.is_file())
    assert paths
    for path in paths:
        content = path.read_bytes()
        flipped = bytearray(content)
        flipped[chance.randrange(len(content))] ^= 1 << chance.randrange(8)
        try:
            path.write_bytes(flipped)
            yield path
            path.unlink()
            yield path
        finally:
            path.write_bytes(content)


def test_a_damaged_scan_fails_any_task_for_its_checksum(job):
    for path in spoilt(job.folder / "scan"):
        for task in ("prepare", "segment-1", "stitch"):
            outcome = job.run(task, 2)
            assert isinstance(outcome, Failed), (path, task)
            assert ("checksum differs" in outcome.cause, outcome.start_over) == (True, True)


def test_a_flip_that_leaves_no_trace_in_the_stamp_is_never_published(job):
    for _ in spoilt(job.folder / "scan/dark/c"):
        source = dataclasses.replace(job.attempt.source, stamp=sources.survey(job.storage, "scan")[1])
        assert "checksum differs" in job.run("stitch", 2, source=source).cause


def test_a_damaged_piece_or_plan_is_named_for_computing_again(job):
    for path in spoilt(job.folder / "jobs/job/seam-0-1.1/image"):
        assert job.run("stitch", 2) == InputsDamaged(("seam-0-1",)), path
    for _ in spoilt(job.folder / "jobs/job/prepare.1", "prepared"):
        assert job.run("stitch", 2) == job.run("segment-0", 2) == InputsDamaged(("prepare",))
    shutil.move(job.folder / "jobs/job/segment-1.1", job.folder / "aside")
    assert job.run("stitch", 2) == InputsDamaged(("segment-1",))
    shutil.move(job.folder / "aside", job.folder / "jobs/job/segment-1.1")


def test_a_damaged_result_is_an_error_and_never_another_value(job):
    def read():
        result = open_result(Manifest.load(job.storage, job.published.result, job.published.checksum).zarr())
        return result.grid, result.volume.tobytes(), result.metrics

    whole, refused = read(), []
    for path in spoilt(job.folder / "jobs/job/stitch.1"):
        try:
            assert read() == whole, path
        except (Damaged, ValueError):
            refused.append(path.name)
    assert refused.count("zarr.json") >= 4


def test_a_file_that_is_lost_before_its_image_is_sealed_is_noticed(job):
    image = Manifest.begin(job.storage, "draft")
    zarr.create_array(image.zarr(writable=True), data=np.ones(4))
    (job.folder / "draft/c/0").unlink()
    with pytest.raises(Damaged, match="c/0"):
        image.seal()


def test_a_drain_saves_at_the_next_offer_and_a_damaged_checkpoint_is_not_used(job):
    attempt = dataclasses.replace(job.attempt, task="any", checkpoint="jobs/job/any.1")
    monitor = AttemptMonitor(attempt, job.storage, 3600, lambda report: None)
    monitor.halt = Halt.AT_CHECKPOINT
    with pytest.raises(Halted):
        monitor.save(lambda: {"x": np.arange(5.0)})
    np.testing.assert_array_equal(monitor.load()["x"], np.arange(5.0))
    for _ in spoilt(job.folder / "jobs/job/any.1"):
        assert monitor.load() is None


def test_a_job_that_proves_larger_once_its_data_are_read_waits_for_a_larger_worker(tmp_path):
    """The object is wider than the volume and must be solved too, which only its projections tell."""
    volume = {"shape": [24, 160, 160], "voxel_mm": [0.1, 0.065, 0.065]}
    job = Job(tmp_path, method="tv", segments=1, volume=volume)
    sizes = [100]
    while isinstance(outcome := job.run("prepare", 2, peers=(Peer(sizes[-1], None),)), HandedBack):
        sizes.append(outcome.needs.memory_mb)
    assert isinstance(outcome, Planned), outcome
    assert len(sizes) == 3
    assert sizes[1] < outcome.pieces[0].needs.memory_mb <= sizes[2]


def test_a_job_that_was_prepared_in_an_earlier_format_is_prepared_again(job, monkeypatch):
    monkeypatch.setattr(prepared, "FORMAT_VERSION", prepared.FORMAT_VERSION + 1)
    assert job.run("segment-0", 2) == job.run("stitch", 2) == InputsDamaged(("prepare",))
