"""Conditions that the supports already settle."""

from ppl.graph.intervals import interval
from ppl.graph.node import Node


def is_certain(condition: Node) -> bool:
    """Whether every element holds, but for a set of measure zero."""
    if condition.is_constant:
        return bool(condition.array.all())
    if condition.op in ("broadcast", "take", "and", "concat"):
        return all(map(is_certain, condition.args[:1] if condition.op == "take" else condition.args))
    if condition.op not in ("less", "less_equal"):
        return False
    highest, lowest = interval(condition.args[0])[1], interval(condition.args[1])[0]
    can_tie = condition.op == "less" and any(leaf.details.discrete for leaf in condition.variables)
    return highest < lowest or (highest == lowest and not can_tie)
