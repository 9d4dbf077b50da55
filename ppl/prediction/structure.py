"""What the way a model was written says about its data: what has rows, what is a lag, what is a summary."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np

from ppl.checks import given_parameters
from ppl.compiler.sites import batch_of
from ppl.declarations import Declaration, Declarations
from ppl.distributions.base import Distribution
from ppl.distributions.composite import Censored
from ppl.distributions.processes import Process
from ppl.language.expression import Expr, Shape, apply, array, leaves
from ppl.language.lookup import subscript
from ppl.language.names import by_name
from ppl.language.recipes import Size
from ppl.language.scan import paths_of
from ppl.prediction.variates import timed_parameters

_SUMMARIES = frozenset(
    f"{prefix}{name}"
    for prefix in ("", "nan")
    for name in ("mean", "std", "var", "sum", "max", "min", "median", "quantile", "percentile")
) | {"amax", "amin", "ptp", "average", "norm"}
_REARRANGING = (subscript, np.reshape, np.ravel, np.transpose, np.squeeze, np.copy)
_JOINING = (np.stack, np.column_stack, np.concatenate, np.hstack, np.vstack)
Parts = dict[int, Expr]
"""Expressions by their id, since comparing them makes new ones."""


def call_of(expr: Expr) -> tuple[Any, tuple[Any, ...], dict[str, Any]]:
    """The function that made an expression, or None, with its arguments."""
    if expr.recipe is None:
        return None, (), {}
    if expr.recipe.function is by_name:
        table, names = expr.recipe.args
        labels = list(table.columns if table.ndim == 2 else table.rows)
        found = labels.index(names) if isinstance(names, str) else [labels.index(name) for name in names]
        return subscript, (table, (slice(None), found) if table.ndim == 2 else found), {}
    function, *args = expr.recipe.args[expr.recipe.function is not apply :]
    return function, tuple(args), expr.recipe.kwargs


def operands(expr: Expr) -> list[Expr]:
    return leaves(call_of(expr)[1:])


def reachable(roots: Iterable[Expr], below: Callable[[Expr], Iterable[Expr]] = operands) -> Parts:
    found: Parts = {}
    pending = list(roots)
    while pending:
        if id(expr := pending.pop()) not in found:
            found[id(expr)] = expr
            pending += below(expr)
    return found


def uncensored(law: Any) -> Distribution:
    return law.dist if isinstance(law, Censored) and isinstance(law.dist, Process) else law


def has_rows(law: Any, shape: Shape) -> bool:
    """Whether the first axis runs over separate values or periods, not over the elements of one vector."""
    return isinstance(uncensored(law), Process) or bool(batch_of(law, shape))


def origins(observed: Expr) -> list[Expr]:
    """The series that the observed array is cut or put together from."""

    def below(expr: Expr) -> list[Expr]:
        function, args, _ = call_of(expr)
        return leaves(args[0]) if function in _REARRANGING or function in _JOINING else []

    return [expr for expr in reachable([observed], below).values() if expr.sources and not below(expr)]


def cells_in(observed: Expr, origin: Expr, current: Callable[[Any], Any]) -> np.ndarray:
    """Each observed cell's position in `origin`, or -1. `current` replays with the new inputs."""
    function, args, kwargs = call_of(observed)
    if observed is origin:
        dims = current(origin).dims
        return np.arange(np.prod(dims, dtype=int)).reshape(dims)
    if function in _REARRANGING:
        first: Any = cells_in(args[0], origin, current)
    elif function in _JOINING:
        first = [cells_in(array(part), origin, current) for part in args[0]]
    else:
        return np.full(current(observed).dims, -1)
    return apply(function, first, *current(args[1:]), **current(kwargs)).value


def _is_summary(expr: Expr) -> bool:
    """Whether it pools the rows of some data, as the mean in `x - x.mean()` does."""
    return expr.value is not None and bool(expr.sources) and _pools_rows(expr)


def _pools_rows(expr: Expr) -> bool:
    function, args, kwargs = call_of(expr)
    name = getattr(function, "__name__", "")
    if name not in _SUMMARIES or not isinstance(args[0], Expr):
        return False
    place = 2 if name.endswith(("quantile", "percentile", "norm")) else 1
    axis = args[place] if len(args) > place else kwargs.get("axis")
    return axis is None or 0 in np.atleast_1d(axis) % max(args[0].ndim, 1)


def _first_key(key: Any) -> Any:
    return key[0] if isinstance(key, tuple) and key else key


def _row_operands(expr: Expr) -> list[Expr]:
    """The operands whose rows become the rows of the result."""
    function, args, _ = call_of(expr)
    if not expr.dims or _is_summary(expr):
        return []
    if function is paths_of:
        return list(args[3])
    if function in (np.matmul, np.dot):
        return [left for left in [array(args[0])] if left.ndim > 1]
    if function is subscript:
        key = _first_key(args[1])
        if isinstance(key, slice) or key is Ellipsis:
            return [args[0]]
        keys = [entry for entry in leaves(args[1]) if entry.dims]
        fixed = key.value if isinstance(key, Expr) and key.ndim == 1 else None
        in_order = fixed is not None and (
            fixed.dtype == bool or (not key.sources and np.array_equal(fixed, np.arange(len(args[0]))))
        )
        return keys + [args[0]] * in_order
    arrays = [operand for operand in operands(expr) if operand.dims]
    if function in (np.reshape, np.ravel):
        return arrays[:1]
    if isinstance(function, np.ufunc) or function in (np.where, np.clip):
        return [x for x in arrays if x.ndim == expr.ndim and len(x) == len(expr)]
    return [x for x in arrays if is_near(len(x), len(expr))]


