"""Dispersed points of positive density for chains to start from."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from ppl.codegen.routines import Function
from ppl.compiler.joint import Joint, Unknown, nodes_of
from ppl.compiler.layout import Layout
from ppl.compiler.regions import region_of
from ppl.compiler.simulation import Batch, draw_in_order, with_ancestors
from ppl.compiler.sweep import Values
from ppl.errors import ModelError
from ppl.graph.algebra import total
from ppl.graph.node import Node, evaluate, walk

_CELLS = 400_000
# (Candidates, the half-width of the box around zero on the unconstrained scale), in the order tried.
_ROUNDS = [(6, 2.0), (32, 0.3), (64, 2.0), (64, 0.01), (256, 6.0), (512, 1.0), (1024, 15.0), (4096, 3.0)]


class Starts:
    """Each start is the best of a few candidates, some from the prior and some from a box around zero."""

    def __init__(self, joint: Joint, declared: Sequence[Unknown]) -> None:
        self.joint, self.ancestors = joint, with_ancestors(joint.unknowns, declared)
        self.discrete = [unknown for unknown in joint.unknowns if unknown.kind == "integer"]
        smooth = [c for c in joint.conditions if not c.holds.touches(nodes_of(self.discrete))]
        self.layout = Layout([unknown for unknown in joint.unknowns if unknown.kind != "integer"], smooth)
        self.outputs = [term.density for term in joint.terms]
        self.outputs += [total(condition.holds.apply("not")) for condition in joint.conditions]
        nodes = [node for node in walk(self.outputs) if node.variables]
        self.most = max(1, _CELLS // max((node.size for node in nodes), default=1))
        # NumPy would take a recursion one step at a time.
        recursive = any(node.op == "loop" for node in nodes)
        self.compiled = Function([u.node for u in joint.unknowns], self.outputs) if recursive else None

    def draw(
        self, rng: np.random.Generator, given: Mapping[Node, np.ndarray] | None = None, insist: bool = True
    ) -> Values:
        """Unless we `insist`, given values that have no density are dropped."""
        blame: Counter[str] = Counter()
        for wanted, radius in _ROUNDS:
            count = 1 if given and nodes_of(self.joint.unknowns) <= given.keys() else min(wanted, self.most)
            batch = self._candidates(count, radius, rng, given or {})
            scores = self._scores(batch, count, blame)
            if (scores > -np.inf).any():
                return {node: values[np.argmax(scores)] for node, values in batch.items()}
            given = given if insist else None
        advice = (
            "Check the values in init"
            if given
            else "Check that the priors allow the data, or give init={...}"
        )
        raise ModelError(
            f"No starting point with a positive density was found: at nearly every point tried, "
            f"{blame.most_common(1)[0][0]}. {advice}."
        )

    def _candidates(
        self, count: int, radius: float, rng: np.random.Generator, given: Mapping[Node, np.ndarray]
    ) -> Batch:
        layout = self.layout
        point = rng.uniform(-radius, radius, (count, layout.point.size))
        batch = dict(
            zip(layout.values, evaluate(list(layout.values.values()), {layout.point: point}), strict=True)
        )
        for unknown in self.discrete:
            region = region_of(
                [unknown], [c for c in self.joint.conditions if c.holds.variables == {unknown.node}]
            )
            low = np.ceil(
                np.where(region.has_lower, region.lower.array, np.minimum(region.upper.array, 0) - 2 * radius)
            )
            high = np.floor(np.where(region.has_upper, region.upper.array, low + 1 + 10 * radius))
            batch[unknown.node] = low + np.floor(rng.random((count, unknown.size)) * (high - low + 1))
        fixed = {
            node: np.broadcast_to(value, (count, node.size)) for node, value in given.items() if node in batch
        }
        batch |= fixed
        # The first half of the candidates come from the prior, and every other one has its counts from there.
        order = np.arange(count)[:, None]
        for unknowns, chosen in ((self.ancestors, order < count // 2), (self.discrete, order % 2 == 0)):
            if chosen.any():
                drawn = draw_in_order([u for u in unknowns if u.node not in fixed], batch, count, rng)
                batch = {
                    node: np.where(chosen & np.isfinite(drawn[node]), drawn[node], batch[node])
                    for node in batch
                }
        return batch

    def _scores(self, batch: Batch, count: int, blame: Counter[str]) -> np.ndarray:
        joint = self.joint
        inputs = [batch[unknown.node] for unknown in joint.unknowns]
        results = self.compiled(*inputs) if self.compiled else evaluate(self.outputs, batch)
        columns = [np.broadcast_to(result[:, 0], count) for result in results]
        densities, failures = columns[: len(joint.terms)], columns[len(joint.terms) :]
        usable = np.ones(count, dtype=bool)
        for condition, failed in zip(joint.conditions, failures, strict=True):
            blame[f"{condition.name!r} fails its condition: {condition.rule}"] += 1 + int(np.sum(failed > 0))
            usable &= failed == 0
        for term, density in zip(joint.terms, densities, strict=True):
            blame[f"the log density of {term.name!r} is not finite"] += int(
                np.sum(usable & ~np.isfinite(density))
            )
        for unknown, values in zip(joint.unknowns, inputs, strict=True):
            strict = unknown.kind == "real"
            inside = (
                (values > unknown.lower) & (values < unknown.upper)
                if strict
                else (values >= unknown.lower) & (values <= unknown.upper)
            )
            blame[f"{unknown.name!r} is not strictly inside its support"] += int(np.sum(~inside.all(axis=1)))
            usable &= inside.all(axis=1)
        with np.errstate(invalid="ignore"):
            scores = np.sum(densities, axis=0) + np.zeros(count)
        return np.where(usable & np.isfinite(scores), scores, -np.inf)
