"""The engine that chooses an engine, and changes its mind in the warm-up if the first choice mixes badly."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ppl.engines import leaps
from ppl.engines.approximate import approximate, report_modes
from ppl.engines.base import ENGINES, Engine, Report, State
from ppl.engines.frame import recent, windows
from ppl.engines.leaps import DRIFTS, LEANING, LEAPS, RESCUES, UPRIGHT
from ppl.engines.metropolis import MH, holding_time, is_walking
from ppl.engines.nuts import NUTS
from ppl.engines.search import find_modes
from ppl.engines.slice import Slice
from ppl.engines.target import Target
from ppl.kernels.calls import Call

_MIXTURE, _NUTS, _MH, _SLICE = range(4)
_DELEGATES: dict[int, Engine] = {_NUTS: NUTS(), _MH: MH(), _SLICE: Slice()}
_LARGEST_SEARCH, _LARGEST_TEMPERED = 30, 12
_LONGEST_HOLD, _MOST_LEAPS, _RESCUE_TIERS, _NEARLY_NORMAL = 15.0, 8, 5, 0.9


def _local_choice(target: Target) -> int:
    """The engine for a target that no mixture stands in for."""
    if target.dim == 1 or not target.smooth:
        return _SLICE
    if target.moves and target.dim <= (15 if target.has_gradient else 4):
        return _MH
    return _NUTS if target.has_gradient else _SLICE


def _moves_for(state: State) -> tuple[int, int]:
    """Enough leaps and drifts for each draw that it is worth a fair part of an independent one."""
    count = int(np.clip(0.8 / max(state["efficiency"][0], 0.01), 1, _MOST_LEAPS))
    return count, (count + 1) // 2 * leaps.is_rough(state)


def _is_tailored(state: State) -> bool:
    return "tailored" in state and bool(state["tailored"][0])


@dataclass(frozen=True)
class Auto(Engine):
    """Looks for every mode of a small posterior and proposes from a mixture of t fitted to them.

    A large posterior, or one that no mixture fits, goes to NUTS. A block of a sweep goes to tailored MH,
    slice sampling or NUTS by its size and smoothness, or to a mixture if its conditional has several modes.
    """

    transform: bool = True
    name: ClassVar[str] = "auto"

    def prepare(self, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        if not target.moves and target.dim <= _LARGEST_SEARCH:
            survey = find_modes(target, x, rng)
            has_rival = target.smooth and target.has_gradient and len(survey.important) == 1
            patient = target.dim <= _LARGEST_TEMPERED or not has_rival
            if patient or survey.modes[0].converged:
                found = approximate(survey, patient)
                if len(found.modes) > 1 or found.efficiency > (0.05 if patient else 0.4):
                    return found.as_state() | {"choice": np.array([_MIXTURE])}
                x = found.modes[0] if survey.modes[0].converged else x
        choice = _local_choice(target)
        return _DELEGATES[choice].prepare(target, x, rng) | {"choice": np.array([choice])}

    def start(self, shared: State, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        choice = int(shared["choice"][0])
        if choice == _MIXTURE:
            state = super().start(shared, target, x, rng)
            leaps.start_leaps(state, target, x, *_moves_for(state), rng)
            state["tuning"][RESCUES] = 0 if target.moves else _RESCUE_TIERS
            if state["tuning"][LEAPS] == 1:
                leaps.lean(state, _is_tailored(state) and state["efficiency"][0] > _NEARLY_NORMAL)
        else:
            state = _DELEGATES[choice].start(shared, target, x, rng)
        # "last" is the sweep of the last adaptation, and "searched" whether a block was searched for modes.
        return state | {
            "choice": np.array([choice]),
            "last": np.zeros(1),
            "searched": np.array([int(not target.moves)]),
            "moving": np.array([int(target.moves)]),
        }

    def schedule(self, warmup: int) -> list[int]:
        return windows(warmup, 12, 1.7)

    def step(self, state: State, target: Target, x: np.ndarray, stream: np.ndarray) -> Call:
        choice = int(state["choice"][0])
        return (leaps.bind if choice == _MIXTURE else _DELEGATES[choice].step)(state, target, x, stream)

    def adapt(
        self,
        state: State,
        target: Target,
        x: np.ndarray,
        history: np.ndarray,
        warmup: int,
        rng: np.random.Generator,
    ) -> None:
        choice, done = int(state["choice"][0]), len(history)
        # NUTS learns from many short windows, and the others need fewer and longer ones.
        if choice != _NUTS and done < min(warmup, max(40, 2 * state["last"][0])):
            return
        state["last"][0] = done
        may_switch = 40 <= done <= 0.7 * warmup
        if choice == _MIXTURE:
            self._adapt_mixture(state, target, x, history, warmup, rng)
            return
        _DELEGATES[choice].adapt(state, target, x, history, warmup, rng)
        if (
            may_switch
            and done >= warmup // 8
            and not state["searched"][0]
            and target.dim <= _LARGEST_TEMPERED
        ):
            state["searched"][0] = 1
            if target.smooth and self._finds_modes(state, target, x, rng):
                return
        if may_switch and choice == _MH and is_walking(state):
            self._switch(
                state, {"choice": np.array([_NUTS if target.has_gradient else _SLICE])}, target, x, rng
            )

    def _finds_modes(self, state: State, target: Target, x: np.ndarray, rng: np.random.Generator) -> bool:
        """Turn a block to a mixture if its present conditional has more than one mode of some weight."""
        survey = find_modes(target, x, rng)
        peaks = survey.mixture(5.0, 1.5, evenness=0.0)
        if len(peaks) == 1 or peaks.weights[1] < 1e-3:
            return False
        shared = survey.mixture(5.0, 1.5, evenness=0.5).as_state() | {"efficiency": np.array([0.25])}
        self._switch(state, shared | {"choice": np.array([_MIXTURE])}, target, x, rng)
        return True

    def _switch(
        self, state: State, shared: State, target: Target, x: np.ndarray, rng: np.random.Generator
    ) -> None:
        kept = {key: state[key] for key in ("last", "searched")}
        state.clear()
        state |= self.start(shared, target, x.copy(), rng) | kept

    def _adapt_mixture(
        self,
        state: State,
        target: Target,
        x: np.ndarray,
        history: np.ndarray,
        warmup: int,
        rng: np.random.Generator,
    ) -> None:
        done, tuning = len(history), state["tuning"]
        if not target.moves and done >= 40 and holding_time(recent(history)) > _LONGEST_HOLD:
            lone = len(state["modes"]) == 1 and target.smooth and target.has_gradient
            if lone and tuning[DRIFTS] and done <= 0.7 * warmup:
                self._switch(state, {"choice": np.array([_NUTS])}, target, x, rng)
                return
            tuning[LEAPS], tuning[DRIFTS] = min(tuning[LEAPS] + 1, _MOST_LEAPS), tuning[DRIFTS] + 1
            tuning[LEANING] = UPRIGHT
        leaps.adapt_leaps(state, target.moves, history, warmup, rng)

    def report(self, states: list[State]) -> Report:
        reports = []
        for choice in sorted({int(state["choice"][0]) for state in states}):
            group = [state for state in states if state["choice"][0] == choice]
            if choice == _MIXTURE:
                name = "tailored MH" if _is_tailored(group[0]) else "mixture MH"
                report = report_modes(leaps.leap_report(group, name, bool(group[0]["moving"][0])), group[0])
            else:
                report = _DELEGATES[choice].report(group)
                report.sampler = report.sampler or _DELEGATES[choice].name
            reports.append(report)
        first = reports[0]
        for other in reports[1:]:
            first.sampler = f"{first.sampler} and {other.sampler}"
            first.statistics = other.statistics | first.statistics
            first.warnings += other.warnings
        return first


ENGINES["auto"] = Auto
