"""Runs an engine on a bare target, the way that the runtime does, and judges its draws."""

import numpy as np

from ppl.engines.base import WeightedEngine
from ppl.kernels.calls import OK, Call
from ppl.kernels.native import Floats, Ints, kernel
from ppl.kernels.pointers import call_for_int, floats_at
from ppl.kernels.stream import new_stream


@kernel
def _sweep(steps: Ints, step_count: int, sweeps: int, source: int, width: int, path: Floats) -> int:
    for row in range(sweeps):
        for k in range(step_count):
            if call_for_int(steps[2 * k], (steps[2 * k + 1],)) != OK:
                return k
        for j in range(width):
            path[row * width + j] = floats_at(source)[j]
    return -1


def run_chain(engine, target, start, draws, warmup=1000, seed=1, others=None, rebind=None):
    """The draws and the final state.

    `others` is a kernel and its memory, which play the other blocks of a sweep. The draws then have one more
    column, which that kernel fills. `rebind` asks for the step afresh at that draw, as resuming a run does.
    """
    rng = np.random.default_rng(seed)
    record = np.append(np.array(start, dtype=float), [0.0] * (others is not None))
    x, stream = record[: target.dim], new_stream(rng)
    assert engine.refusal(target) is None
    state = engine.start(engine.prepare(target, x.copy(), rng), target, x, rng)
    path, done = np.empty((warmup + draws, len(record))), 0
    for stop in [*engine.schedule(warmup), *[warmup + (rebind or 0)] * bool(rebind), warmup + draws]:
        calls = [engine.step(state, target, x, stream)]
        if others is not None:
            calls.append(Call(others[0], others[1], record, stream))
        steps = np.array([(call.address, call.table.ctypes.data) for call in calls])
        failed = _sweep(steps, len(calls), stop - done, record.ctypes.data, len(record), path[done:])
        target.raise_failure()
        assert failed < 0, calls[failed].error
        done = stop
        if stop <= warmup:
            engine.adapt(state, target, x, path[:stop, : target.dim], warmup, rng)
    return path[warmup:], state


def sample(engine, target, start, draws, seed=1, **options):
    """Points, log weights and the report, from an engine of either kind."""
    if isinstance(engine, WeightedEngine):
        rng = np.random.default_rng(seed)
        batch = engine.draw(engine.prepare(target, np.array(start, dtype=float), rng), target, draws, rng)
        return batch.points, batch.log_weights, engine.report([batch.state])
    points, state = run_chain(engine, target, start, draws, seed=seed, **options)
    return points, np.zeros(draws), engine.report([state])


def mean_and_error(columns, log_weights):
    """Weighted means, with their errors from 50 batches."""
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    columns = np.where(weights[:, None] > 0, columns, 0.0)
    mean = weights @ columns
    sums = [part.sum(0) for part in np.array_split(weights[:, None] * (columns - mean), 50)]
    return mean, np.sqrt(np.square(sums).sum(0))


def faults(standard, log_weights, least=400):
    """What is wrong with draws whose columns should be uncorrelated, with mean 0 and variance 1.

    A run worth fewer than `least` independent draws is at fault too, so that wide errors cannot pass.
    """
    first, second = np.triu_indices(standard.shape[1])
    products = standard[:, first] * standard[:, second] - (first == second)
    mean, error = mean_and_error(np.hstack([standard, products]), log_weights)
    found = [
        f"moment {j} is off by {mean[j] / error[j]:.1f} errors"
        for j in np.flatnonzero(~(abs(mean) < 4.5 * error))
    ]
    worth = error[: standard.shape[1]].max() ** -2
    return found + [f"worth only {worth:.0f} draws"] * bool(worth < least)
