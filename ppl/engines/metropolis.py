"""Metropolis-Hastings with the proposals of Chib (2001, section 4)."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ppl.engines import proposals
from ppl.engines.base import ENGINES, Report, State
from ppl.engines.frame import FramedEngine, chain_frame, disperse, recent, refit, refit_to_draws
from ppl.engines.options import require_between, require_choice
from ppl.engines.proposals import ACCEPTED, AGE, CANDIDATES, DF, MARGIN, PROPOSED, SCALE
from ppl.engines.target import Target
from ppl.kernels.calls import Call

_KINDS = ("random-walk", "independence", "tailored", "accept-reject")
_WALK, _INDEPENDENCE, _TAILORED, _ACCEPT_REJECT = range(4)
_FIRST_DF = 8.0
_LONGEST_HOLD = 12.0


def start_proposal(state: State, target: Target, df: float, margin: float) -> None:
    """Add to a frame the entries that the compiled steps need."""
    # The best acceptance rate of a random walk falls from 0.44 in one dimension to 0.234 in many.
    scale, goal = 2.38 / math.sqrt(target.dim), 0.234 + 0.206 / target.dim
    state["tuning"] = np.array([df, margin, scale, 0.0, goal, target.has_gradient])
    state["counts"] = np.zeros(6)
    state["local"] = state["factor"].copy()


def move_anchor(state: State, history: np.ndarray) -> None:
    """Start later tailoring from the middle of the block's draws, with its latest curvature."""
    state["centre"] = np.median(recent(history), axis=0)
    state["factor"] = state["local"].copy()


def holding_time(draws: np.ndarray) -> float:
    """The mean length of the run of repeats that a draw is in: an independence chain's inefficiency."""
    changes = np.flatnonzero((draws[1:] != draws[:-1]).any(1))
    runs = np.diff(changes, prepend=-1, append=len(draws) - 1)
    return float(runs @ runs) / len(draws)


def is_walking(state: State) -> bool:
    return bool(state["kind"][0] == _WALK)


