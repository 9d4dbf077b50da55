"""Which parts of a recursion are ever read."""

from dataclasses import dataclass
from itertools import accumulate

from ppl.graph.loops import Loop
from ppl.graph.node import Node


@dataclass
class Usage:
    starts: dict[Node, int]
    """Where each state's path starts in the node's value."""
    paths: list[Node]
    """The states that are read at other times than the last."""
    finals: list[Node]
    """The states of which only the last value is read."""
    inputs: dict[Node, Node]
    """The placeholders that those states depend on, with the node's argument for each."""


def _span(reader: Node, size: int) -> tuple[float, float]:
    """The first and last of its argument's elements that a node may read."""
    if reader.op in ("slice", "strided"):
        first, step = reader.details
        last = first + step * (reader.size - 1)
        return min(first, last), max(first, last)
    return reader.args[1].extremes if reader.op == "take" and reader.args[1].is_constant else (0, size - 1)


def usage(node: Node, readers: list[Node]) -> Usage:
    step: Loop = node.details
    ends = list(accumulate((step.length + 1) * state.size for state in step.states))
    starts = dict(zip(step.states, [0, *ends], strict=False))
    spans = [_span(reader, node.size) for reader in readers]
    paths, finals = [], []
    for (state, start), end in zip(starts.items(), ends, strict=True):
        last = start if step.backward else end - state.size
        read = [(low, high) for low, high in spans if not (high < start or low >= end)]
        if not all(last <= low and high < last + state.size for low, high in read):
            paths.append(state)
        elif read:
            finals.append(state)
    results = dict(zip(step.states, step.results, strict=True))
    needed = [*paths, *finals]
    for placeholder in needed:
        if placeholder in results:
            needed += results[placeholder].variables.difference(needed)
    placeholders = [*step.states, *step.items, *step.captured]
    return Usage(
        starts, paths, finals, {x: arg for x, arg in zip(placeholders, node.args, strict=True) if x in needed}
    )
