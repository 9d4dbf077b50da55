"""Conditions that the supports already settle."""

from ppl.graph.functions import BOOLEAN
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
    if highest != lowest or condition.op == "less_equal":
        return highest <= lowest
    return not any(leaf.details.discrete for leaf in condition.variables) and not any(
        map(_has_atoms, condition.args)
    )


def _has_atoms(root: Node) -> bool:
    """Whether a function of continuous variables sits at its bound for a while, as a count or a clip does."""
    if root.op in ("maximum", "minimum") and any(arg.is_constant for arg in root.args):
        return True
    pending, seen = [root], {root}
    while pending:
        node = pending.pop()
        if node.op == "variable":
            return False
        if node.op not in BOOLEAN and node.op not in ("floor", "sign"):
            pending += [arg for arg in node.args if arg not in seen]
            seen.update(node.args)
    return bool(root.variables)
