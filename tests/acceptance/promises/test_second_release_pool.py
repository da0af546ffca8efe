"""The pool that release 2799009 left goes on: its delivery arrives, and the job that it began is prepared again."""

import shutil
import sqlite3
import time
from contextlib import closing

import numpy as np
import pytest

import polytomo
from polytomo.client import Client
from polytomo.pipeline import prepared
from polytomo_api.local import local_service
from tests.acceptance.promises.test_stored_pool import job_labelled
from tests.support.pacs import StoreScp

SLICES = 4


@pytest.fixture
def pool(second_release, tmp_path):
    """The pool's folder, as if it had been stopped just now: after 72 hours a delivery is given up."""
    shutil.unpack_archive(second_release / "pool.zip", tmp_path / "pool")
    with closing(sqlite3.connect(tmp_path / "pool/ledger.sqlite")) as ledger, ledger:
        ledger.execute("UPDATE deliveries SET since = :now, due = :now WHERE state = 'queued'", {"now": time.time()})
    return tmp_path / "pool"


def delivered(client, label):
    deadline = time.monotonic() + 300
    while (job := job_labelled(client, label)).deliveries[0].state in ("waiting", "queued", "running"):
        assert time.monotonic() < deadline, job
        time.sleep(0.2)
    assert job.deliveries[0].state == "succeeded", job
    return job


def test_both_jobs_reach_the_pacs_and_the_begun_one_is_all_of_this_version(pool, second_release, tmp_path, lacking):
    with StoreScp(tmp_path / "pacs", lacking) as pacs:
        variables = {"POLYTOMO_DESTINATIONS": f"pacs=dicom://ARCHIVE@127.0.0.1:{pacs.port}"}
        with local_service(pool, 1, variables) as url, Client(url) as client:
            finished = delivered(client, "finished")
            begun = delivered(client, "begun")
            client.download(begun.id, tmp_path / "begun.zarr")
            (calibration,) = client.calibrations()
            client.download_calibration(calibration.id, tmp_path / "scanner.cal")
        assert pacs.count() == (5 + 3 + 1) * SLICES + 5 * SLICES
    assert finished.checksum in (second_release / "values.json").read_text()
    assert (tmp_path / "scanner.cal").read_bytes() == (second_release / "scanner.cal").read_bytes()

    assert begun.tasks[0].attempts == 2  # the task that prepares it
    result = polytomo.open_result(tmp_path / "begun.zarr")
    assert result.attributes["provenance"]["version"] == polytomo.__version__
    options = {"params": {"iterations": 150}, "segments": 2, "calibration": tmp_path / "scanner.cal"}
    assert np.allclose(
        result.volume, polytomo.reconstruct(second_release / "scan.zip", "tv", **options).volume, atol=1e-4
    )


def test_a_preparation_in_an_earlier_format_asks_for_a_new_one(pool, monkeypatch):
    """It is the release's format that is earlier here, whichever this version writes."""
    monkeypatch.setattr(prepared, "FORMAT_VERSION", prepared.FORMAT_VERSION + 1)
    paths = list(pool.glob("store/*/jobs/*/prepare.1/prepared"))
    assert paths
    for path in paths:
        with pytest.raises(prepared.DamagedPlan, match="earlier version"):
            prepared.Prepared.from_bytes(path.read_bytes())
