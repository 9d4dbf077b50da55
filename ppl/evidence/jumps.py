"""Chains that move between models: Carlin and Chib's (1995), and Green's (1995) reversible jump.

Each model's fit is a pilot run, and the density fitted to it is the pseudo-prior or the proposal. The chains
run under working odds that make every model about equally likely, and these are divided out afterwards, so
an improbable model is measured as well as a probable one.
"""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ppl.distributions.base import HALF_LOG_TAU
from ppl.engines.mixture import TMixture
from ppl.errors import ModelError, SamplingWarning
from ppl.evidence.comparison import Comparison, about, named, prior_probabilities, require_same_data
from ppl.evidence.estimate import FEWEST_DRAWS, Problem, generator, require_fit
from ppl.evidence.proposals import Core
from ppl.evidence.result import Estimate
from ppl.model import Model
from ppl.posterior import accuracy
from ppl.posterior.fit import Fit
from ppl.runtime.options import whole_number

_POOL, _WARMUP, _FEW_VISITS = 1000, 200, 100


class _State(NamedTuple):
    ratio: float
    """The log of the joint density, under the working odds, over the fitted density."""
    point: np.ndarray | None = None


class _Candidate:
    """One model, with all that has a closed form integrated out."""

    def __init__(self, fit: Fit, rng: np.random.Generator) -> None:
        problem = Problem(fit, rng)
        problem.require_proper()
        self.integral, self.rng = problem.integral, rng
        pilot = self.integral.automatic()[1]
        constant = Estimate(0.0) if self.integral.is_exact else self.integral.integrand[1]
        self.level = pilot.log - constant.log
        """The pilot's log integral, whose negative is the working log odds."""
        self.scale = (Estimate(self.level) + constant - problem.mass).doubted(*pilot.doubts)
        proposal = None if self.integral.is_exact else self.integral.proposal
        self.core = proposal if isinstance(proposal, Core) else None
        self.proposals = self._proposals()

    def _proposals(self) -> Iterator[_State]:
        """Independent draws from the fitted density, made a batch at a time."""
        while True:
            if self.core:
                points = self.core.mixture.draw(_POOL, self.rng)
                yield from map(_State, (self.core.ratios(points) - self.level).tolist(), points)
            elif self.integral.is_exact:
                yield _State(0.0)
            else:
                yield from map(_State, (self.integral.proposal.fresh(_POOL, self.rng) - self.level).tolist())

    def updated(self, state: _State) -> _State:
        """A Metropolis-Hastings step within the model."""
        proposed = next(self.proposals)
        return proposed if proposed.ratio - state.ratio > -self.rng.standard_exponential() else state


def _carlin_chib(models: Sequence[_Candidate], k: int, state: _State) -> tuple[int, _State]:
    """The other models' parameters come from their pseudo-priors, and the model from its full conditional."""
    states = [state if j == k else next(model.proposals) for j, model in enumerate(models)]
    k = int(np.argmax([entry.ratio for entry in states] + models[k].rng.gumbel(size=len(states))))
    return k, states[k]


def _excess(mixture: TMixture, component: int, z: np.ndarray) -> float:
    """The log density of a component's standardised t over that of independent standard normals."""
    df, dim, squares = min(float(mixture.df[component]), 1e6), len(z), float(z @ z)
    constant = math.lgamma((df + dim) / 2) - math.lgamma(df / 2) - dim / 2 * math.log(df * math.pi)
    return constant - (df + dim) / 2 * math.log1p(squares / df) + dim * HALF_LOG_TAU + squares / 2


