"""Work that a process repeats in the background, and that must outlive any outage."""

import os
import signal
import threading
from collections.abc import Callable

from polytomo_workers.logs import note, warn


class Chore:
    """Calls `work` in a thread of its own, every `seconds` and whenever it is woken."""

    def __init__(self, name: str, seconds: float, work: Callable[[], object]) -> None:
        self._name, self._seconds, self._work = name, seconds, work
        self._woken, self._stopped = threading.Event(), False

    def start(self) -> None:
        threading.Thread(target=self._repeat, name=self._name, daemon=True).start()

    def wake(self) -> None:
        self._woken.set()

    def stop(self) -> None:
        self._stopped = True
        self.wake()

    def _repeat(self) -> None:
        failing = False
        while not self._stopped:
            self._woken.clear()
            failing = self._try(failing)
            self._woken.wait(self._seconds)

    def _try(self, failing: bool) -> bool:
        """Does the work once, and says whether it failed. An outage is logged when it starts and when it ends."""
        try:
            self._work()
        except Exception as error:
            if not failing:
                warn("chore fails", error, chore=self._name)
            return True
        if failing:
            note("chore works again", chore=self._name)
        return False


def stop_with_parent() -> None:
    """Sends this process SIGTERM when its standard input closes, which happens however its parent ends."""

    def watch() -> None:
        while os.read(0, 4096):
            pass
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, name="parent", daemon=True).start()
