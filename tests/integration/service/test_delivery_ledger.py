"""The ledger's rules for deliveries, on SQLite and on PostgreSQL."""

import pytest

from polytomo_workers.ledger import deliveries, jobs
from polytomo_workers.refusals import Conflict
from tests.integration.service.ledgers import LEASE

BOTH = {"pacs": True, "console": False}


def states(ledger, id):
    return [delivery.state for delivery in ledger(deliveries.of_job, id)]


def ended(ledger, state="succeeded"):
    id = ledger.submit(deliver=BOTH)
    assert (states(ledger, id), ledger(deliveries.claim, "console", LEASE)) == (["waiting", "waiting"], None)
    ledger(jobs.end, id, state)
    return id


@pytest.mark.parametrize("state", ["failed", "cancelled"])
def test_a_job_without_images_only_tells_its_webhook_and_tells_it_again_after_a_retry(ledger, state):
    id = ended(ledger, state)
    assert states(ledger, id) == ["skipped", "queued"]
    with pytest.raises(Conflict, match="no images"):
        ledger(deliveries.send_again, ledger.job(id), "pacs", True)
    stale = ledger(deliveries.claim, "console", LEASE)
    ledger.retry(id)
    ledger(jobs.end, id, "succeeded")
    ledger(deliveries.succeed, stale)
    assert states(ledger, id) == ["queued", "queued"]


def test_pauses_double_up_to_half_a_minute_and_leave_the_job_as_it_is(ledger):
    id, pauses = ended(ledger), []
    for _ in range(7):
        with ledger.database.write() as tx:
            deliveries.postpone(tx, deliveries.claim(tx, "pacs", LEASE), "refused")
            assert deliveries.claim(tx, "pacs", LEASE) is None
            pauses.append(deliveries.of_job(tx, id)[0].due - tx.now)
        ledger.wait(pauses[-1])
    assert pauses == pytest.approx([2, 4, 8, 16, 30, 30, 30])
    assert (ledger.job(id).state, ledger.job(id).error) == ("succeeded", None)


def test_receipts_outlast_a_pause_and_a_silent_sender_but_not_the_end_of_a_delivery(ledger):
    id = ended(ledger)
    for _ in range(4):
        ledger(deliveries.postpone, ledger(deliveries.claim, "pacs", LEASE), "It is down.")
        ledger.wait(30)
    first = ledger(deliveries.claim, "pacs", LEASE)
    with ledger.database.write() as tx:
        deliveries.record(tx, first, {"series": 7})
        deliveries.postpone(tx, first, "It broke off.")
        assert deliveries.of_job(tx, id)[0].due - tx.now == pytest.approx(2)
    ledger(deliveries.send_again, ledger.job(id), "pacs", True)
    silent = ledger(deliveries.claim, "pacs", LEASE)
    assert silent.receipts == {"series": 7}
    ledger(deliveries.record, silent, {"series": 9})
    ledger.wait(LEASE + 1)
    heir = ledger(deliveries.claim, "pacs", LEASE)
    ledger(deliveries.record, silent, {"series": 20})
    assert ledger(deliveries.of_job, id)[0].receipts == heir.receipts == {"series": 9}
    ledger(deliveries.succeed, heir)
    ledger(deliveries.send_again, ledger.job(id), "pacs", True)
    assert ledger(deliveries.claim, "pacs", LEASE).receipts == {}


def test_a_silent_senders_delivery_goes_to_another(ledger):
    id = ended(ledger)
    silent = ledger(deliveries.claim, "pacs", LEASE)
    ledger.wait(LEASE - 10)
    assert ledger(deliveries.renew, silent, LEASE)
    ledger.wait(LEASE - 10)
    assert ledger(deliveries.claim, "pacs", LEASE) is None
    ledger.wait(11)
    heir = ledger(deliveries.claim, "pacs", LEASE)
    assert (heir.attempts, ledger(deliveries.renew, silent, LEASE)) == (2, False)
    ledger(deliveries.fail, silent, "late")
    ledger(deliveries.succeed, heir)
    assert states(ledger, id)[0] == "succeeded"


def test_a_delivery_keeps_its_job_until_it_is_given_up_and_can_be_sent_again(ledger):
    id = ended(ledger)
    ledger(deliveries.postpone, ledger(deliveries.claim, "pacs", LEASE), "It refused.")
    ledger.wait(7000), ledger(deliveries.give_up, 7200)
    assert (states(ledger, id), ledger(jobs.expire, 1, 10)) == (["queued", "queued"], [])
    ledger.wait(300), ledger(deliveries.give_up, 7200)
    assert ledger(deliveries.of_job, id)[0].error == "Given up after 2 hours. It refused."
    for name in ("pacs", "archive"):
        ledger(deliveries.send_again, ledger.job(id), name, True)
    ledger(deliveries.give_up, 7200)
    assert states(ledger, id) == ["queued", "failed", "queued"]
