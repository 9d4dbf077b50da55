"""Spelling elementwise nodes as expressions, nested as far as they stay easy to read."""

import re
from typing import NamedTuple

from ppl.graph.functions import BOOLEAN, FUNCTIONS
from ppl.graph.node import Node

_LARGEST_MULTIPLIED_POWER = 8
_TRUTH = "1.0, 0.0)"
"""How the formula of a comparison ends."""
_SUM, _PRODUCT, _ATOM = range(3)
_INFIX = {"add": _SUM, "multiply": _PRODUCT, "divide": _PRODUCT, "power": _PRODUCT}


class Formula(NamedTuple):
    text: str
    binding: int = _ATOM
    """How tightly the outermost operator binds."""

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


def repeats_arguments(node: Node) -> bool:
    """Whether the node's formula would compute an argument twice unless that had a name."""
    if node.op in ("power", "take", "put"):
        return node.op != "put" or node.details.checked
    slots = re.findall(r"\{\d\}", FUNCTIONS[node.op].code) if node.op in FUNCTIONS else []
    return len(slots) > len(set(slots))


def formula(node: Node, args: list[Formula]) -> Formula:
    """Brackets keep the graph's order of operations, on which rounding depends."""
    first = args[0]
    if node.op == "broadcast":
        return first
    if node.op == "special":
        return Formula(f"{node.details}({first.text})")
    if node.op == "power":
        return Formula(_power(first.within(_ATOM), args[1].within(_ATOM), node.args[1].number), _PRODUCT)
    if node.op == "multiply" and node.args[0].number == -1:
        return Formula(f"-{args[1].within(_ATOM)}", _PRODUCT)
    if node.op == "add" and args[1].binding >= _PRODUCT and args[1].text.startswith("-"):
        return Formula(f"{first.text} - {args[1].text[1:]}", _SUM)
    if node.op == "where" and node.args[0].op in BOOLEAN and first.text.endswith(_TRUTH):
        return Formula(f"{first.text.removesuffix(_TRUTH)}{args[1].text}, {args[2].text})")
    if node.op in _INFIX:
        binding = _INFIX[node.op]
        return Formula(
            FUNCTIONS[node.op].code.format(first.within(binding), args[1].within(binding + 1)), binding
        )
    return Formula(FUNCTIONS[node.op].code.format(*(arg.text for arg in args)))


def _power(base: str, exponent: str, number: float | None) -> str:
    """Whole and half powers need no logarithm, and all negative ones share one division."""
    if not number or abs(number) > _LARGEST_MULTIPLIED_POWER or not (2 * number).is_integer():
        return f"({base}) ** {exponent}" if base.startswith("-") else f"{base} ** {exponent}"
    factors = [base] * int(abs(number)) + [f"math.sqrt({base})"] * (not number.is_integer())
    if number < 0:
        factors = [f"1.0 / {factors[0]}", *(f"(1.0 / {factor})" for factor in factors[1:])]
    return " * ".join(factors)
