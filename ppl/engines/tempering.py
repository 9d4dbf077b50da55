"""Metropolis-coupled chains (Geyer 1991) on the densities reference^(1 − β) × target^β.

The reference is a wide mixture that can be drawn from, so the hottest chain is independent and every chain
is proper. Neighbours swap in even and odd pairs by turns (Syed et al. 2022).

Side chains would lag behind the conditional of a block in a sweep, and bias it. A block therefore carries
its own point down the ladder and back, and accepts the round trip as a whole (Neal 1996).
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ppl.engines.base import ENGINES, Engine, Report, State
from ppl.engines.frame import recent, windows
from ppl.engines.leaps import DRIFT_GOAL, drift, follow_draws
from ppl.engines.mixture import TMixture, mixture_draw, mixture_log_density
from ppl.engines.moves import accepts, chance, copy, status
from ppl.engines.options import require_count, too_large
from ppl.engines.search import Survey
from ppl.engines.target import Target, log_density
from ppl.kernels.calls import Call, integers, matrix, vector
from ppl.kernels.native import Ints, jit, kernel
from ppl.kernels.pointers import address_of, floats_at

_HANDLE, _STREAM, _X, _ROWS, _CHAINS, _RUNGS, _AGE, _TRIAL = range(8)
# A row of state["chains"] holds the target's and the reference's log densities, and then the point.
_VALUE, _GUIDE, _POINT = range(3)
# The columns of state["rungs"]. A rung's tries are swaps with the one above, or a block's round trips.
_BETA, _STRIDE, _TRIED, _PASSED = range(4)
_LARGEST = 60


@jit
def _move(table: Ints, chain: np.ndarray, level: int) -> None:
    handle, stream, age = integers(table, _HANDLE), integers(table, _STREAM), vector(table, _AGE)[0]
    rows, count, dim = floats_at(table[4 * _ROWS]), table[4 * _ROWS + 1], len(chain) - _POINT
    rung, trial = matrix(table, _RUNGS)[level], floats_at(table[4 * _TRIAL])
    if level == 0:
        mixture_draw(rows, count, dim, stream, trial)
    else:
        drift(
            rows,
            count,
            dim,
            floats_at(address_of(chain[_POINT:])),
            chain[_GUIDE],
            rung[_STRIDE],
            stream,
            trial,
        )
    value, guide = log_density(handle, trial), mixture_log_density(rows, count, dim, trial)
    log_ratio = rung[_BETA] * ((value - guide) - (chain[_VALUE] - chain[_GUIDE])) if level else 0.0
    if accepts(stream, log_ratio):
        chain[_VALUE], chain[_GUIDE] = value, guide
        copy(vector(table, _TRIAL)[:dim], chain[_POINT:])
    if age >= 0.0:
        growth = math.exp(2.0 * (chance(log_ratio) - DRIFT_GOAL) / (age + 4.0) ** 0.6)
        rung[_STRIDE] = min(rung[_STRIDE] * growth, 0.95)


@jit
def _finish(table: Ints) -> int:
    age = vector(table, _AGE)
    age[0] += 1.0 if age[0] >= 0.0 else 0.0
    copy(matrix(table, _CHAINS)[-1, _POINT:], vector(table, _X))
    return status(integers(table, _HANDLE))


@kernel
def _coupled_step(table: Ints) -> int:
    chains, rungs = matrix(table, _CHAINS), matrix(table, _RUNGS)
    for parity in range(2):
        for level in range(len(rungs)):
            _move(table, chains[level], level)
        for level in range(parity, len(rungs) - 1, 2):
            hot, cold = chains[level], chains[level + 1]
            gain = (hot[_VALUE] - hot[_GUIDE]) - (cold[_VALUE] - cold[_GUIDE])
            rungs[level, _TRIED] += 1.0
            if accepts(integers(table, _STREAM), (rungs[level + 1, _BETA] - rungs[level, _BETA]) * gain):
                rungs[level, _PASSED] += 1.0
                for j in range(len(hot)):
                    hot[j], cold[j] = cold[j], hot[j]
    return _finish(table)


@kernel
def _round_trip_step(table: Ints) -> int:
    chains, rungs, x = matrix(table, _CHAINS), matrix(table, _RUNGS), floats_at(table[4 * _X])
    home, traveller, top = chains[-1], chains[0], len(rungs) - 1
    copy(vector(table, _X), home[_POINT:])
    home[_VALUE] = log_density(integers(table, _HANDLE), x)
    home[_GUIDE] = mixture_log_density(
        floats_at(table[4 * _ROWS]), table[4 * _ROWS + 1], len(home) - _POINT, x
    )
    copy(home, traveller)
    log_ratio, level = 0.0, top
    for leg in range(2 * top):
        after = abs(top - 1 - leg)
        log_ratio += (rungs[after, _BETA] - rungs[level, _BETA]) * (traveller[_VALUE] - traveller[_GUIDE])
        level = after
        if level == top or log_ratio == -math.inf:
            break
        _move(table, traveller, level)
    rungs[0, _TRIED] += 1.0
    if accepts(integers(table, _STREAM), log_ratio):
        rungs[0, _PASSED] += 1.0
        copy(traveller, home)
    _move(table, home, top)
    return _finish(table)


@dataclass(frozen=True)
class Tempering(Engine):
    """Parallel tempering, whose ladder is spaced in the warm-up so that all neighbours swap equally often.

    levels: the number of coupled chains.
    """

    levels: int = 8
    transform: bool = True
    name: ClassVar[str] = "tempering"

    def __post_init__(self) -> None:
        require_count(self, "levels", 2, 1000)

    def refusal(self, target: Target) -> str | None:
        return too_large("tempering", target.dim, _LARGEST)

    def _reference(self, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        survey = Survey(target, x, rng)
        survey.scour()
        return survey.reference(0.5).as_state()

    def prepare(self, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        return {} if target.moves else self._reference(target, x, rng)

    def start(self, shared: State, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        state = super().start(shared or self._reference(target, x, rng), target, x, rng)
        guide = TMixture.from_state(state).log_density(x)
        state["chains"] = np.tile([target.log_density(x), guide, *x], (self.levels, 1))
        state["rungs"] = np.zeros((self.levels, 4))
        state["rungs"][:, _BETA], state["rungs"][:, _STRIDE] = np.linspace(0, 1, self.levels) ** 2, 0.5
        return state | {"age": np.zeros(1)}

    def schedule(self, warmup: int) -> list[int]:
        return windows(warmup, 50, 1.7)

    def step(self, state: State, target: Target, x: np.ndarray, stream: np.ndarray) -> Call:
        kept = (state[key] for key in ("rows", "chains", "rungs", "age"))
        step = _round_trip_step if target.moves else _coupled_step
        return Call(step, target.handle, stream, x, *kept, np.zeros(2 * target.dim))

    def adapt(
        self,
        state: State,
        target: Target,
        x: np.ndarray,
        history: np.ndarray,
        warmup: int,
        rng: np.random.Generator,
    ) -> None:
        rungs, finished = state["rungs"], len(history) == warmup
        if target.moves and not finished:
            follow_draws(state, recent(history), rng)
        elif not finished:
            refusals = 1.02 - rungs[:-1, _PASSED] / np.maximum(rungs[:-1, _TRIED], 1)
            barrier = np.append(0, np.cumsum(refusals))
            rungs[:, _BETA] = np.interp(np.linspace(0, barrier[-1], self.levels), barrier, rungs[:, _BETA])
        state["age"][0] = -1.0 if finished else min(state["age"][0], 20.0)
        rungs[:, [_TRIED, _PASSED]] = 0.0

    def report(self, states: list[State]) -> Report:
        rungs = np.sum([state["rungs"] for state in states], axis=0)
        rungs = rungs[rungs[:, _TRIED] > 0]
        if not len(rungs):
            return Report()
        least = float((rungs[:, _PASSED] / rungs[:, _TRIED]).min())
        warning = (
            f"Only {least:.1%} of the moves between two temperatures were accepted, so the chains may not "
            "travel between modes. Raise levels."
        )
        return Report(statistics={"least swap rate": least}, warnings=[warning] * (least < 0.03))


ENGINES["tempering"] = Tempering
