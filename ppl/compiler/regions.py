"""Conditions on a block, sorted into bounds, linear inequalities and the rest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ppl.compiler.jacobian import Jacobians, NotAffineError, merged
from ppl.compiler.joint import Condition, Unknown
from ppl.graph.algebra import concat, scatter, scatter_max, take
from ppl.graph.certainty import is_certain
from ppl.graph.node import Node, constant

_MOST_CELLS = 2_000_000


@dataclass
class Region:
    """lower <= x <= upper and rows @ x <= limits, and whatever `others` demand."""

    lower: Node
    upper: Node
    has_lower: np.ndarray
    has_upper: np.ndarray
    rows: Node = field(default_factory=lambda: constant([]))
    limits: Node = field(default_factory=lambda: constant([]))
    others: list[Condition] = field(default_factory=list)
    coupling: list[Condition] = field(default_factory=list)
    """The conditions that gave `rows`."""

    @property
    def is_bounded(self) -> bool:
        return bool(self.has_lower.any() or self.has_upper.any())


def parts_of(holds: Node) -> list[Node]:
    """Simpler conditions that all hold exactly when this one does."""
    found: list[Node] = []
    pending = [holds]
    while pending:
        node = pending.pop()
        inner = node.args[0] if node.args else node
        if node.op == "and" or node.op == "concat":
            pending += reversed(node.args)
        elif node.op == "broadcast":
            pending.append(inner)
        elif node.op == "take" and node.args[1].is_constant and inner.op in ("less", "less_equal", "and"):
            left, right = (arg if arg.size == 1 else take(arg, node.args[1]) for arg in inner.args)
            rebuilt = left.apply(inner.op, right)
            (found if rebuilt is node else pending).append(rebuilt)
        elif node.op == "not" and inner.op in ("less", "less_equal"):
            found.append(
                inner.args[1].apply("less" if inner.op == "less_equal" else "less_equal", inner.args[0])
            )
        elif node.op == "not" and inner.op == "sum" and _is_boolean(inner.args[0]):
            pending.append(inner.args[0].apply("not"))
        elif node.op in ("less", "less_equal") and inner.op == "absolute":
            pending += [(sign * inner.args[0]).apply(node.op, node.args[1]) for sign in (1.0, -1.0)]
        else:
            found.append(node)
    return [node for node in found if not is_certain(node)]


def _is_boolean(node: Node) -> bool:
    return node.op in ("not", "less", "less_equal")


def region_of(unknowns: Sequence[Unknown], conditions: Sequence[Condition]) -> Region:
    jacobians = Jacobians([unknown.node for unknown in unknowns])
    lower, upper = (np.concatenate([getattr(u, end) for u in unknowns]) for end in ("lower", "upper"))
    region = Region(constant(lower), constant(upper), np.isfinite(lower), np.isfinite(upper))
    for condition in conditions:
        for part in parts_of(condition.holds):
            if part.touches(jacobians.variables):
                try:
                    if _add(region, part, jacobians):
                        region.coupling.append(replace(condition, holds=part))
                except NotAffineError:
                    region.others.append(replace(condition, holds=part))
    return region


def _add(region: Region, inequality: Node, jacobians: Jacobians) -> bool:
    """Returns whether the inequality ties elements together."""
    if inequality.op not in ("less", "less_equal"):
        raise NotAffineError
    excess, size = inequality.args[0] - inequality.args[1], jacobians.size
    rows, columns, values = merged(jacobians.of(excess))
    limits = -jacobians.at_zero([excess])[0]
    alone = (np.bincount(rows)[rows] == 1) & values.is_constant
    tied, inverse = np.unique(rows[~alone], return_inverse=True)
    if len(tied) * size > _MOST_CELLS:
        raise NotAffineError
    alone_and_finite = alone & np.isfinite(limits.array[rows]) if limits.is_constant else alone
    for sign in (1, -1) if alone.any() else ():
        if len(entries := np.flatnonzero(alone_and_finite & (np.sign(values.array) == sign))):
            reach = take(limits, rows[entries]) / constant(np.abs(values.array[entries]))
            tightest = scatter_max(-reach, columns[entries], size)
            if sign > 0:
                region.upper = region.upper.apply("minimum", -tightest)
            else:
                region.lower = region.lower.apply("maximum", tightest)
            (region.has_upper if sign > 0 else region.has_lower)[columns[entries]] = True
    if len(tied):
        cells = inverse * size + columns[~alone]
        region.rows = concat(
            [region.rows, scatter(take(values, np.flatnonzero(~alone)), cells, len(tied) * size)]
        )
        region.limits = concat([region.limits, take(limits, tied)])
    return bool(len(tied))


def is_empty(unknowns: Sequence[Unknown], conditions: Sequence[Condition]) -> bool:
    """Whether the linear conditions leave no volume. False does not prove that the others leave some."""
    region = region_of(unknowns, conditions)
    if not all(node.is_constant for node in (region.lower, region.upper, region.rows, region.limits)):
        return False
    lower, upper = region.lower.array, region.upper.array
    if not np.all(lower < upper):
        return True
    if not region.limits.size:
        return False
    rows, limits = region.rows.array.reshape(-1, len(lower)), region.limits.array
    guesses = np.random.default_rng(0).random((64, len(lower)))
    low = np.where(region.has_lower, lower, np.minimum(upper, 1.0) - 2)
    guesses = low + guesses * (np.where(region.has_upper, upper, low + 2) - low)
    if np.all(guesses @ rows.T < limits, axis=1).any():
        return False
    from scipy.optimize import linprog

    slack = np.hstack([rows, np.linalg.norm(rows, axis=1, keepdims=True)])
    widest = linprog(
        [0] * len(lower) + [-1], slack, limits, bounds=[*zip(lower, upper, strict=True), (-math.inf, 1)]
    )
    return widest.status == 0 and widest.fun >= 0
