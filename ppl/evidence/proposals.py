"""Normalised densities that resemble a posterior. Estimators see only the log ratio of the two."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ppl.compiler.joint import Joint, listed
from ppl.compiler.moves import engine_move
from ppl.compiler.simulation import Batch
from ppl.compiler.sweep import Move
from ppl.compiler.transforms import free_size
from ppl.engines.approximate import Pool, approximate, refine
from ppl.engines.catalogue import engine_named
from ppl.engines.fitting import NEW_DF, fit_mixture, seeded
from ppl.engines.mixture import TMixture
from ppl.engines.search import Survey
from ppl.engines.target import Target
from ppl.errors import ModelError
from ppl.graph.node import Node, evaluate
from ppl.runtime.program import target_of

_DEFENCE, _GOOD_ENOUGH = 0.03, 0.5
_FOLLOWED, _MOST_ADDED, _ROUNDS = 12, 8, 4


class Proposal(Protocol):
    def fresh(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The log of the joint density over this one, at independent draws from this one."""

    def at(self, batch: Batch) -> np.ndarray:
        """The same at given values of the unknowns."""


def whole_move(joint: Joint) -> Move:
    return engine_move(joint, joint.unknowns, engine_named("auto"), alone=True)


def located(location: Node, batch: Batch) -> np.ndarray:
    """On the unconstrained scale. A draw that rounding put on a bound is replaced by the one before it."""
    count = len(next(iter(batch.values())))
    points = np.broadcast_to(evaluate([location], batch)[0], (count, location.size))
    finite = np.isfinite(points).all(axis=1)
    if finite.mean() < 0.99:
        raise ModelError(
            f"{1 - finite.mean():.0%} of the draws lie on the very edge of their support, where the density "
            "cannot be evaluated. Use priors that put less mass at the edge."
        )
    return points[np.maximum.accumulate(np.where(finite, np.arange(count), finite.argmax()))]


def matching_t(points: np.ndarray, df: float, names: str) -> TMixture:
    """With the points' mean and covariance. Correlations are shrunk if the points are few."""
    count, dim = points.shape
    if count < 2 * dim + 20:
        raise ModelError(
            f"Too few draws: fitting a density to the {dim:,} dimensions of {names} takes at least "
            f"{4 * dim + 40:,} draws, and far more to do it well. Extend the fit."
        )
    covariance = np.atleast_2d(np.cov(points, rowvar=False))
    if not (np.diag(covariance) > 0).all():
        raise ModelError(f"The draws of {names} do not move, so they say nothing of the posterior's volume.")
    shrinkage = dim / count**1.5
    covariance = (1 - shrinkage) * covariance + shrinkage * np.diag(np.diag(covariance))
    return TMixture([1.0], [points.mean(axis=0)], [covariance * (1 - 1.5 / df)], df)


