"""Conditions that the supports already settle."""

from ppl.graph.intervals import range_of
from ppl.graph.node import Node


def is_certain(condition: Node) -> bool:
    """Whether every element holds, but for a set of measure zero."""
    if condition.is_constant:
        return bool(condition.array.all())
    if condition.op in ("broadcast", "take", "and", "concat"):
        return all(map(is_certain, condition.args[:1] if condition.op == "take" else condition.args))
    if condition.op not in ("less", "less_equal"):
        return False
    highest, lowest = range_of(condition.args[0]).high, range_of(condition.args[1]).low
    if highest.value != lowest.value or condition.op == "less_equal":
        return bool(highest.value <= lowest.value)
    return not (highest.reached and lowest.reached)
