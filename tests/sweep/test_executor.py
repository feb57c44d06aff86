import operator
import os
import uuid

import pytest
from dask_cluster import loopback_cluster

import jccopf
from jccopf.sweep.executor import Executor
from jccopf.sweep.jobs import Job, WorkerLostError


def results(executor, jobs, **options):
    with executor.running(jobs, **options) as ended:
        return dict(ended)


@pytest.fixture(scope="module")
def cluster():
    with loopback_cluster(1, worker_ttl="1s") as cluster:
        yield cluster


@pytest.fixture(params=["this process", "cores", "dask"])
def executor(request):
    if request.param == "dask":
        return Executor.of(request.getfixturevalue("cluster").scheduler_address, None)
    return Executor.of(None, 2 if request.param == "cores" else 0)


def test_a_prerequisite_is_done_once_and_stands_for_its_result(executor, tmp_path):
    prefix = Job(operator.add, Job.of_value("id "), Job(str, Job(uuid.uuid4)))
    ended = results(executor, {name: Job(operator.add, prefix, name) for name in "abcde"}, shared_folder=tmp_path)
    assert {name: text[-1] for name, text in ended.items()} == {name: name for name in "abcde"}
    assert len({text[:-1] for text in ended.values()}) == 1 and ended["a"].startswith("id ")


def test_an_exception_in_a_job_is_raised(executor, tmp_path):
    with pytest.raises(FileNotFoundError):
        results(executor, {"a": Job(os.stat, str(tmp_path / "missing")), "b": Job(int)})


def test_workers_take_the_gpus_in_turn(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,7")
    jobs = {name: Job(os.getenv, "CUDA_VISIBLE_DEVICES") for name in "abc"}
    assert results(Executor.of(None, 3), jobs) == {"a": "4", "b": "7", "c": "4"}


def test_a_job_that_kills_its_workers_loses_only_itself_and_what_needs_it():
    fatal = Job(os._exit, 9)
    ended = results(Executor.of(None, 2), {"fatal": fatal, "needs it": Job(str, fatal), "other": Job(abs, -3)})
    assert isinstance(ended["fatal"], WorkerLostError) and isinstance(ended["needs it"], WorkerLostError)
    assert ended["other"] == 3


@pytest.mark.skipif(os.name == "nt", reason="calls the C library's sleep")
@pytest.mark.slow
def test_a_dask_worker_outlives_a_call_that_holds_the_gil_past_the_schedulers_deadline(cluster):
    def hold_gil():
        import ctypes

        ctypes.PyDLL(None).sleep(8)  # The scheduler waits for ten heartbeats at least, which are 5 s.
        return os.getpid()

    (worker,) = [nanny.pid for nanny in cluster.workers.values()]
    assert results(Executor.of(cluster.scheduler_address, None), {"solve": Job(hold_gil)}) == {"solve": worker}
    assert cluster.scheduler.worker_ttl == 1


@pytest.mark.parametrize(("scheduler", "workers"), [("tcp://127.0.0.1:1", 2), (None, -1), (None, 1.5)])
def test_bad_workers_are_refused(scheduler, workers):
    with pytest.raises(jccopf.InputError, match="--workers"):
        Executor.of(scheduler, workers)
