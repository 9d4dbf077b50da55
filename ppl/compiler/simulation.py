"""Drawing from declared distributions with NumPy, many draws at once."""

from collections.abc import Mapping, Sequence

import numpy as np

from ppl.compiler.joint import Unknown
from ppl.compiler.sites import batch_of
from ppl.distributions.base import Distribution
from ppl.distributions.processes import Process
from ppl.errors import ModelError
from ppl.graph.node import Node, evaluate
from ppl.language.expression import Expr, Shape, array

Batch = dict[Node, np.ndarray]
"""Arrays (draws, size)."""


def inputs_of(law: Distribution) -> frozenset[Node]:
    return frozenset().union(*(parameter.node.variables for parameter, _ in law._ranked_parameters()))


def draw_from(
    law: Distribution, shape: Shape, values: Mapping[Node, np.ndarray], count: int, rng: np.random.Generator
) -> np.ndarray:
    """An array (count, size). A draw whose parameters lie outside their domain is NaN."""
    parameters = [parameter.node for parameter, _ in law._ranked_parameters()]
    conditions = [array(condition).node for condition in law.domain().values()]
    results = evaluate([*parameters, *conditions], values)
    valid = np.ones(count, dtype=bool)
    for result in results[len(parameters) :]:
        valid &= result.all(axis=1)
    for result in results[: len(parameters)]:
        valid &= ~np.isnan(result).any(axis=1)
    known, rank = dict(zip(parameters, results, strict=False)), len(batch_of(law, shape))
    is_process = isinstance(getattr(law, "dist", law), Process)

    def numeric(parameter: Expr, own_rank: int) -> np.ndarray:
        rows = known[parameter.node]
        padding = [1] * (0 if is_process else rank + own_rank - parameter.ndim)
        return (rows[valid] if len(rows) > 1 else rows).reshape(-1, *padding, *parameter.dims)

    draws = np.full((count, *shape), np.nan)
    if valid.any():
        with np.errstate(all="ignore"):
            draws[valid] = law._mapped(numeric).draw(rng, (int(valid.sum()), *shape))
    return draws.reshape(count, -1)


def draw_in_order(unknowns: Sequence[Unknown], values: Batch, count: int, rng: np.random.Generator) -> Batch:
    """Ancestral draws. An unknown with no prior to draw from keeps its entry in `values`, if it has one."""
    values = dict(values)
    for unknown in unknowns:
        if unknown.law is not None and unknown.law.proper and inputs_of(unknown.law) <= values.keys():
            try:
                values[unknown.node] = draw_from(unknown.law, unknown.shape, values, count, rng)
            except (ModelError, ValueError):  # The law has no draw, or a vague prior overflowed.
                continue
    return values


def with_ancestors(unknowns: Sequence[Unknown], everything: Sequence[Unknown]) -> list[Unknown]:
    needed = {unknown.node for unknown in unknowns}
    for unknown in reversed(everything):
        if unknown.node in needed and unknown.law is not None:
            needed |= inputs_of(unknown.law)
    return [unknown for unknown in everything if unknown.node in needed]
