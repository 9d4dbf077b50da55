"""The No-U-Turn sampler (Hoffman and Gelman 2014): its options, and what it learns in the warm-up."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ppl.engines import trajectory
from ppl.engines.base import ENGINES, Engine, Report, State
from ppl.engines.frame import chain_frame, disperse, fit_frame, windows
from ppl.engines.options import require_between, require_choice, require_count
from ppl.engines.probing import coordinate_scales, lower_factor
from ppl.engines.target import Target
from ppl.engines.trajectory import (
    ACCEPTANCE,
    AGE,
    DEPTH,
    DIVERGENCES,
    DRAWS,
    LEAPFROGS,
    LOG_AVERAGE,
    LOG_ORIGIN,
    SATURATED,
    SHORTFALL,
    STEP,
    WALLS,
)
from ppl.kernels.calls import Call

_LARGEST_DENSE = 200
_EARLY_SWEEPS, _EARLY_DEPTH = 60, 6
_PRIOR_DRAWS = 3.0


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent) @ vectors.T


def _improved_factor(factor: np.ndarray, spreads: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The factor under which the draws and the gradients have the same covariance.

    That is the geometric mean of the draws' covariance and the inverse of the gradients', which for a
    normal target is exact from any `dim + 1` points. `slopes` are in the basis of the present factor, to
    which directions that the draws have not explored are left.
    """
    dense = len(factor) > 1
    # No spread is below one over the gradient's, so a direction in which the chain has stuck opens up again.
    least, slopes = 0.5 / np.sqrt(np.mean(slopes**2, axis=0)), slopes - slopes.mean(0)
    spreads = spreads @ np.linalg.inv(factor).T if dense else spreads / factor
    stretch = (np.mean(spreads**2, axis=0) / np.mean(slopes**2, axis=0)) ** 0.25
    # Where the density is flat there is no gradient to learn from.
    stretch = np.where(stretch < np.inf, stretch, np.sqrt(np.mean(spreads**2, axis=0)))
    stretch = np.where(stretch > 0, stretch, 1.0)
    stretch = np.where(least < 1e100, np.maximum(stretch, least), stretch).clip(1e-4, 1e4)
    if not dense:
        return factor * stretch
    spreads, slopes = spreads / stretch, slopes * stretch
    prior = np.eye(len(factor)) * _PRIOR_DRAWS * np.mean(spreads**2)
    if not (np.isfinite(slopes).all() and 0 < prior[0, 0] < np.inf):
        return factor * stretch
    try:
        root = np.linalg.cholesky(spreads.T @ spreads + prior)
    except np.linalg.LinAlgError:
        return factor * stretch
    return lower_factor(
        (factor * stretch) @ root @ _power(root.T @ (slopes.T @ slopes + prior) @ root, -0.25)
    )


