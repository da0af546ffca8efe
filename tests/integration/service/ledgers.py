"""A ledger driven by hand. Time passes in it by moving the recorded times back."""

from dataclasses import replace

from sqlalchemy import update

from polytomo_workers.ledger import datasets, jobs, leases, placement, scheduling, tables, workers
from polytomo_workers.ledger.attempts import Needs, Piece, Planned, Report

LEASE, AGING = 30, 1800
SMALL = workers.Profile("small", "host", 1, "1.0", "cpu", "CPU", 1000, None, 4, ("cpu",), ("any",), False, 4)
LARGE = replace(SMALL, id="large", memory_mb=8000)
GPU = replace(SMALL, id="gpu", device="cuda:0", device_memory_mb=16_000, backends=("triton", "astra", "cpu"), speed=100)

_TIMES = {
    tables.jobs: ["created", "started", "finished", "running_since"],
    tables.tasks: ["renewed", "lease_until"],
    tables.owners: ["last_turn"],
    tables.workers: ["last_heard", "live_until"],
    tables.deliveries: ["since", "due"],
}


class Ledger:
    def __init__(self, database):
        self.database = database

    def __call__(self, change, *arguments, **named):
        with self.database.write() as tx:
            return change(tx, *arguments, **named)

    def submit(self, owner="a", priority=5, work=1.0, deliver=None, **options):
        dataset, options = self(datasets.add, owner, 1).id, {"method": "any", "label": None, **options}
        return self(jobs.submit, jobs.Submission(owner, dataset, options, priority, deliveries=deliver or {}), work)

    def join(self, *profiles):
        for profile in profiles:
            self(workers.beat, profile, LEASE)

    def claim(self, worker=SMALL):
        return self(scheduling.claim, worker, LEASE, AGING)

    def settle(self, attempt, outcome, **report):
        return self(leases.settle, attempt, Report(**report), outcome, SMALL.kind)

    def plan(self, attempt, *needs):
        """Each piece's needs, or only its memory on the CPU."""
        needs = [one if isinstance(one, Needs) else Needs(one) for one in needs]
        self.settle(
            attempt, Planned(tuple(Piece(f"piece-{n}", (n, n + 1), one, 1.0) for n, one in enumerate(needs)), 1, None)
        )

    def planned(self, *needs, worker=SMALL, **options):
        id = self.submit(**options)
        self.plan(self.claim(worker), *needs)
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
        with self.database.write() as tx:
            for table, names in (_TIMES if swept else {**_TIMES, tables.pool: ["swept"]}).items():
                tx.change(update(table).values({name: table.c[name] - seconds for name in names}))
        return self(leases.lapse, LEASE)

    def job(self, id):
        return self(jobs.get, id)

    def retry(self, id):
        self(jobs.retry, self.job(id), 100)

    def why_waiting(self, id):
        return placement.why_waiting(self.job(id), self(workers.live))
