"""The joint density as the compiler sees it: unknowns, additive terms and conditions."""

import math
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ppl.compiler.conditions import leftovers
from ppl.distributions.base import Distribution
from ppl.graph.algebra import add_all, total
from ppl.graph.functions import ONE, where
from ppl.graph.node import Node, evaluate, substitute, variable
from ppl.language.expression import Expr, Shape

_PROBES, _WIDE_PROBES = 3, 24
Probes = Literal["probes", "wide_probes", "tiny_probes"]


@dataclass(eq=False)
class Unknown:
    name: str
    node: Node
    shape: Shape
    kind: str
    """As in `Support`."""
    lower: np.ndarray
    upper: np.ndarray
    """Constant bounds on each element. Bounds that are random are conditions."""
    law: Distribution | None = None
    """The prior. Latents and missing cells have none of their own."""
    role: str = "parameter"
    """Or "latent", "missing", or "auxiliary" for what augmentation adds."""
    element_names: Sequence[str] = ()

    @classmethod
    def new(
        cls,
        name: str,
        shape: Shape,
        kind: str = "real",
        lower: np.ndarray | float = -math.inf,
        upper: np.ndarray | float = math.inf,
        law: Distribution | None = None,
        role: str = "parameter",
    ) -> "Unknown":
        low, high = (
            np.broadcast_to(np.asarray(end, dtype=float), shape).reshape(-1) for end in (lower, upper)
        )
        node = variable(
            math.prod(shape),
            name,
            lower=float(low.min()),
            upper=float(high.max()),
            discrete=kind == "integer",
            positive_definite=kind in ("definite", "correlation"),
        )
        return cls(name, node, shape, kind, low, high, law, role)

    @property
    def size(self) -> int:
        return self.node.size

    @property
    def expr(self) -> Expr:
        return Expr(self.node, self.shape)

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @property
    def is_improper(self) -> bool:
        return self.law is not None and not self.law.proper

    @cached_property
    def probes(self) -> np.ndarray:
        """A few ordinary values in the support, always the same, at which rules test signs and ranks."""
        return self._placed(_PROBES, 0.2)

    @property
    def wide_probes(self) -> np.ndarray:
        """More values, of either sign and from tiny to large."""
        points = self._placed(_WIDE_PROBES, 0.01)
        if self.kind != "real":
            return points
        rng = self._generator()
        sizes, signs = 10 ** rng.uniform(-2, 2, points.shape), rng.choice([-1.0, 1.0], points.shape)
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        options = [points, self.lower + sizes, self.upper - sizes]
        return np.select([below & above, below, above], options, signs * sizes)

    @property
    def tiny_probes(self) -> np.ndarray:
        """Values so near zero that a regressor in the millions does not overflow an exponential."""
        if self.kind != "real":
            return self.probes
        nearest = np.clip(0.0, self.lower, self.upper)
        return nearest + 1e-12 * (self.probes - nearest)

    def _generator(self) -> np.random.Generator:
        return np.random.default_rng(zlib.crc32(self.name.encode(errors="replace")))

    def _placed(self, count: int, margin: float) -> np.ndarray:
        rng = self._generator()
        u = rng.uniform(margin, 1 - margin, (count, self.size))
        if self.kind in ("definite", "correlation"):
            k = self.shape[-1]
            off = np.tril(u.reshape(-1, k, k), -1) / k
            return (np.eye(k) + off + off.swapaxes(1, 2)).reshape(u.shape)
        if self.kind == "simplex":
            rows = u.reshape(-1, self.shape[-1])
            return (rows / rows.sum(axis=1, keepdims=True)).reshape(u.shape)
        low = np.where(
            np.isfinite(self.lower), self.lower, np.where(np.isfinite(self.upper), self.upper - 2, -0.3)
        )
        high = np.where(np.isfinite(self.upper), self.upper, np.where(np.isfinite(self.lower), low + 2, 0.5))
        if self.kind == "integer":
            return np.clip(np.floor(low + rng.random(u.shape) * (high - low + 1)), self.lower, self.upper)
        return low + u * (high - low)


@dataclass(eq=False)
class Term:
    name: str
    """The declaration that it comes from."""
    density: Node
    role: str
    """ "prior", "likelihood", "factor", or "marginal" for what is left when something is integrated out."""
    law: Distribution | None = None
    value: Expr | None = None
    """Up to a constant, the term is the sum of `weight` times the log density of `law` at `value`."""
    weight: Node = ONE
    beyond: tuple[Expr, Expr] | None = None
    """With `law` and no `value`: the term is the log probability of lying between these bounds."""
    minor: bool = False
    """So nearly constant that a proposal may ignore it, and an accept step put it right."""


