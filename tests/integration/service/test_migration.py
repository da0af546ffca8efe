"""A ledger that the release wrote goes on under today's service, on SQLite and on PostgreSQL."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from alembic import command, config
from sqlalchemy import MetaData, create_engine, insert, select, text

from polytomo_workers import ledger
from tests.integration.service.lab import Lab

pytestmark = pytest.mark.slow
RELEASE_POOL = Path(__file__).parents[2] / "acceptance/promises/release/pool.zip"

# The recorded job was cancelled after `prepare`. This is how it stands if the pool is killed half way through it.
HALF_DONE = """
UPDATE jobs SET state = 'running', finished = NULL, progress = 0.5, label = 'Half Dône' WHERE label = 'cancelled';
UPDATE tasks SET state = 'queued' WHERE state = 'cancelled';
UPDATE tasks SET state = 'succeeded', progress = 1 WHERE state = 'queued' AND name = 'segment-0';
UPDATE tasks SET state = 'running', worker = 'old', attempts = 1, checkpoint_attempt = 1, renewed = 1, lease_until = 31
    WHERE name = 'segment-1';
INSERT INTO workers VALUES ('old', 'host', 1, '0.1.0', 'Polytomo 0.1.0 on cpu', 'cpu', 'CPU', 4000, NULL, 1, 0, 1, 31);
"""


def copy_to_postgres(file, url):
    """Makes the release's tables with the release's migration, and copies every row."""
    source, target = create_engine(f"sqlite:///{file}"), create_engine(url.replace("postgresql", "postgresql+psycopg"))
    settings, recorded = config.Config(), MetaData()
    settings.set_main_option("script_location", str(Path(ledger.__file__).with_name("migrations")))
    with source.connect() as old, target.begin() as new:
        settings.attributes["connection"] = new
        command.upgrade(settings, "0001")
        recorded.reflect(old, only=lambda name, _: name != "alembic_version")
        for table in recorded.sorted_tables:
            new.execute(insert(table), [dict(row) for row in old.execute(select(table)).mappings()])
        for name in ("jobs", "datasets"):
            new.execute(text(f"SELECT setval('{name}_number_seq', (SELECT max(number) FROM {name}))"))
    source.dispose(), target.dispose()


def test_finished_jobs_stay_and_waiting_and_half_done_ones_finish(database_url, tmp_path):
    data = tmp_path / "data"
    shutil.unpack_archive(RELEASE_POOL, data)
    with closing(sqlite3.connect(data / "ledger.sqlite")) as recorded:
        recorded.executescript(HALF_DONE)
        before = {
            label: (id, checksum) for label, id, checksum in recorded.execute("SELECT label, id, checksum FROM jobs")
        }
    variables = {"POLYTOMO_STORE_URL": data / "store"}
    if database_url:
        copy_to_postgres(data / "ledger.sqlite", database_url)
        variables["POLYTOMO_DATABASE_URL"] = database_url
    with Lab(tmp_path, variables) as lab:
        lab.start_worker()
        finished = lab.job(before["finished"][0])
        assert (finished["checksum"], finished["deliveries"]) == (before["finished"][1], [])
        assert finished["run_seconds"] > 0
        assert lab.volume(finished["id"]).shape[0] == 2
        for label in ("waiting", "Half Dône"):
            job = lab.succeeded(before[label][0])
            assert (
                min(figures["psnr_db"] for figures in lab.http.get(f"/v1/jobs/{job['id']}/metrics").json()["bins"]) > 15
            )
        assert [found["id"] for found in lab.http.get("/v1/jobs?search=DÔN").json()["items"]] == [job["id"]]
        (dataset,) = lab.http.get("/v1/datasets", params={"search": job["dataset"][-8:]}).json()["items"]
        assert (dataset["name"], dataset["state"]) == (None, "ready")
        lab.succeeded(lab.submit(dataset["id"], method="fbp"))
