"""The interface that every engine implements, the user's own included.

An engine is an immutable bag of options. All that it learns lives in a `State`, a dict of arrays owned by
the chain, so a chain can be stopped, saved and resumed without pickling anything.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ppl.engines.target import Target
from ppl.kernels.calls import Call, PythonCall

State = dict[str, np.ndarray]
ENGINES: dict[str, Callable[[], "BaseEngine"]] = {}
"""The engines that `method=` knows by name. The module that defines an engine adds it."""


@dataclass
class Report:
    """What an engine has to say about a finished run."""

    sampler: str | None = None
    """The name of what ran, if the engine made a choice."""
    statistics: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    modes: np.ndarray | None = None
    """One row for each mode found, on the engine's scale."""
    masses: np.ndarray | None = None
    proposal: Any = None
    """The fitted density, with `draw(count, rng)` and a normalised `log_density(points)`."""


class BaseEngine:
    name: ClassVar[str] = "custom"
    transform: bool = True
    """Whether the target is mapped to all of R^n first. If not, it comes with its bounds."""
    uses_gradient: ClassVar[bool] = True
    """False saves compiling a gradient; asking for one then gives finite differences."""

    def refusal(self, target: Target) -> str | None:
        """Why this engine cannot serve the target, naming one that can."""
        return None

    def prepare(self, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        """Work done once for all chains, such as finding a mode. The density is finite at `x`."""
        return {}


class Engine(BaseEngine):
    """An engine that makes a Markov chain. Override `transition`, or `step` for compiled code."""

    def start(self, shared: State, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        """One chain's state. It may move the starting point `x` in place to a better one."""
        return {key: value.copy() for key, value in shared.items()}

    def schedule(self, warmup: int) -> list[int]:
        """The increasing sweep counts at which `adapt` is called. The last is `warmup` itself."""
        return [warmup]

    def adapt(
        self,
        state: State,
        target: Target,
        x: np.ndarray,
        history: np.ndarray,
        warmup: int,
        rng: np.random.Generator,
    ) -> None:
        """Retune from `history`, the block's draws so far, one a row. Entries of `state` may be replaced.

        When `len(history) == warmup` all adaptation must stop, and counters start afresh.
        """

    def transition(self, state: State, target: Target, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The next point after `x`, by a move that leaves the target invariant."""
        raise NotImplementedError(f"{type(self).__name__} must define transition() or step()")

    def step(self, state: State, target: Target, x: np.ndarray, stream: np.ndarray) -> Call:
        """A call that moves `x` once, in place. It is asked for again after each `adapt` and on resuming."""
        generator = np.random.SFC64()

        def move() -> None:
            generator.state = {**generator.state, "state": {"state": stream.view(np.uint64)}, "has_uint32": 0}
            x[:] = self.transition(state, target, x.copy(), np.random.Generator(generator))
            stream[:] = generator.state["state"]["state"].view(np.int64)

        return PythonCall(move)

    def report(self, states: list[State]) -> Report:
        """From the final state of every chain."""
        return Report()


@dataclass
class WeightedDraws:
    points: np.ndarray
    log_weights: np.ndarray
    """Scaled so that the mean weight estimates the integral of the target. Dependent draws are adjacent."""
    state: State = field(default_factory=dict)


class WeightedEngine(BaseEngine):
    """An engine that gives weighted draws from a whole posterior, so it cannot be a block of a sweep."""

    def draw(self, shared: State, target: Target, count: int, rng: np.random.Generator) -> WeightedDraws:
        """Exactly `count` draws, independent of those from any other call."""
        raise NotImplementedError(f"{type(self).__name__} must define draw()")

    def report(self, states: list[State]) -> Report:
        """From the `state` of every call to `draw`."""
        return Report()
