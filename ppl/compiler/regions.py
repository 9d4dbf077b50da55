"""Conditions on a block, sorted into bounds, linear inequalities and the rest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ppl.compiler.conditions import linearised, parts_of
from ppl.compiler.jacobian import Jacobians, NotAffineError
from ppl.compiler.joint import Condition, Unknown
from ppl.graph.algebra import concat, scatter, scatter_max, take
from ppl.graph.node import Node, constant

_MOST_CELLS = 2_000_000


@dataclass
class Region:
    """lower <= x <= upper and rows @ x <= limits, and whatever `others` demand.

    It leaves out what the conditions demand of other unknowns alone, which `leftovers` gives.
    """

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
    ((rows, columns, values), limits), size = linearised(inequality, jacobians), jacobians.size
    alone = (np.bincount(rows)[rows] == 1) & values.is_constant
    tied, inverse = np.unique(rows[~alone], return_inverse=True)
    if len(tied) * size > _MOST_CELLS:
        raise NotAffineError
    for sign in (1, -1) if alone.any() else ():
        if len(entries := np.flatnonzero(alone & (np.sign(values.array) == sign))):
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
