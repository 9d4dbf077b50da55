"""Adaptive radial-based direction sampling (Bauwens, Bos, van Dijk and van Oest 2004)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ppl.engines import proposals, radial
from ppl.engines.approximate import approximate, report_modes
from ppl.engines.base import ENGINES, BaseEngine, Engine, Report, State, WeightedDraws, WeightedEngine
from ppl.engines.chaining import Chained
from ppl.engines.fitting import effective_size, normalised, softened, systematic, weighted_moments
from ppl.engines.frame import recent, windows
from ppl.engines.metropolis import MH
from ppl.engines.options import require_between, require_count, too_large
from ppl.engines.radial import DIRECTIONS, DISTANCES, SLIDES, TURNS
from ppl.engines.search import find_modes
from ppl.engines.target import Target
from ppl.kernels.calls import Call
from ppl.kernels.stream import new_stream

_LARGEST = 50
_WALK = MH("random-walk")


def _blend(frame: State, mean: np.ndarray, covariance: np.ndarray, draws: float, memory: float) -> float:
    """Move a frame that is worth `memory` draws to new moments. Returns the squared Mahalanobis shift."""
    trust, shift = draws / (draws + memory), mean - frame["centre"]
    blended = trust * covariance + (1 - trust) * (frame["factor"] @ frame["factor"].T)
    blended += trust * (1 - trust) * np.outer(shift, shift)
    frame["centre"] = frame["centre"] + trust * shift
    frame["factor"] = np.linalg.cholesky(blended + 1e-12 * np.diag(np.diag(blended)))
    return float((np.linalg.solve(frame["factor"], shift) ** 2).sum())


@dataclass(frozen=True)
class _RadialFit(BaseEngine):
    rounds: int = 8
    directions: int = 500
    distances: int = 2
    tolerance: float = 0.02
    guided: bool = True
    transform: bool = True

    def __post_init__(self) -> None:
        require_count(self, "rounds", 0, 1000)
        require_count(self, "directions", 10, 10**7)
        require_count(self, "distances", 1, 10_000)
        require_between(self, "tolerance", 0)

    def refusal(self, target: Target) -> str | None:
        return too_large("radial sampling", target.dim, _LARGEST)

    def _fit(self, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        """The location and scale, updated in rounds of weighted lines until the location settles.

        The papers start from a vague guess. This starts from the moments of a mixture over all the modes.
        """
        found = approximate(find_modes(target, x, rng))
        points = found.mixture.draw(4000, rng)
        log_weights = target.log_density(points) - found.mixture.log_density(points)
        centre, covariance = found.mixture.moments()
        frame, memory = {"centre": centre, "factor": np.linalg.cholesky(covariance)}, target.dim + 2.0
        guide = found.mixture if self.guided else None
        frame["compass"] = radial.compass(frame, guide)
        stream, distances, starts = new_stream(rng), 1, x[None]
        for round_ in range(self.rounds + 1):
            if round_:
                distances = 5
                points, log_weights = radial.weighted_points(frame, target, 5 * self.directions, 5, stream)
            if log_weights.max() == -np.inf:
                continue
            starts = points[systematic(normalised(log_weights), 50, rng)]
            # Cutting down the largest weights does for a round what the papers' limit on rejections does.
            weights = softened(log_weights, 2 * distances * (target.dim + 2))
            draws = effective_size(weights) / distances
            shift = _blend(frame, *weighted_moments(points, weights), draws, memory)
            frame["compass"], memory = radial.compass(frame, guide), memory / 2 + draws
            if round_ and shift < self.tolerance + 2 * target.dim / draws:
                break
        modes = {key: found.as_state()[key] for key in ("modes", "masses", "exhausted", "funnel")}
        return frame | modes | {"starts": starts, "rounds": np.array([round_])}


@dataclass(frozen=True)
class ARDS(_RadialFit, Engine):
    """Metropolis-Hastings on the direction of a line through the posterior's centre, then draws along it.

    rounds: the most updates of the location and scale, each from `directions` lines.
    distances: the draws from each line. A block of a sweep takes one, since its conditional moves.
    tolerance: the rounds end when the squared Mahalanobis distance between locations is below this, noise
        aside.
    guided: aim most lines at where a fitted mixture puts the mass. False draws them uniformly, as published,
        and so does a block of a sweep.
    transform: False works on the declared scales, where bounds and linear constraints clip each line.
    """

    name: ClassVar[str] = "ards"

    def prepare(self, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        return {} if target.moves else self._fit(target, x, rng)

    def start(self, shared: State, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        if target.moves:
            # The centre stays put while a block's conditional moves, so a random walk helps it to follow.
            centre, covariance = find_modes(target, x, rng).mixture(np.inf, evenness=0.2).moments()
            state = {f"walk {key}": value for key, value in _WALK.start({}, target, x, rng).items()}
            state |= {"centre": centre, "factor": np.linalg.cholesky(covariance)}
            state["compass"] = radial.compass(state, None)
        else:
            state = super().start(shared, target, x, rng)
            x[:] = rng.choice(state.pop("starts"))
        radial.start_lines(state, target.dim, self.distances)
        return state

    @staticmethod
    def _walker(state: State) -> State:
        return {key.removeprefix("walk "): value for key, value in state.items() if key.startswith("walk ")}

    def schedule(self, warmup: int) -> list[int]:
        return windows(warmup, 50, 2.0)

    def step(self, state: State, target: Target, x: np.ndarray, stream: np.ndarray) -> Call:
        call = radial.bind(state, target, x, stream)
        if not target.moves:
            return call
        return Chained(
            call, proposals.bind(proposals.random_walk_step, self._walker(state), target, x, stream)
        )

    def adapt(
        self,
        state: State,
        target: Target,
        x: np.ndarray,
        history: np.ndarray,
        warmup: int,
        rng: np.random.Generator,
    ) -> None:
        if target.moves:
            walker = self._walker(state)
            _WALK.adapt(walker, target, x, history, warmup, rng)
            state |= {f"walk {key}": value for key, value in walker.items()}
            if len(draws := recent(history)) >= 20:
                moments = weighted_moments(draws, np.full(len(draws), 1 / len(draws)))
                _blend(state, *moments, len(draws) / 3, target.dim + 2.0)
        state["counts"][:] = 0.0

    def report(self, states: list[State]) -> Report:
        counts = np.sum([state["counts"] for state in states], axis=0)
        report = _radial_report(states[0])
        if counts[DIRECTIONS]:
            acceptance = float(counts[TURNS] / counts[DIRECTIONS])
            report.statistics["acceptance"] = acceptance
            report.statistics["acceptance along lines"] = float(counts[SLIDES] / counts[DISTANCES])
            if acceptance < 0.03 and counts[DIRECTIONS] >= 100:
                report.warnings.append(
                    f"ARDS accepted only {acceptance:.1%} of its directions, so it may have missed some of "
                    'the posterior. Ask for more draws, or use method="admit" or method="auto".'
                )
        return report


def _radial_report(state: State) -> Report:
    report = Report(statistics={"rounds": float(state["rounds"][0])} if "rounds" in state else {})
    return report_modes(report, state)


@dataclass(frozen=True)
class ARIS(_RadialFit, WeightedEngine):
    """Importance sampling on the directions of lines, with the options of `ARDS`."""

    name: ClassVar[str] = "aris"

    def prepare(self, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        return self._fit(target, x, rng)

    def draw(self, shared: State, target: Target, count: int, rng: np.random.Generator) -> WeightedDraws:
        return WeightedDraws(
            *radial.weighted_points(shared, target, count, self.distances, new_stream(rng)), shared
        )

    def report(self, states: list[State]) -> Report:
        return _radial_report(states[0])


ENGINES["ards"] = ARDS
ENGINES["aris"] = ARIS
