"""The ledger's rules, on SQLite and on PostgreSQL."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import select, text

from polytomo.errors import InputError
from polytomo_workers.ledger import jobs, leases, search, tables, workers
from polytomo_workers.ledger.attempts import Died, Failed, HandedBack, InputsDamaged, Published, Report, Solved
from polytomo_workers.refusals import Conflict
from tests.integration.service.ledgers import AGING, LARGE, LEASE, SMALL, Ledger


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


def test_run_time_leaves_out_the_queue_and_pauses_and_counts_two_workers_once(ledger):
    id = ledger.planned(1, 1)
    ledger.wait(1000)
    ledger.claim(), ledger.claim(LARGE), ledger.wait(20)
    ledger(jobs.cancel, ledger.job(id))
    ledger.wait(5000), ledger.retry(id), ledger.wait(1000)
    again = ledger.claim()
    ledger.wait(10), ledger.settle(again, Solved())
    assert 30 <= ledger.job(id).run_seconds < 45


def test_a_repeated_retry_changes_nothing(ledger):
    id = ledger.planned(1)
    with pytest.raises(Conflict, match="running"):
        ledger.retry(id)
    ledger.settle(ledger.claim(), Failed("no room"))
    ledger.retry(id)
    attempt = ledger.claim()
    before = ledger.job(id)
    ledger.retry(id)
    assert ledger.job(id) == before
    assert ledger.settle(attempt, Solved())


def test_a_damaged_piece_runs_again_but_not_for_ever(ledger):
    id = ledger.planned(1, 1)
    ledger.settle(ledger.claim(), Solved())
    for repair in range(leases.MOST_REPAIRS + 1):
        piece = ledger.claim()
        assert (piece.task, piece.number, ledger.claim()) == ("piece-1", repair + 1, None)
        ledger.settle(piece, Solved())
        ledger.settle(ledger.claim(), InputsDamaged(("piece-1",)))
    assert (ledger.job(id).state, "piece-1" in ledger.job(id).error) == ("failed", True)
    ledger.retry(id)
    assert ledger.claim().task == "piece-1"


def test_a_lost_plan_is_made_again_and_workers_on_the_old_one_are_fenced_off(ledger):
    ledger.planned(1, 1)
    late, finder = ledger.claim(), ledger.claim(LARGE)
    ledger(leases.renew, late, Report(0.5, saved=True), LEASE)
    ledger.settle(finder, InputsDamaged(("prepare",)))
    prepare = ledger.claim(LARGE)
    assert (prepare.task, prepare.finished, ledger.claim(LARGE)) == ("prepare", {}, None)
    ledger.plan(prepare, 1)
    heir = ledger.claim(LARGE)
    assert (heir.task, heir.checkpoint, heir.prefix != late.prefix) == (late.task, None, True)
    assert not ledger.settle(late, Solved())
    assert ledger.settle(heir, Solved())
    assert list(ledger.claim().finished) == ["prepare", "piece-0"]


def test_pieces_from_a_scan_that_proved_damaged_are_not_kept_for_a_retry(ledger):
    id = ledger.planned(1)
    ledger.settle(ledger.claim(), Solved())
    ledger.settle(ledger.claim(), Failed("its checksum differs", start_over=True))
    ledger.retry(id)
    assert (ledger.claim().task, ledger.claim()) == ("prepare", None)


def test_a_killed_worker_is_gone_for_a_day_and_one_that_signed_off_is_not(ledger):
    ledger.join(SMALL, LARGE)
    ledger(workers.leave, LARGE.id)
    ledger.wait(100)
    assert (ledger(workers.mark_silent), ledger(workers.mark_silent), ledger(workers.live)) == ([SMALL.id], [], [])
    (gone,) = ledger(workers.gone)
    assert (gone.id, 100 <= ledger(lambda tx: tx.now) - gone.last_heard < 115) == (SMALL.id, True)
    ledger.join(SMALL)
    assert (len(ledger(workers.live)), ledger(workers.gone)) == (1, [])
    ledger.wait(90_000), ledger(workers.mark_silent), ledger(workers.mark_silent)
    assert ledger(workers.gone) == []


def test_search_finds_any_part_in_any_case_and_takes_no_wildcards(ledger):
    wrist, share = ledger.submit(label="Linkes Handgelenk, MÜLLER-Straße"), ledger.submit(label="50% dose_2")

    def found(text):
        return ledger(lambda tx: tx.values(select(tables.jobs.c.id).where(search.matching(tables.jobs, text))))

    for typed in ("GELENK", " müller ", "mu\u0308ller", "STRASSE", wrist[-8:].upper()):
        assert found(typed) == [wrist], typed
    assert (found("%"), found("_"), found("\\"), found("l_nkes")) == ([share], [share], [], [])
