"""The adaptive mixture of t densities (Hoogerheide, Kaashoek and van Dijk 2007), for MH or for weighting."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ppl.engines import leaps
from ppl.engines.approximate import Pool, describe, improve, report_modes
from ppl.engines.base import ENGINES, BaseEngine, Engine, Report, State, WeightedDraws, WeightedEngine
from ppl.engines.fitting import NEW_DF, effective_size, normalised, weighted_moments
from ppl.engines.frame import windows
from ppl.engines.mixture import TMixture
from ppl.engines.optimise import climb
from ppl.engines.options import require_between, require_count, too_large
from ppl.engines.search import Survey
from ppl.engines.target import Target
from ppl.errors import ModelError
from ppl.kernels.calls import Call

_LARGEST, _REFINED_GOAL = 50, 0.965


def _variation(weights: np.ndarray) -> float:
    return math.sqrt(max(len(weights) / effective_size(weights) - 1, 0.0))


def _at_weight_peak(target: Target, mixture: TMixture, start: np.ndarray, df: float) -> TMixture | None:
    """The t at the maximum of the weight function, unless that is on a boundary or has a bad Hessian."""

    def log_weight(points: np.ndarray) -> np.ndarray:
        return target.log_density(points) - mixture.log_density(points)

    ratio = Target.from_python(lambda x: float(log_weight(x)), target.dim)
    ratio.batch = log_weight
    peak = climb(ratio, start, 30)
    if not peak.converged or peak.on_boundary or peak.singular:
        return None
    return TMixture([1.0], [peak.x], [peak.covariance], df)


def _at_residual(points: np.ndarray, weights: np.ndarray, df: float) -> TMixture | None:
    """The t with the moments of max(target − c × mixture, 0), for the highest c that leaves enough points."""
    for multiple in 100 * 0.5 ** np.arange(12):
        excess = np.maximum(weights - multiple * weights.mean(), 0)
        if np.count_nonzero(excess) > 5 * points.shape[1] + 5:
            # One outsize weight would make the covariance singular.
            excess = np.minimum(excess, np.sort(excess)[-2 * points.shape[1] - 1])
            mean, covariance = weighted_moments(points, excess / excess.sum())
            return TMixture([1.0], [mean], [covariance + 1e-10 * np.diag(np.diag(covariance))], df)
    return None


def _least_variable(pool: Pool, mixture: TMixture) -> TMixture:
    """The mixing probabilities that minimise the mean squared weight, which is convex in them."""
    terms = mixture.log_terms(pool.points) - np.log(mixture.weights)
    densities = np.exp(terms - terms.max(1, keepdims=True))
    squares = normalised(pool.log_weights + pool.values - terms.max(1))
    densities, squares = densities[squares > 1e-10], squares[squares > 1e-10]
    shares = mixture.weights
    for _ in range(60):
        shares = shares * np.sqrt((squares / (densities @ shares) ** 2) @ densities)
        shares = np.maximum(shares / shares.sum(), 1e-6)
    return TMixture(shares, mixture.locations, mixture.scales, mixture.df)


@dataclass(frozen=True)
class _AdMitFit(BaseEngine):
    df: float = 1.0
    refine: bool = True
    samples: int = 10_000
    tolerance: float = 0.1
    max_components: int = 10
    mixture: TMixture | None = None
    transform: bool = True

    def __post_init__(self) -> None:
        require_between(self, "df", 0)
        require_count(self, "samples", 100, 10**8)
        require_between(self, "tolerance", 0, 1)
        require_count(self, "max_components", 1, 100)
        if not isinstance(self.mixture, TMixture | None):
            raise ModelError(
                f"AdMit's mixture must be a TMixture, such as the proposal of a fit, not {self.mixture!r}."
            )

    def refusal(self, target: Target) -> str | None:
        if self.mixture is not None and self.mixture.dim != target.dim:
            return (
                f"The mixture given to AdMit has {self.mixture.dim} dimensions, and the block {target.dim}."
            )
        return too_large("AdMit", target.dim, _LARGEST)

    def _grow(self, survey: Survey, pool: Pool, samples: int) -> TMixture:
        """The published steps: add a component where the weights are highest, until that stops paying."""
        target, rng, mode = survey.target, survey.rng, survey.modes[0]
        mixture, previous = TMixture([1.0], [mode.x], [mode.covariance], self.df), math.inf
        pool.add(mixture, samples // 4)
        while len(mixture) < self.max_components:
            points = mixture.draw(samples, rng)
            log_weights = target.log_density(points) - mixture.log_density(points)
            if log_weights.max() == -np.inf:
                break
            weights = normalised(log_weights)
            variation = _variation(weights)
            if abs(variation - previous) < self.tolerance * previous:
                break
            new = _at_weight_peak(target, mixture, points[weights.argmax()], self.df)
            new = new or _at_residual(points, weights, self.df)
            if new is None:
                break
            pool.add(new, samples // 4)
            mixture, previous = _least_variable(pool, mixture.joined(new, 0.1)), variation
        return mixture

    def _fit(self, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        if self.mixture is not None:
            return self.mixture.as_state() | {"level": np.array([self._level(self.mixture, target, x)])}
        survey, pool = Survey(target, x, rng), Pool(target, rng)
        if self.refine:
            survey.scour()
        # A block's first conditional is not typical, so little is spent on it.
        mixture = self._grow(survey, pool, self.samples // 10 if target.moves else self.samples)
        if not self.refine:
            found = describe(survey, pool, mixture).as_state()
            return {key: value for key, value in found.items() if key not in ("modes", "masses")}
        lighter = TMixture(mixture.weights, mixture.locations, mixture.scales, max(self.df, NEW_DF))
        guess = lighter.joined(survey.mixture(NEW_DF, evenness=0.2), 0.5)
        if target.moves:
            return guess.fattened(0.1).as_state()
        return improve(survey, pool, guess, goal=_REFINED_GOAL).as_state()

    @staticmethod
    def _level(mixture: TMixture, target: Target, x: np.ndarray) -> float:
        points = np.vstack([mixture.locations, x])
        log_weights = target.log_density(points) - mixture.log_density(points)
        return float(log_weights[:-1].max() if log_weights[:-1].max() > -np.inf else log_weights[-1])


@dataclass(frozen=True)
class AdMit(_AdMitFit, Engine):
    """Independence MH from a mixture of t that is built up to match the posterior.

    df: the degrees of freedom of the components as they are added.
    refine: also search for distant modes, and refit every component by importance-weighted EM. False gives
        the published method.
    samples: the draws on which each new component is judged.
    tolerance: stop adding components when the weights' coefficient of variation changes by a smaller share.
    max_components: the most that are added before the refinement.
    mixture: use this one, such as the proposal of an earlier fit, and fit nothing.
    transform: False works on the unknowns' declared scales.
    """

    name: ClassVar[str] = "admit"

    def prepare(self, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        return {} if target.moves else self._fit(target, x, rng)

    def start(self, shared: State, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        state = super().start(shared or self._fit(target, x, rng), target, x, rng)
        # One mixture cannot match every conditional of a block, and drifts make up for that.
        rough = self.refine and self.mixture is None and leaps.is_rough(state)
        leaps.start_leaps(state, target, x, 1 + target.moves, int(target.moves or rough), rng)
        return state | {"moving": np.array([int(target.moves)])}

    def schedule(self, warmup: int) -> list[int]:
        return windows(warmup, 50, 2.0)

    def step(self, state: State, target: Target, x: np.ndarray, stream: np.ndarray) -> Call:
        return leaps.bind(state, target, x, stream)

    def adapt(
        self,
        state: State,
        target: Target,
        x: np.ndarray,
        history: np.ndarray,
        warmup: int,
        rng: np.random.Generator,
    ) -> None:
        leaps.adapt_leaps(state, target.moves and self.mixture is None, history, warmup, rng)

    def report(self, states: list[State]) -> Report:
        return report_modes(leaps.leap_report(states, None, bool(states[0]["moving"][0])), states[0])


@dataclass(frozen=True)
class AdMitIS(_AdMitFit, WeightedEngine):
    """Importance sampling from the mixture that `AdMit` builds, with the same options."""

    name: ClassVar[str] = "admit-is"

    def prepare(self, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        return self._fit(target, x, rng)

    def draw(self, shared: State, target: Target, count: int, rng: np.random.Generator) -> WeightedDraws:
        mixture = TMixture.from_state(shared)
        points = mixture.draw(count, rng)
        log_weights = target.log_density(points) - mixture.log_density(points)
        weights = np.exp(np.minimum(log_weights - shared["level"][0], 200))
        sums = np.array([count, weights.sum(), weights @ weights])
        return WeightedDraws(points, log_weights, shared | {"sums": sums})

    def report(self, states: list[State]) -> Report:
        count, total, squares = np.sum([state["sums"] for state in states], axis=0)
        report = Report(proposal=TMixture.from_state(states[0]))
        report.statistics["components"] = float(len(report.proposal))
        if total > 0:
            report.statistics["weight cv"] = math.sqrt(max(squares / total * count / total - 1, 0.0))
        return report_modes(report, states[0])


ENGINES["admit"] = AdMit
ENGINES["admit-is"] = AdMitIS
