"""Maps from all of R^n onto each kind of support, with their Jacobians and inverses."""

import itertools
import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from ppl.compiler.joint import Unknown
from ppl.compiler.regions import Region
from ppl.graph.algebra import add_all, concat, part, scatter, take, total
from ppl.graph.functions import ZERO, exp, log, where
from ppl.graph.matrices import cholesky, cumulative_sums, matmul, placed, repeat, tile
from ppl.graph.node import Node, constant, filled
from ppl.language.reductions import log_sum_exp

_MOST_TIED, _MOST_IMPLIED = 60, 24


class Map(NamedTuple):
    value: Node
    log_jacobian: Node
    location: Node
    """The free coordinates, in terms of the unknown."""


def free_size(unknown: Unknown) -> int:
    k = unknown.shape[-1] if unknown.shape else 1
    match unknown.kind:
        case "simplex":
            return unknown.size // k * (k - 1)
        case "definite" | "correlation":
            return unknown.size // k * (k + 1 if unknown.kind == "definite" else k - 1) // 2
    return unknown.size


def _one_kind(u: Node, x: Node, lower: Node | None, upper: Node | None) -> Map:
    if lower and upper:
        width = upper - lower
        log_slope = log(width) + u - 2 * u.apply("softplus")
        return Map(lower + width * u.apply("expit"), log_slope, log(x - lower) - log(upper - x))
    if lower or upper:
        sign, bound = (1.0, lower) if lower else (-1.0, upper or ZERO)
        return Map(bound + sign * exp(u), u, log(sign * (x - bound)))
    return Map(u, filled(0.0, u.size), x)


def between_bounds(u: Node, x: Node, region: Region) -> Map:
    """Here the log Jacobian has an entry for each element."""
    kinds = 2 * region.has_lower + region.has_upper
    maps = []
    for kind in np.unique(kinds):
        cells = np.flatnonzero(kinds == kind)
        lower, upper = (
            take(region.lower, cells) if kind & 2 else None,
            take(region.upper, cells) if kind & 1 else None,
        )
        maps.append((cells, _one_kind(take(u, cells), take(x, cells), lower, upper)))
    return Map(*(placed(x.size, *((cells, found[i]) for cells, found in maps)) for i in range(3)))


def can_untie(region: Region) -> bool:
    size = region.lower.size
    return region.rows.is_constant and region.rows.array.reshape(-1, size).any(axis=0).sum() <= _MOST_TIED


def _by_last_element(region: Region, tied: np.ndarray) -> dict[int, list[tuple[np.ndarray, Node]]]:
    """Each inequality bounds its last element. Fourier-Motzkin adds those that keep room for later ones."""
    size = region.lower.size
    pending = [(row, part(region.limits, i, 1)) for i, row in enumerate(region.rows.array.reshape(-1, size))]
    for j in tied:
        unit = (np.arange(size) == j).astype(float)
        pending += [(-unit, -part(region.lower, j, 1))] if region.has_lower[j] else []
        pending += [(unit, part(region.upper, j, 1))] if region.has_upper[j] else []
    found = {}
    for j in tied[::-1]:
        scaled = [(row / abs(row[j]), limit / abs(row[j])) for row, limit in pending if row[j]]
        own = found[j] = _without_repeats(scaled)
        pending = [(row, limit) for row, limit in pending if not row[j]]
        pairs = itertools.product([c for c in own if c[0][j] > 0], [c for c in own if c[0][j] < 0])
        implied = [(np.round(a + b, 12), first + second) for (a, first), (b, second) in pairs]
        pending += [entry for entry in implied if entry[0].any()][:_MOST_IMPLIED]
    return found


def _without_repeats(inequalities: list[tuple[np.ndarray, Node]]) -> list[tuple[np.ndarray, Node]]:
    tightest: dict[bytes, tuple[np.ndarray, Node]] = {}
    for row, limit in inequalities:
        key = (row + 0.0).tobytes()
        tightest[key] = (row, limit.apply("minimum", tightest[key][1]) if key in tightest else limit)
    return list(tightest.values())


