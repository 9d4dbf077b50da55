"""An engine for a small block whose conditional is costly, has no gradient, and is close to its marginal."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ppl.engines import leaps
from ppl.engines.base import Engine, Report, State
from ppl.engines.frame import recent, windows
from ppl.engines.metropolis import MH
from ppl.engines.mixture import TMixture
from ppl.engines.target import Target
from ppl.kernels.calls import Call

_WALK = MH("random-walk")
_FEWEST_DRAWS = 150


@dataclass(frozen=True)
class Follower(Engine):
    """A random walk at first, and then proposals from a t fitted to the warm-up's own draws."""

    name: ClassVar[str] = "independence MH"
    uses_gradient: ClassVar[bool] = False

    def start(self, shared: State, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        return _WALK.start(shared, target, x, rng)

    def schedule(self, warmup: int) -> list[int]:
        return windows(warmup, 50, 1.8)

    def step(self, state: State, target: Target, x: np.ndarray, stream: np.ndarray) -> Call:
        return (leaps.bind if "rows" in state else _WALK.step)(state, target, x, stream)

    def adapt(
        self,
        state: State,
        target: Target,
        x: np.ndarray,
        history: np.ndarray,
        warmup: int,
        rng: np.random.Generator,
    ) -> None:
        draws = recent(history)
        spread = np.atleast_2d(np.cov(draws.T)) if len(draws) >= _FEWEST_DRAWS else np.zeros((1, 1))
        if np.linalg.eigvalsh(spread)[0] > 1e-12 * np.trace(spread):
            counts = state["counts"] if "rows" in state else np.zeros(5)
            # Where few independent proposals are accepted, local steps must help.
            acceptance = counts[leaps.ACCEPTED] / max(counts[leaps.PROPOSED], 1.0)
            moves = (1, 1) if acceptance < 0.4 else (2, 0) if acceptance < 0.8 else (1, 0)
            stride = state["tuning"][leaps.STRIDE] if "rows" in state else 0.5
            state.clear()
            state |= TMixture([1.0], [draws.mean(0)], [spread], 5.0).as_state()
            leaps.start_leaps(state, target, x.copy(), *moves, rng)
            state["tuning"][leaps.STRIDE] = stride
        if "rows" in state:
            leaps.adapt_leaps(state, False, history, warmup, rng)
        else:
            _WALK.adapt(state, target, x, history, warmup, rng)

    def report(self, states: list[State]) -> Report:
        fitted = [state for state in states if "rows" in state]
        if not fitted:
            return _WALK.report(states)
        return Report(statistics=leaps.leap_report(fitted, None, True).statistics)
