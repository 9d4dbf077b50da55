"""Labels that can be permuted without changing the density, which gives every mode K! copies."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ppl.codegen.routines import Function
from ppl.compiler.joint import Condition, Joint, Unknown, all_hold
from ppl.compiler.simulation import Batch
from ppl.distributions.composite import Mixture
from ppl.evidence.samples import Sample, layout_of, pooled, thinned
from ppl.graph.algebra import take
from ppl.graph.node import evaluate, walk

_MOST_LABELS, _MOST_GUESSES, _TESTED = 20, 256, 4
Axes = dict[Unknown, tuple[int, ...]]
"""For each unknown, the axes that run over the labels."""


def label_counts(joint: Joint) -> list[int]:
    """The numbers of components or regimes that a model's terms speak of."""
    counts = [u.upper.max() - u.lower.min() + 1 for u in joint.unknowns if u.kind == "integer"]
    counts += [len(term.law.components) for term in joint.terms if isinstance(term.law, Mixture)]
    return sorted({int(count) for count in counts if 2 <= count <= _MOST_LABELS}, reverse=True)


def _permuted(batch: Batch, axes: Axes, orders: np.ndarray) -> Batch:
    """`orders` has one permutation, or one for each draw."""
    result = dict(batch)
    for unknown in [u for u in axes if u.node in batch]:
        values = batch[unknown.node].reshape(-1, *unknown.shape)
        for axis in axes[unknown]:
            shape = [-1, *(n if i == axis else 1 for i, n in enumerate(unknown.shape))]
            values = np.take_along_axis(values, orders.reshape(shape), axis + 1)
        result[unknown.node] = values.reshape(-1, unknown.size)
    return result


@dataclass(eq=False)
class Symmetry:
    axes: Axes
    key: Unknown
    cells: np.ndarray
    """The elements of `key`, one for each label, that tell the labels apart best."""

    @property
    def copies(self) -> int:
        return math.factorial(len(self.cells))

    @property
    def ordering(self) -> Condition:
        """Holds on exactly one copy of each point."""
        holds = take(self.key.node, self.cells[:-1]).apply("less", take(self.key.node, self.cells[1:]))
        return Condition(self.key.name, holds, "the labels must be in order")

    def ordered(self, sample: Sample) -> Sample:
        batch = pooled(sample)
        batch = _permuted(batch, self.axes, np.argsort(batch[self.key.node][:, self.cells], axis=1))
        return {node: values.reshape(*layout_of(sample), -1) for node, values in batch.items()}

    def images(self, batch: Batch) -> Iterator[Batch]:
        for order in itertools.permutations(range(len(self.cells))):
            yield _permuted(batch, self.axes, np.array(order))


def _guesses(unknowns: Sequence[Unknown], count: int) -> Iterator[Axes]:
    """Every axis of the right length first, and then ever fewer of them."""
    places = [(u, i) for u in unknowns if u.kind != "integer" for i, n in enumerate(u.shape) if n == count]
    for size in range(len(places), 0, -1):
        for chosen in itertools.combinations(places, size):
            axes = {u: tuple(i for other, i in chosen if other is u) for u, _ in chosen}
            if all(_keeps_support(unknown, own) for unknown, own in axes.items()):
                yield axes


def _keeps_support(unknown: Unknown, axes: tuple[int, ...]) -> bool:
    rank = len(unknown.shape)
    if unknown.kind in ("definite", "correlation") and (rank - 1 in axes) != (rank - 2 in axes):
        return False
    ends = [end.reshape(unknown.shape) for end in (unknown.lower, unknown.upper)]
    return all(np.array_equal(end, np.roll(end, 1, axis)) for end in ends for axis in axes)


def _best_key(axes: Axes, batch: Batch) -> Symmetry | None:
    def separation(line: tuple[Unknown, np.ndarray]) -> float:
        gaps = np.diff(np.sort(batch[line[0].node][:, line[1]], axis=1), axis=1)
        return float(np.min(gaps.mean(axis=0) / np.maximum(gaps.std(axis=0), 1e-300)))

    lines = [
        (unknown, cells)
        for unknown, own in axes.items()
        if unknown.kind == "real" and len(own) == 1
        for cells in np.moveaxis(np.arange(unknown.size).reshape(unknown.shape), own[0], -1).reshape(
            -1, unknown.shape[own[0]]
        )
    ]
    return Symmetry(axes, *max(lines, key=separation)) if lines else None


def symmetry_of(joint: Joint, counts: Sequence[int], sample: Sample) -> Symmetry | None:
    """A swap and a rotation generate every permutation, so the density is tested under those two."""
    guesses = [
        (k, axes) for k in counts for axes in itertools.islice(_guesses(joint.unknowns, k), _MOST_GUESSES)
    ]
    if not guesses:
        return None
    many, allowed = pooled(thinned(sample, 2000)), all_hold(joint.conditions)
    few = {node: values[:: max(len(values) // _TESTED, 1)] for node, values in many.items()}
    # NumPy would take a recursion one step at a time.
    recursive = any(node.op == "loop" for node in walk([joint.density]))
    compiled = Function(list(few), [joint.density]) if recursive else None

    def density(batch: Batch) -> np.ndarray:
        return (compiled(*batch.values()) if compiled else evaluate([joint.density], batch))[0]

    before = density(few)
    for count, axes in guesses:
        orders = np.array([1, 0, *range(2, count)]), np.roll(np.arange(count), 1)
        if all(
            np.allclose(density(_permuted(few, axes, order)), before, rtol=1e-12, atol=1e-8)
            and evaluate([allowed], _permuted(many, axes, order))[0].all()
            for order in orders
        ) and (found := _best_key(axes, many)):
            return found
    return None
