"""`Expr`: a shaped handle on a graph node, which NumPy's functions and Python's operators work on."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from ppl.errors import ModelError
from ppl.graph.node import Node, constant
from ppl.language.advice import (
    USE_ARRAY,
    USE_NUMPY,
    USE_WHERE,
    for_attribute,
    for_connective,
    for_conversion,
    name_of,
    unsupported,
)
from ppl.language.intake import disagreement, first, is_array_like, place, take_in
from ppl.language.lookup import subscript
from ppl.language.names import by_name, by_names, keeps_columns, misordering
from ppl.language.recipes import Recipe, Size, map_leaves

Shape = tuple[int, ...]
HANDLERS: dict[Any, Callable[..., Any]] = {}
"""For each NumPy function, what it does when an argument is random."""
TAKES_INFINITY: set[Any] = set()
REARRANGES: set[Any] = {subscript}
"""Functions that only move elements, so that a mask stays a mask."""
_LOGICAL = {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal, np.all, np.any}
_LOGICAL |= {np.logical_and, np.logical_or, np.logical_xor, np.logical_not, np.isfinite, np.isnan, np.isinf}
_LOGICAL |= {np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert}
_BITWISE = {np.bitwise_and: "&", np.bitwise_or: "|", np.bitwise_xor: "^"}
_ELEMENTWISE = (np.where, np.clip, np.astype, np.select)


@dataclass(eq=False)
class Source:
    """A declared unknown or a named input."""

    name: str


def _operator(function: Any, reflected: bool = False) -> Callable[..., "Expr"]:
    return lambda self, other: apply(function, *((other, self) if reflected else (self, other)))


def _connective(function: Any, symbol: str) -> Callable[..., "Expr"]:
    return lambda self, other: apply(function, *_conditions(symbol, self, other))


def _conditions(symbol: str, *operands: Any) -> tuple[Any, ...]:
    """Otherwise `x ^ 2`, or `x > a & b` without its brackets, would quietly be a condition."""
    from ppl.language.shaping import is_whole

    for operand in map(array, operands):
        if operand.value is None:
            is_condition = operand.is_mask or is_whole(operand.node)
        else:
            is_condition = bool(np.isin(np.nan_to_num(operand.value), (0, 1)).all())
        if not is_condition:
            raise ModelError(for_connective(symbol))
    return operands


def _method(function: Any) -> Callable[..., "Expr"]:
    return lambda self, *args, **kwargs: apply(function, self, *args, **kwargs)


class Expr:
    """An array that may depend on unknowns. Treat it as you would a NumPy array."""

    __pandas_priority__ = __array_priority__ = 5000
    __hash__ = object.__hash__
    recipe: Recipe | None = None
    sources: frozenset[Source] = frozenset()
    fault: str | None = None
    label: str | None = None
    is_mask = False
    index: pd.Index | None = None
    """The pandas index that other operands must share."""
    rows: pd.Index | None = None
    """Labels for the first axis. Unlike `index`, they survive slicing."""
    columns: pd.Index | None = None

    def __init__(self, content: Node | np.ndarray, dims: Shape = ()) -> None:
        self.value: np.ndarray | None = None
        if isinstance(content, Node):
            self.node, self.dims = content, tuple(map(int, dims))
            self.value = content.array.reshape(dims) if content.is_constant else None
        else:
            self.value, self.dims = content, content.shape

    @cached_property
    def node(self) -> Node:
        return constant(self.value)

    @cached_property
    def non_finite(self) -> tuple[str | None, str | None]:
        """Complaints about the first NaN and the first infinity in a constant."""
        if self.value is None or np.isfinite(self.value).all():
            return None, None
        what = "a regressor or parameter" if self.label is None else repr(self.label)
        problems = [
            (np.isnan(self.value), "NaN", "Only observed values may be missing: drop or fill that row"),
            (np.isinf(self.value), "infinite", "Drop or mend it"),
        ]
        missing, infinite = (
            f"{what} is {kind}{place(first(cells), self.rows, self.columns)}. {cure}" if cells.any() else None
            for cells, kind, cure in problems
        )
        return missing, infinite

    @property
    def shape(self) -> Shape:
        if not self.sources:
            return self.dims
        return tuple(Size.of(n, _length, self, axis) for axis, n in enumerate(self.dims))

    @property
    def ndim(self) -> int:
        return len(self.dims)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def T(self) -> "Expr":
        return apply(np.transpose, self)

    def reshape(self, *shape: Any, **order: str) -> "Expr":
        return apply(np.reshape, self, shape[0] if len(shape) == 1 else shape, **order)

    def clip(self, min: Any = None, max: Any = None) -> "Expr":
        return apply(np.clip, self, min, max)

    def transpose(self, *axes: Any) -> "Expr":
        return apply(np.transpose, self, (axes[0] if len(axes) == 1 else axes) or None)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if "out" in kwargs:
            raise ModelError("An array cannot hold an expression. Write a = a + b in place of a += b.")
        if ufunc in _BITWISE and method == "__call__":
            _conditions(_BITWISE[ufunc], *inputs)
        return apply(ufunc if method == "__call__" else getattr(ufunc, method), *inputs, **kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function in (np.shape, np.ndim, np.size) and len(args) == 1 and not kwargs:
            return getattr(self, function.__name__)
        return apply(function, *args, **kwargs)

    def _known(self, advice: str) -> np.ndarray:
        if self.value is None:
            raise ModelError(f"This expression is random, so it has no value yet: {advice}.")
        return self.value

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if self.value is None:
            return self._known(for_conversion())
        if self.sources:
            raise ModelError(
                f"NumPy would cut this value off from model.data, which can be replaced: {USE_ARRAY}."
            )
        return np.array(self.value, dtype=dtype)

    def __bool__(self) -> bool:
        return bool(self._known(USE_WHERE))

    def __float__(self) -> float:
        return float(self._known(USE_NUMPY).item())

    def __index__(self) -> int:
        number = self._known(f"it cannot be a size, a slice's end or a list's index; {USE_ARRAY}")
        if number.ndim or number != int(number):
            raise TypeError("only a single whole number can be a size")
        return int(number)

    def __len__(self) -> int:
        if not self.dims:
            raise TypeError("a scalar expression has no length")
        return self.dims[0]

    def __iter__(self) -> Iterator["Expr"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> "Expr":
        if isinstance(key, str) or (isinstance(key, list) and key and all(isinstance(k, str) for k in key)):
            return by_name(self, key)
        if isinstance(key, tuple) and any(isinstance(part, str) for part in key):
            return by_names(self, key)
        return apply(subscript, self, key)

    if not TYPE_CHECKING:  # Or a type checker would accept any attribute.

        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(for_attribute(name, self.columns), name=name, obj=self)

    def __setitem__(self, key: Any, value: Any) -> NoReturn:
        raise ModelError(
            "An expression cannot be changed. Build a new one with np.where, np.stack or ppl.scan."
        )

    def __repr__(self) -> str:
        from ppl.language.display import describe

        if self.value is not None:
            return np.array2string(self.value, threshold=20, separator=", ")
        return f"<expression {describe(self)}, shape {self.dims}>"

    __add__, __radd__ = _operator(np.add), _operator(np.add, True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, True)
    __floordiv__, __rfloordiv__ = _operator(np.floor_divide), _operator(np.floor_divide, True)
    __mod__, __rmod__ = _operator(np.remainder), _operator(np.remainder, True)
    __pow__, __rpow__ = _operator(np.float_power), _operator(np.float_power, True)
    __matmul__, __rmatmul__ = _operator(np.matmul), _operator(np.matmul, True)
    __and__ = __rand__ = _connective(np.logical_and, "&")
    __or__ = __ror__ = _connective(np.logical_or, "|")
    __xor__ = __rxor__ = _connective(np.logical_xor, "^")
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)  # type: ignore[assignment]
    __neg__, __pos__, __abs__ = _method(np.negative), _method(np.positive), _method(np.absolute)
    __invert__ = _method(np.logical_not)
    sum, mean, prod, var, std = map(_method, (np.sum, np.mean, np.prod, np.var, np.std))
    max, min, all, any = map(_method, (np.max, np.min, np.all, np.any))
    cumsum, cumprod, dot, repeat = map(_method, (np.cumsum, np.cumprod, np.dot, np.repeat))
    ravel = flatten = _method(np.ravel)
    squeeze, swapaxes, diagonal, trace = map(_method, (np.squeeze, np.swapaxes, np.diagonal, np.trace))
    astype, copy, take, round = map(_method, (np.astype, np.copy, np.take, np.round))
    argmax, argmin, argsort = map(_method, (np.argmax, np.argmin, np.argsort))


def _length(expr: Expr, axis: int) -> int:
    return expr.shape[axis]


def handles(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(handler: Callable[..., Any]) -> Callable[..., Any]:
        HANDLERS.update(dict.fromkeys(functions, handler))
        return handler

    return register


def leaves(tree: Any, kind: Any = Expr) -> list[Any]:
    found: list[Any] = []
    map_leaves(lambda leaf: found.append(leaf) if isinstance(leaf, kind) else None, tree)
    return found


def array(value: Any) -> Expr:
    """An expression from a constant, a data frame, or a nested list that may hold expressions."""
    if isinstance(value, Expr):
        return value
    if type(value) in (list, tuple) and leaves(value):
        return apply(np.stack, [array(element) for element in value])
    table = take_in(value)
    result = Expr(table.values)
    result.index = result.rows = table.rows
    result.columns, result.fault, result.label = table.columns, table.fault, table.label
    return result


def _with_expressions(function: Any, args: Any, kwargs: Any) -> tuple[Any, Any]:
    """All data as expressions, so that it is checked. Plain numbers stay, since a `Size` must."""

    def converted(leaf: Any) -> Any:
        is_nan = isinstance(leaf, float | np.floating) and leaf != leaf and function not in _ELEMENTWISE
        return array(leaf) if is_nan or is_array_like(leaf) else leaf

    if isinstance(function, np.ufunc) or function in (np.dot, np.outer, np.inner, np.kron, np.where):
        args = tuple(arg if isinstance(arg, int | float | np.number) else array(arg) for arg in args)
    return map_leaves(converted, (args, kwargs))


def apply(function: Any, *args: Any, **kwargs: Any) -> Any:
    """Call a NumPy function on expressions. The result remembers the call, and inherits their faults."""
    args, kwargs = _with_expressions(function, args, kwargs)
    operands = leaves((args, kwargs))
    random = any(operand.value is None for operand in operands)
    fault = next((operand.fault for operand in operands if operand.fault), None)
    if random and function not in HANDLERS:
        raise ModelError(unsupported(function))
    try:
        raw = HANDLERS[function](*args, **kwargs) if random else _with_numpy(function, args, kwargs)
    except ModelError:
        raise
    except (ValueError, IndexError, TypeError) as error:
        raise ModelError(_failure(function, operands, fault or error)) from None
    for operand in _chosen(*args) if random and function is np.where else operands if random else ():
        missing, infinite = operand.non_finite
        fault = fault or missing or (infinite if operand.dims and function not in TAKES_INFINITY else None)
    recipe = Recipe(apply, (function, *args), kwargs)
    if not isinstance(raw, tuple | list):
        return _stamped(raw, recipe, operands, fault)
    parts = [_stamped(part, recipe, operands, fault) for part in raw]
    for position, part in enumerate(parts):
        part.recipe = Recipe(_pick, (position, *recipe.args), kwargs)
    return getattr(type(raw), "_make", tuple)(parts)


def _failure(function: Any, operands: list[Expr], cause: str | Exception) -> str:
    names = sorted({repr(source.name) for operand in operands for source in operand.sources})
    action = "index" if function is subscript else f"take {name_of(function)} of"
    shapes = " and ".join(str(operand.dims) for operand in operands[:4])
    advice = " Indexes count from 0." if isinstance(cause, IndexError) else ""
    return (
        f"Cannot {action} {', '.join(names) or 'data'} (shapes {shapes}): {str(cause).rstrip('. ')}.{advice}"
    )


def _chosen(condition: Any, *branches: Any) -> list[Expr]:
    """The operands of np.where, less the cells that a known condition passes over, which may well be NaN."""
    condition = array(condition)
    if condition.value is None:
        return leaves(branches)
    return [condition] + [
        apply(np.where, used, branch, 0.0)
        for used, branch in zip((condition != 0, condition == 0), branches, strict=True)
        if isinstance(branch, Expr) and any(branch.non_finite)
    ]


def _pick(position: int, *args: Any, **kwargs: Any) -> Expr:
    return apply(*args, **kwargs)[position]


def _with_numpy(function: Any, args: Any, kwargs: Any) -> Any:
    arithmetic = function in (np.add, np.subtract, np.negative)

    def value(leaf: Any) -> Any:
        if not isinstance(leaf, Expr) or leaf.value is None:
            return leaf
        return leaf.value.astype(np.int64) if arithmetic and leaf.value.dtype == bool else leaf.value

    with np.errstate(all="ignore"):
        return function(*map_leaves(value, args), **map_leaves(value, kwargs))


def _stamped(raw: Any, recipe: Recipe, operands: list[Expr], fault: str | None) -> Expr:
    if isinstance(raw, Expr):
        result = Expr(raw.node, raw.dims) if raw.value is None else Expr(raw.value)
    else:
        result = Expr(np.asarray(raw))
    result.recipe, result.fault = recipe, fault
    result.sources = frozenset().union(*(operand.sources for operand in operands))
    function, *args = recipe.args
    if result.value is None:
        result.is_mask = function in _LOGICAL or (function in REARRANGES and operands[0].is_mask)
    if function is subscript:
        source, key = args
        if source.ndim == result.ndim == 2 and keeps_columns(key):
            result.columns = source.columns
        key = key[0] if isinstance(key, tuple) and key else key
        if isinstance(key, slice) and source.rows is not None:
            result.rows = source.rows[map_leaves(lambda end: None if end is None else int(end), key)]
        operands = [key] if isinstance(key, Expr) else []
    elif function is np.matmul or function is np.dot:
        left, right = map(array, args)
        operands = [left] if left.ndim > 1 else []
        result.fault = fault or (disagreement(left.index, right.index) if left.ndim == 1 else None)
        result.fault = result.fault or misordering(left.rows if left.ndim == 1 else left.columns, right.rows)
    elif not isinstance(function, np.ufunc) and function not in _ELEMENTWISE:
        return result
    for operand in operands:
        if operand.rows is not None and operand.dims[:1] == result.dims[:1] and operand.ndim >= result.ndim:
            result.fault = result.fault or disagreement(result.index, operand.index)
            result.index = operand.index if result.index is None else result.index
            result.rows = operand.rows if result.rows is None else result.rows
            if operand.dims == result.dims and result.columns is None and isinstance(function, np.ufunc):
                result.columns = None if function is np.matmul else operand.columns
    return result
