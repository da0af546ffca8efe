"""The ledger's rules, on SQLite and on PostgreSQL. Time passes here by moving the recorded times back."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import insert, text, update

from polytomo.errors import InputError
from polytomo_workers.ledger import datasets, jobs, leases, scheduling, tables, workers
from polytomo_workers.ledger.attempts import Died, HandedBack, Piece, Planned, Published, Report, Solved
from polytomo_workers.ledger.database import Database

LEASE, AGING = 30, 1800
SMALL = workers.Profile("small", "host", 1, "1.0", "cpu", "CPU", 1000, None, 1)
LARGE = replace(SMALL, id="large", memory_mb=8000)


class Ledger:
    def __init__(self, database):
        self.database = database

    def __call__(self, change, *arguments, **named):
        with self.database.write() as tx:
            return change(tx, *arguments, **named)

    def submit(self, owner="a", priority=5):
        dataset = self(datasets.add, owner, 1).id
        return self(jobs.submit, jobs.Submission(owner, dataset, {"method": "any", "label": None}, priority))

    def claim(self, worker=SMALL):
        return self(scheduling.claim, worker, LEASE, AGING)

    def settle(self, attempt, outcome, **report):
        return self(leases.settle, attempt, Report(**report), outcome, SMALL.kind)

    def planned(self, *memories_mb):
        id = self.submit()
        pieces = tuple(Piece(f"piece-{n}", (n, n + 1), memory, 1.0) for n, memory in enumerate(memories_mb))
        self.settle(self.claim(), Planned(pieces, 1, 0, None))
        return id

    def serve(self, count):
        """The jobs that one worker would take, one after another."""
        order = []
        for _ in range(count):
            order.append(self.claim().job)
            self(jobs.end, order[-1], "cancelled")
        return order

    def wait(self, seconds, swept=True):
        """Without `swept`, nobody could reach the database meanwhile."""
        times = [tables.jobs.c.created, tables.tasks.c.renewed, tables.tasks.c.lease_until, tables.owners.c.last_turn]
        with self.database.write() as tx:
            for column in times if swept else [*times, tables.pool.c.swept]:
                tx.change(update(column.table).values({column: column - seconds}))
        return self(leases.lapse, LEASE)

    def job(self, id):
        return self(jobs.get, id)


@pytest.fixture
def new_database(request, backend, tmp_path):
    url, opened = request.getfixturevalue("backing").postgres.new_database() if backend else None, []
    yield lambda: opened.append(Database(url, tmp_path)) or opened[-1]
    for database in opened:
        database.close()


@pytest.fixture
def ledger(new_database):
    database = new_database()
    database.migrate()
    with database.write() as tx:
        tx.change(insert(tables.pool).values(id="test", swept=tx.now, deaths=0))
    return Ledger(database)


def test_the_migrations_give_the_tables_that_the_code_uses(ledger):
    ledger.database.migrate()
    assert ledger(lambda tx: compare_metadata(MigrationContext.configure(tx.connection), tables.metadata)) == []


def test_a_database_from_a_later_version_is_refused(ledger):
    ledger(lambda tx: tx.change(text("UPDATE alembic_version SET version_num = '9999'")))
    with pytest.raises(InputError, match="later Polytomo"):
        ledger.database.migrate()


def test_priority_goes_first_and_then_age(ledger):
    low, first, urgent, second = (
        ledger.submit(owner, rank) for owner, rank in (("b", 1), ("a", 5), ("a", 9), ("a", 5))
    )
    assert ledger.serve(4) == [urgent, first, second, low]


def test_a_backlog_does_not_starve_another_owner_however_old_it_is(ledger):
    backlog = [ledger.submit("a") for _ in range(20)]
    ledger.wait(10 * AGING)
    assert ledger.serve(1) == backlog[:1]
    late = [ledger.submit("b"), ledger.submit("b")]
    assert ledger.serve(4) == [late[0], backlog[1], late[1], backlog[2]]


def test_the_owner_with_the_least_running_goes_next(ledger):
    ids = {owner: [ledger.submit(owner) for _ in range(3)] for owner in "ab"}
    assert ledger.claim().job == ids["a"][0]
    assert ledger.serve(3) == ids["b"]


@pytest.mark.parametrize("owner", ["a", "b"])
def test_a_waiting_job_gains_priority_but_never_overtakes_the_top(ledger, owner):
    old = ledger.submit(owner, priority=0)
    ledger.wait(100 * AGING)
    high, top = ledger.submit("a", 7), ledger.submit("c", 9)
    assert ledger.serve(3) == [top, old, high]


def test_a_task_goes_only_to_a_worker_that_fits_it(ledger):
    id = ledger.planned(500, 4000)
    assert ledger.claim(replace(LARGE, version="2.0")) is None
    assert ledger.claim(replace(LARGE, device="cuda:0")) is None
    assert ledger.claim(SMALL).task == "piece-0"
    assert ledger.claim(SMALL) is None
    ledger(workers.beat, replace(LARGE, version="2.0"), LEASE)
    assert "Polytomo 1.0 on cpu" in workers.why_waiting(ledger.job(id), ledger(workers.live))
    ledger(workers.beat, SMALL, LEASE)
    assert "4000 MB" in workers.why_waiting(ledger.job(id), ledger(workers.live))
    assert ledger.claim(LARGE).task == "piece-1"


def test_racing_workers_take_each_task_once_and_the_last_frees_the_stitch(ledger, new_database):
    id = ledger.planned(*[1] * 24)

    def work(own):
        done = []
        while attempt := own.claim():
            done.append(attempt.task)
            assert attempt.task != "stitch" or len(attempt.finished) == 25
            own.settle(attempt, Published("result", "sum") if attempt.task == "stitch" else Solved())
        return done

    with ThreadPoolExecutor(6) as threads:
        done = [task for part in threads.map(work, [Ledger(new_database()) for _ in range(6)]) for task in part]
    assert (len(done), len(set(done)), ledger.job(id).state) == (25, 25, "succeeded")


def test_a_slow_worker_keeps_its_task_and_a_silent_one_is_fenced_off(ledger):
    id, slow = ledger.planned(1), ledger.claim()
    for _ in range(5):
        assert not ledger.wait(LEASE - 5)
        assert ledger(leases.renew, slow, Report(0.5, saved=True), LEASE)
    progress = ledger.job(id).progress
    assert len(ledger.wait(LEASE + 1)) == 1
    heir = ledger.claim(LARGE)
    assert (heir.number, heir.checkpoint) == (2, slow.prefix)
    assert not ledger(leases.renew, slow, Report(0.9), LEASE)
    assert not ledger.settle(slow, Solved())
    assert ledger(leases.renew, heir, Report(0.1), LEASE)
    assert ledger.job(id).progress == progress
    assert ledger.settle(heir, Solved())
    assert ledger.claim().finished["piece-0"] == heir.prefix


def test_only_three_deaths_in_a_row_without_a_checkpoint_fail_a_job(ledger):
    id = ledger.planned(1)
    ledger.settle(ledger.claim(), Died("first"))
    ledger.settle(ledger.claim(), Died("second"))
    ledger.settle(ledger.claim(), Died("after progress"), saved=True)
    ledger.claim(), ledger.wait(LEASE + 1)
    for _ in range(4):
        ledger.settle(ledger.claim(), HandedBack())
    assert ledger.job(id).state == "running"
    ledger.settle(ledger.claim(), Died("it ran out of memory"))
    assert ledger.job(id).state == "failed"
    assert "it ran out of memory" in ledger.job(id).error


def test_outages_and_cut_links_are_not_deaths(ledger):
    id = ledger.planned(1)
    for _ in range(4):
        ledger.claim()
        assert not ledger.wait(10 * LEASE, swept=False)
        assert ledger.wait(LEASE)
    for _ in range(4):
        cut_off = ledger.claim()
        assert ledger.wait(LEASE + 1)
        assert not ledger.settle(cut_off, Solved())
    assert ledger.job(id).state == "running"


def test_the_eta_follows_the_measured_pace(ledger):
    id = ledger.planned(1, 1, 1, 1)
    running = [ledger.claim(), ledger.claim(LARGE)]
    assert ledger.job(id).eta_seconds is None
    ledger.wait(20)
    for attempt in running:
        ledger(leases.renew, attempt, Report(0.5), LEASE)
    three_pieces_on_two_workers = 3 * 40 / 2
    assert 1 <= ledger.job(id).eta_seconds / three_pieces_on_two_workers < 1.3
