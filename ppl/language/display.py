"""Expressions and distributions as text, much as they were written."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl.language.advice import name_of
from ppl.language.expression import Expr, apply
from ppl.language.lookup import subscript
from ppl.language.scan import paths_of

_LONGEST, _DEEPEST, _MOST_ITEMS = 140, 8, 6
_TIGHTEST, _SIGN = 8, 6
_INFIX: dict[Any, tuple[str, int]] = {
    np.less: ("<", 1),
    np.less_equal: ("<=", 1),
    np.greater: (">", 1),
    np.greater_equal: (">=", 1),
    np.equal: ("==", 1),
    np.not_equal: ("!=", 1),
    np.logical_or: ("|", 2),
    np.logical_and: ("&", 3),
    np.add: ("+", 4),
    np.subtract: ("-", 4),
    np.multiply: ("*", 5),
    np.divide: ("/", 5),
    np.matmul: ("@", 5),
    np.float_power: ("**", 7),
}
_PREFIX = {np.negative: "-", np.logical_not: "~"}


def describe(value: Any, names: Mapping[int, str] | None = None) -> str:
    """`names` gives the ids of expressions to show by name. A long formula loses its innermost parts."""
    for depth in range(_DEEPEST, 1, -1):
        if len(text := _Writer(names or {}).write(value, depth)) <= _LONGEST:
            break
    return text


class _Writer:
    def __init__(self, names: Mapping[int, str]) -> None:
        self.names = names

    def write(self, value: Any, depth: int, binding: int = 0) -> str:
        """`binding` is how tightly the surrounding operator binds."""
        if isinstance(value, Expr):
            return self._expression(value, depth, binding)
        if isinstance(value, list | tuple):
            items = [self.write(item, depth) for item in value[:_MOST_ITEMS]]
            text = ", ".join(items + ["…"] * (len(value) > _MOST_ITEMS))
            return f"[{text}]" if isinstance(value, list) else f"({text})"
        if isinstance(value, slice):
            ends = [value.start, value.stop] + [value.step] * (value.step is not None)
            return ":".join("" if end is None else self.write(end, depth) for end in ends)
        if isinstance(value, float | np.number):
            return f"{value:.6g}"
        if hasattr(value, "recipe") and not isinstance(value, int):
            return self._call(type(value).__name__, value.recipe.args, value.recipe.kwargs, depth)
        return "..." if value is Ellipsis else repr(value)

    def _call(self, name: str, args: Any, kwargs: Mapping[str, Any], depth: int) -> str:
        named = [f"{key}={self.write(value, depth)}" for key, value in kwargs.items()]
        return f"{name}({', '.join([self.write(arg, depth) for arg in args] + named)})"

    def _expression(self, expr: Expr, depth: int, binding: int) -> str:
        if name := self.names.get(id(expr), expr.label):
            return name
        if expr.value is not None and not expr.sources:
            small = expr.value.size <= _MOST_ITEMS
            return self.write(expr.value.tolist(), 1) if small else f"<{'×'.join(map(str, expr.dims))} array>"
        if expr.recipe is None or depth == 0:
            return "…"
        function, *args = expr.recipe.args if expr.recipe.function is apply else expr.recipe.args[1:]
        depth -= 1
        if function in _INFIX:
            sign, own = _INFIX[function]
            left = self.write(args[0], depth, own + (sign == "**"))
            text = f"{left} {sign} {self.write(args[1], depth, own + 1)}"
            return f"({text})" if own < binding else text
        if function in _PREFIX:
            text = _PREFIX[function] + self.write(args[0], depth, _SIGN)
            return f"({text})" if binding > _SIGN else text
        if function is subscript:
            keys = args[1] if isinstance(args[1], tuple) else [args[1]]
            return self.write(args[0], depth, _TIGHTEST) + self.write(list(keys), depth + 1)
        if function is paths_of:
            return f"scan({self.write(list(args[-1]), depth)[1:-1]})"
        return self._call(name_of(function), args, expr.recipe.kwargs, depth)
