"""A mixture of t densities that stands in for a small target, at a cost that grows with its difficulty."""

from dataclasses import dataclass, replace

import numpy as np

from ppl.engines.base import Report, State
from ppl.engines.fitting import (
    NEW_DF,
    effective_size,
    fit_mixture,
    log_mean,
    normalised,
    seeded,
    softened,
    systematic,
)
from ppl.engines.mixture import TMixture
from ppl.engines.particles import Swarm
from ppl.engines.search import Survey
from ppl.engines.target import Target

_CLOSE, _PLAIN, _ENOUGH, _POOR, _MILD = 0.85, 0.7, 0.65, 0.5, 0.4
_PROBE = 5.0
_DEFENCE, _MOST_COMPONENTS, _MOST_ROUNDS, _CHEAP_ROUND = 0.03, 30, 14, 2500
_INTRICATE = 5


class Pool:
    """Draws from a series of mixtures, weighted as if from all of them at once (Cornuet et al. 2012)."""

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self.target, self.rng = target, rng
        self.points, self.values = np.zeros((0, target.dim)), np.zeros(0)
        self.log_weights, self.level = np.zeros(0), -np.inf
        """The exponentials of the weights sum to that of `level`, an estimate of the target's integral."""
        self.seen = 0.0
        """How many independent draws the weighted points are worth."""
        self._intensities = np.zeros(0)
        self._sources: list[tuple[TMixture, int]] = []
        self._densities: dict[TMixture, np.ndarray] = {}

    def add(self, mixture: TMixture, count: int) -> None:
        points = mixture.draw(count, self.rng)
        values = self.target.log_density(points)
        points, values = points[values > -np.inf], values[values > -np.inf]
        self._sources.append((mixture, count))
        new = np.array([source.log_density(points) + np.log(n) for source, n in self._sources])
        top = new.max(0)
        old = np.logaddexp(self._intensities, self._log_density(mixture) + np.log(count))
        self._densities[mixture] = np.append(self._densities[mixture], new[-1] - np.log(count))
        self.points, self.values = np.concatenate([self.points, points]), np.append(self.values, values)
        self._intensities = np.append(old, top + np.log(np.exp(new - top).sum(0)))
        self.log_weights = self.values - self._intensities
        if len(self.values):
            self.level = log_mean(self.log_weights) + float(np.log(len(self.values)))
            self.seen = effective_size(np.exp(self.log_weights - self.level))

    def _log_density(self, mixture: TMixture) -> np.ndarray:
        known = self._densities.setdefault(mixture, np.zeros(0))
        if len(known) < len(self.points):
            self._densities[mixture] = np.append(known, mixture.log_density(self.points[len(known) :]))
        return self._densities[mixture]

    def excess(self, mixture: TMixture) -> np.ndarray:
        """The log of each point's part in the mean squared weight that `mixture` would give."""
        return self.log_weights + self.values - self._log_density(mixture) - 2 * self.level

    def efficiency(self, mixture: TMixture) -> float:
        """What one weighted draw from `mixture` would be worth, 1 / (1 + cv²)."""
        if len(self.values) < 2:
            return 0.0
        # A few points cannot vouch for any mixture, least of all one that was fitted to them.
        doubt = min(1.0, self.seen / (10 * self.target.dim + 20))
        return doubt / max(float(np.exp(np.minimum(self.excess(mixture), 600.0)).sum()), 1.0)


@dataclass
class Approximation:
    mixture: TMixture
    efficiency: float
    level: float
    """The log of the target's integral."""
    modes: np.ndarray
    masses: np.ndarray
    exhausted: bool
    funnel: bool
    tailored: bool = False
    """Whether the mixture is just the t at a lone mode, with its tails."""

    def as_state(self) -> State:
        numbers = {
            key: float(getattr(self, key))
            for key in ("efficiency", "level", "exhausted", "funnel", "tailored")
        }
        found = {"modes": self.modes, "masses": self.masses}
        return self.mixture.as_state() | found | {key: np.array([value]) for key, value in numbers.items()}


