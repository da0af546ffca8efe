"""`polytomo submit` with several scans, with a watched folder, and beside another of the same file."""

import os
import shutil
from contextlib import contextmanager, suppress

import numpy as np
import pytest

import polytomo
from polytomo.client import Client, Refused
from polytomo.errors import InputError
from polytomo.options import JobOptions
from polytomo.scan.archive import pack_scan
from polytomo_cli.journal import Journal, open_journal
from polytomo_cli.sender import Sender
from polytomo_cli.watching import Watcher
from tests.integration.service.lab import Lab
from tests.integration.service.servers import wait_for
from tests.integration.service.specimens import QUICK, write_subject
from tests.support.shell import polytomo_status

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with Lab(tmp_path_factory.mktemp("many")) as lab:
        lab.start_worker()
        yield lab


@pytest.fixture
def client(lab):
    """The service has no jobs and no datasets at the start of a test."""
    with Client(lab.url) as client:
        for job in list(client.jobs()):
            with suppress(Refused):
                client.cancel(job.id)
            client.delete_job(job.id)
        for dataset in list(client.datasets()):
            client.delete_dataset(dataset.id)
        yield client


@pytest.fixture
def inbox(tmp_path):
    (tmp_path / "inbox").mkdir()
    return tmp_path / "inbox"


@contextmanager
def watching(client, inbox, quiet_seconds=0, **options):
    """Yields a function that takes the watcher through some looks at its folder."""
    with open_journal(inbox.with_name("journal.json")) as journal:
        sender = Sender(client, JobOptions.parse(QUICK | options), 5)
        watcher = Watcher(sender, inbox, inbox.with_name("out"), quiet_seconds, journal)

        def look(times=2):
            for _ in range(times):
                for scan, stamp in watcher.finished_scans().items():
                    watcher.submit(scan, stamp)
                watcher.follow_jobs()
            return all(submission.ended for submission in journal.submissions)

        yield look


def names(client):
    return sorted(job.dataset_name for job in client.jobs())


def patients(folder):
    return {path.name: polytomo.open_result(path).subject["patient_id"] for path in folder.iterdir()}


def test_several_scans_get_their_own_results_and_a_refused_one_holds_up_none(lab, client, tmp_path, capsys):
    scans = [write_subject(tmp_path / f"day{number}/scan.zarr", number) for number in (1, 2, 3)]
    first = polytomo.reconstruct(scans[2], "fbp", out=tmp_path / "first", label="Third^Subject", views=range(2, 24))
    (scans[0] / "zarr.json").write_text("{")
    words = "--url", lab.url, "--options", tmp_path / "first", "--out", tmp_path / "out"
    assert polytomo_status("submit", *scans, *words) == 2
    assert f"{scans[0]}: refused" in capsys.readouterr().err
    assert patients(tmp_path / "out") == {"day2-scan.zarr": "P2", "day3-scan.zarr": "P3"}
    other, same = (polytomo.open_result(tmp_path / f"out/day{number}-scan.zarr") for number in (2, 3))
    assert (other.attributes["label"], other.metrics["views_used"]) == (None, 24)
    assert same.attributes["label"] == "Third^Subject"
    np.testing.assert_allclose(same.volume, first.volume, atol=1e-6)
    assert [job.label for job in client.jobs()] == ["Third^Subject", None]


def test_what_would_give_many_scans_one_name_is_refused(lab, tmp_path, inbox, capsys):
    (tmp_path / "named.toml").write_text('label = "Doe^Jane"')
    for words, cause in [
        (["a.zip", "b.zip", "--name", "Doe"], "for one scan"),
        (["--watch", inbox, "--options", tmp_path / "named.toml"], "belongs to one scan"),
        (["a.zip", "a.zarr", "--out", tmp_path / "out"], "same name"),
        (["a.zip", "--watch", inbox], "either"),
        (["--watch", inbox, "--out", inbox / "results"], "outside the watched folder"),
        (["--watch", inbox, "--journal", tmp_path / "named.toml"], "no watcher's journal"),
    ]:
        assert polytomo_status("submit", *words, "--url", lab.url) == 2
        assert cause in capsys.readouterr().err


@pytest.mark.parametrize("refused_at", ["upload", "check", "submission", "end"])
def test_a_refused_submit_does_not_take_the_scan_from_another(lab, client, tmp_path, monkeypatch, refused_at):
    """The other command joins this one's upload, and is refused when this one has come so far."""
    pack_scan(write_subject(tmp_path / "scan.zarr", 1), scan := tmp_path / "scan.zip")
    other, pending = Client(lab.url), [refused_at]

    def reach(stage):
        if pending == [stage]:
            pending.clear()
            with pytest.raises(Refused, match="too many segments"):
                other.submit_scan(scan, method="fbp", segments=99)

    def arrived():
        if pending:
            shared = next(client.datasets())
            monkeypatch.setattr(other, "upload", lambda *_: shared)
        reach("submission")

    with other, Client(lab.url, show=lambda _, stage: reach(stage)) as own:
        job = own.wait(own.submit_scan(scan, arrived=arrived, **QUICK).id)
        reach("end")
    assert not pending
    assert [dataset.id for dataset in client.datasets()] == [job.dataset]


