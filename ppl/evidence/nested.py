"""The Bayes factor of a point restriction, from the unrestricted model alone."""

import dataclasses
import math
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl import checks
from ppl.compiler.joint import Joint, Term, Unknown, listed, nodes_of
from ppl.compiler.simulation import draw_in_order, inputs_of, with_ancestors
from ppl.compiler.sites import batch_of, prior_site, summed
from ppl.distributions.base import Distribution
from ppl.distributions.processes import Process
from ppl.errors import ModelError, SamplingWarning
from ppl.evidence import prior
from ppl.evidence.estimate import FEWEST_DRAWS, Problem, generator, reported, require_fit
from ppl.evidence.integral import Integral
from ppl.evidence.ratios import tail_doubts
from ppl.evidence.reduction import reduced
from ppl.evidence.result import Estimate, Evidence, log_average
from ppl.evidence.symmetry import label_counts
from ppl.graph.algebra import add_all
from ppl.graph.matrices import placed
from ppl.graph.node import Node, constant, evaluate
from ppl.language.expression import array
from ppl.posterior.elements import element_names
from ppl.posterior.fit import Fit
from ppl.runtime.options import whole_number

_PRIOR_DRAWS = 50_000
_ON_EDGE = "The density cannot be evaluated at the restriction. Write the restricted model and use compare."
Point = dict[Unknown, np.ndarray]
"""The restricted value of each element, and NaN for those left free."""


def _point(fit: Fit, joint: Joint, at: Mapping[str, Any]) -> Point:
    if not hasattr(at, "keys") or not len(at):
        raise ModelError(
            "Give the restriction as a dict from unknowns or elements to values: {'beta[1]': 0}."
        )
    point: Point = {}
    for name in at.keys():  # noqa: SIM118 - a Series iterates over its values
        for unknown in [u for u in joint.unknowns if u.law is not None and str(name).startswith(u.name)]:
            elements = element_names(fit.labels, unknown.name, unknown.shape)
            if name == unknown.name or name in elements:
                break
        else:
            raise ModelError(f"{name!r} is neither an unknown nor one of its elements.")
        if unknown.kind != "real":
            raise ModelError(
                f"{name!r} is not a free continuous value. Write the restricted model and compare."
            )
        cells = np.arange(unknown.size) if name == unknown.name else np.array([elements.index(name)])
        values = np.ravel(at[name])
        if len(values) not in (1, len(cells)) or not all(isinstance(v, numbers.Real) for v in values):
            raise ModelError(f"{name!r} takes one number, or one for each of its {len(cells)} elements.")
        if not (
            np.isfinite(values) & (values >= unknown.lower[cells]) & (values <= unknown.upper[cells])
        ).all():
            raise ModelError(f"The value {at[name]!r} lies outside the support of {name!r}.")
        point.setdefault(unknown, np.full(unknown.size, np.nan))[cells] = values
    return point


def _pinned(joint: Joint, point: Point) -> Joint:
    """The free elements of a restricted unknown become a shorter unknown."""
    if gone := [unknown for unknown in point if unknown not in joint.unknowns]:
        raise ModelError(f"{listed(gone)} has singular noise, so it has no density at a point.")
    unknowns, replacements = [], {}
    for unknown in joint.unknowns:
        if unknown not in point:
            unknowns.append(unknown)
            continue
        free, held = (np.flatnonzero(np.isnan(point[unknown]) == side) for side in (True, False))
        parts = [(held, constant(point[unknown][held]))]
        if len(free):
            unknowns.append(
                Unknown.new(unknown.name, free.shape, "real", unknown.lower[free], unknown.upper[free])
            )
            parts.append((free, unknowns[-1].node))
        replacements[unknown.node] = placed(unknown.size, *parts)
    pinned = joint.substituted(replacements)
    if not all(condition.holds.array.all() for condition in pinned.conditions if condition.holds.is_constant):
        raise ModelError("The restricted values break a constraint, or are not valid parameters.")
    # Laws are written in the old variables.
    unknowns = [
        dataclasses.replace(u, law=None) if u.law and not inputs_of(u.law).isdisjoint(replacements) else u
        for u in unknowns
    ]
    return Joint(unknowns, pinned.terms, [c for c in pinned.conditions if not c.holds.is_constant])


def _slice(joint: Joint, point: Point, rng: np.random.Generator, draws: int | None) -> Estimate:
    """The integral of a density over all but the restricted elements."""
    rest = reduced(_pinned(reduced(joint, list(point)), point))
    if any(term.density.is_constant and not np.isfinite(term.density.array).all() for term in rest.terms):
        raise ModelError(_ON_EDGE)
    return Integral(rest, rng, labels=label_counts(joint)).automatic(draws)[1]


def _conditional_ordinate(point: Point) -> Node | None:
    """The restricted elements' prior given their parents, where it needs no integral."""
    pieces = []
    for unknown, values in point.items():
        held, law = ~np.isnan(values), unknown.law
        assert law is not None
        if held.all():
            pieces.append(summed(law._screened_log_density(values.reshape(unknown.shape)), _batch(unknown)))
        elif law._event_rank():
            return None
        else:
            rows = law._rows(held.reshape(unknown.shape))
            pieces.append(summed(rows._screened_log_density(array(values[held])), (int(held.sum()),)))
    return add_all(pieces)


