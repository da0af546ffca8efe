"""For any job and any live workers, planning gives tasks that some worker can take, or one clear refusal."""

from functools import partial

import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

from polytomo.errors import InputError
from polytomo.methods.registry import METHODS
from polytomo.options import JobOptions
from polytomo.pipeline.plan import Resources, TooLittleMemory, plan
from polytomo.scan import open_scan
from polytomo_workers.ledger.attempts import BEYOND_ANY_HOST_MB, Needs, Peer
from polytomo_workers.worker.sizing import WorkerTooSmall, choose_resources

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


@pytest.mark.slow
@settings(phases=[Phase.generate])
@given(job=JOBS, peers=PEERS)
def test_what_is_accepted_at_submission_can_be_planned_for_any_pool(scan, job, peers):
    planner = partial(plan, scan, JobOptions.parse(job))
    try:
        planner(Resources(BEYOND_ANY_HOST_MB))
    except InputError:
        assume(False)
    try:
        resources = choose_resources(peers, planner)
    except WorkerTooSmall as shortage:
        assert shortage.needs.memory_mb > peers[0].memory_mb
        resources = choose_resources([Peer(shortage.needs.memory_mb, None), *peers], planner)
    chosen = planner(resources)
    assert [z for task in chosen.tasks for z in range(*task.keep)] == list(range(chosen.grid.shape[0]))
    assert max(chosen.stitch_memory_mb, *(task.memory_mb for task in chosen.tasks)) <= resources.memory_mb
    for peer in peers:
        if peer.memory_mb < resources.memory_mb:
            with pytest.raises(InputError, match="MB"):
                planner(Resources(peer.memory_mb))


def needs(host_mb, device_mb=0):
    def try_plan(resources):
        if resources.memory_mb < host_mb or (resources.device_memory_mb or 0) < device_mb:
            raise TooLittleMemory("too small", host_mb)

    return try_plan


def shortage(peers, try_plan):
    with pytest.raises(WorkerTooSmall) as raised:
        choose_resources(peers, try_plan)
    return raised.value.needs


def test_a_job_is_cut_for_the_smallest_worker_that_will_do_with_room_to_spare():
    peers = [Peer(8000, None, True), Peer(500, None, False), Peer(2000, None, True)]
    assert choose_resources(peers, needs(100)) == Resources(450, 3, bfloat16=False)
    assert choose_resources(peers, needs(1000)) == Resources(1800, 2, bfloat16=True)
    assert choose_resources(peers, needs(1900)) == Resources(2000, 2, bfloat16=True)
    assert 50_000 <= shortage(peers, needs(50_000)).memory_mb < 51_500


def test_a_small_gpu_does_not_decide_for_a_large_one():
    large, small = Peer(8000, 40_000), Peer(16_000, 4000)
    assert choose_resources([large, small], needs(1000, 3000)) == Resources(7200, 2, 3600, False)
    assert choose_resources([large, small], needs(1000, 10_000)) == Resources(7200, 1, 36_000, False)
    asked = shortage([small, large], needs(1000, 10_000))
    assert (1000 <= asked.host_memory_mb <= 1021, 10_000 <= asked.device_memory_mb <= 10_201) == (True, True)
    assert shortage([small, large], needs(8000, 40_000)) == Needs(0, 8000, 40_000)
    assert 50_000 <= shortage([large, small], needs(1000, 50_000)).device_memory_mb < 51_500
