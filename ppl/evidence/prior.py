"""What makes the prior integrate to one."""

import math
from collections.abc import Sequence

import numpy as np

from ppl.compiler.joint import Condition, Joint, Unknown, all_hold, names_of
from ppl.compiler.simulation import draw_in_order, with_ancestors
from ppl.distributions.real import Flat
from ppl.errors import ModelError
from ppl.evidence.integral import Integral
from ppl.evidence.reduction import reduced
from ppl.evidence.result import Estimate
from ppl.graph.node import evaluate

_FIRST_DRAWS, _CELLS, _MOST_CELLS = 10_000, 500_000, 10_000_000
_GOAL, _TOLERABLE = 0.004, 0.02


def require_proper(unknowns: Sequence[Unknown]) -> None:
    for unknown in [u for u in unknowns if u.is_improper]:
        if np.isfinite(unknown.upper - unknown.lower).all() and isinstance(unknown.law, Flat):
            raise ModelError(
                f"The prior of {unknown.name!r} is Flat, which is improper in that it is never normalised, "
                "even between bounds. A marginal likelihood needs its constant, so write Uniform."
            )
        raise ModelError(
            f"The prior of {unknown.name!r} is improper, so the marginal likelihood holds an arbitrary "
            "constant and means nothing. A very wide proper prior is no cure: the wider it is, the more any "
            "Bayes factor favours the model without it (Bartlett's paradox). Give a prior that you believe."
        )


def restrictions(joint: Joint) -> list[Condition]:
    """The conditions that cut mass from the prior: constraints, and the domains of the priors' parameters."""
    own = {unknown.name for unknown in joint.unknowns if unknown.law is not None}
    return [c for c in joint.conditions if c.role == "constraint" or c.name in own]


def involved(joint: Joint, conditions: Sequence[Condition]) -> list[Unknown]:
    touched = all_hold(conditions).variables
    return with_ancestors([unknown for unknown in joint.unknowns if unknown.node in touched], joint.unknowns)


def prior_joint(joint: Joint, unknowns: Sequence[Unknown], conditions: Sequence[Condition]) -> Joint:
    terms = [term for term in joint.terms if term.role == "prior" and term.name in names_of(unknowns)]
    return Joint(list(unknowns), terms, list(conditions))


def _hits(prior: Joint, count: int, rng: np.random.Generator) -> tuple[int, int]:
    """How many draws meet the conditions, and how many were lost to overflow or could not be made."""
    values = draw_in_order(prior.unknowns, {}, count, rng)
    if len(values) < len(prior.unknowns):
        return 0, count
    conditional = {condition.name for condition in prior.conditions}
    usable, lost = np.ones(count, dtype=bool), 0
    for unknown in prior.unknowns:
        defined = ~np.isnan(values[unknown.node]).any(axis=1)
        lost += 0 if unknown.name in conditional else int(np.sum(usable & ~defined))
        usable &= defined
    holds = evaluate([all_hold(prior.conditions)], values)[0][:, 0] != 0
    return int(np.sum(holds & usable)), lost


def prior_mass(joint: Joint, rng: np.random.Generator) -> Estimate:
    """By counting prior draws, or for a region that they seldom reach by integrating over it."""
    if not (conditions := restrictions(joint)):
        return Estimate(0.0)
    prior = prior_joint(joint, involved(joint, conditions), conditions)
    size = sum(unknown.size for unknown in prior.unknowns)
    batch, most = max(_CELLS // size, 100), max(_MOST_CELLS // size, 1000)
    drawn = min(_FIRST_DRAWS, batch)
    hits, lost = _hits(prior, drawn, rng)
    if hits > 1000 * lost:
        odds = (drawn - hits) / hits
        if odds / most < _TOLERABLE**2:
            wanted = min(int(odds / _GOAL**2), most)
            while drawn < wanted:
                count = min(batch, wanted - drawn)
                hits, drawn = hits + _hits(prior, count, rng)[0], drawn + count
            return Estimate(math.log(hits / drawn), math.sqrt((drawn - hits) / (hits * drawn)))
    return Integral(reduced(prior), rng).automatic()[1]


def impossible_share(joint: Joint, rng: np.random.Generator) -> tuple[float, str]:
    """The prior probability that an observation's parameters break a rule, for the rule broken most."""
    cutting = restrictions(joint)
    others = [c for c in joint.conditions if c not in cutting and "support" not in c.rule]
    unknowns = involved(joint, [*others, *cutting]) if others else []
    count = min(400, _CELLS // (1 + sum(unknown.size for unknown in unknowns)))
    values = draw_in_order(unknowns, {}, count, rng) if count else {}
    if not unknowns or len(values) < len(unknowns):
        return 0.0, ""
    # Conditions on every row of a long series would take too long.
    short = [c for c in others if c.holds.size * count <= _CELLS // 10]
    allowed, *results = evaluate([all_hold(cutting), *(all_hold([c]) for c in short)], values)
    weights = np.broadcast_to(allowed, (count, 1))
    shares = [float(np.sum(weights * (1 - holds)) / max(weights.sum(), 1)) for holds in results]
    return max(zip(shares, (f"in {c.name!r} {c.rule}" for c in short), strict=True), default=(0.0, ""))
