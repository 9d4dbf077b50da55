"""Particles carried from a base density to the target along the path base^(1 − β) × target^β."""

import math
from typing import NamedTuple

import numpy as np

from ppl.engines.fitting import effective_size, fit_mixture, log_mean, normalised, seeded, systematic
from ppl.engines.leaps import DRIFT_GOAL, drift
from ppl.engines.mixture import TMixture, mixture_draw
from ppl.engines.target import Target
from ppl.errors import ModelError
from ppl.kernels.native import Floats, Ints, kernel
from ppl.kernels.pointers import shifted
from ppl.kernels.stream import new_stream

_MOST_STAGES, _MOST_ROUNDS = 100, 12


class Stage(NamedTuple):
    """A temperature, and how the particles are moved there: `rounds` of a leap and a drift."""

    beta: float
    mixture: TMixture
    stride: float
    rounds: int


@kernel
def _propose(
    rows: Floats,
    count: int,
    dim: int,
    points: Floats,
    guides: Floats,
    size: int,
    stride: float,
    stream: Ints,
    out: Floats,
) -> None:
    for i in range(size):
        row = shifted(out, i * dim)
        if stride < 1.0:
            drift(rows, count, dim, shifted(points, i * dim), guides[i], stride, stream, row)
        else:
            mixture_draw(rows, count, dim, stream, row)


class Swarm:
    """Weighted particles. Copies of one parent stay adjacent, so their dependence shows in batch means."""

    def __init__(self, target: Target, base: TMixture, count: int, rng: np.random.Generator) -> None:
        self.target, self.base, self.rng, self.stream = target, base, rng, new_stream(rng)
        self.points = base.draw(count, rng)
        self.values, self.bases = target.log_density(self.points), base.log_density(self.points)
        self.beta, self.log_weights = 0.0, np.zeros(count)
        if self.values.max() == -np.inf:
            raise ModelError(
                f"None of {count:,} particles fell where the density is positive. Ask for more draws, give "
                'tighter bounds, or use method="slice".'
            )

    def next_beta(self, survival: float) -> float:
        """The highest β at which the weights of the living particles keep `survival` of their worth."""
        ratios = (self.values - self.bases)[self.values > -np.inf]
        step = 1 - self.beta
        if effective_size(normalised(step * ratios)) >= survival * len(ratios):
            return 1.0
        low, high = math.log(step) - 40, math.log(step)
        for _ in range(14):
            middle = (low + high) / 2
            enough = effective_size(normalised(math.exp(middle) * ratios)) >= survival * len(ratios)
            low, high = (middle, high) if enough else (low, middle)
        return self.beta + math.exp(low)

    def reweight(self, beta: float) -> None:
        alive = self.values > -np.inf
        self.log_weights[~alive] = -np.inf
        self.log_weights[alive] += (beta - self.beta) * (self.values - self.bases)[alive]
        self.beta = beta

    def resample(self) -> None:
        parents = systematic(normalised(self.log_weights), len(self.points), self.rng)
        self.points, self.values, self.bases = self.points[parents], self.values[parents], self.bases[parents]
        self.log_weights = np.full(len(parents), log_mean(self.log_weights))

    def move(self, mixture: TMixture, stride: float) -> float:
        """One drift, or a leap if `stride` is one, for every particle. Returns the share accepted."""
        size, dim = self.points.shape
        guides, room = mixture.log_density(self.points), np.empty((size + 1, dim))
        _propose(mixture.rows, len(mixture), dim, self.points, guides, size, stride, self.stream, room)
        points = room[:size]
        values, bases = self.target.log_density(points), self.base.log_density(points)
        log_ratios = self.beta * (values - self.values) + (1 - self.beta) * (bases - self.bases)
        moved = -self.rng.standard_exponential(size) < log_ratios + guides - mixture.log_density(points)
        self.points[moved], self.values[moved], self.bases[moved] = points[moved], values[moved], bases[moved]
        return float(moved.mean())

    def replay(self, stage: Stage) -> float:
        """Returns the share of the last leaps that were accepted."""
        self.reweight(stage.beta)
        self.resample()
        for _ in range(stage.rounds):
            leapt = self.move(stage.mixture, 1.0)
            self.move(stage.mixture, stage.stride)
        return leapt

    def anneal(self, survival: float, renewal: float, components: int) -> list[Stage]:
        """Go all the way to the target, choosing each stage from the particles as they are.

        At each the particles move until about `renewal` of their memory of their parents is lost.
        """
        stages: list[Stage] = []
        mixture, stride, rng = self.base, 0.5, self.rng
        while self.beta < 1:
            self.reweight(self.next_beta(survival) if len(stages) < _MOST_STAGES - 1 else 1.0)
            weights = normalised(self.log_weights)
            mixture = fit_mixture(mixture, self.points, weights, 2, rng)
            if (room := components - len(mixture)) > 0:
                places = self.points[systematic(weights, min(room, 3), rng)]
                mixture = seeded(mixture, places, len(places) / (len(places) + len(mixture)))
            mixture = fit_mixture(mixture, self.points, weights, 4, rng)
            guide = mixture.fattened(0.05)
            self.resample()
            memory, rounds = 1.0, 0
            while memory > 1 - renewal and rounds < _MOST_ROUNDS:
                leapt, drifted = self.move(guide, 1.0), self.move(guide, stride)
                memory *= (1 - leapt) * (1 - drifted * stride**2 / 2)
                stride = min(stride * math.exp(2 * (drifted - DRIFT_GOAL)), 0.8)
                rounds += 1
            stages.append(Stage(self.beta, guide, stride, rounds))
        return stages