def _factor_from_draws(factor: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """For a target that is confined by walls, of which gradients know nothing."""
    if len(factor) == 1:
        return np.sqrt(
            (np.sum(spreads**2, axis=0) + _PRIOR_DRAWS * factor**2) / (len(spreads) + _PRIOR_DRAWS)
        )
    root = np.hstack([spreads.T, math.sqrt(_PRIOR_DRAWS) * factor])
    return lower_factor(root / math.sqrt(len(spreads) + _PRIOR_DRAWS))


def _safe_step(target: Target, x: np.ndarray, factor: np.ndarray, rng: np.random.Generator) -> float:
    """The longest step, up to that which suits a normal target, with a small error in energy."""
    steps = target.dim**-0.25 * 0.5 ** np.arange(12)
    if not target.has_gradient:
        return float(steps[1])

    def times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        return rows @ matrix if len(factor) > 1 else rows * factor[0]

    value, gradient = target.log_density_and_gradient(x)
    first = rng.standard_normal(target.dim)
    halfway = first + steps[:, None] / 2 * times(gradient, factor)
    values, gradients = target.log_density_and_gradient(x + steps[:, None] * times(halfway, factor.T))
    last = halfway + steps[:, None] / 2 * times(gradients, factor)
    small = np.abs(values - value - ((last**2).sum(1) - first @ first) / 2) < 0.7
    return float(steps[small.argmax() if small.any() else -1])


def _restart(tuning: np.ndarray, step: float) -> None:
    tuning[[STEP, AGE, SHORTFALL, LOG_ORIGIN, LOG_AVERAGE]] = step, 0, 0, math.log(step), math.log(step)


@dataclass(frozen=True)
class NUTS(Engine):
    """Hamiltonian Monte Carlo that ends each trajectory when it turns back.

    target_acceptance: what the step size is tuned for. Raise it to cure a few divergences.
    max_depth: a trajectory has at most 2 ** max_depth steps.
    mass: "diagonal", "dense", or "auto" for dense up to 200 dimensions.
    """

    target_acceptance: float = 0.8
    max_depth: int = 10
    mass: str = "auto"
    transform: bool = True
    name: ClassVar[str] = "nuts"

    def __post_init__(self) -> None:
        require_between(self, "target_acceptance", 0, 1)
        require_count(self, "max_depth", 1, 20)
        require_choice(self, "mass", ("auto", "diagonal", "dense"))

    def refusal(self, target: Target) -> str | None:
        if target.smooth:
            return None
        return 'NUTS follows gradients, which do not see the jumps in this density. Use "slice" or "mh".'

    def prepare(self, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        return {} if target.moves or target.dim > _LARGEST_DENSE else fit_frame(target, x, rng)

    def _first_factor(
        self, shared: State, target: Target, x: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        dense = self.mass == "dense" or (self.mass == "auto" and target.dim <= _LARGEST_DENSE)
        if target.dim <= _LARGEST_DENSE:
            frame = chain_frame(shared, target, x, rng)
            far_out = frame["height"][0] - target.log_density(x) > 100 * target.dim
            if frame["sound"][0] or far_out:
                disperse(frame, target, x, 1.2, rng)
            if frame["sound"][0] and dense:
                return frame["factor"]
        scales = coordinate_scales(target, x, target.log_density(x))
        return np.diag(scales) if dense else scales[None]

    def start(self, shared: State, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        factor = self._first_factor(shared, target, x, rng)
        tuning = np.zeros(8)
        tuning[:4] = 1.0, self.target_acceptance, min(self.max_depth, _EARLY_DEPTH), target.has_gradient
        with np.errstate(all="ignore"):
            _restart(tuning, _safe_step(target, x, factor, rng))
        slopes = np.zeros((600 if len(factor) > 1 else 200, target.dim))
        return {"factor": factor, "tuning": tuning, "counts": np.zeros(6), "slopes": slopes}

    def schedule(self, warmup: int) -> list[int]:
        return windows(warmup, 12, 1.7)

    def step(self, state: State, target: Target, x: np.ndarray, stream: np.ndarray) -> Call:
        return trajectory.bind(state, target, x, stream)

    def adapt(
        self,
        state: State,
        target: Target,
        x: np.ndarray,
        history: np.ndarray,
        warmup: int,
        rng: np.random.Generator,
    ) -> None:
        tuning, count = state["tuning"], min(int(state["counts"][DRAWS]), len(state["slopes"]), len(history))
        step = math.exp(tuning[LOG_AVERAGE])
        if len(history) >= min(_EARLY_SWEEPS, warmup // 2):
            tuning[DEPTH] = self.max_depth
        if len(history) == warmup:
            tuning[[STEP, AGE]] = step, -1
            state["slopes"] = np.zeros((1, target.dim))
        elif count >= 5:
            draws, slopes = history[-count:], state["slopes"][:count]
            # A block's jumps show the spread of its conditional, and its draws only that of its marginal.
            spreads = np.diff(draws, axis=0) / math.sqrt(2) if target.moves else draws - draws.mean(0)
            if state["counts"][WALLS] > 0.2 * state["counts"][DRAWS]:
                state["factor"] = _factor_from_draws(state["factor"], spreads)
            else:
                with np.errstate(all="ignore"):
                    state["factor"] = _improved_factor(state["factor"], spreads, slopes)
            _restart(tuning, math.sqrt(step * target.dim**-0.25))
        state["counts"][:] = 0.0

    def report(self, states: list[State]) -> Report:
        counts = np.sum([state["counts"] for state in states], axis=0)
        draws = max(counts[DRAWS], 1.0)
        statistics = {
            "acceptance": float(counts[ACCEPTANCE] / draws),
            "divergences": float(counts[DIVERGENCES]),
            "step size": float(np.mean([state["tuning"][STEP] for state in states])),
            "steps per draw": float(counts[LEAPFROGS] / draws),
        }
        if counts[WALLS]:
            statistics["stopped at a wall"] = float(counts[WALLS])
        report = Report(statistics=statistics)
        if counts[DIVERGENCES]:
            report.warnings.append(
                f"{counts[DIVERGENCES]:,.0f} of {draws:,.0f} NUTS trajectories diverged: the posterior "
                "curves too sharply somewhere for the step size, so the draws may miss that region. Try "
                "method=ppl.NUTS(target_acceptance=0.95), or method='gibbs' for a hierarchical model."
            )
        if counts[SATURATED] > 0.1 * draws:
            report.warnings.append(
                f"{counts[SATURATED] / draws:.0%} of NUTS trajectories were cut off at max_depth="
                f"{self.max_depth}, so the chains move slowly. Raise it, or look for unknowns that the data "
                "cannot tell apart."
            )
        return report


ENGINES["nuts"] = NUTS
