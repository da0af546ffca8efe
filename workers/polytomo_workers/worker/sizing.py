"""What to plan a job for, given the workers that are live."""

from collections.abc import Callable, Sequence

from polytomo.errors import InputError
from polytomo.pipeline.plan import Resources
from polytomo_workers.ledger.attempts import Peer

_BEYOND_ANY_HOST_MB = 1 << 26
_HEADROOM = 0.9  # A worker that restarts may find a little less memory free, and must still fit the tasks.


def choose_resources(peers: Sequence[Peer], try_plan: Callable[[Resources], object]) -> Resources:
    """The smallest worker that the job can be cut to fit, so that most can share in it.

    Where it fits none, the least memory that would do. Raises the planner's error if memory is not the trouble.
    """

    def fits(resources: Resources) -> bool:
        try:
            try_plan(resources)
        except InputError:
            return False
        return True

    def offered(memory_mb: int) -> Resources:
        able = [peer for peer in peers if peer.memory_mb >= memory_mb]
        card = min(peer.device_memory_mb or 0 for peer in able or peers)
        return Resources(memory_mb=memory_mb, workers=max(1, len(able)), device_memory_mb=card or None)

    sizes = sorted({max(1, int(share * peer.memory_mb)) for peer in peers for share in (_HEADROOM, 1)})
    for resources in map(offered, sizes):
        if fits(resources):
            return resources
    low, high = sizes[-1], _BEYOND_ANY_HOST_MB
    try_plan(offered(high))
    while high > 1.02 * low + 1:
        middle = max(low + 1, round((low * high) ** 0.5))
        low, high = (low, middle) if fits(offered(middle)) else (middle, high)
    return offered(high)
