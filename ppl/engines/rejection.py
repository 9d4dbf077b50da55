"""Rejection sampling under a t envelope at the mode.

No search can prove that an envelope covers a density. So the step is that of accept-reject MH, which is
plain rejection sampling wherever the envelope holds, and stays exact wherever it does not.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ppl.engines import proposals
from ppl.engines.base import ENGINES, Report, State
from ppl.engines.frame import FramedEngine, chain_frame, disperse
from ppl.engines.metropolis import move_anchor, start_proposal
from ppl.engines.options import require_between
from ppl.engines.proposals import AGE, CANDIDATES, EXCESS, EXHAUSTED, MARGIN, PROPOSED, UNCOVERED
from ppl.engines.target import Target
from ppl.kernels.calls import Call

_LARGEST = 20
_HEADROOM, _HIGHEST_MARGIN = 0.05, math.log(100)


def _needed_margin(frame: State, target: Target, df: float, rng: np.random.Generator) -> float:
    """The highest log ratio of the target to a t that touches it at the centre, by a narrowing search."""
    best, highest = np.zeros(target.dim), 0.0
    for spread in (3.0, 2.0, 1.0, 0.5, 0.25, 0.1):
        z = best + spread * rng.standard_normal((40 + 10 * target.dim, target.dim))
        ratios = target.log_density(frame["centre"] + z @ frame["factor"].T) - frame["height"][0]
        ratios += (df + target.dim) / 2 * np.log1p((z * z).sum(1) / df)
        if ratios.max() > highest:
            best, highest = z[ratios.argmax()], float(ratios.max())
    return highest


@dataclass(frozen=True)
class Rejection(FramedEngine):
    """Independent draws by rejection.

    df: the degrees of freedom of the envelope.
    bound: the envelope's height at the mode, as a multiple of the target's. None finds it by search, and
        raises it during the warm-up if need be.
    """

    df: float = 4.0
    bound: float | None = None
    transform: bool = True
    name: ClassVar[str] = "rejection"

    def __post_init__(self) -> None:
        require_between(self, "df", 0)
        if self.bound is not None:
            require_between(self, "bound", 0)

    def refusal(self, target: Target) -> str | None:
        if target.dim <= _LARGEST:
            return None
        return (
            f"Rejection sampling would refuse almost every candidate in {target.dim} dimensions (it takes "
            f'up to {_LARGEST}). Use "nuts".'
        )

    def start(self, shared: State, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        state = chain_frame(shared, target, x, rng)
        disperse(state, target, x, 1.0, rng)
        if self.bound is None:
            margin = min(_needed_margin(state, target, self.df, rng) + _HEADROOM, _HIGHEST_MARGIN)
        else:
            margin = math.log(self.bound)
        start_proposal(state, target, self.df, margin)
        return state

    def step(self, state: State, target: Target, x: np.ndarray, stream: np.ndarray) -> Call:
        step = proposals.retailored_step if target.moves else proposals.independence_step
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
        tuning, counts = state["tuning"], state["counts"]
        # A block's first conditionals are not typical, so what they needed says little about the rest.
        settled = not target.moves or 4 * len(history) >= warmup
        if self.bound is None and counts[UNCOVERED] and settled:
            tuning[MARGIN] = min(tuning[MARGIN] + counts[EXCESS] + _HEADROOM, _HIGHEST_MARGIN)
        if target.moves and 30 <= len(history) < warmup:
            move_anchor(state, history)
        if len(history) == warmup:
            tuning[AGE] = -1.0
        counts[:] = 0.0

    def report(self, states: list[State]) -> Report:
        each = np.array([state["counts"] for state in states])
        counts = each.sum(0)
        acceptance = (counts[PROPOSED] - counts[EXHAUSTED]) / max(counts[CANDIDATES], 1.0)
        report = Report(statistics={"acceptance": float(acceptance), "uncovered": float(counts[UNCOVERED])})
        if counts[UNCOVERED]:
            report.warnings.append(
                f"The envelope for rejection sampling was too low at {counts[UNCOVERED]:,.0f} of "
                f"{counts[PROPOSED]:,.0f} draws, by a factor of up to "
                f"{math.exp(min(each[:, EXCESS].max(), 700)):.3g}. An accept step corrected for that, so the "
                'draws are not independent. Raise bound, lower df, or use method="mh".'
            )
        if counts[EXHAUSTED]:
            report.warnings.append(
                f"Rejection sampling gave up on {counts[EXHAUSTED]:,.0f} draws after "
                f"{proposals.MOST_CANDIDATES:,} candidates each, and repeated the draw before. The envelope "
                'fits this posterior badly: use method="mh" or method="nuts".'
            )
        return report


ENGINES["rejection"] = Rejection
