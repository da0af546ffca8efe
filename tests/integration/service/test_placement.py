"""Where tasks go in a pool of unequal CPUs and GPUs. The workers are rows in the ledger, so no GPU is needed."""

from dataclasses import replace

from polytomo_workers.ledger import placement, workers
from polytomo_workers.ledger.attempts import HandedBack, Needs, Peer, Solved
from tests.integration.service.ledgers import GPU, LARGE, SMALL

ON_A_GPU = Needs(memory_mb=20_000, host_memory_mb=900, device_memory_mb=9000)


def test_a_task_goes_only_to_a_worker_that_fits_it(ledger):
    id = ledger.planned(500, 4000)
    assert ledger.claim(replace(LARGE, version="2.0")) is None
    assert ledger.claim(SMALL).task == "piece-0"
    assert ledger.claim(SMALL) is None
    ledger.join(replace(LARGE, version="2.0"))
    assert "Polytomo 1.0" in ledger.why_waiting(id)
    ledger.join(SMALL)
    assert "4000 MB" in ledger.why_waiting(id)
    assert ledger.claim(LARGE).task == "piece-1"


def test_a_gpu_task_asks_for_what_it_needs_on_the_gpu_and_on_the_host(ledger):
    id = ledger.planned(ON_A_GPU, worker=GPU)
    too_small = replace(GPU, device_memory_mb=8999)
    for worker in (too_small, replace(GPU, memory_mb=899), replace(LARGE, memory_mb=64_000)):
        assert ledger.claim(worker) is None
    ledger.join(too_small)
    assert "9000 MB of GPU memory and 900 MB on its host" in ledger.why_waiting(id)
    assert ledger.claim(replace(GPU, device_memory_mb=9000)).backend == "triton"


def test_what_no_gpu_holds_goes_to_a_cpu_and_the_other_way_round(ledger):
    ledger.join(GPU, SMALL)
    id = ledger.submit()
    assert ledger.claim(SMALL) is None
    ledger.settle(ledger.claim(GPU), HandedBack(Needs(host_memory_mb=600, device_memory_mb=30_000)))
    assert ledger.claim(GPU) is None
    ledger.settle(ledger.claim(SMALL), HandedBack(Needs(memory_mb=31_000)))
    assert all(words in ledger.why_waiting(id) for words in ("31000 MB of memory", "30000 MB of GPU memory"))
    assert ledger.claim(replace(GPU, device_memory_mb=40_000)).job == id


def test_a_job_waits_for_a_busy_gpu_unless_an_idle_cpu_ends_it_first(ledger):
    """The GPU is 25 times as fast, and has a work of 100 before it: the CPU wins with up to 4.17."""
    ledger.join(GPU, SMALL)
    ledger.planned(*[ON_A_GPU] * 100, worker=GPU)
    ledger.claim(GPU)
    long = ledger.submit(work=4.5)
    assert ledger.claim(SMALL) is None
    assert "sooner" in ledger.why_waiting(long)
    short = ledger.submit(work=4.0)
    assert (ledger.claim(SMALL).job, ledger.claim(SMALL)) == (short, None)
    ledger(workers.leave, GPU.id)
    assert ledger.claim(SMALL).job == long


def test_an_urgent_job_counts_only_the_work_that_it_cannot_overtake(ledger):
    ledger.join(GPU, SMALL)
    ledger.planned(*[ON_A_GPU] * 100, worker=GPU)
    urgent = ledger.submit(priority=9)
    assert (ledger.claim(SMALL), ledger.claim(GPU).job) == (None, urgent)


def test_a_long_queue_spills_over_to_the_cpu(ledger):
    ledger.join(GPU, SMALL)
    ids = [ledger.submit() for _ in range(28)]
    assert ledger.claim(SMALL).job == ids[25]


def test_a_job_gets_the_back_end_that_it_asks_for(ledger):
    fallen_back = replace(GPU, id="fallen back", backends=("astra", "cpu"))
    ledger.join(fallen_back, SMALL)
    id = ledger.submit(backend="triton")
    assert (ledger.claim(fallen_back), ledger.claim(SMALL)) == (None, None)
    assert "back end triton" in ledger.why_waiting(id)
    ledger.submit()
    assert ledger.claim(fallen_back).backend == "astra"
    ledger.join(GPU)
    assert ledger.claim(GPU).peers == (Peer(GPU.memory_mb, GPU.device_memory_mb),)


def test_a_gpu_worker_computes_on_its_cpu_only_where_no_cpu_worker_can(ledger):
    ledger.join(GPU, SMALL)
    ledger.submit(backend="cpu")
    assert ledger.claim(GPU) is None
    ledger(workers.leave, SMALL.id)
    attempt = ledger.claim(GPU)
    assert (attempt.backend, attempt.peers) == ("cpu", (Peer(GPU.memory_mb, None),))


def test_a_method_goes_to_a_worker_that_has_it(ledger):
    ledger.join(SMALL)
    id = ledger.submit(method="ours")
    assert (ledger.claim(SMALL), "method ours" in ledger.why_waiting(id)) == (None, True)
    assert ledger.claim(replace(SMALL, methods=("any", "ours"))).job == id


def test_a_job_falls_back_once_its_back_end_has_been_gone_for_an_hour(ledger):
    ledger.join(GPU)
    free, bound = ledger.planned(1, 1, worker=GPU), ledger.submit(backend="triton", priority=9)
    ledger.plan(ledger.claim(GPU), 1)
    for seconds, expected in ((3000, []), (700, [free])):
        ledger.wait(seconds), ledger.join(SMALL)
        assert ledger(placement.free_stranded) == expected
    attempt = ledger.claim(SMALL)
    assert (attempt.job, attempt.task, attempt.backend) == (free, "prepare", "cpu")
    assert "back end triton" in ledger.why_waiting(bound)


def test_a_job_stays_with_its_version_while_a_worker_has_it(ledger):
    newer = replace(LARGE, version="2.0")
    id = ledger.planned(1, 1)
    ledger.settle(ledger.claim(), Solved())
    assert ledger(placement.free_stranded) == []
    ledger.join(SMALL, newer)
    assert ledger(placement.free_stranded) == []
    ledger(workers.leave, SMALL.id)
    assert ledger(placement.free_stranded) == [id]
    assert ledger.claim(newer).task == "prepare"
