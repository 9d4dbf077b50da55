"""Runs an engine on a bare target, the way that the runtime does, without a model."""

import numpy as np

from ppl.kernels.calls import PythonCall
from ppl.kernels.driver import run_sweeps
from ppl.kernels.stream import new_stream


def run_chain(engine, target, start, draws, warmup=1000, seed=1, between=None):
    """The draws and the final state. `between(x)` plays the other blocks of a sweep."""
    rng = np.random.default_rng(seed)
    x = np.array(start, dtype=float)
    state = engine.start(engine.prepare(target, x.copy(), rng), target, x, rng)
    stream = new_stream(rng)
    path = np.empty((warmup + draws, target.dim))
    done = 0
    for stop in [*engine.schedule(warmup), warmup + draws]:
        calls = [engine.step(state, target, x, stream)] + (
            [PythonCall(lambda: between(x))] if between else []
        )
        steps = np.array([(call.address, call.table.ctypes.data) for call in calls])
        copies = np.array([x.ctypes.data, path[done:].ctypes.data, target.dim])
        failed = run_sweeps(steps, len(calls), stop - done, 1, copies, 1)
        target.raise_failure()
        assert failed < 0, calls[failed].error
        done = stop
        if stop <= warmup:
            engine.adapt(state, target, x, path[:stop], warmup, rng)
    return path[warmup:], state
