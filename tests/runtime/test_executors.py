import functools
import multiprocessing
import os
import pickle
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest

from ppl.compiler.sweep import WARMING
from ppl.engines.importance import ImportanceSampling
from ppl.engines.metropolis import MH
from ppl.engines.nuts import NUTS
from ppl.errors import ModelError
from ppl.graph.calls import STREAM
from ppl.graph.functions import exp
from ppl.graph.node import constant, evaluate, variable
from ppl.runtime import remote, threads
from ppl.runtime.run import Options, run
from tests.runtime.sweeps import Walk, alone, assert_same, gibbs, noise, standard_normal, within_gibbs

cloudpickle = pytest.importorskip("cloudpickle")


def spread(build, executor, **options):
    """Whether or not it is on the executor, the run must be the same."""
    result = run(build(), Options(**options, executor=executor), build)
    assert_same(result, run(build(), Options(**options)))
    return result


@dataclass
class DiesOnce:
    """Kills the first worker to get far enough, and leaves a file to say so."""

    marker: str
    home: int
    steps: int = 0

    def __call__(self):
        self.steps += 1
        if os.getpid() != self.home and not os.path.exists(self.marker):
            time.sleep(0.001)
            if self.steps > 300:
                with open(self.marker, "a"):
                    os.kill(os.getpid(), signal.SIGKILL)


def test_a_deep_graph_is_interned_on_arrival():
    x = variable(2, "x", lower=0.0)
    path = [x]
    for t in range(3000):
        path.append(exp(-path[-1]) + float(t % 7))
    copy, middle, last, other = pickle.loads(pickle.dumps((x, path[1500], path[-1], exp(-x))))
    assert copy is not x and copy.details.lower == 0 and exp(-copy) is other and middle.variables == {copy}
    start = np.array([[0.1, 2.0]])
    np.testing.assert_array_equal(evaluate([last], {copy: start}), evaluate(path[-1:], {x: start}))
    assert len(pickle.dumps(path[::-1])) < 1.5 * len(pickle.dumps(path))


def test_singletons_stay_single_and_draws_stay_apart():
    data = constant([1.0, 2.0, 3.0])
    *same, first, second = pickle.loads(
        pickle.dumps([STREAM, WARMING, standard_normal, data, noise(), noise()])
    )
    assert same == [STREAM, WARMING, standard_normal, data] and first is not second


def test_a_run_survives_pickling():
    first = run(within_gibbs(MH()), Options(50, 100, seed=1), lambda: within_gibbs(MH()))
    assert_same(pickle.loads(cloudpickle.dumps(first)).extended(20), first.extended(20))


@pytest.mark.parametrize(
    "build",
    [
        lambda: gibbs(recover=True),
        lambda: within_gibbs(NUTS()),
        lambda: alone(Walk()),
        lambda: alone(ImportanceSampling(), recover=True),
    ],
    ids=["gibbs", "nuts", "python", "is"],
)
def test_short_turns_on_an_executor_change_nothing(build, monkeypatch):
    monkeypatch.setattr(remote, "TURN", -1.0)
    monkeypatch.setattr(threads, "TURN", 1e-4)
    with ThreadPoolExecutor(2) as pool:
        result = spread(build, pool, draws=300, warmup=200, chains=3, seed=2)
        longer = result.extended(100)
    with pytest.warns(RuntimeWarning, match="executor stopped"):
        assert_same(result.extended(100), longer)


def test_errors_cross_back():
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(ZeroDivisionError):
            spread(lambda: alone(Walk(lambda: 1 / 0)), pool, draws=10)
        with pytest.raises(ModelError, match="another sampler"):
            run(gibbs(), Options(10, executor=pool), lambda: gibbs(recover=True))
        with pytest.raises(ModelError, match=r"Cannot send the model.*lock"):
            run(gibbs(), Options(10, executor=pool), functools.partial(gibbs, threading.Lock()))


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_process_pool_that_breaks(tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "TURN", 0.0)
    build = functools.partial(within_gibbs, Walk(DiesOnce(str(tmp_path / "died"), os.getpid())))
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, pytest.warns(RuntimeWarning, match="BrokenProcessPool"):
        spread(build, pool, draws=500, warmup=50, chains=2, seed=3)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.filterwarnings("error:The executor stopped")
def test_a_dask_cluster_that_loses_a_worker(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(remote, "TURN", 0.0)
    build = functools.partial(within_gibbs, Walk(DiesOnce(str(tmp_path / "died"), os.getpid())))
    loopback = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, local_directory=str(tmp_path), **loopback
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        spread(build, client.get_executor(), draws=500, warmup=50, chains=2, seed=4)
        assert (tmp_path / "died").exists()
        spread(lambda: alone(ImportanceSampling()), client, draws=500, seed=5)
