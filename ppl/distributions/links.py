"""Recognising a logit or a probit, however its probability was written."""

from ppl.graph.node import Node


def _beside_one(node: Node) -> Node | None:
    """x, for 1 + x."""
    if node.op != "add":
        return None
    first, second = node.args
    return second if first.number == 1 else first if second.number == 1 else None


def link_of(p: Node) -> tuple[str, Node] | None:
    """The link's name, and the index that it is applied to."""
    if p.op in ("ndtr", "expit"):
        return "probit" if p.op == "ndtr" else "logit", p.args[0]
    if p.op == "power" and p.args[1].number == -1:
        odds = _beside_one(p.args[0])
        return ("logit", -odds.args[0]) if odds and odds.op == "exp" else None
    if p.op == "multiply":
        for odds, rest in (p.args, p.args[::-1]):
            if odds.op == "exp" and link_of(rest) == ("logit", -odds.args[0]):
                return "logit", odds.args[0]
    # Both links are symmetric, so 1 - F(x) is F(-x).
    negative = _beside_one(p)
    if negative and negative.op == "multiply" and negative.args[0].number == -1:
        found = link_of(negative.args[1])
        return (found[0], -found[1]) if found else None
    return None
