"""Bounds on all the elements of a node, from what is certain about its variables."""

import math
import weakref

import numpy as np

from ppl.graph.functions import BOOLEAN, FUNCTIONS
from ppl.graph.node import Node, walk

Interval = tuple[float, float]
ANYTHING = (-math.inf, math.inf)
_KNOWN: "weakref.WeakKeyDictionary[Node, Interval]" = weakref.WeakKeyDictionary()


def interval(root: Node) -> Interval:
    with np.errstate(all="ignore"):
        for node in walk([root], lambda node: node not in _KNOWN):
            low, high = _interval(node, [_KNOWN[arg] for arg in node.args])
            _KNOWN[node] = (float(low), float(high)) if low <= high else ANYTHING
    return _KNOWN[root]


def _hull(*intervals: Interval) -> Interval:
    return min(low for low, _ in intervals), max(high for _, high in intervals)


def _product(a: Interval, b: Interval) -> Interval:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return min(corners), max(corners)


def _magnitude(low: float, high: float) -> Interval:
    return max(low, -high, 0.0), max(high, -low)


def _interval(node: Node, args: list[Interval]) -> Interval:
    match node.op:
        case "constant":
            return (node.value.min(), node.value.max()) if node.size else ANYTHING
        case "variable":
            return node.details.lower, node.details.upper
        case "broadcast" | "take":
            return args[0]
        case "concat" | "where":
            return _hull(*args[node.op == "where" :])
        case "add":
            return args[0][0] + args[1][0], args[0][1] + args[1][1]
        case "multiply" | "weigh":
            return _product(*args)
        case "sum" | "scatter" | "cumsum":
            return _product(args[0], (node.args[0].size if node.op == "sum" else 0, node.args[0].size))
        case "matmul":
            return _product(_product(*args), (node.details.sizes[1],) * 2)
        case "absolute":
            return _magnitude(*args[0])
        case "maximum" | "minimum":
            pick = max if node.op == "maximum" else min
            return pick(args[0][0], args[1][0]), pick(args[0][1], args[1][1])
        case "power" if (p := node.args[1].number) is not None and (p % 2 == 0 or args[0][0] >= 0):
            ends = np.power(np.add(_magnitude(*args[0]), 0.0), p)
            return ends.min(), ends.max()
        case "loop":
            return _loop_interval(node, args)
    if node.op in BOOLEAN:
        return 0.0, 1.0
    if node.op in FUNCTIONS and FUNCTIONS[node.op].increasing:
        low, high = FUNCTIONS[node.op].numpy(np.array(args[0]))
        return low, high
    return ANYTHING


def _loop_interval(node: Node, args: list[Interval]) -> Interval:
    """A recursion that starts positive and keeps its sign, as a conditional variance does, stays positive."""
    step, positive = node.details, (0.0, math.inf)
    known = dict(zip([*step.states, *step.items, *step.captured], args, strict=True))
    if any(known[state][0] < 0 for state in step.states):
        return ANYTHING
    known |= dict.fromkeys(step.states, positive)
    for inner in walk(step.results, lambda inner: inner not in known):
        low, high = _interval(inner, [known[arg] for arg in inner.args])
        known[inner] = (low, high) if low <= high else ANYTHING
    return positive if all(known[result][0] >= 0 for result in step.results) else ANYTHING
