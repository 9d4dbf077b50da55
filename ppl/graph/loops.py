"""The node for a recursion."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppl.graph.algebra import elementwise, part
from ppl.graph.functions import BOOLEAN, FUNCTIONS, ZERO
from ppl.graph.gradient import gradients
from ppl.graph.node import (
    Node,
    Operation,
    broadcast,
    dependents,
    evaluate,
    frontier,
    make,
    substitute,
    variable,
    walk,
)

_CHEAP = BOOLEAN | {"add", "multiply", "weigh", "where", "absolute", "maximum", "minimum"}


@dataclass(eq=False)
class Loop:
    """A step from `states` and one item of each sequence to `results`, the next states.

    The node's arguments are the initial states, the sequences and the values of `captured`. Its value is
    each state's path of `length + 1` values, one path after another. A backward loop ends its paths with
    the initial states.
    """

    length: int
    states: list[Node]
    items: list[Node]
    captured: list[Node]
    results: list[Node]
    backward: bool

    def paths(self, node: Node) -> list[Node]:
        sizes = [(self.length + 1) * state.size for state in self.states]
        return [part(node, sum(sizes[:i]), size) for i, size in enumerate(sizes)]


def loop(
    length: int,
    states: dict[Node, Node],
    items: dict[Node, Node],
    results: Sequence[Node],
    backward: bool = False,
) -> list[Node]:
    """The paths. `states` and `items` map the step's placeholders to initial values and to sequences."""
    initial = [broadcast(value, state.size) for state, value in states.items()]
    if length == 0:
        return initial
    results = [broadcast(result, state.size) for state, result in zip(states, results, strict=True)]
    items, results = _hoisted(list(states), items, results)
    outer = frontier(results, [*states, *items])
    captured = [variable(node.size, "captured") for node in outer]
    body = substitute(results, dict(zip(outer, captured, strict=True)))
    details = Loop(length, list(states), list(items), captured, body, backward)
    size = (length + 1) * sum(state.size for state in states)
    return details.paths(make("loop", [*initial, *items.values(), *outer], size, details))


def _hoisted(
    states: list[Node], items: dict[Node, Node], results: list[Node]
) -> tuple[dict[Node, Node], list[Node]]:
    """Costly functions of the items alone become sequences of their own, which can be vectorised."""
    placeholders = frozenset([*states, *items])
    inside = dependents(results, placeholders)
    movable = set(items)
    costly: set[Node] = set()
    for node in inside:
        varying = [arg for arg in node.args if arg.size > 1 or arg.touches(placeholders)]
        if node.op in FUNCTIONS and all(arg in movable and arg.size == node.size for arg in varying):
            movable.add(node)
            is_cheap = node.op in _CHEAP or (node.op == "power" and node.args[1].number == 2)
            if not is_cheap or not costly.isdisjoint(varying):
                costly.add(node)
    read = [*results, *(arg for node in inside if node not in movable for arg in node.args)]
    moved = {node: variable(node.size, "item") for node in read if node in costly}
    sequences = dict(items)
    for node in walk(moved, lambda node: node in movable and node not in items):
        sequences[node] = elementwise(node.op, *(sequences.get(arg, arg) for arg in node.args))
    results = substitute(results, moved)
    items = items | {item: sequences[node] for node, item in moved.items()}
    return {item: items[item] for item in items if any(item in x.variables for x in results)}, results


def _compute(node: Node, *arrays: np.ndarray) -> np.ndarray:
    step: Loop = node.details
    draws, count = max(map(len, arrays)), len(step.states)
    paths = [np.empty((draws, step.length + 1, state.size)) for state in step.states]
    values = dict(zip([*step.states, *step.items, *step.captured], arrays, strict=True))
    sequences = {item: values[item].reshape(-1, step.length, item.size) for item in step.items}
    for path, initial in zip(paths, arrays[:count], strict=True):
        path[:, -1 if step.backward else 0] = initial
    for t in reversed(range(step.length)) if step.backward else range(step.length):
        values.update({item: sequence[:, t] for item, sequence in sequences.items()})
        for state, path, value in zip(step.states, paths, evaluate(step.results, values), strict=True):
            path[:, t if step.backward else t + 1] = values[state] = value
    return np.concatenate([path.reshape(draws, -1) for path in paths], axis=1)


# One loop gives the adjoints of all the arguments, which are asked for in turn.
@functools.lru_cache(maxsize=1)
def _adjoints(node: Node, adjoint: Node) -> list[Node]:
    """A loop the other way that carries the adjoints of the states, the sequences and the captured values."""
    step: Loop = node.details
    inputs = [*step.states, *step.items, *step.captured]
    given = dict(zip(inputs, node.args, strict=True))
    wanted = [x for x in inputs if x in step.states or given[x].variables]
    carried = {x: variable(x.size, "adjoint") for x in wanted}
    seeds: dict[Node, Node] = {}
    for state, result in zip(step.states, step.results, strict=True):
        seeds[result] = seeds.get(result, ZERO) + carried[state]
    results = dict(zip(wanted, gradients(seeds, wanted), strict=True))
    initial = dict.fromkeys(carried.values(), ZERO)
    items = {item: given[item] for item in step.items}
    for state, path, direct in zip(step.states, step.paths(node), step.paths(adjoint), strict=True):
        stepped, item = step.length * state.size, variable(state.size, "adjoint")
        start, final = (state.size, 0) if step.backward else (0, stepped)
        items |= {state: part(path, start, stepped), item: part(direct, start, stepped)}
        initial[carried[state]] = part(direct, final, state.size)
        results[state] += item
    results |= {x: results[x] + carried[x] for x in wanted if x in step.captured}
    body = substitute(list(results.values()), {x: given[x] for x in step.captured})
    paths = dict(zip(wanted, loop(step.length, initial, items, body, not step.backward), strict=True))
    starts = {x: paths[x].size - given[x].size if step.backward else 0 for x in wanted}
    return [part(paths[x], starts[x], given[x].size) if x in paths else ZERO for x in inputs]


Operation(
    "loop",
    lambda node, *args: make("loop", args, node.size, node.details),
    _compute,
    lambda node, adjoint, position: _adjoints(node, adjoint)[position],
)