def _batch(unknown: Unknown) -> tuple[int, ...]:
    law = unknown.law
    return () if isinstance(law, Process) or not law else batch_of(law, unknown.shape)


def _prior_ordinate(problem: Problem, point: Point, draws: int | None) -> Estimate:
    joint, rng = problem.declared, problem.rng
    conditions, ancestors = prior.restrictions(joint), with_ancestors(list(point), joint.unknowns)
    constrained = prior.involved(joint, conditions)
    prior.require_proper(ancestors)
    density = _conditional_ordinate(point)
    if (
        density is not None
        and set(ancestors).isdisjoint(constrained)
        and not density.touches(nodes_of(point))
    ):
        values = draw_in_order([u for u in ancestors if u not in point], {}, draws or _PRIOR_DRAWS, rng)
        if density.variables <= values.keys():
            logs = np.nan_to_num(
                evaluate([density], values)[0][:, 0], nan=-np.inf, neginf=-np.inf, posinf=np.inf
            )
            if len(logs) == 1:
                return Estimate(logs[0])
            doubts = tail_doubts(logs, "the prior's ordinates", "Its density may be infinite at that point")
            return log_average(logs).doubted(*doubts)
    unknowns = [unknown for unknown in joint.unknowns if unknown in ancestors or unknown in constrained]
    prior.require_proper(unknowns)
    return _slice(prior.prior_joint(joint, unknowns, conditions), point, rng, draws) - problem.mass


def _under_null(problem: Problem, point: Point, priors: Mapping[str, Distribution]) -> Joint:
    """With the null model's own priors in place of those that conditioning on the restriction gives."""
    joint = problem.declared
    by_name = {unknown.name: unknown for unknown in joint.unknowns if unknown.law is not None}
    tied = prior.involved(joint, prior.restrictions(joint))
    for name, law in priors.items():
        if name not in by_name or by_name[name] in point:
            raise ModelError(f"In null_priors, {name!r} is not an unknown that the restriction leaves free.")
        old = by_name[name]
        checks.check_law(law, problem.fit.model._owner)
        site = prior_site(name, law, checks.as_shape(old.shape, law, None)).joint
        (new,) = site.unknowns
        prior.require_proper([old, new])
        if old in tied or site.conditions or new.kind != old.kind:
            raise ModelError(f"The prior of {name!r} is constrained or of another kind. Use compare instead.")
        if (new.lower < old.lower).any() or (new.upper > old.upper).any():
            raise ModelError(f"The null prior of {name!r} reaches values that the model's own rules out.")
        same = dataclasses.replace(old, lower=new.lower, upper=new.upper, law=law)
        terms = [t for t in joint.terms if not (t.role == "prior" and t.name == name)]
        terms += site.substituted({new.node: old.node}).terms
        joint = Joint([same if u is old else u for u in joint.unknowns], terms, joint.conditions)
    return joint


def savage_dickey(
    fit: Fit,
    at: Mapping[str, Any],
    *,
    null_priors: Mapping[str, Distribution] | None = None,
    draws: int | None = None,
    seed: int | None = None,
) -> Evidence:
    """The Bayes factor for a restriction such as `{"beta[educ]": 0}`: posterior over prior ordinate.

    The plain ratio gives the null model the prior that remains after conditioning on the restriction. With
    `null_priors`, even an empty dict, the other unknowns keep their declared priors, or take those named,
    and Verdinelli and Wasserman's (1995) correction is applied.

    The posterior ordinate is a ratio of two integrals, so it stays accurate where no draw comes near.
    """
    require_fit(fit, "The Savage-Dickey ratio")
    draws = None if draws is None else whole_number("draws", draws, FEWEST_DRAWS)
    problem = Problem(fit, generator(seed, fit))
    joint, rng = problem.declared, problem.rng
    point = _point(fit, joint, at)
    ordinate = _prior_ordinate(problem, point, draws)
    if not math.isfinite(ordinate.log):
        raise ModelError(
            "The prior density is zero or infinite at the restriction, so the ratio is undefined."
        )
    whole, restricted = problem.integral.automatic(draws)[1], _slice(joint, point, rng, draws)
    found = restricted - whole - ordinate
    notes = [
        f"The log ordinates are {restricted.log - whole.log:.4f} in the posterior and "
        f"{ordinate.log:.4f} in the prior."
    ]
    notes += [f"The factor {t.name!r} counts as likelihood." for t in joint.terms if t.role == "factor"]
    if null_priors is not None:
        null, density = _under_null(problem, point, null_priors), _conditional_ordinate(point)
        if not set(point).isdisjoint(prior.involved(joint, prior.restrictions(joint))) or (
            density is None and any(inputs_of(u.law) for u in point if u.law)
        ):
            raise ModelError(
                "The restricted elements have no prior of their own to remove. Use compare instead."
            )
        if density is None:
            corrected = _slice(null, point, rng, draws) - whole - ordinate
        else:
            null += Joint(terms=[Term(listed(point), -density, "marginal")])
            corrected = _slice(null, point, rng, draws) - whole
        notes.append(f"Verdinelli and Wasserman's correction adds {corrected.log - found.log:.4f}.")
        found = corrected
    result = reported(found, "savage-dickey", notes)
    for message in result.warnings:
        warnings.warn(message, SamplingWarning, stacklevel=2)
    return result