@dataclass(eq=False)
class Condition:
    name: str
    holds: Node
    rule: str
    """In words, as in "sd must be positive"."""
    role: str = "domain"
    """Or "constraint", for one that the user imposed on the prior."""


@dataclass(eq=False)
class Joint:
    unknowns: list[Unknown] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    conditions: list[Condition] = field(default_factory=list)

    def __add__(self, other: "Joint") -> "Joint":
        return Joint(
            self.unknowns + other.unknowns, self.terms + other.terms, self.conditions + other.conditions
        )

    @property
    def density(self) -> Node:
        """The sum of the terms, whether or not the conditions hold."""
        return add_all(term.density for term in self.terms)

    @property
    def screened_density(self) -> Node:
        return where(all_hold(self.conditions), self.density, -math.inf)

    def around(self, unknowns: Iterable[Unknown]) -> "Joint":
        """The Markov blanket: only the terms and conditions that touch `unknowns`."""
        nodes = nodes_of(unknowns)
        return Joint(
            self.unknowns,
            [term for term in self.terms if term.density.touches(nodes)],
            [condition for condition in self.conditions if condition.holds.touches(nodes)],
        )

    def without(self, unknowns: Sequence[Unknown], marginal: Node) -> "Joint":
        """With `unknowns` integrated out, which turns their blanket into `marginal`."""
        blanket = self.around(unknowns)
        names = ", ".join(dict.fromkeys(term.name for term in blanket.terms))
        nodes = [unknown.node for unknown in unknowns]
        left = [replace(c, holds=holds) for c in blanket.conditions for holds in leftovers(c.holds, nodes)]
        return Joint(
            [unknown for unknown in self.unknowns if unknown not in unknowns],
            [*(term for term in self.terms if term not in blanket.terms), Term(names, marginal, "marginal")],
            [condition for condition in self.conditions if condition not in blanket.conditions] + left,
        )

    def substituted(self, replacements: dict[Node, Node]) -> "Joint":
        """Terms that change lose their law, which is still written in the old variables."""
        roots = [term.density for term in self.terms] + [condition.holds for condition in self.conditions]
        new = dict(zip(roots, substitute(roots, replacements), strict=True))
        return Joint(
            self.unknowns,
            [
                t if new[t.density] is t.density else Term(t.name, new[t.density], t.role, minor=t.minor)
                for t in self.terms
            ],
            [replace(condition, holds=new[condition.holds]) for condition in self.conditions],
        )

    def probe(self, *nodes: Node, kind: Probes = "probes") -> list[np.ndarray]:
        """The nodes at a few points, one in each row."""
        known = {unknown.node: unknown for unknown in self.unknowns}
        needed = frozenset().union(*(node.variables for node in nodes))
        owners = {node: known.get(node) or _stand_in(node) for node in needed}
        return evaluate(nodes, {node: getattr(u, kind) for node, u in owners.items()})

    def parents(self, unknown: Unknown) -> list[Unknown]:
        """The unknowns that its prior depends on."""
        own = [term.density for term in self.terms if term.role == "prior" and term.name == unknown.name]
        return [
            u
            for u in self.unknowns
            if u is not unknown and any(u.node in density.variables for density in own)
        ]


def _stand_in(node: Node) -> Unknown:
    """For a variable that is held fixed, and so is not among the unknowns."""
    leaf = node.details
    return Unknown.new(
        leaf.name, (node.size,), "integer" if leaf.discrete else "real", leaf.lower, leaf.upper
    )


def nodes_of(unknowns: Iterable[Unknown]) -> frozenset[Node]:
    return frozenset(unknown.node for unknown in unknowns)


def names_of(unknowns: Iterable[Unknown]) -> tuple[str, ...]:
    return tuple(unknown.name for unknown in unknowns)


def listed(unknowns: Iterable[Unknown]) -> str:
    return ", ".join(names_of(unknowns))


def size_of(unknowns: Iterable[Unknown]) -> int:
    return sum(unknown.size for unknown in unknowns)


def all_hold(conditions: Iterable[Condition]) -> Node:
    failures = add_all(total(condition.holds.apply("not")) for condition in conditions)
    return failures.apply("not")