def describe(survey: Survey, pool: Pool, mixture: TMixture) -> Approximation:
    """A mode's mass is the weight of the points that are more at home under it than under the others."""
    peaks = survey.mixture(NEW_DF)
    if not len(pool.values):
        return Approximation(
            mixture, 0.0, 0.0, peaks.locations.copy(), peaks.weights.copy(), survey.exhausted, survey.funnel
        )
    masses = (
        normalised(pool.log_weights) @ peaks.responsibilities(pool.points) if len(peaks) > 1 else np.ones(1)
    )
    order = np.argsort(-masses)[: np.count_nonzero(masses > 1e-4)]
    found = peaks.locations[order], masses[order] / masses[order].sum()
    return Approximation(
        mixture, pool.efficiency(mixture), pool.level, *found, survey.exhausted, survey.funnel
    )


def report_modes(report: Report, state: State) -> Report:
    if "modes" in state:
        report.modes, report.masses = state["modes"], state["masses"]
        if not state["exhausted"][0]:
            report.warnings.append(
                f"New modes were still turning up when the search stopped, with {len(state['modes'])} that "
                "matter, so some mass has probably been missed. If they come from a symmetry, such as the "
                "labels of a mixture, remove it with model.constrain."
            )
    if "funnel" in state and state["funnel"][0]:
        report.warnings.append(
            "The density rises without end into the neck of a funnel, and the draws may miss the mass "
            "there. Write group effects as a scale times standard normals, or keep the scale from zero."
        )
    return report