def inside_polytope(u: Node, x: Node, region: Region) -> Map:
    """One element after another, each between the bounds that the earlier ones leave it."""
    tied = np.flatnonzero(region.rows.array.reshape(-1, x.size).any(axis=0))
    inequalities = _by_last_element(region, tied)
    maps: dict[int, Map] = {}

    def bounds(j: int, element: Callable[[int], Node]) -> list[Node | None]:
        sides: list[list[Node]] = [[], []]
        for row, limit in inequalities[j]:
            slack = limit - add_all(float(row[i]) * element(int(i)) for i in np.flatnonzero(row[:j]))
            sides[int(row[j] > 0)].append(slack if row[j] > 0 else -slack)
        picks = zip(sides, ("maximum", "minimum"), strict=True)
        return [reduce(lambda a, b, op=op: a.apply(op, b), side) if side else None for side, op in picks]  # type: ignore[misc]

    for j in map(int, tied):
        free, own = part(u, j, 1), part(x, j, 1)
        forward = _one_kind(free, own, *bounds(j, lambda i: maps[i].value))
        maps[j] = forward._replace(
            location=_one_kind(free, own, *bounds(j, lambda i: part(x, i, 1))).location
        )
    loose, rest = np.setdiff1d(np.arange(x.size), tied), between_bounds(u, x, region)
    return Map(
        *(
            placed(x.size, (tied, concat(m[i] for m in maps.values())), (loose, take(rest[i], loose)))
            for i in range(3)
        )
    )


def onto_simplex(u: Node, x: Node, k: int) -> Map:
    """Log ratios to the last element of each row."""
    cells = np.arange(x.size).reshape(-1, k)
    logits = scatter(u, cells[:, :-1], x.size)
    logs = logits - repeat(log_sum_exp(logits, cells.T), k)
    return Map(
        exp(logs), total(logs), take(log(x), cells[:, :-1]) - repeat(take(log(x), cells[:, -1]), k - 1)
    )


def onto_definite(u: Node, x: Node, k: int) -> Map:
    """X = T D T' with T unit lower triangular: the logs of D, then the regressions in T."""
    below, diagonal = np.flatnonzero(np.tri(k, k=-1)), np.arange(k) * (k + 1)
    logs = part(u, 0, k)
    root = placed(k * k, (diagonal, filled(1.0, k)), (below, part(u, k, len(below)))) * tile(
        exp(0.5 * logs), k
    )
    factor = cholesky(x, k)
    location = concat(
        [2 * log(take(factor, diagonal)), take(factor, below) / take(factor, diagonal[below % k])]
    )
    return Map(matmul(root, root, k, k, k, False, True), total(constant(k - np.arange(k)) * logs), location)


def onto_correlation(u: Node, x: Node, k: int) -> Map:
    """Fisher's z of the partial correlations."""
    below, identity = np.flatnonzero(np.tri(k, k=-1)), constant(np.eye(k))
    log_unexplained = 2 * (math.log(2) + u - (2 * u).apply("softplus"))
    spread = scatter(log_unexplained, below, k * k)
    root = (scatter(u.apply("tanh"), below, k * k) + identity) * exp(
        0.5 * (cumulative_sums(spread, k) - spread)
    )
    factor = cholesky(x, k)
    partial = take(factor, below) * take(1 - cumulative_sums(factor**2.0, k) + factor**2.0, below) ** -0.5
    return Map(
        where(identity, 1.0, matmul(root, root, k, k, k, False, True)),
        total(constant(0.5 * (k - below % k)) * log_unexplained),
        0.5 * (partial.apply("log1p") - (-partial).apply("log1p")),
    )


def onto_support(u: Node, unknown: Unknown) -> Map:
    """For simplexes and matrices."""
    x, k = unknown.node, unknown.shape[-1]
    if unknown.kind == "simplex":
        return onto_simplex(u, x, k)
    onto, count = onto_definite if unknown.kind == "definite" else onto_correlation, x.size // (k * k)
    free = u.size // count
    maps = [onto(part(u, i * free, free), part(x, i * k * k, k * k), k) for i in range(count)]
    return Map(
        concat(m.value for m in maps), add_all(m.log_jacobian for m in maps), concat(m.location for m in maps)
    )
