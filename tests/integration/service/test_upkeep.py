"""Retention and the sweeping of orphans remove what they should, and nothing else."""

import time

import pytest
from sqlalchemy import update

from polytomo_workers import upkeep
from polytomo_workers.intake.checks import Checker
from polytomo_workers.ledger import datasets, jobs, tables
from polytomo_workers.pool import Pool
from polytomo_workers.settings import DAY, Settings


@pytest.fixture
def new_pool(backend, tmp_path, monkeypatch):
    for name, value in backend.items():
        monkeypatch.setenv(name, value)
    opened = []

    def new_pool(**settings):
        opened.append(Pool(Settings(**{"data": tmp_path, **settings})))
        opened[-1].lay_out_store()
        return opened[-1]

    yield new_pool
    for pool in opened:
        pool.database.close()


def add_dataset(pool, state, days_ago):
    with pool.database.write() as tx:
        id = datasets.add(tx, "a", 1).id
        row = update(tables.datasets).where(tables.datasets.c.id == id)
        tx.change(row.values(state=state, used=tx.now - days_ago * DAY))
    pool.storage.put(f"datasets/{id}/scan.1/zarr.json", b"{}")
    return id


def add_job(pool, dataset, ended_days_ago):
    with pool.database.write() as tx:
        id = jobs.submit(tx, jobs.Submission("a", dataset, {"method": "any", "label": None}))
        if ended_days_ago is not None:
            jobs.refresh(tx, id, state="cancelled", finished=tx.now - ended_days_ago * DAY)
        tx.change(update(tables.datasets).where(tables.datasets.c.id == dataset).values(used=tx.now - 100 * DAY))
    pool.storage.put(f"jobs/{id}/stitch.1/image/zarr.json", b"{}")
    return id


def stored(pool):
    return {*pool.storage.children("jobs"), *pool.storage.children("datasets")}


def test_nothing_expires_unless_a_retention_is_set_but_uploads_that_were_given_up(new_pool):
    pool = new_pool()
    needed, unneeded, fresh = (
        add_dataset(pool, "ready", 100),
        add_dataset(pool, "ready", 100),
        add_dataset(pool, "ready", 1),
    )
    given_up, under_way = add_dataset(pool, "uploading", 3), add_dataset(pool, "uploading", 1)
    old, recent, waiting = add_job(pool, unneeded, 31), add_job(pool, needed, 29), add_job(pool, needed, None)
    upkeep.expire(pool)
    assert stored(pool) >= {needed, unneeded, fresh, under_way, old, recent, waiting}
    assert given_up not in stored(pool)
    upkeep.expire(new_pool(retention_days=30))
    assert stored(pool) == {needed, fresh, under_way, recent, waiting}


def test_old_orphans_go_but_not_young_ones_nor_another_ledgers_files(new_pool, tmp_path, monkeypatch):
    pool = new_pool()
    stranger = new_pool(data=tmp_path / "other", database_url=None, store_url=pool.storage.url.rpartition("/")[0])
    add_job(pool, add_dataset(pool, "ready", 0), 0)
    known = stored(pool)
    pool.storage.put("jobs/orphan/stitch.1/image/zarr.json", b"{}")
    (pool.scratch / "left").mkdir()
    (pool.scratch / "left/part").write_bytes(b"x")
    upkeep.sweep_orphans(pool)
    assert (stored(pool), (pool.scratch / "left").exists()) == (known | {"orphan"}, True)

    later = time.time() + 3 * DAY
    monkeypatch.setattr(upkeep.time, "time", lambda: later)
    upkeep.sweep_orphans(stranger)
    upkeep.sweep_orphans(pool)
    assert (stored(pool), (pool.scratch / "left").exists()) == (known, False)


def test_each_owners_scans_are_checked_in_turn_and_hold_up_no_other_owners(new_pool):
    pool = new_pool()
    with pool.database.write() as tx:
        first, _, other = (datasets.queue_check(tx, datasets.add(tx, owner, 1).id).id for owner in "aab")
    checker = Checker(pool)
    assert (checker._claim().id, checker._claim().id, checker._claim()) == (first, other, None)
