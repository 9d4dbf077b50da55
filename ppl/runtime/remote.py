"""Chains on an executor. Each task advances one chain for a while, so a lost worker costs only that turn."""

import dataclasses
import functools
import pickle
import threading
from collections.abc import Callable

import numpy as np

from ppl.compiler.sweep import Sweep
from ppl.engines.base import State
from ppl.errors import ModelError
from ppl.runtime.chain import Chain
from ppl.runtime.job import Job
from ppl.runtime.options import Options
from ppl.runtime.pickling import dumps
from ppl.runtime.program import Program
from ppl.runtime.tasks import ExecutorLostError, Tasks, result_of
from ppl.runtime.threads import run_in_threads
from ppl.version import __version__

TURN = 2.0
"""Seconds, and more for a model with much data, which travels with every task."""
_BYTES_A_SECOND = 2e6
_PLANNING = threading.Lock()


@functools.lru_cache(maxsize=2)
def _program(rebuild: bytes) -> Program:
    return Program(pickle.loads(rebuild)())


def _advance(
    rebuild: bytes,
    expected: object,
    options: Options,
    shared: list[State],
    chain: Chain,
    goal: int,
    seconds: float,
) -> tuple[Chain, list[np.ndarray]]:
    """On a worker: the chain after one turn, and the draws that it kept in it."""
    with _PLANNING:
        program = _program(rebuild)
    if (__version__, program.layout) != expected:
        raise ModelError(
            f"A worker, with version {__version__} of the library, derived another sampler than this process "
            "did. Install the same version everywhere."
        )
    job = Job(program, options, [chain], shared, goal=goal)
    job.first = job.kept(chain)
    job.rows = [np.empty((1, goal - job.first, size)) for size in program.sizes]
    run_in_threads(job, lambda: None, seconds)
    return job.chains[0], [row[0, : job.kept(job.chains[0]) - job.first] for row in job.rows]


def run_remotely(job: Job, tick: Callable[[], None], rebuild: Callable[[], Sweep] | None) -> None:
    if rebuild is None:
        raise ModelError("An executor needs a way to build the sampler on its workers, and there is none.")
    payload, tasks = dumps(rebuild, "the model"), Tasks(job.options.executor)
    options = dataclasses.replace(job.options, executor=None, checkpoint=None)
    constant = (payload, (__version__, job.program.layout), options, job.shared)

    def submit(i: int) -> None:
        if job.chains[i].sweeps < job.last_sweep:
            tasks.submit(
                i, _advance, *constant, job.chains[i], job.goal, TURN + len(payload) / _BYTES_A_SECOND
            )

    try:
        for i in job.unfinished():
            submit(i)
        while tasks:
            for i, future in tasks.finished():
                chain, rows = result_of(future)
                for row, new in zip(job.rows, rows, strict=True):
                    row[i, job.kept(job.chains[i]) : job.kept(chain)] = new
                job.chains[i] = chain
                submit(i)
            tick()
        return
    except ExecutorLostError as lost:
        lost.warn()
    finally:
        tasks.cancel()
    job.options = dataclasses.replace(job.options, executor=None)
    run_in_threads(job, tick)
