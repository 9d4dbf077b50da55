"""An engine for a small block whose conditional is costly, has no gradient, and is close to its marginal."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ppl.engines import leaps
from ppl.engines.base import Engine, Report, State
from ppl.engines.frame import windows
from ppl.engines.mixture import TMixture
from ppl.engines.probing import coordinate_scales
from ppl.engines.slice import Slice
from ppl.engines.target import Target
from ppl.kernels.calls import Call

_SLICE = Slice()
_FEWEST_DRAWS, _LEAST_ACCEPTANCE = 50, 0.15


@dataclass(frozen=True)
class Follower(Engine):
    """Slice sampling, which needs no scale, and then proposals from a t fitted to the warm-up's own draws.

    If too few of those are accepted, it goes back to slice sampling.
    """

    name: ClassVar[str] = "independence MH"
    uses_gradient: ClassVar[bool] = False

    def start(self, shared: State, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        """No climb to a mode: the other blocks have not settled, and it could lead far astray."""
        scales = coordinate_scales(target, x, target.log_density(x))
        return {"factor": np.diag(scales), "counts": np.zeros(2)}

    def schedule(self, warmup: int) -> list[int]:
        return windows(warmup, 30, 1.9)

    def step(self, state: State, target: Target, x: np.ndarray, stream: np.ndarray) -> Call:
        return (leaps.bind if "rows" in state else _SLICE.step)(state, target, x, stream)

    def adapt(
        self,
        state: State,
        target: Target,
        x: np.ndarray,
        history: np.ndarray,
        warmup: int,
        rng: np.random.Generator,
    ) -> None:
        draws, leaping = history[len(history) // 2 :], "rows" in state
        counts = state["counts"]
        acceptance = counts[leaps.ACCEPTED] / max(counts[leaps.PROPOSED], 1.0) if leaping else 0.5
        spread = np.atleast_2d(np.cov(draws.T)) if len(draws) >= _FEWEST_DRAWS else np.zeros((1, 1))
        can_fit = np.linalg.eigvalsh(spread)[0] > 1e-12 * np.trace(spread)
        # A fit that has had no window in which to prove itself must not be the last.
        if can_fit and acceptance >= _LEAST_ACCEPTANCE and (leaping or len(history) < warmup):
            state.clear()
            state |= TMixture([1.0], [draws.mean(0)], [spread], 5.0).as_state()
            moves = (2, 1) if acceptance < 0.4 else (2, 0) if acceptance < 0.8 else (1, 0)
            leaps.start_leaps(state, target, x.copy(), *moves, rng)
            leaps.adapt_leaps(state, False, history, warmup, rng)
            return
        state.clear()
        state |= self.start({}, target, x, rng)
        if can_fit and len(history) == warmup:
            state["factor"] = np.linalg.cholesky(spread)

    def report(self, states: list[State]) -> Report:
        fitted = [state for state in states if "rows" in state]
        if not fitted:
            return Report(_SLICE.name)
        return Report(statistics=leaps.leap_report(fitted, None, True).statistics)
