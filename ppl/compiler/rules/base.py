"""What a rule sees, and what it returns."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ppl.compiler.joint import Condition, Joint, Term, Unknown
from ppl.compiler.linear import Linear
from ppl.compiler.regions import Region, region_of
from ppl.graph.algebra import add_all, concat, part
from ppl.graph.node import Node, filled


@dataclass(eq=False)
class Blanket:
    """A block of unknowns with every term and condition that touches it."""

    unknowns: Sequence[Unknown]
    joint: Joint

    @cached_property
    def density(self) -> Node:
        return self.joint.density

    @cached_property
    def linear(self) -> Linear:
        return Linear(self.density, [unknown.node for unknown in self.unknowns])

    @cached_property
    def region(self) -> Region:
        return region_of(self.unknowns, self.joint.conditions)

    def only(self, kind: str) -> Unknown | None:
        """The block's unknown, if it has just one, of this kind."""
        return self.unknowns[0] if len(self.unknowns) == 1 and self.unknowns[0].kind == kind else None

    def split_prior(self) -> tuple[list[Term], Node]:
        """The first unknown's own terms, and the sum of the others."""
        own = [t for t in self.joint.terms if t.role == "prior" and t.name == self.unknowns[0].name]
        return own, add_all(term.density for term in self.joint.terms if term not in own)

    def shares(self, vector: Node) -> dict[Node, Node]:
        """Each unknown's part of a vector over the whole block."""
        starts = itertools.accumulate([0, *(unknown.size for unknown in self.unknowns)])
        return {u.node: part(vector, start, u.size) for u, start in zip(self.unknowns, starts, strict=False)}


@dataclass(eq=False)
class Conditional:
    """The distribution of a block given everything else."""

    unknowns: Sequence[Unknown]
    family: str
    draw: dict[Node, Node]
    parameters: dict[str, Node]
    """For the printed formula."""
    log_kernel: Callable[[], Node]
    """At the block's present value, built from the family's parameters and not from the model's terms."""
    log_normaliser: Callable[[], Node] | None = None
    """The log integral of the kernel, where it has a closed form."""
    marginal: Callable[[], Node] | None = None
    """The log integral of the blanket over the block, where it has a closed form."""
    mean: Callable[[], dict[Node, Node]] | None = None
    independent: bool = True
    """False for one pass over the coordinates, which starts from the present value."""
    unmet: list[Condition] = field(default_factory=list)
    ignored: list[Term] = field(default_factory=list)
    """The draw knows nothing of `unmet` and `ignored`, so it needs an accept step if there are any."""
    form: str = ""
    """The family with its parameters' names in it, if not simply `family(name, ...)`."""
    cost: float = 0.0
    """Operations in a factorisation."""
    element: Unknown | None = None
    """What is drawn, if that is only one element of the block's unknown."""
    details: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """A pickled plan needs only enough to print the formula. Sampling derives its conditionals again."""
        power = self.details if isinstance(self.details, float) else None
        return {key: value for key, value in vars(self).items() if not callable(value)} | {"details": power}

    @property
    def is_exact(self) -> bool:
        return not (self.unmet or self.ignored)

    @property
    def can_collapse(self) -> bool:
        return self.marginal is not None and self.is_exact


Rule = Callable[[Blanket], Conditional | None]
RULES: list[tuple[int, Rule]] = []


def rule(priority: int) -> Callable[[Rule], Rule]:
    """Register a rule. Those with a higher priority are tried first."""

    def register(function: Rule) -> Rule:
        RULES.append((priority, function))
        RULES.sort(key=lambda entry: -entry[0])
        return function

    return register


def conditional_of(joint: Joint, unknowns: Sequence[Unknown], only: Rule | None = None) -> Conditional | None:
    """By the first rule that fits, on the whole blanket or else without some of its minor terms."""
    whole = joint.around(unknowns)
    minor = [term for term in whole.terms if term.minor]
    for ignored in [[], *([term] for term in minor), *([minor] if len(minor) > 1 else [])]:
        kept = Joint(whole.unknowns, [term for term in whole.terms if term not in ignored], whole.conditions)
        blanket = Blanket(unknowns, kept)
        for function in [only] if only else [function for _, function in RULES]:
            found = function(blanket)
            if found and not found.independent and (ignored or found.unmet):
                found = _as_proposal(function, blanket)
            if found:
                found.ignored = ignored
                return found
    return None


def _as_proposal(function: Rule, blanket: Blanket) -> Conditional | None:
    """A pass over the coordinates is not reversible, so it cannot be a proposal.

    Leave to the accept step first the inequalities that tie elements together, and then the bounds too.
    """
    region, x = blanket.region, concat(unknown.node for unknown in blanket.unknowns)
    untied = Region(region.lower, region.upper, region.has_lower, region.has_upper)
    untied.others = region.others + region.coupling
    unbounded = np.zeros(x.size, dtype=bool)
    free = Region(filled(-math.inf, x.size), filled(math.inf, x.size), unbounded, unbounded)
    inside = region.lower.apply("less", x).apply("and", x.apply("less", region.upper))
    free.others = [
        *untied.others,
        Condition(blanket.unknowns[0].name, inside, "it must lie within its bounds"),
    ]
    for loosened in (untied, free):
        trial = Blanket(blanket.unknowns, blanket.joint)
        trial.region = loosened
        if (found := function(trial)) and found.independent:
            return found
    return None
