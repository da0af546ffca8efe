"""A stock of cases that is renewed while a network learns. Each new case is made by the network as it is by then."""

import math
import multiprocessing
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager
from io import BytesIO
from typing import Any, Generic, TypeVar

import torch

from polytomo.projection.devices import describe_device
from polytomo.runtime import MB, limit_threads, threads
from polytomo.simulation.phantoms import HELD_OUT_SEEDS
from polytomo.training.examples import Example, Shelf
from polytomo.training.run import Run

Item = TypeVar("Item")
Maker = Callable[[int], Iterable[Example]]
LEARNERS_THREADS = 2  # one feeds the GPU, and one receives the cases
MORE_STEPS = 3  # on a GPU, a case serves at most so many times the steps
MORE_CASES = 6  # on a GPU, so many times the cases are in stock
MEMORY_SHARE = 0.3  # of a GPU's free memory, which the stock may fill


class Stock(Generic[Item]):
    """Case n is made at step n · `steps_per_case`. Old cases make room for new ones."""

    def __init__(self, make: Callable[[int], Iterable[Item]], seed: int, steps_per_case: int, cases: int) -> None:
        self._make = make
        self._seed = seed
        self._steps_per_case = steps_per_case
        self._cases: deque[list[Item]] = deque(maxlen=cases)
        self._next = 0

    def at(self, step: int, steps: int) -> list[Item]:
        """Return the items in stock. A run that is taken up again first remakes the latest few cases."""
        ahead = min(16, 1 + steps // 50)
        self._next = max(self._next, step // self._steps_per_case - 3 * ahead)
        while self._next < step // self._steps_per_case + ahead:
            self._cases.append(list(self._make(_case_seed(self._seed, self._next))))
            self._next += 1
        return [item for case in self._cases for item in case]


class ParallelStock:
    """Other processes make cases on the host's cores, and each is taken in when it is ready.

    A step waits only if there would be over `steps_per_case` steps for each case. The processes get a copy of `make`
    with every order, so it must be picklable, and compute wherever its network lies.
    """

    def __init__(self, make: Maker, seed: int, steps_per_case: int, cases: int, processes: int, device: str) -> None:
        self._make = make
        self._seed = seed
        self._steps_per_case = steps_per_case
        self._processes = processes
        self._device = device
        self._most_bytes = MEMORY_SHARE * MB * (describe_device(device)["memory_mb"] or math.inf)
        self._pool = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), limit_threads, (1,))
        self._cases: deque[list[Example]] = deque(maxlen=cases)
        self._ordered: list[Future[bytes]] = []
        self._shelf = Shelf([])
        self._next = self._enough_until = 0

    def at(self, step: int) -> Shelf:
        """Return the examples in stock. A run that is taken up again goes on with other cases."""
        if not self._ordered:
            self._next = self._enough_until = step
            self._order()
        while step >= self._enough_until or any(order.done() for order in self._ordered):
            self._take_in(wait(self._ordered, return_when=FIRST_COMPLETED).done)
        return self._shelf

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _take_in(self, ready: set[Future[bytes]]) -> None:
        self._ordered = [order for order in self._ordered if order not in ready]
        self._cases.extend(_loaded(order.result(), self._device) for order in ready)
        self._enough_until += len(ready) * self._steps_per_case
        while len(self._cases) > 1 and self._bytes() > self._most_bytes:
            self._cases.popleft()
        self._shelf = Shelf([example for case in self._cases for example in case])
        self._order()

    def _bytes(self) -> int:
        return sum(example.values.nbytes for case in self._cases for example in case)

    def _order(self) -> None:
        maker = _saved(self._make)
        while len(self._ordered) <= self._processes:
            self._ordered.append(self._pool.submit(_made, maker, _case_seed(self._seed, self._next)))
            self._next += 1


@contextmanager
def supply(make: Maker, run: Run, steps_per_case: int, cases: int) -> Iterator[Callable[[int], Shelf]]:
    """Yield what gives a step its examples. While a GPU learns, the host's idle cores make them.

    A site's own scans may be too large for that, so the GPU makes those itself.
    """
    if not run.on_gpu or run.sources:
        stock = Stock(make, run.seed, steps_per_case, cases)
        yield lambda step: Shelf(stock.at(step, run.steps))
        return
    processes = max(1, threads() - LEARNERS_THREADS)
    parallel = ParallelStock(make, run.seed, MORE_STEPS * steps_per_case, MORE_CASES * cases, processes, run.device)
    try:
        yield parallel.at
    finally:
        parallel.close()


def device_of(network: torch.nn.Module) -> str:
    return str(next(network.parameters()).device)


def _case_seed(seed: int, case: int) -> int:
    return (10_007 * seed + case) % HELD_OUT_SEEDS


def _made(maker: bytes, seed: int) -> bytes:
    return _saved(list(_loaded(maker, "cpu")(seed)))


def _saved(value: object) -> bytes:
    torch.save(value, buffer := BytesIO())
    return buffer.getvalue()


def _loaded(saved: bytes, device: str) -> Any:
    return torch.load(BytesIO(saved), map_location=device, weights_only=False)  # only this run's own processes wrote it
