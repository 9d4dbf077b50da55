"""Steps for blocks that have no closed-form conditional."""

import math
from collections.abc import Sequence

import numpy as np

from ppl.compiler.joint import Joint, Unknown, all_hold, names_of, nodes_of
from ppl.compiler.layout import Layout
from ppl.compiler.linear import Linear
from ppl.compiler.regions import region_of
from ppl.compiler.separation import Separation
from ppl.compiler.simulation import draw_in_order, inputs_of, with_ancestors
from ppl.compiler.sweep import WARMING, Assign, Move
from ppl.compiler.transforms import between_bounds
from ppl.engines.base import BaseEngine
from ppl.graph.algebra import add_all, scatter, total
from ppl.graph.draws import standard_normal, uniform
from ppl.graph.functions import ONE, exp, log, where
from ppl.graph.gradient import NotDifferentiableError, gradients
from ppl.graph.matrices import repeat
from ppl.graph.node import Node, dependents, evaluate, substitute, variable
from ppl.plan import Block

_JUMPS = frozenset({"less", "less_equal", "floor", "sign"})
_LARGEST_ROUGH = 30


def engine_move(
    joint: Joint,
    unknowns: Sequence[Unknown],
    engine: BaseEngine,
    reason: str = "",
    declared: Sequence[Unknown] = (),
    alone: bool = False,
    jacobian: bool = True,
) -> Move:
    """`alone` says that nothing else is sampled, so the density is the whole joint with all its constants."""
    blanket = joint if alone else joint.around(unknowns)
    layout = Layout(unknowns, blanket.conditions, engine.transform)
    density = blanket.density if alone else Linear(blanket.density, nodes_of(unknowns)).varying()
    inside = substitute([density], layout.values)[0] + (layout.log_jacobian if jacobian else 0.0)
    jumps = any(node.op in _JUMPS for node in dependents([density], nodes_of(unknowns)))

    def gradient() -> Node | None:
        if any(unknown.kind == "integer" for unknown in unknowns):
            return None
        try:
            return gradients({inside: ONE}, [layout.point])[0]
        except NotDifferentiableError:
            return None

    prior = _Prior(joint, layout, with_ancestors(unknowns, declared or joint.unknowns))
    return Move(
        engine,
        layout.point,
        where(all_hold(layout.walls), inside, -math.inf),
        layout.values,
        layout.location,
        Block(names_of(unknowns), engine.name, False, reason),
        layout.names,
        layout.lower,
        layout.upper,
        layout.rows,
        layout.limits,
        smooth=not jumps or layout.point.size > _LARGEST_ROUGH,
        draw_starts=prior.draw_starts,
        draw_prior=prior.draw if alone and prior.is_complete else None,
        gradient=gradient,
        moves=not alone,
    )


class _Prior:
    """The prior, on an engine's scale."""

    def __init__(self, joint: Joint, layout: Layout, ancestors: list[Unknown]) -> None:
        self.layout, self.ancestors, own = layout, ancestors, nodes_of(layout.unknowns)
        self.terms = [t for t in joint.terms if t.role == "prior" and t.name in names_of(layout.unknowns)]
        self.is_complete = {term.name for term in self.terms} == set(names_of(layout.unknowns)) and all(
            u.law is not None and u.law.proper and inputs_of(u.law) <= own for u in layout.unknowns
        )

    def _points(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """NaN for a draw that breaks a constraint."""
        layout = self.layout
        values = draw_in_order(self.ancestors, {}, count, rng)
        if not layout.location.variables <= values.keys():
            return np.full((count, layout.point.size), np.nan)
        return np.broadcast_to(evaluate([layout.location], values)[0], (count, layout.point.size))

    def draw_starts(self, count: int, rng: np.random.Generator) -> np.ndarray:
        points = self._points(3 * count, rng)
        points = points[np.argsort(~np.isfinite(points).all(axis=1), kind="stable")[:count]]
        lower, upper = self.layout.lower, self.layout.upper
        low = np.where(np.isfinite(lower), lower, np.minimum(upper - 6, -3))
        box = low + rng.random(points.shape) * (np.where(np.isfinite(upper), upper, low + 6) - low)
        return np.where(np.isfinite(points), points, box)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draws that the transform cannot reach are left out, and the density is scaled up to match."""
        batches: list[np.ndarray] = []
        tried = 0
        while sum(map(len, batches)) < count and tried < 1000 * count:
            points, tried = self._points(count, rng), tried + count
            batches.append(points[np.isfinite(points).all(axis=1)])
        points, layout = np.concatenate(batches), self.layout
        if len(points) < count:
            raise ValueError("The prior cannot be drawn from under these constraints. Use another density.")
        (density,) = substitute([add_all(term.density for term in self.terms)], layout.values)
        (logs,) = evaluate([density + layout.log_jacobian], {layout.point: points[:count]})
        return points[:count], np.broadcast_to(logs[:, 0], count) - math.log(len(points) / tried)


def elementwise_walk(joint: Joint, unknown: Unknown) -> Assign | None:
    """Random-walk MH on all the elements, or rows, at once, if no term holds two of them.

    Each is accepted on its own terms alone, and has its own step size, which adapts in the warm-up.
    """
    blanket, x = joint.around([unknown]), unknown.node
    region = region_of([unknown], blanket.conditions)
    if unknown.kind != "real" or region.others or region.limits.size or not unknown.shape:
        return None
    for width in dict.fromkeys([1, x.size // unknown.shape[0]]):
        if not (separation := Separation(blanket.density, x, width)).lag:
            break
    else:
        return None
    count, free = separation.count, variable(x.size, "free")
    mapped = between_bounds(free, x, region)
    log_steps, age = variable(count, "log step"), variable(1, "age")
    proposal = mapped.location + repeat(exp(log_steps - 1.0), width) * standard_normal(x.size)
    new, new_slopes = substitute([mapped.value, mapped.log_jacobian], {free: proposal})
    (old_slopes,) = substitute([mapped.log_jacobian], {free: mapped.location})
    rows = np.arange(x.size) // width
    log_ratio = separation.shares(new) - separation.shares(x) + scatter(new_slopes - old_slopes, rows, count)
    accepted = log(uniform(count)).apply("less", log_ratio)
    gain = WARMING * (age + 1) ** -0.5
    values = {
        x: where(repeat(accepted, width), new, x),
        log_steps: log_steps + gain * (accepted - (0.44 if width == 1 else 0.3)),
        age: age + WARMING,
    }
    reason = "The elements are independent given the rest, so each is accepted or rejected on its own terms."
    return Assign(
        values,
        Block((unknown.name,), "elementwise random walk", False, reason),
        {"acceptance": total(accepted) / count},
    )
