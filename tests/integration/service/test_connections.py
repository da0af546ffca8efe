"""The databases and brokers that labs really have: other encodings, a connection pooler, TLS, and an old SQLite."""

import os
import sqlite3
import subprocess
from contextlib import closing

import pytest
from kombu.exceptions import OperationalError
from sqlalchemy import select, text

from polytomo.errors import InputError
from polytomo_api.problems import problem_for
from polytomo_workers.broker import Broker
from polytomo_workers.ledger import search, tables
from polytomo_workers.ledger.attempts import Published, Solved
from polytomo_workers.ledger.database import Database
from polytomo_workers.settings import Settings
from tests.integration.service import servers
from tests.integration.service.ledgers import Ledger

LABEL = "Müller 手首"


def on_servers(test):
    return pytest.mark.slow(pytest.mark.pool(test))


def run_a_job(url):
    with closing(Database(url, None)) as database:
        database.migrate()
        ledger = Ledger(database)
        id = ledger.planned(*[1] * 8, label=LABEL)  # Often enough for a driver to prepare its statements.
        while attempt := ledger.claim():
            ledger.settle(attempt, Published("result", "sum") if attempt.task == "stitch" else Solved())
        job = ledger.job(id)
        assert (job.state, job.label, job.options["label"]) == ("succeeded", LABEL, LABEL)
        assert ledger(lambda tx: tx.values(select(tables.jobs.c.id).where(search.matching(tables.jobs, "MÜL")))) == [id]
        for begin in (database.read, database.write):
            with begin() as tx:
                limits = [
                    tx.value(text(f"SHOW {name}_timeout")) for name in ("statement", "idle_in_transaction_session")
                ]
            assert limits == ["15s", "5s"]


@on_servers
def test_postgres_in_sql_ascii(backing):
    run_a_job(backing.postgres.new_database("SQL_ASCII"))


@on_servers
def test_postgres_in_latin1_names_its_encoding_for_a_letter_that_it_lacks(backing):
    with pytest.raises(Exception, match="LATIN1") as refused:
        run_a_job(backing.postgres.new_database("LATIN1"))
    answer = problem_for(refused.value)
    assert (answer.status_code, b"encoding" in answer.body) == (422, True)


@on_servers
def test_postgres_behind_pgbouncer(backing, lacking):
    if not servers.PgBouncer.program():
        lacking("pgbouncer is not installed")
    with servers.PgBouncer(backing.postgres) as pooler:
        run_a_job(backing.postgres.new_database().replace(f":{backing.postgres.port}/", f":{pooler.port}/"))


def test_an_old_sqlite_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 31, 1))
    with pytest.raises(InputError, match=r"SQLite 3\.31\.1.*3\.35"):
        Database(None, tmp_path)


@on_servers
@pytest.mark.parametrize("named", [f"IP:{servers.LOOPBACK}", "DNS:another.example"])
def test_rediss_checks_the_certificate_and_its_name(backing, tmp_path, named):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    files = "-keyout", key, "-out", certificate
    subprocess.run([*request.split(), "-addext", f"subjectAltName={named}", *files], check=True, capture_output=True)
    port = servers.free_port()
    tls = "--tls-port", str(port), "--tls-cert-file", certificate, "--tls-key-file", key, "--tls-auth-clients", "no"

    def connect(query):
        Broker(Settings(data=tmp_path, broker_url=f"rediss://:test@{servers.LOOPBACK}:{port}/0{query}")).check()

    with servers.Redis(options=tls):
        with pytest.raises(OperationalError, match="certificate verify failed"):
            connect("")
        if named.startswith("IP"):
            connect(f"?ssl_ca_certs={certificate}")
        else:
            with pytest.raises(OperationalError, match="mismatch"):
                connect(f"?ssl_ca_certs={certificate}")


def test_celerys_own_variables_are_ignored(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "environ", dict(os.environ))
    for name in ("BROKER_URL", "BROKER_WRITE_URL", "BROKER_READ_URL"):
        os.environ[f"CELERY_{name}"] = "memory://"
    broker = Broker(Settings(data=tmp_path))
    with broker._connect() as connection:
        assert connection.as_uri().startswith("polytomo_workers.folder_queue")
    broker.wake(["one"])
    assert len(list(tmp_path.glob("queue/polytomo.one/*.json"))) == 1
