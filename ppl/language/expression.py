"""`Expr`: a shaped handle on a graph node, which NumPy's functions and Python's operators work on."""

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from ppl.errors import ModelError
from ppl.graph.node import Node, constant
from ppl.language.intake import disagreement, first, is_array_like, place, take_in

Shape = tuple[int, ...]
HANDLERS: dict[Any, Callable[..., Any]] = {}
"""For each NumPy function, what it does when an argument is random."""
TAKES_INFINITY: set[Any] = set()
_USE_ARRAY = "write ppl.array(table)[z], ppl.array([a, b]) or ppl.array(frame) @ beta"


class Recipe(NamedTuple):
    """How a value was made, so that it can be made again from other data."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


@dataclass(eq=False)
class Source:
    """A declared unknown or a named input."""

    name: str
    owner: object


def _operator(function: Any, reflected: bool = False) -> Callable[..., "Expr"]:
    return lambda self, other: apply(function, *((other, self) if reflected else (self, other)))


def _method(function: Any) -> Callable[..., "Expr"]:
    return lambda self, *args, **kwargs: apply(function, self, *args, **kwargs)


class Expr:
    """An array that may depend on unknowns. Treat it as you would a NumPy array."""

    __pandas_priority__ = 5000
    __hash__ = object.__hash__
    recipe: Recipe | None = None
    sources: frozenset[Source] = frozenset()
    fault: str | None = None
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
        value = self.value
        if value is None or np.isfinite(value).all():
            return None, None
        missing, infinite = (
            place(first(cells), self.rows, self.columns) if cells.any() else None
            for cells in (np.isnan(value), np.isinf(value))
        )
        return (
            None
            if missing is None
            else f"a regressor or parameter is NaN{missing}. Only observed values may "
            "be missing: drop or fill that row",
            None if infinite is None else f"a regressor or parameter is infinite{infinite}. Drop or mend it",
        )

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

    def reshape(self, *shape: Any) -> "Expr":
        return apply(np.reshape, self, shape[0] if len(shape) == 1 else shape)

    def transpose(self, *axes: Any) -> "Expr":
        return apply(np.transpose, self, (axes[0] if len(axes) == 1 else axes) or None)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if "out" in kwargs:
            raise ModelError("An array cannot hold an expression. Write a = a + b in place of a += b.")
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
        if self.value is not None and self.sources:
            raise ModelError(
                f"NumPy would cut this value off from model.data, which can be replaced: {_USE_ARRAY}."
            )
        return np.array(self._known(f"NumPy and pandas cannot hold it, so {_USE_ARRAY}"), dtype=dtype)

    def __bool__(self) -> bool:
        return bool(self._known("use np.where(condition, a, b) for `if`, and &, |, ~ for `and`, `or`, `not`"))

    def __float__(self) -> float:
        return float(self._known(f"use NumPy's functions in place of math's, and {_USE_ARRAY}").item())

    def __index__(self) -> int:
        number = self._known(f"it cannot be a size, a slice's end or a list's index; {_USE_ARRAY}")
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
        return apply(subscript, self, key)

    def __setitem__(self, key: Any, value: Any) -> NoReturn:
        raise ModelError(
            "An expression cannot be changed. Build a new one with np.where, np.stack or ppl.scan."
        )

    def __repr__(self) -> str:
        if self.value is not None:
            return np.array2string(self.value, precision=4, threshold=6, edgeitems=2, separator=", ").replace(
                "\n", ""
            )
        return f"<expression in {', '.join(sorted(s.name for s in self.sources))}, shape {self.dims}>"

    __add__, __radd__ = _operator(np.add), _operator(np.add, True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, True)
    __floordiv__, __rfloordiv__ = _operator(np.floor_divide), _operator(np.floor_divide, True)
    __mod__, __rmod__ = _operator(np.remainder), _operator(np.remainder, True)
    __pow__, __rpow__ = _operator(np.float_power), _operator(np.float_power, True)
    __matmul__, __rmatmul__ = _operator(np.matmul), _operator(np.matmul, True)
    __and__ = __rand__ = _operator(np.logical_and)
    __or__ = __ror__ = _operator(np.logical_or)
    __xor__ = __rxor__ = _operator(np.logical_xor)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)  # type: ignore[assignment]
    __neg__, __pos__, __abs__ = _method(np.negative), _method(np.positive), _method(np.absolute)
    __invert__ = _method(np.logical_not)
    sum, mean, prod, var, std = map(_method, (np.sum, np.mean, np.prod, np.var, np.std))
    max, min, all, any = map(_method, (np.max, np.min, np.all, np.any))
    cumsum, cumprod, dot, clip, repeat = map(_method, (np.cumsum, np.cumprod, np.dot, np.clip, np.repeat))
    ravel = flatten = _method(np.ravel)
    squeeze, swapaxes, diagonal, trace = map(_method, (np.squeeze, np.swapaxes, np.diagonal, np.trace))
    astype, copy = _method(np.astype), _method(np.copy)


def _size_operator(function: Any, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Size", other: Any) -> Any:
        if not isinstance(other, int):
            return NotImplemented
        args = (other, self) if reflected else (self, other)
        return Size.of(function(*map(int, args)), function, *args)

    return method


class Size(int):
    """A length that remembers the array it was taken from."""

    recipe: Recipe

    @classmethod
    def of(cls, number: int, function: Callable[..., Any], *args: Any) -> "Size":
        size = cls(number)
        size.recipe = Recipe(function, args, {})
        return size

    __add__ = __radd__ = _size_operator(operator.add)
    __mul__ = __rmul__ = _size_operator(operator.mul)
    __sub__, __rsub__ = _size_operator(operator.sub), _size_operator(operator.sub, True)
    __floordiv__ = _size_operator(operator.floordiv)


def _length(expr: Expr, axis: int) -> int:
    return expr.shape[axis]


def handles(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(handler: Callable[..., Any]) -> Callable[..., Any]:
        HANDLERS.update(dict.fromkeys(functions, handler))
        return handler

    return register


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    if type(tree) in (list, tuple):
        return type(tree)(map_leaves(function, branch) for branch in tree)
    if isinstance(tree, dict):
        return {key: map_leaves(function, branch) for key, branch in tree.items()}
    if isinstance(tree, slice):
        return slice(*map_leaves(function, (tree.start, tree.stop, tree.step)))
    return function(tree)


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
    result.index = result.rows = table.index
    result.columns, result.fault = table.columns, table.fault
    return result


def subscript(values: np.ndarray, key: Any) -> np.ndarray:
    """values[key], where whole numbers held as floats may index too."""

    def whole(entry: Any) -> Any:
        if not isinstance(entry, np.ndarray | float) or np.asarray(entry).dtype.kind != "f":
            return entry
        if np.any(broken := ~(np.floor(entry) == entry) | np.isinf(entry)):
            raise ModelError(
                f"An index must be a whole number, but it is {np.asarray(entry)[first(broken)]}"
                f"{place(first(broken))}. Number the groups with pd.factorize."
            )
        return np.asarray(entry).astype(np.int64)

    key = map_leaves(whole, key)
    try:
        return np.asarray(values[key])
    except IndexError as error:
        rows = key[0] if isinstance(key, tuple) else key
        where = ""
        if isinstance(rows, np.ndarray) and rows.dtype.kind == "i" and values.ndim:
            outside = (rows >= len(values)) | (rows < -len(values))
            where = place(first(outside)) if outside.any() else ""
        raise IndexError(f"{error}{where}") from None


def apply(function: Any, *args: Any, **kwargs: Any) -> Any:
    """Call a NumPy function on expressions. Its result remembers the call and inherits the operands' faults."""
    args, kwargs = map_leaves(lambda x: array(x) if is_array_like(x) else x, (args, kwargs))
    operands = leaves((args, kwargs))
    random = any(operand.value is None for operand in operands)
    fault = next((operand.fault for operand in operands if operand.fault), None)
    name = getattr(function, "__name__", "this function")
    if random and function not in HANDLERS:
        raise ModelError(
            f"{name} is not supported on random expressions. Write it with the functions listed in "
            "docs/language.md, or apply it to the draws after sampling."
        )
    try:
        raw = HANDLERS[function](*args, **kwargs) if random else _with_numpy(function, args, kwargs)
    except ModelError:
        raise
    except (ValueError, IndexError, TypeError) as error:
        names = ", ".join(sorted({repr(source.name) for operand in operands for source in operand.sources}))
        shapes = " and ".join(str(operand.dims) for operand in operands[:4])
        advice = "Indexes count from 0" if isinstance(error, IndexError) else "Check the shapes and arguments"
        raise ModelError(
            fault or f"Cannot take {name} of {names or 'data'} (shapes {shapes}): {error}. {advice}."
        ) from None
    for operand in operands if random else ():
        missing, infinite = operand.non_finite
        fault = fault or missing or (infinite if operand.dims and function not in TAKES_INFINITY else None)
    recipe = Recipe(apply, (function, *args), kwargs)
    if not isinstance(raw, tuple | list):
        return _stamped(raw, recipe, operands, fault)
    picks = [Recipe(_pick, (i, *recipe.args), kwargs) for i in range(len(raw))]
    return tuple(_stamped(part, pick, operands, fault) for part, pick in zip(raw, picks, strict=True))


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
    if function is subscript:
        source, key = args
        key = key[0] if isinstance(key, tuple) and key else key
        if isinstance(key, slice) and source.rows is not None:
            result.rows = source.rows[key]
        operands = [key] if isinstance(key, Expr) else []
    elif function is np.matmul or function is np.dot:
        left, right = map(array, args)
        operands = [left] if left.ndim > 1 else []
        result.fault = fault or (disagreement(left.index, right.index) if left.ndim == 1 else None)
    elif not isinstance(function, np.ufunc) and function not in (np.where, np.clip, np.astype):
        return result
    for operand in operands:
        if operand.rows is not None and operand.dims[:1] == result.dims[:1] and operand.ndim >= result.ndim:
            result.fault = result.fault or disagreement(result.index, operand.index)
            result.index = operand.index if result.index is None else result.index
            result.rows = operand.rows if result.rows is None else result.rows
    return result
