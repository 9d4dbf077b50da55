"""Estimators that came before bridges: Laplace's, Gelfand and Dey's, and two that only teach."""

import math

import numpy as np
from scipy.special import chdtri, logsumexp

from ppl.codegen.routines import Function
from ppl.compiler.joint import Joint, listed
from ppl.compiler.simulation import Batch, draw_in_order
from ppl.distributions.base import HALF_LOG_TAU
from ppl.engines.mixture import TMixture
from ppl.errors import ModelError
from ppl.evidence.integral import Integral
from ppl.evidence.proposals import located, surveyed
from ppl.evidence.ratios import tail_doubts
from ppl.evidence.reduction import without_each
from ppl.evidence.result import Estimate, log_average
from ppl.evidence.samples import Sample, layout_of, pooled

_COVERAGE, _DRAWS, _CELLS, _POOR_LAPLACE = 0.9, 10_000, 2_000_000, 0.5


def laplace(integral: Integral, draws: int | None) -> Estimate:
    """A normal at each mode on the unconstrained scale. Importance sampling measures how far off that is."""
    core = integral.core("laplace")
    survey = surveyed(core.target, located(core.move.location, pooled(integral.halves[0])), integral.rng)
    masses = [mode.log_density + np.log(np.diag(mode.factor)).sum() for mode in survey.important]
    level = float(logsumexp(masses)) + core.target.dim * HALF_LOG_TAU + integral.integrand[1].log
    check = integral.importance(draws)
    integral.notes.append("The NSE is the distance from an estimate by importance sampling.")
    found = Estimate(level, math.hypot(level - check.log, check.nse), check.doubts)
    if found.nse > _POOR_LAPLACE:
        return found.doubted(f"The posterior is far from normal: Laplace's method is off by {found.nse:.1f}.")
    return found


def gelfand_dey(integral: Integral, draws: int | None) -> Estimate:
    """The posterior mean of h / joint, where h is made of normals with their tails cut off (Geweke, 1999).

    The share of h that lies inside the posterior's support is counted by simulation.
    """
    core, rng = integral.core("gelfand-dey"), integral.rng
    sample, doubts = integral.posterior_draws(draws or _DRAWS)
    # The wide and heavy-tailed components are there to defend importance sampling. Here they would do harm.
    kept = core.mixture.chosen(core.mixture.df > 3) if (core.mixture.df > 3).any() else core.mixture
    normals = TMixture(kept.weights, kept.locations, kept.scales, math.inf)
    radius = chdtri(normals.dim, 1 - _COVERAGE)
    points = located(core.move.location, pooled(sample))
    terms = np.where(normals.distances(points) < radius, normals.log_terms(points), -np.inf)
    logs = np.logaddexp.reduce(terms, axis=1) - math.log(_COVERAGE) - core.target.log_density(points)
    noise = rng.standard_normal((len(points), normals.dim))
    noise = noise[(noise**2).sum(axis=1) < radius]
    labels = rng.choice(len(normals), len(noise), p=normals.weights)
    trials = normals.locations[labels] + np.einsum("nij,nj->ni", normals.factors[labels], noise)
    inside = log_average(np.where(core.target.log_density(trials) > -np.inf, 0.0, -np.inf))
    doubts += tail_doubts(logs, "Gelfand and Dey's terms", "Try method='bridge'")
    return integral.completed((inside - log_average(logs.reshape(layout_of(sample)))).doubted(*doubts))


def likelihood_of(joint: Joint) -> Joint:
    """All but the priors, with missing values integrated out."""
    joint = without_each(joint, [unknown for unknown in joint.unknowns if unknown.law is None])
    if hidden := [unknown for unknown in joint.unknowns if unknown.law is None]:
        raise ModelError(f"This estimator needs {listed(hidden)} integrated out. Use method='auto'.")
    return Joint(joint.unknowns, [term for term in joint.terms if term.role != "prior"], joint.conditions)


def _log_likelihoods(likelihood: Joint, batch: Batch) -> np.ndarray:
    (logs,) = Function(list(batch), [likelihood.screened_density])(*batch.values())
    return np.where(np.isnan(logs[:, 0]), -np.inf, logs[:, 0])


def prior_average(likelihood: Joint, draws: int | None, rng: np.random.Generator) -> Estimate:
    count = draws or max(min(10 * _DRAWS, _CELLS // sum(u.size for u in likelihood.unknowns)), 100)
    batch = draw_in_order(likelihood.unknowns, {}, count, rng)
    if lacking := [unknown for unknown in likelihood.unknowns if unknown.node not in batch]:
        raise ModelError(f"The prior of {listed(lacking)} cannot be drawn from. Use method='auto'.")
    defined = ~np.any([np.isnan(values).any(axis=1) for values in batch.values()], axis=0)
    logs = np.full(count, -np.inf)
    if defined.any():
        logs[defined] = _log_likelihoods(likelihood, {node: x[defined] for node, x in batch.items()})
    return log_average(logs).doubted(
        "Averaging the likelihood over the prior is for teaching: when the data are informative few prior "
        "draws land where it is high, and the estimate is far too low.",
        *tail_doubts(logs, "the likelihoods at prior draws", "Use method='auto'"),
    )


def harmonic_mean(likelihood: Joint, sample: Sample) -> Estimate:
    logs = _log_likelihoods(likelihood, pooled(sample)).reshape(layout_of(sample))
    return (Estimate(0.0) - log_average(-logs)).doubted(
        "The harmonic mean is for teaching: its variance is usually infinite, it hardly feels the prior, and "
        "it is often too high by many times its NSE."
    )
