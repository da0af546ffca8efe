"""The soak's damage to the store: flipped bits and lost files."""

import random
import threading
from collections import Counter
from contextlib import suppress

import httpx

from polytomo_workers.storage import open_storage
from tests.integration.service.lab import Lab

TASKS_PER_DAMAGE = 6


def await_tasks(lab: Lab, chance: random.Random, tasks: int, over: threading.Event) -> bool:
    """Waits until about that many tasks have ended, so that a slow host gets as many faults as a fast one.

    Returns False once the soak is over.
    """
    left = chance.randint(1, 2 * tasks)
    with lab.log.open("rb") as log:
        log.seek(0, 2)
        while left > 0 and not over.wait(0.3):
            left -= log.read().count(b"task ended")
    return not over.wait(chance.random())


class Rot:
    """Spoils any file of a job that is under way: its plan, preview, pieces, checkpoints, lists of files or result."""

    def __init__(self, lab: Lab, seed: int) -> None:
        self.lab, self.chance, self.done = lab, random.Random(seed), Counter()
        self.scans, self.results = set(), set()
        top = lab.variables["POLYTOMO_STORE_URL"]
        (pool,) = open_storage(top).children("")
        self.storage = open_storage(f"{top}/{pool}")

    def run(self, over: threading.Event) -> None:
        while await_tasks(self.lab, self.chance, TASKS_PER_DAMAGE, over):
            with suppress(httpx.TransportError):  # The API may just have been killed.
                if jobs := [one["task"]["job"] for one in self.lab.live_workers().values() if one["task"]]:
                    self._spoil_job(self.chance.choice(jobs))

    def spoil_scan(self, dataset: str) -> None:
        self.scans.add(dataset)
        self._spoil(f"datasets/{dataset}", "scan")

    def _spoil_job(self, job: str) -> None:
        if attempts := self.storage.children(f"jobs/{job}"):
            attempt = self.chance.choice(sorted(attempts))
            kind = attempt.partition(".")[0].partition("-")[0]
            if kind == "stitch":
                self.results.add(job)
            self._spoil(f"jobs/{job}/{attempt}", kind)

    def _spoil(self, prefix: str, kind: str) -> None:
        keys = sorted(f"{prefix}/{entry.key}" for entry in self.storage.files(prefix))
        if not keys or not (content := bytearray(self.storage.get(key := self.chance.choice(keys)) or b"")):
            return  # It was tidied away meanwhile.
        if self.chance.random() < 0.5:
            self.storage._bucket.delete(key)
            self.done[f"{kind}: lost file"] += 1
        else:
            content[self.chance.randrange(len(content))] ^= 1 << self.chance.randrange(8)
            self.storage.put(key, bytes(content))
            self.done[f"{kind}: flipped bit"] += 1