@dataclass(eq=False)
class Core:
    """A mixture of t for a few continuous unknowns."""

    move: Move
    target: Target
    mixture: TMixture

    def ratios(self, points: np.ndarray) -> np.ndarray:
        return self.target.log_density(points) - self.mixture.log_density(points)

    def fresh(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.ratios(self.mixture.draw(count, rng))

    def at(self, batch: Batch) -> np.ndarray:
        return self.ratios(located(self.move.location, batch))

    def repaired(self, batch: Batch, rng: np.random.Generator) -> "Core":
        """With new components where posterior draws show the mixture to be thin."""
        points = located(self.move.location, batch)
        ratios = self.ratios(points)
        old = self.mixture
        mixture = TMixture(old.weights, old.locations, old.scales, np.minimum(old.df, 30))
        thin = points[np.argsort(-ratios)[[0, len(points) // 200, len(points) // 50, len(points) // 10]]]
        mixture = fit_mixture(
            seeded(mixture, thin, 0.2), points, np.full(len(points), 1 / len(points)), 15, rng
        )
        start = mixture.joined(old, 0.5)
        return Core(
            self.move,
            self.target,
            refine(Pool(self.target, rng), start, _GOOD_ENOUGH, _ROUNDS).joined(mixture, 0.2),
        )


def surveyed(target: Target, points: np.ndarray, rng: np.random.Generator) -> Survey:
    """The modes near posterior draws, and those that the chains may never have reached."""
    points = points[rng.permutation(len(points))[:100]]
    survey = Survey(target, points[np.argmax(target.log_density(points))], rng)
    survey.follow(points, _FOLLOWED)
    survey.glance()
    if len(survey.modes) > 1:
        survey.scour()
    return survey


def _is_plain(survey: Survey) -> bool:
    """Whether a t at a lone mode is nearly enough."""
    pool, peak = Pool(survey.target, survey.rng), survey.mixture(NEW_DF).fattened(_DEFENCE)
    pool.add(peak, 300 + 30 * peak.dim)
    return len(survey.modes) == 1 and pool.efficiency(peak) > _GOOD_ENOUGH


def _through(survey: Survey, points: np.ndarray) -> TMixture:
    """Posterior draws show an awkward shape for nothing, and the modes stand for what the chains missed."""
    survey.scour()
    peaks, rng = survey.mixture(NEW_DF, evenness=0.2), survey.rng
    extra = min(len(points) // (peaks.dim * (peaks.dim + 3) + 100), _MOST_ADDED)
    start = seeded(peaks, points[rng.integers(len(points), size=extra)], 0.5) if extra else peaks
    fitted = fit_mixture(start, points, np.full(len(points), 1 / len(points)), 15, rng)
    return refine(Pool(survey.target, rng), fitted.joined(peaks, 0.15), _GOOD_ENOUGH, _ROUNDS)


def core_by_search(joint: Joint, batch: Batch, rng: np.random.Generator) -> tuple[Core, bool]:
    """Also says whether the search ran out of new modes."""
    move = whole_move(joint)
    target, points = target_of(move, gradient=False), located(move.location, batch)
    survey = surveyed(target, points, rng)
    helpful = len(points) >= 100 * target.dim and not _is_plain(survey)
    mixture = _through(survey, points) if helpful else approximate(survey).mixture
    return Core(move, target, mixture), survey.exhausted


def core_from_draws(joint: Joint, batch: Batch) -> Core:
    """For a density that is too slow to search."""
    move = whole_move(joint)
    points = located(move.location, batch)
    mixture = matching_t(points, NEW_DF + points.shape[1], listed(joint.unknowns)).fattened(_DEFENCE)
    return Core(move, target_of(move, gradient=False), mixture)


class Product:
    """One t for the continuous unknowns, times the observed frequencies of each discrete element."""

    def __init__(self, joint: Joint, batch: Batch) -> None:
        self.move = whole_move(joint)
        self.target = target_of(self.move, gradient=False)
        points = located(self.move.location, batch)
        kinds = [unknown.kind == "integer" for unknown in joint.unknowns]
        self.whole = np.repeat(kinds, [free_size(unknown) for unknown in joint.unknowns])
        smooth = points[:, ~self.whole]
        names = listed(unknown for unknown in joint.unknowns if unknown.kind != "integer")
        self.t = matching_t(smooth, NEW_DF + 2 * smooth.shape[1], names) if smooth.size else None
        self.tables: Sequence[tuple[np.ndarray, np.ndarray]] = [
            np.unique(column, return_counts=True) for column in points[:, self.whole].T
        ]

    def _ratios(self, points: np.ndarray) -> np.ndarray:
        own = self.t.log_density(points[:, ~self.whole]) if self.t else np.zeros(len(points))
        for column, (values, counts) in zip(points[:, self.whole].T, self.tables, strict=True):
            places = np.minimum(np.searchsorted(values, column), len(values) - 1)
            own += np.where(values[places] == column, np.log(counts / counts.sum())[places], -np.inf)
        return self.target.log_density(points) - own

    def fresh(self, count: int, rng: np.random.Generator) -> np.ndarray:
        points = np.empty((count, len(self.whole)))
        if self.t:
            points[:, ~self.whole] = self.t.draw(count, rng)
        for j, (values, counts) in zip(np.flatnonzero(self.whole), self.tables, strict=True):
            points[:, j] = rng.choice(values, count, p=counts / counts.sum())
        return self._ratios(points)

    def at(self, batch: Batch) -> np.ndarray:
        return self._ratios(located(self.move.location, batch))
