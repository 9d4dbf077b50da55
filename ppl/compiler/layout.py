"""A block of unknowns as one vector for an engine."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ppl.compiler.conditions import leftovers, parts_of
from ppl.compiler.joint import Condition, Unknown
from ppl.compiler.regions import region_of
from ppl.compiler.transforms import Map, between_bounds, can_untie, free_size, inside_polytope, onto_support
from ppl.graph.algebra import add_all, concat, part, total
from ppl.graph.functions import ZERO
from ppl.graph.node import Node, constant, substitute, variable


def _shared_out(unknowns: Sequence[Unknown], conditions: Sequence[Condition]) -> list[list[Condition]]:
    """Each row of a condition goes to the last unknown in it."""
    order = {unknown.node: position for position, unknown in enumerate(unknowns)}
    mine: list[list[Condition]] = [[] for _ in unknowns]
    for condition in conditions:
        pending = parts_of(condition.holds)
        for holds in pending:
            if involved := [order[node] for node in holds.variables if node in order]:
                mine[max(involved)].append(replace(condition, holds=holds))
                pending += leftovers(holds, [unknowns[max(involved)].node]) if len(involved) > 1 else []
    return mine


class Layout:
    """With `transform`, the vector ranges over all of R^n. Without, only simplexes and matrices are mapped.

    An unknown's bounds may depend on the earlier ones. `walls` are the conditions that no map removes.
    """

    def __init__(
        self, unknowns: Sequence[Unknown], conditions: Sequence[Condition], transform: bool = True
    ) -> None:
        self.unknowns, sizes = unknowns, [free_size(unknown) for unknown in unknowns]
        self.point = variable(sum(sizes), "point")
        self.values: dict[Node, Node] = {}
        self.lower, self.upper = np.full(sum(sizes), -math.inf), np.full(sum(sizes), math.inf)
        mine = _shared_out(unknowns, conditions)
        walls: list[Condition] = []
        jacobians, locations, start = [], [], 0
        for unknown, size, own in zip(unknowns, sizes, mine, strict=True):
            u, x = part(self.point, start, size), unknown.node
            if unknown.kind not in ("real", "integer"):
                found = onto_support(u, unknown)
            elif unknown.kind == "real" and transform:
                region = region_of([unknown], own)
                untied = region.limits.size and can_untie(region)
                found = (inside_polytope if untied else between_bounds)(u, x, region)
                own = region.others + ([] if untied else region.coupling)
            else:
                found = Map(u, ZERO, x)
                self.lower[start : start + size], self.upper[start : start + size] = (
                    unknown.lower,
                    unknown.upper,
                )
            earlier = {node: self.values[node] for node in found.value.variables if node in self.values}
            self.values[x], log_jacobian = substitute([found.value, total(found.log_jacobian)], earlier)
            walls, start = walls + own, start + size
            jacobians.append(log_jacobian)
            locations.append(found.location)
        self.log_jacobian, self.location = add_all(jacobians), concat(locations)
        moved = substitute([wall.holds for wall in walls], self.values)
        self.walls = [replace(wall, holds=holds) for wall, holds in zip(walls, moved, strict=True)]
        self.rows, self.limits = np.zeros((0, self.point.size)), np.zeros(0)
        if not transform or any(unknown.kind == "integer" for unknown in unknowns):
            self._add_box()

    def _add_box(self) -> None:
        """Make the bounds part of the density, and tell the engine of those that are constant."""
        whole = Unknown("point", self.point, (self.point.size,), "real", self.lower, self.upper)
        region = region_of([whole], [wall for wall in self.walls if wall.holds.variables == {self.point}])
        inside = (
            constant(self.lower)
            .apply("less_equal", self.point)
            .apply("and", self.point.apply("less_equal", constant(self.upper)))
        )
        self.walls.append(Condition("bounds", inside, "it must lie in its support"))
        # A bound such as 1 / (1 / 93) must not round a count away. The walls still decide.
        margin = np.concatenate([np.full(free_size(u), 1e-6 * (u.kind == "integer")) for u in self.unknowns])
        self.lower = np.maximum(self.lower, region.lower.array - margin)
        self.upper = np.minimum(self.upper, region.upper.array + margin)
        self.rows, self.limits = (
            np.array(region.rows.array).reshape(-1, self.point.size),
            np.array(region.limits.array),
        )

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(
            unknown.name
            + (f"[{unknown.element_names[j] if unknown.element_names else j}]" if unknown.shape else "")
            for unknown in self.unknowns
            for j in range(free_size(unknown))
        )