def test_a_range_of_180_000_views_reaches_the_service(lab, client, tmp_path):
    geometry = {"beam": "parallel", "detector": {"shape": "flat", "pixel_mm": [1, 1]}}
    angles = np.linspace(0, 180, 181_000, endpoint=False)
    rays = np.broadcast_to(np.float32([0, 0.1, 0.1, 0]), (1, len(angles), 1, 4))
    polytomo.write_scan(tmp_path / "long", rays, signal="line_integrals", angles_deg=angles, geometry=geometry)
    job = client.submit_scan(tmp_path / "long", views=list(range(180_000)), **QUICK)
    client.cancel(job.id)
    assert job.options["views"] == ["0:180000"]
    scattered = np.random.default_rng(0).permutation(2_000_000)[:200_000]
    with pytest.raises(InputError, match="views is too long"):
        client.submit_scan(tmp_path / "absent", views=scattered)


def test_a_scan_is_left_alone_until_it_has_been_quiet(client, inbox, tmp_path, monkeypatch):
    write_subject(inbox / "a.zarr", 1)
    write_subject(inbox / ".hidden.zarr", 2)
    write_subject(inbox / "b.zarr.partial", 3)
    (inbox / "console.log").write_text("started")
    (inbox / "empty").mkdir()
    now = [0]
    monkeypatch.setattr("polytomo_cli.watching.time", type("Clock", (), {"monotonic": lambda: now[0]}))
    with watching(client, inbox, quiet_seconds=10) as look:
        for now[0] in (0, 9, 18, 27):
            (inbox / "a.zarr/notes.txt").write_text("." * now[0])
            look()
        now[0] = 36
        look()
        assert names(client) == []
        now[0] = 37
        look()
    assert names(client) == ["a.zarr"]


def test_a_scan_that_changes_during_its_upload_gets_one_job_when_it_is_whole(lab, client, inbox, tmp_path):
    write_subject(inbox / "a.zarr", 1)
    later = [write_subject(tmp_path / "later.zarr", 2)]

    def write_more(_, stage):
        if stage == "check" and later:
            shutil.copytree(later.pop(), inbox / "a.zarr", dirs_exist_ok=True)

    with Client(lab.url, show=write_more) as slow, watching(slow, inbox) as look:
        wait_for(lambda: look() and names(client), "the job")
    assert patients(tmp_path / "out") == {"a.zarr": "P2"}
    assert len(list(client.datasets())) == 1


def test_each_scan_is_submitted_once_whatever_happens_to_it_or_the_journal(client, inbox, tmp_path, monkeypatch):
    write_subject(inbox / "a.zarr", 1)
    with monkeypatch.context() as killed, watching(client, inbox) as look:
        killed.setattr(Journal, "save", lambda _: None)
        wait_for(look, "the job")
    with watching(client, inbox) as look:
        look()
        os.utime(inbox / "a.zarr/zarr.json")
        look()
        (inbox / "a.zarr").rename(inbox / (name := os.fsdecode(b"M\xfcller.zarr")))
        look()
        assert (names(client), patients(tmp_path / "out")) == (["a.zarr"], {"a.zarr": "P1"})
        with pytest.raises(InputError, match="Another watcher"), watching(client, inbox):
            pass
    client.delete_job(next(client.jobs()).id)
    write_subject(inbox / "a.zarr", 2)
    with watching(client, inbox) as look:
        wait_for(look, "the second job")
    (job,) = client.jobs()
    assert patients(tmp_path / "out") == {"a.zarr": "P1", f"a-{job.id}.zarr": "P2"}
    assert sorted(path.name for path in inbox.iterdir()) == [name, "a.zarr"]


def test_a_refused_scan_is_tried_again_only_when_it_or_the_protocol_changes(client, inbox, tmp_path, capsys):
    pack_scan(write_subject(tmp_path / "a.zarr", 1), tmp_path / "a.zip")
    (inbox / "a.zip").write_bytes((tmp_path / "a.zip").read_bytes()[:-100])
    write_subject(inbox / "b.zarr", 2)
    for _ in range(2):
        with watching(client, inbox, slices="90:91") as look:
            look(3)
    refusals = capsys.readouterr().err.splitlines()
    assert [line.split(": ")[:2] for line in refusals] == [["a.zip", "refused"], ["b.zarr", "refused"]]
    with watching(client, inbox) as look:
        look()
        assert names(client) == ["b.zarr"]
        shutil.copy(tmp_path / "a.zip", inbox)
        look()
    assert names(client) == ["a.zip", "b.zarr"]


def test_a_full_queue_is_no_refusal_of_the_scan(client, inbox, monkeypatch, capsys):
    def full(*_, **__):
        raise Refused(429, "The queue is at its limit.")

    write_subject(inbox / "a.zarr", 1)
    monkeypatch.setattr("polytomo_cli.watching._FIRST_PAUSE_SECONDS", 0)
    with watching(client, inbox) as look:
        with monkeypatch.context() as busy:
            busy.setattr(client, "submit", full)
            look(3)
        assert capsys.readouterr().err == "a.zarr: will be tried again: The queue is at its limit.\n"
        look()
    assert names(client) == ["a.zarr"]