def _one_t(survey: Survey, pool: Pool) -> TMixture:
    """The t at the mode, corrected for skewness by a small sample.

    The sample's own unweighted moments serve as control variates, so the correction is as free of noise as
    the weights are even.
    """
    mode, dim = survey.modes[0], survey.target.dim
    df, count = 10.0 + dim, 120 + 20 * dim
    first = TMixture([1.0], [mode.x], [mode.covariance], df)
    pool.add(first, count)
    if len(pool.values) < 0.7 * count:
        return first
    z = np.linalg.solve(mode.factor, (pool.points - mode.x).T).T
    # The control is the normal approximation itself, whose moments are known to be 0 and 1.
    control = normalised(-0.5 * (z * z).sum(1) + (df + dim) / 2 * np.log1p((z * z).sum(1) / df))
    weights = normalised(pool.log_weights) - control * (len(z) == count)
    mean = weights @ z
    spread = (z.T * weights) @ z + np.eye(dim) * (len(z) == count) - np.outer(mean, mean)
    if np.linalg.eigvalsh(spread)[0] < 0.2:
        return first
    centre, covariance = mode.x + mode.factor @ mean, mode.factor @ spread @ mode.factor.T
    tails = (5.0, 10.0, 20.0 + dim, 50.0 + 5 * dim)
    choices = [TMixture([1.0], [centre], [covariance * (1 - 1.5 / df)], df) for df in tails]
    # Only draws from far out can show what light tails would cost.
    even = pool.seen > 0.8 * count
    pool.add(TMixture([1.0], [centre], [1.5 * covariance], 4.0), count // 2 if even else count)
    core = max(choices, key=pool.efficiency)
    share = float(np.clip(0.95 - pool.efficiency(core), 0.04, 0.25)) / 3
    return _with_tails(survey.target, core, mode.x).fattened(share)


def _with_tails(target: Target, core: TMixture, mode: np.ndarray) -> TMixture:
    """Add a long component on each side where the target falls slowly, as it does in the log of a scale.

    No small sample can see such a tail, and in many dimensions one t cannot cover it.
    """
    centre, scale, factor = core.locations[0], core.scales[0], core.factors[0]
    lines = np.vstack(
        [scale / np.sqrt(np.diag(scale))[:, None], factor.T, np.diag(np.diag(np.linalg.inv(scale)) ** -0.5)]
    )
    lines = np.vstack([lines, -lines])
    falls = target.log_density(mode) - target.log_density(centre + _PROBE * lines)
    excess, whitened = _PROBE**2 / 2 - falls, np.linalg.solve(factor, lines.T).T
    chosen: list[int] = []
    for i in np.argsort(-excess)[: np.count_nonzero(excess > 3)]:
        if not (whitened[chosen] @ whitened[i] > 0.75).any():
            chosen.append(i)
    if chosen:
        long, shares = lines[chosen], 0.005 * excess[chosen]
        scales = scale + 1.5 * long[:, :, None] * long[:, None]
        tails = TMixture(shares, centre + 1.5 * long, scales, min(core.df[0], 10.0 + target.dim))
        core = core.joined(tails, min(shares.sum(), 0.3))
    return core


def _round_size(dim: int, components: int) -> int:
    return min(600 + (30 * dim + 2 * dim**2) * (1 + components // 2), 6000)


def _defended(mixture: TMixture, share: float) -> TMixture:
    """With a wide and heavy-tailed copy of each component, which reaches along ridges beyond their ends."""
    evened = np.sqrt(mixture.weights)
    return mixture.joined(TMixture(evened, mixture.locations, 2.5 * mixture.scales, 3.0), share).fattened(
        share / 5
    )


def _scouts(pool: Pool, mixture: TMixture, proposal: TMixture) -> TMixture:
    """Components at the points where the proposal is thinnest, however little mass they seem to have.

    Each lies at the edge of what has been seen, so the scouts advance along a ridge round by round.
    """
    places = pool.points[np.argsort(pool.log_weights - pool.excess(proposal))[:8]]
    return TMixture(np.ones(len(places)), places, mixture.scales[mixture.log_terms(places).argmax(1)], 5.0)


def _guarded(pool: Pool, mixture: TMixture, goal: float, wary: bool = False) -> TMixture:
    """What is proposed from: small components get more than their share, and a poor fit gets a defence."""
    evened = mixture.weights + 0.05 * np.sqrt(mixture.weights / len(mixture))
    mixture = TMixture(evened, mixture.locations, mixture.scales, mixture.df)
    light = mixture.fattened(min(_DEFENCE, (1 - goal) / 4))
    return _defended(mixture, 0.12) if wary or pool.efficiency(light) < _PLAIN else light


def _refitted(pool: Pool, mixture: TMixture, proposal: TMixture) -> TMixture:
    dim, excess = mixture.dim, pool.excess(proposal)
    # Plain EM would leave thin places thin, and it is there that a chain sticks.
    thinness = np.maximum(excess - pool.log_weights + pool.level, 0.0)
    # It costs most far from the centre, so the fit leans that way too.
    centre, spread = mixture.moments()
    reach = np.log1p(TMixture([1.0], [centre], [spread], np.inf).distances(pool.points)[:, 0] / dim)
    weights = softened(pool.log_weights + (thinness + np.minimum(reach, 4.0)) / 2, 10 * dim + 20)
    room = min(int(pool.seen / (dim * (dim + 3) + 40)), _MOST_COMPONENTS) - len(mixture)
    if room > 0:
        chosen = systematic(normalised(excess), min(room, 4 + len(mixture) // 4), pool.rng)
        mixture = seeded(mixture, pool.points[np.unique(chosen)], 0.1)
    return fit_mixture(mixture, pool.points, weights, 6, pool.rng)


def refine(
    pool: Pool, mixture: TMixture, goal: float = _ENOUGH, rounds: int = _MOST_ROUNDS, least: int = 1
) -> TMixture:
    """Rounds of drawing, adding components where the weights are high, and EM, while they pay.

    A mixture is judged against `goal` on draws that it was not fitted to, and then fitted to those as well.
    A shape that takes many rounds may hold more surprises, so it must pass twice running and is defended.
    """
    dim = pool.target.dim
    mixture = TMixture(mixture.weights, mixture.locations, mixture.scales, np.minimum(mixture.df, 30))
    tried: list[TMixture] = []
    scores = [0.0]
    for round_ in range(rounds):
        pool.add(_defended(mixture, 0.5), _round_size(dim, len(mixture)))
        if round_ and len(pool.values) > dim + 1:
            pool.add(_scouts(pool, mixture, tried[-1]), _round_size(dim, len(mixture)) // 3)
        if len(pool.values) <= dim + 1:
            tried.append(mixture.fattened(_DEFENCE))
            mixture = TMixture(mixture.weights, mixture.locations, mixture.scales / 4, mixture.df)
            continue
        tried.append(_guarded(pool, mixture, goal))
        scores.append(pool.efficiency(tried[-1]))
        mixture = _refitted(pool, mixture, tried[-1])
        level = len(scores) > 5 and max(scores[-3:]) < 1.05 * max(scores[:-3])
        stalled = level and (min(scores[-2:]) > 0.85 * max(scores) or max(scores) < 0.03)
        passed = min(scores[-1 if len(tried) < _INTRICATE else -2 :]) > goal
        if stalled or (passed and len(tried) >= least):
            break
    if len(tried) >= _INTRICATE and max(scores) < _CLOSE:
        return _guarded(pool, mixture, goal, wary=True)
    return max([*tried[-2:], _guarded(pool, mixture, goal)], key=pool.efficiency)


def _tempered(survey: Survey, rng: np.random.Generator) -> TMixture | None:
    """A mixture fitted to particles that were cooled from far and wide, which finds mass with no peak."""
    target = survey.target
    base = survey.reference(0.1)
    if not (target.log_density(base.draw(200, rng)) > -np.inf).any():
        return None
    swarm = Swarm(target, base, 1000 + 100 * target.dim, rng)
    mixture = swarm.anneal(0.4, 0.6, len(base) + 6)[-1].mixture
    survey.follow(rng.permutation(swarm.points), 12)
    return mixture.chosen(np.arange(len(mixture)) < len(mixture) - 1)


def improve(survey: Survey, pool: Pool, mixture: TMixture, goal: float = _ENOUGH) -> Approximation:
    """Refine a first guess, after tempering if it is poor."""
    target, rng = survey.target, survey.rng
    pool.add(mixture.fattened(0.15), _round_size(target.dim, len(mixture)))
    if len(pool.values) > target.dim + 1:
        mixture = fit_mixture(mixture, pool.points, softened(pool.log_weights, 10 * target.dim + 20), 4, rng)
    hard = pool.efficiency(mixture) < _POOR or not target.smooth
    if hard and (cooled := _tempered(survey, rng)) is not None:
        mixture = cooled.joined(survey.mixture(NEW_DF, evenness=0.2), 0.1)
    # The scouts need a few rounds to find a ridge that no draw has been near.
    mixture = refine(pool, mixture, goal, least=3)
    if len(pool.values) and survey.follow(pool.points[np.argsort(-pool.excess(mixture))[:4]], 4):
        survey.scour()
        if (found := survey.mixture(NEW_DF)).weights @ _uncovered(pool, mixture, found.locations) > 1e-3:
            core = mixture.chosen(mixture.df > 3) if (mixture.df > 3).any() else mixture
            mixture = refine(pool, core.joined(found, 0.3), goal)
    return describe(survey, pool, mixture)


def _uncovered(pool: Pool, mixture: TMixture, points: np.ndarray) -> np.ndarray:
    return pool.target.log_density(points) - mixture.log_density(points) > pool.level + 3


def approximate(survey: Survey, patient: bool = True) -> Approximation:
    """One t if that will do, and otherwise a full search for modes and a mixture.

    A caller who is not `patient` has another way with a lone mode that is far from normal, and gets the t.
    """
    pool = Pool(survey.target, survey.rng)
    if len(survey.modes) == 1:
        mixture = _one_t(survey, pool)
        fit = pool.efficiency(mixture) if survey.target.smooth and survey.modes[0].converged else 0.0
        if fit <= _PLAIN:
            survey.scour()
        if len(survey.important) == 1:
            cheap = _round_size(mixture.dim, len(mixture)) <= _CHEAP_ROUND
            if fit > (_CLOSE if cheap else _PLAIN) or (fit <= _MILD and not patient):
                return replace(describe(survey, pool, mixture), tailored=True)
            if fit > _MILD:
                return describe(survey, pool, refine(pool, mixture.chosen(mixture.df > 3), _POOR, 4))
    return improve(survey, pool, survey.mixture(NEW_DF, evenness=0.2))
