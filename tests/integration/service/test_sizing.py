"""For any job and any live workers, planning gives tasks that some worker can take, or one clear refusal."""

from functools import partial

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from polytomo.errors import InputError
from polytomo.methods.registry import METHODS
from polytomo.options import JobOptions
from polytomo.pipeline.plan import Resources, plan
from polytomo.scan import open_scan
from polytomo_workers.ledger.attempts import Peer
from polytomo_workers.worker.sizing import choose_resources

SIDES = st.sampled_from([1, 2, 7, 64, 300, 2000])
VOLUMES = st.fixed_dictionaries(
    {
        "shape": st.tuples(st.sampled_from([1, 2, 7, 64, 300]), SIDES, SIDES),
        "voxel_mm": st.tuples(*[st.sampled_from([1e-7, 0.01, 0.1, 1, 7, 1e4])] * 3),
        "center_mm": st.tuples(*[st.sampled_from([0, 0, 0, 0, -3, 11, 1e6])] * 3),
    }
)
JOBS = st.fixed_dictionaries(
    {
        "method": st.sampled_from(sorted(METHODS)),
        "segments": st.none() | st.integers(1, 5),
        "view_step": st.sampled_from([1, 1, 2, 3, 39, 40]),
        "volume": st.none() | VOLUMES,
    }
)
PEERS = st.lists(st.builds(Peer, st.integers(1, 4000), st.none()), min_size=1, max_size=5)


@pytest.fixture(scope="module")
def scan(scan_folder):
    return open_scan(scan_folder)


@given(job=JOBS, peers=PEERS)
def test_what_is_accepted_at_submission_can_be_planned_for_any_pool(scan, job, peers):
    planner = partial(plan, scan, JobOptions.parse(job))
    try:
        planner(Resources())
    except InputError:
        assume(False)
    resources = choose_resources(peers, planner)
    chosen = planner(resources)
    assert [z for task in chosen.tasks for z in range(*task.keep)] == list(range(chosen.grid.shape[0]))
    assert max(chosen.stitch_memory_mb, *(task.memory_mb for task in chosen.tasks)) <= resources.memory_mb
    for peer in peers:
        if peer.memory_mb < resources.memory_mb:
            with pytest.raises(InputError, match="MB"):
                planner(Resources(peer.memory_mb))


def needs(memory_mb, resources):
    if resources.memory_mb < memory_mb:
        raise InputError("too small")


def test_a_job_is_planned_for_the_smallest_worker_that_will_do_with_room_to_spare():
    peers = [Peer(8000, 4000), Peer(500, 1000), Peer(2000, 6000)]
    assert choose_resources(peers, partial(needs, 1000)) == Resources(1800, 2, 4000)
    assert choose_resources(peers, partial(needs, 1900)) == Resources(2000, 2, 4000)
    assert 50_000 <= choose_resources(peers, partial(needs, 50_000)).memory_mb < 51_500
