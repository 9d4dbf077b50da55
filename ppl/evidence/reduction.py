"""The joint density with all that has a closed form integrated out, and every constant kept."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ppl.compiler import rules
from ppl.compiler.blocks import COSTLY, gaussian_groups
from ppl.compiler.joint import Joint, Term, Unknown, all_hold
from ppl.compiler.planner import SMALL
from ppl.compiler.rules.base import Conditional, conditional_of
from ppl.compiler.transforms import free_size
from ppl.distributions.processes import Process
from ppl.sampler import Sampler

_MOST_ENUMERATED, _LONG = 20_000, 12


def dimension(unknowns: Sequence[Unknown]) -> int:
    return sum(free_size(unknown) for unknown in unknowns)


def discrete(unknowns: Sequence[Unknown]) -> list[Unknown]:
    return [unknown for unknown in unknowns if unknown.kind == "integer"]


def can_enumerate(unknowns: Sequence[Unknown]) -> bool:
    """Whether the integral over these is a short sum. Over none at all, it has one term."""
    counts = (np.log(u.upper - u.lower + 1).sum() if u.kind == "integer" else math.inf for u in unknowns)
    return bool(sum(counts) <= math.log(_MOST_ENUMERATED))


def long_vectors(joint: Joint) -> list[Unknown]:
    """Those that a normal density could stand in for."""
    restricted = all_hold(joint.conditions).variables
    return [
        u
        for u in joint.unknowns
        if u.kind == "real" and u.size > _LONG and not u.is_bounded and u.node not in restricted
    ]


def observed_joint(sampler: Sampler) -> Joint:
    """With a simulated density in place of the latents that only sampling needs."""
    joint = sampler.joint
    for declaration in sampler.model._of("observe"):
        if (direct := declaration.site.direct) is not None:
            joint = joint.without(declaration.site.joint.unknowns, direct)
            joint.terms[-1] = Term(declaration.name, direct, "likelihood")
    return joint


def collapsed(joint: Joint, block: Conditional) -> Joint:
    assert block.marginal is not None
    return joint.without(block.unknowns, block.marginal())


def without_each(joint: Joint, unknowns: Sequence[Unknown], only: rules.base.Rule | None = None) -> Joint:
    """The last declared go first, since summing out a child often leaves its parent separable."""
    for unknown in reversed(unknowns):
        if (found := conditional_of(joint, [unknown], only)) and found.can_collapse:
            joint = collapsed(joint, found)
    return joint


def without_singular_states(joint: Joint) -> Joint:
    """These have no density of their own, so no estimator can leave them in."""
    for states in [u for u in joint.unknowns if isinstance(u.law, Process)]:
        if conditional_of(joint, [states], rules.states.kalman_states):
            missing = [unknown for unknown in joint.unknowns if unknown.role == "missing"]
            joint = without_each(joint, missing, rules.states.missing_cells)
            joint = without_each(joint, [states], rules.states.kalman_states)
    return joint


def _closed_forms(joint: Joint, candidates: list[Unknown]) -> Iterator[Conditional | None]:
    for group in gaussian_groups(joint, candidates, free_only=True):
        yield conditional_of(joint, group, None if len(group) == 1 else rules.gaussian.gaussian)
        yield conditional_of(joint, group, rules.gaussian.gaussian)
    for unknown in sorted(candidates, key=lambda u: -free_size(u)):
        yield conditional_of(joint, [unknown])


def _without_continuous(joint: Joint, spared: Sequence[Unknown]) -> Joint:
    while True:
        candidates = [u for u in joint.unknowns if u.kind != "integer" and u not in spared]
        blocks = (b for b in _closed_forms(joint, candidates) if b and b.can_collapse and b.cost < COSTLY)
        if (block := next(blocks, None)) is None:
            return joint
        joint = collapsed(joint, block)


def reduced(joint: Joint, spared: Sequence[Unknown] = ()) -> Joint:
    """Labels are summed out first. For indicators of coefficients, the other order can leave less."""
    joint = without_singular_states(joint)
    matrices = [u for u in joint.unknowns if len(u.shape) == 2 and u not in spared]
    joint = without_each(joint, matrices, rules.kronecker.matrix_normal)
    labels = discrete(joint.unknowns)
    unlabelled = without_each(joint, labels)
    first = _without_continuous(unlabelled, spared)
    stubborn = discrete(first.unknowns)
    if not stubborn and dimension(first.unknowns) > SMALL and (long := long_vectors(first)):
        # Integrating out what long vectors depend on would leave them neither sparse nor nearly normal.
        touched = unlabelled.around(long).density.variables
        return _without_continuous(unlabelled, [*spared, *(u for u in joint.unknowns if u.node in touched)])
    if not labels or not first.unknowns or not (stubborn or can_enumerate(labels)):
        return first
    second = _without_continuous(joint, spared)
    if can_enumerate(second.unknowns):
        return second
    return min(first, second, key=lambda found: dimension(found.unknowns)) if stubborn else first
