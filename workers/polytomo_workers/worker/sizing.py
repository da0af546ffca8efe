"""What memory to cut a job for, given the workers that are live."""

from collections.abc import Callable, Sequence
from itertools import product

from polytomo.pipeline.plan import Resources, TooLittleMemory
from polytomo_workers.ledger.attempts import BEYOND_ANY_HOST_MB, Needs, Peer

_HEADROOM = 0.9  # A worker that restarts may find a little less memory free, and must still fit the tasks.
_PRECISION = 1.02  # The search for a job's least memory stops within this factor.


class WorkerTooSmall(BaseException):
    """This worker cannot hold the job. Not an Exception, so that no step takes it for a fault of its own."""

    def __init__(self, needs: Needs) -> None:
        self.needs = needs


def choose_resources(peers: Sequence[Peer], try_plan: Callable[[Resources], object]) -> Resources:
    """Returns the memory that the job can be cut for and that most workers have, this one (the first) among them.

    Raises `WorkerTooSmall` with the least that would do, or the planner's error if memory is not the trouble.
    """

    def offered(memory_mb: int, device_mb: int | None) -> Resources:
        able = [peer for peer in peers if _has(peer, memory_mb, device_mb)]
        return Resources(memory_mb, max(1, len(able)), device_mb, bfloat16=all(peer.bfloat16 for peer in able))

    def fits(memory_mb: int, device_mb: int | None) -> bool:
        try:
            try_plan(offered(memory_mb, device_mb))
        except TooLittleMemory:
            return False
        return True

    own = peers[0]
    host_sizes = _sizes([peer.memory_mb for peer in peers])
    device_sizes = _sizes([peer.device_memory_mb or 0 for peer in peers]) if own.device_memory_mb else [None]
    within_own = [size for size in product(host_sizes, device_sizes) if _has(own, *size)]
    for size in sorted(within_own, key=lambda size: -offered(*size).workers):
        if fits(*size):
            return offered(*size)

    any_device = BEYOND_ANY_HOST_MB if own.device_memory_mb else None
    try_plan(offered(BEYOND_ANY_HOST_MB, any_device))
    if not own.device_memory_mb:
        raise WorkerTooSmall(Needs(memory_mb=_least(lambda mb: fits(mb, None), host_sizes)))
    # The least of one may call for more of the other, so the search stays within a live worker that holds the job.
    holders = (peer.device_memory_mb for peer in peers if fits(peer.memory_mb, peer.device_memory_mb))
    device_mb = next(holders, any_device)
    host_mb = _least(lambda mb: fits(mb, device_mb), host_sizes)
    device_mb = _least(lambda mb: fits(host_mb, mb), [size for size in device_sizes if size])
    raise WorkerTooSmall(Needs(host_memory_mb=host_mb, device_memory_mb=device_mb))


def _has(peer: Peer, memory_mb: int, device_mb: int | None) -> bool:
    return peer.memory_mb >= memory_mb and (peer.device_memory_mb or 0) >= (device_mb or 0)


def _sizes(memories_mb: Sequence[int]) -> list[int]:
    return sorted({max(1, int(share * memory)) for memory in memories_mb for share in (_HEADROOM, 1)})


def _least(fits: Callable[[int], bool], live_sizes: Sequence[int]) -> int:
    """Bisects for the least size that fits. The answer is above every live size that does not, and under the others."""
    high = next(filter(fits, live_sizes), BEYOND_ANY_HOST_MB)
    low = max((size for size in live_sizes if size < high), default=0)
    while high > _PRECISION * low + 1:
        middle = max(low + 1, round((max(1, low) * high) ** 0.5))
        low, high = (low, middle) if fits(middle) else (middle, high)
    return high