def _best_df(state: State, target: Target, draws: np.ndarray) -> float:
    """The degrees of freedom with the least mean weight over the draws, and so the least variable weights."""
    draws, dim = draws[:: 1 + len(draws) // 300], target.dim
    distances = (((draws - state["centre"]) @ np.linalg.inv(state["factor"]).T) ** 2).sum(1)
    values = target.log_density(draws)

    def log_mean_weight(df: float) -> float:
        constant = math.lgamma((df + dim) / 2) - math.lgamma(df / 2) - dim / 2 * math.log(df)
        return float(np.logaddexp.reduce(values + (df + dim) / 2 * np.log1p(distances / df))) - constant

    # A short run cannot vouch for the far tails, so they stay heavier than it alone would ask for.
    return min((2.0, 3.0, 5.0, _FIRST_DF, 10.0 + dim, 10.0 + 3 * dim), key=log_mean_weight)


@dataclass(frozen=True)
class MH(FramedEngine):
    """Metropolis-Hastings.

    proposal:
        "random-walk": normal steps, whose covariance and scale are learnt in the warm-up.
        "independence": a t fitted to the warm-up's draws. In a sweep a random-walk step follows it.
        "tailored": a t at the mode. In a sweep it is fitted afresh to the conditional at every step.
        "accept-reject": tailored, with candidates screened by an accept-reject stage.
        "auto": tailored for a small smooth block, refined by the warm-up's draws. It turns to the random
        walk for any other block, and if the chain sticks during the warm-up.
    df: the t's degrees of freedom. None leaves them to the warm-up.
    """

    proposal: str = "auto"
    df: float | None = None
    transform: bool = True
    name: ClassVar[str] = "mh"

    def __post_init__(self) -> None:
        require_choice(self, "proposal", ("auto", *_KINDS))
        if self.df is not None:
            require_between(self, "df", 0)

    def _first_kind(self, frame: State, target: Target) -> int:
        if self.proposal != "auto":
            return _KINDS.index(self.proposal)
        largest = 40 if not target.moves else 15 if target.has_gradient else 4
        suits = target.smooth and target.dim <= largest and (frame["sound"][0] or target.moves)
        return _TAILORED if suits and not frame["walled"][0] else _WALK

    def start(self, shared: State, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        state = chain_frame(shared, target, x, rng)
        kind = self._first_kind(state, target)
        # An independence chain forgets its start at the first move, but may stick if that is far out.
        disperse(state, target, x, 1.5 if kind == _WALK else 1.0, rng)
        margin = math.log(1.5) if kind == _ACCEPT_REJECT else math.nan
        start_proposal(state, target, self.df or _FIRST_DF, margin)
        state["kind"] = np.array([kind])
        return state

    def step(self, state: State, target: Target, x: np.ndarray, stream: np.ndarray) -> Call:
        step = proposals.independence_step
        if state["kind"][0] == _WALK:
            step = proposals.random_walk_step
        elif target.moves and state["kind"][0] != _INDEPENDENCE:
            step = proposals.retailored_step
        return proposals.bind(step, state, target, x, stream)

    def adapt(
        self,
        state: State,
        target: Target,
        x: np.ndarray,
        history: np.ndarray,
        warmup: int,
        rng: np.random.Generator,
    ) -> None:
        tuning, finished = state["tuning"], len(history) == warmup
        if state["kind"][0] != _WALK and len(history) >= 30:
            self._adapt_t(state, target, history, finished)
        elif state["kind"][0] == _WALK and not finished:
            before = np.diag(state["factor"])
            refit(state, target, x, history)
            # The tuned size of a step carries over to its new shape.
            tuning[SCALE] *= np.exp(np.log(before / np.diag(state["factor"])).mean())
            tuning[AGE] = min(tuning[AGE], len(history) / 10)
        if finished:
            tuning[AGE] = -1.0
        state["counts"][:] = 0.0

    def _adapt_t(self, state: State, target: Target, history: np.ndarray, finished: bool) -> None:
        kind, draws, counts = state["kind"][0], recent(history), state["counts"]
        if kind == _INDEPENDENCE or (self.proposal == "auto" and not target.moves):
            # A t that is already accepted this often gains little until there are many draws to go by.
            if finished or counts[ACCEPTED] < 0.6 * counts[PROPOSED]:
                refit_to_draws(state, draws)
            if counts[ACCEPTED] == 0:
                state["factor"] = state["factor"] / 2
        elif target.moves:
            move_anchor(state, history)
        if self.proposal == "auto":
            # Other blocks may move the point too, so repeats alone could miss a chain that sticks.
            seldom = counts[ACCEPTED] * _LONGEST_HOLD < 2 * counts[PROPOSED]
            if seldom or holding_time(draws) > _LONGEST_HOLD:
                state["kind"][0] = _WALK
                return
        if finished and self.df is None and not target.moves and len(draws) >= 200:
            state["tuning"][DF] = _best_df(state, target, draws)

    def report(self, states: list[State]) -> Report:
        counts = np.sum([state["counts"] for state in states], axis=0)
        kinds = sorted({int(state["kind"][0]) for state in states})
        report = Report(" and ".join(_KINDS[kind] for kind in kinds) + " MH")
        if not counts[PROPOSED]:
            return report
        report.statistics["acceptance"] = float(counts[ACCEPTED] / counts[PROPOSED])
        if not math.isnan(states[0]["tuning"][MARGIN]):
            report.statistics["candidates per draw"] = float(counts[CANDIDATES] / counts[PROPOSED])
        worst = min(state["counts"][ACCEPTED] / max(state["counts"][PROPOSED], 1) for state in states)
        if worst < 0.05 and counts[PROPOSED] >= 100 * len(states):
            report.warnings.append(
                f"A chain of {report.sampler} accepted only {worst:.1%} of its proposals, so it may not have "
                'explored the posterior. Try a longer warm-up, method="nuts" or method="admit".'
            )
        return report


ENGINES["mh"] = MH
ENGINES["random-walk"] = lambda: MH("random-walk")
ENGINES["tailored"] = lambda: MH("tailored")