def _matched(here: Core, there: Core, x: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Green's (2003) automatic jump: standardise, drop or add normal coordinates, and rescale.

    Returns the new point, and what the Jacobian and the auxiliary draws add to the log ratios' difference.
    """
    old, new = here.mixture, there.mixture
    home = int(np.argmax(old.log_terms(x[None])[0] + rng.gumbel(size=len(old))))
    goal = int(np.searchsorted(np.cumsum(new.weights)[:-1], rng.random(), side="right"))
    z = np.linalg.solve(old.factors[home], x - old.locations[home])
    matched = np.append(z, rng.standard_normal(max(new.dim - old.dim, 0)))[: new.dim]
    point = new.locations[goal] + new.factors[goal] @ matched
    return point, _excess(new, goal, matched) - _excess(old, home, z)


def _reversible_jump(models: Sequence[_Candidate], k: int, state: _State) -> tuple[int, _State]:
    """Where no dimensions can be matched, the whole of the other model's parameter is proposed afresh."""
    rng = models[k].rng
    j = int(rng.integers(len(models)))
    here, there, correction = models[k].core, models[j].core, 0.0
    if j == k:
        return k, state
    if here and there and state.point is not None:
        point, correction = _matched(here, there, state.point, rng)
        proposed = _State(float(there.ratios(point[None])[0]) - models[j].level, point)
    else:
        proposed = next(models[j].proposals)
    accepted = proposed.ratio - state.ratio + correction > -rng.standard_exponential()
    return (j, proposed) if accepted else (k, state)


_MOVES = {"reversible-jump": _reversible_jump, "carlin-chib": _carlin_chib}


def _chain(models: Sequence[_Candidate], method: str, k: int, draws: int) -> list[int]:
    state, visits = next(models[k].proposals), []
    for _ in range(_WARMUP + draws):
        k, state = _MOVES[method](models, k, models[k].updated(state))
        visits.append(k)
    return visits[_WARMUP:]


def _log_shares(visits: np.ndarray, names: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """With their covariance, from the NSE of each share and of each difference."""
    present = [visits == k for k in range(len(names))]
    if unseen := [name for name, inside in zip(names, present, strict=True) if not inside.any()]:
        raise ModelError(
            f"The chains never reached the model {unseen[0]!r}. Take more draws, or use compare."
        )
    errors = [inside / inside.mean() for inside in present]
    own = np.array([accuracy.nse(error, None) ** 2 for error in errors])
    apart = np.array([[accuracy.nse(a - b, None) ** 2 for a in errors] for b in errors])
    return np.log([inside.mean() for inside in present]), (own + own[:, None] - apart) / 2


def sample_models(
    models: Mapping[Any, Model | Fit] | Sequence[Model | Fit],
    prior: Mapping[Any, float] | Sequence[float] | None = None,
    *,
    method: str = "reversible-jump",
    draws: int = 2000,
    chains: int = 4,
    seed: int | None = None,
) -> Comparison:
    """Posterior model probabilities from chains that move between models.

    `method` is "reversible-jump" or "carlin-chib". Entries that are not fits yet are sampled first. `prior`
    gives the prior odds, equal by default.
    """
    entries = named(models, "models or fits")
    if not isinstance(method, str) or method not in _MOVES:
        raise ModelError(f"method must be 'reversible-jump' or 'carlin-chib', not {method!r}.")
    draws, chains = whole_number("draws", draws, FEWEST_DRAWS), whole_number("chains", chains, 1)
    odds, rng = prior_probabilities(list(entries), prior), generator(seed)
    for name, entry in entries.items():
        if not isinstance(entry, Model):
            require_fit(entry, f"The entry {name!r} is no Model, so it")
    require_same_data({name: getattr(entry, "model", entry) for name, entry in entries.items()})
    fits, candidates = {}, []
    for name, entry in entries.items():
        with about(name):
            fits[name] = entry.sample(seed=int(rng.integers(2**63))) if isinstance(entry, Model) else entry
            candidates.append(_Candidate(fits[name], rng))
    visits = np.array([_chain(candidates, method, chain % len(fits), draws) for chain in range(chains)])
    shares, covariance = _log_shares(visits, list(fits))
    for name, candidate, variance in zip(fits, candidates, np.diag(covariance), strict=True):
        rare = ["The chains seldom move in and out of it, so the NSE is rough. Take more draws."]
        for message in [*candidate.scale.doubts, *rare * bool(variance > 1 / _FEW_VISITS)]:
            warnings.warn(f"In the model {name!r}: {message}", SamplingWarning, stacklevel=2)
    logs, errors = np.array([(candidate.scale.log, candidate.scale.nse) for candidate in candidates]).T
    return Comparison(fits, method, logs + shares, covariance + np.diag(errors**2), odds, visits=visits)