def is_near(length: int, other: int) -> bool:
    """Whether two lengths can differ by lags alone."""
    return 2 * min(length, other) > max(length, other)


def _row_parameters(declaration: Declaration) -> list[Expr]:
    law, shape = uncensored(declaration.law), declaration.expr.dims
    if isinstance(law, Process):
        return timed_parameters(law, shape)
    rank = len(batch_of(law, shape))
    return [p for p, own in law._ranked_parameters() if 0 < rank == p.ndim - own and p.dims[0] == shape[0]]


class Structure:
    def __init__(self, model: Declarations) -> None:
        self.model = model
        self.inputs, self.observations = model._of("data"), model._of("observe")
        self.declared = {id(d.expr): d for d in model._of("data", "random")}
        self.roots = [p for d in model._of("random", "observe") if d.law for p in given_parameters(d.law)]
        self.roots += [d.expr for d in model._of("constrain", "factor")]
        self.origins = {d.name: origins(d.expr) for d in self.observations}
        self.series = {id(origin): origin for found in self.origins.values() for origin in found}
        self.used = reachable(self.roots, self._until_series)
        """What the distributions are made of, down to the observed series and the summaries."""

    def _until_series(self, expr: Expr) -> list[Expr]:
        return [] if id(expr) in self.series or _is_summary(expr) else operands(expr)

    @cached_property
    def summaries(self) -> list[Expr]:
        """The fit was made with these values, so they must keep them."""
        everything = reachable([*self.roots, *(d.expr for d in self.observations)])
        return [expr for expr in everything.values() if _is_summary(expr)]

    def inputs_under(self, expr: Expr) -> list[Declaration]:
        parts = reachable([expr], lambda x: [] if _is_summary(x) else operands(x))
        return [d for d in self.inputs if id(d.expr) in parts]

    @cached_property
    def outcomes(self) -> set[str]:
        """The inputs that are observed, as they are or after some transformation."""
        return {
            d.name
            for series in self.series.values()
            for d in self.inputs_under(series)
            if d.expr is series or id(d.expr) not in self.used
        }

    def entangled(self, observation: Declaration) -> Declaration | None:
        """An input that distributions use as it is, while only a function of it is observed."""
        for series in self.origins[observation.name]:
            under = [d for d in self.inputs_under(series) if d.expr is not series]
            sliced = [args[0] for f, args, _ in map(call_of, reachable([series]).values()) if f is subscript]
            shared = [d for d in under if id(d.expr) in self.used]
            for d in shared:
                if len(shared) == len(under) or any(d.expr is x for x in sliced):
                    return d
        return None

    def is_recursive(self, series: Expr) -> bool:
        """Whether its own distribution depends on it, directly or through other series and unknowns."""

        def below(expr: Expr) -> list[Expr]:
            owners = [d for d in self.observations if any(x is expr for x in self.origins[d.name])]
            owners += [self.declared[id(expr)]] if id(expr) in self.declared else []
            return [p for d in owners if d.law for p in given_parameters(d.law)] + self._until_series(expr)

        return id(series) in reachable(below(series), below)

    @cached_property
    def tables(self) -> list[tuple[list[Declaration], Parts]]:
        """Groups of observations that share rows, with the inputs, unknowns and constants that do too."""
        graph, parts = nx.Graph(), Parts()

        def below(expr: Expr) -> list[Expr]:
            owner = self.declared.get(id(expr))
            return _row_parameters(owner) if owner and owner.law else _row_operands(expr)

        for d in self.observations:
            if has_rows(d.law, d.expr.dims):
                found = reachable([d.expr, *_row_parameters(d)], below) | self._of_length(len(d.expr))
                ends = {key: x for key, x in found.items() if x.recipe is None and x.dims}
                parts |= ends
                graph.add_node(d.name)
                graph.add_edges_from((d.name, key) for key in ends)
        return [
            (
                [d for d in self.observations if d.name in group],
                {k: x for k, x in parts.items() if k in group},
            )
            for group in nx.connected_components(graph)
        ]

    def _of_length(self, length: int) -> Parts:
        """Inputs of that length, and unknowns that take it from the data, unless they are looked up."""
        return {
            key: d.expr
            for key, d in self.declared.items()
            if d.expr.dims[:1] == (length,)
            and length > 1
            and key not in self._lookups[0]
            and (d.kind == "data" or leaves(d.shape, Size))
        }

    @cached_property
    def _lookups(self) -> tuple[Parts, Parts]:
        """What is indexed or multiplied along its first axis, and what does the indexing."""
        tables, keys = Parts(), Parts()
        for function, args, _ in map(call_of, reachable(self.roots).values()):
            if function is subscript:
                keys |= {id(key): key for key in leaves(args[1])}
                if not isinstance(_first_key(args[1]), slice):
                    tables[id(args[0])] = args[0]
            elif function in (np.matmul, np.dot):
                tables[id(args[1])] = args[1]
        return tables, keys

    def is_pooled(self, unknown: Expr) -> bool:
        """Whether a distribution takes a sum, mean or the like over its first axis."""
        pooled = [call_of(x)[1][0] for x in reachable(self.roots).values() if _pools_rows(x)]
        return id(unknown) in reachable(pooled, _row_operands)

    def is_key(self, expr: Expr) -> bool:
        return id(expr) in self._lookups[1]
