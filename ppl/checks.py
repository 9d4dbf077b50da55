"""Finding mistakes in a declaration. Messages are clauses; the model puts the variable's name in front."""

import math
import operator
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ppl.compiler.conditions import parts_of
from ppl.compiler.joint import Condition, Joint
from ppl.compiler.regions import is_empty
from ppl.compiler.sites import hull
from ppl.distributions.base import Distribution, Support
from ppl.distributions.composite import Bounded, Censored
from ppl.distributions.discrete import Categorical, OrderedLogit, OrderedProbit
from ppl.distributions.processes import MarkovChain, Process
from ppl.errors import ModelError
from ppl.graph.certainty import is_certain
from ppl.graph.intervals import interval
from ppl.graph.node import Node
from ppl.language.expression import Expr, Shape, Source, array
from ppl.language.intake import disagreement, first, place, reversal
from ppl.language.linalg import is_definite
from ppl.language.shaping import PLACEHOLDER, is_whole

_TOLERANCE = 1e-6
_MOST_ELEMENTS = 200_000_000
_MOST_CONSTRAINTS = 12
Labels = tuple[pd.Index | None, ...]


def check_expression(expr: Expr, owned: frozenset[Source]) -> None:
    if expr.fault:
        raise ModelError(expr.fault)
    if strangers := expr.sources - owned:
        name = min(source.name for source in strangers)
        raise ModelError(f"it uses {name!r}, which belongs to another model. Declare that in this model too")
    if expr.value is None and any(leaf.details.name == PLACEHOLDER for leaf in expr.node.variables):
        raise ModelError("it uses a value from inside a scan's step. Return that value as part of the state")


def check_law(law: Any, owned: frozenset[Source], index: pd.Index | None = None) -> None:
    if not isinstance(law, Distribution):
        hint = "Call it, as in" if isinstance(law, type) else "Use one of ppl's, such as"
        raise ModelError(f"{law!r} is not a distribution. {hint} ppl.Normal(0, 1)")
    for member in law._family():
        for _, parameter in member._parameters():
            check_expression(parameter, owned)
            missing, infinite = parameter.non_finite
            if fault := missing or (None if member.takes_infinity else infinite):
                raise ModelError(fault)
            if fault := disagreement(index, parameter.index):
                raise ModelError(fault)
            index = parameter.index if index is None else index
    try:
        law._natural_shape()
    except ValueError:
        shapes = " and ".join(str(parameter.dims) for parameter in given_parameters(law))
        raise ModelError(f"the parameters' shapes {shapes} do not broadcast together") from None
    for rule, condition in law.domain().items():
        holds = array(condition)
        if holds.value is not None and not holds.value.all():
            where = place(first(holds.value == 0), holds.rows) or " for the value given"
            raise ModelError(f"{rule}, but this fails{where}")


def given_parameters(law: Distribution) -> list[Expr]:
    return [parameter for parameter, _ in law._ranked_parameters()]


def is_impossible(holds: Node) -> bool:
    """Whether the supports alone rule out a condition that is not certain."""
    opposite = {"less": "less_equal", "less_equal": "less"}
    return holds.is_constant or any(
        part.op in opposite and is_certain(part.args[1].apply(opposite[part.op], part.args[0]))
        for part in parts_of(holds)
    )


def check_condition(expr: Expr) -> None:
    low, high = interval(expr.node)
    if not (is_whole(expr.node) and low >= 0 and high <= 1):
        raise ModelError("it must be a comparison, such as a < b")


def check_constraint(new: Condition, joint: Joint) -> None:
    """Refuse a region with no volume, where intervals or a linear program can tell."""
    for part in parts_of(new.holds):
        if part.op == "equal" and not all(is_whole(side) for side in part.args):
            raise ModelError(
                "an equality of continuous values has probability zero. Solve it for one of them"
            )
    if is_impossible(new.holds):
        raise ModelError("no point meets it, given the priors' supports. Check its direction")
    # Only the latest ones, or constraints declared in a loop would take quadratic time.
    conditions = [*(c for c in joint.conditions if c.role == "constraint"), new][-_MOST_CONSTRAINTS:]
    involved = frozenset().union(*(condition.holds.variables for condition in conditions))
    linked = [unknown for unknown in joint.unknowns if unknown.node in involved]
    if all(unknown.kind != "integer" for unknown in linked) and is_empty(linked, conditions):
        raise ModelError("no point meets it together with the priors' supports and the earlier constraints")


def check_simplexes(law: Distribution, joint: Joint) -> None:
    for name, p in (item for member in law._family() for item in member._simplexes().items()):
        sums = joint.probe(np.sum(p, axis=-1).node)[0]
        if (wrong := np.abs(sums - 1) > _TOLERANCE).any():
            row = place(first(wrong)[1:]) if sums.shape[1] > 1 else ""
            raise ModelError(
                f"{name} must sum to one, but the sum is {sums[wrong][0]:.6g}{row}. Divide by the sum"
            )


def as_shape(shape: Any, law: Distribution, labels: Any) -> Shape:
    natural = law._natural_shape()
    if shape is None and labels is not None and not natural:
        shape = (
            tuple(map(len, labels))
            if _per_axis(labels) and all(x is not None for x in labels)
            else len(labels)
        )
    if shape is None and natural is None:
        raise ModelError("a process needs its length. Give shape=, with time on the first axis")
    sizes = natural if shape is None else shape if isinstance(shape, tuple | list) else (shape,)
    try:
        dims = tuple(operator.index(n) for n in sizes or ())
    except TypeError:
        raise ModelError(f"shape must be a whole number or a tuple of them, not {shape!r}") from None
    if any(n < 1 for n in dims) or math.prod(dims) > _MOST_ELEMENTS:
        raise ModelError(
            f"shape must be positive, with at most {_MOST_ELEMENTS:,} elements, but it is {dims}"
        )
    if not fits(law, dims):
        raise ModelError(
            f"shape is {dims}, which {_describe(law)} do not fit. shape is the whole shape of the value, "
            "vector or matrix axes included"
        )
    return dims


def _describe(law: Distribution) -> str:
    natural = law._natural_shape()
    shapes = [natural] if natural is not None else [p.dims for p in given_parameters(law) if p.dims]
    return f"its distribution's parameters (shape {' and '.join(map(str, shapes or [()]))})"


def fits(law: Distribution, dims: Shape) -> bool:
    try:
        return law._fits(dims)
    except ModelError:
        raise
    except ValueError:
        return False


def _per_axis(labels: Any) -> bool:
    return isinstance(labels, tuple | list) and all(
        x is None or (isinstance(x, Iterable) and not isinstance(x, str | tuple)) for x in labels
    )


def as_labels(labels: Any, dims: Shape) -> Labels:
    """A list names the first axis. A tuple of lists, in which None may stand, names each axis."""
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise ModelError(f"labels must be a list with a label for each element, not {labels!r}")
    axes = [
        None if x is None else x if isinstance(x, pd.Index) else pd.Index(list(x))
        for x in (labels if _per_axis(labels) else [labels])
    ]
    if len(axes) > len(dims) or any(x is not None and len(x) != n for x, n in zip(axes, dims, strict=False)):
        counts = tuple(None if x is None else len(x) for x in axes)
        raise ModelError(
            f"the labels have lengths {counts}, but the shape is {dims}. Give one for each element"
        )
    for axis in axes:
        if axis is not None and axis.has_duplicates:
            raise ModelError(
                f"the label {axis[axis.duplicated()].tolist()[0]!r} appears twice. Labels must differ"
            )
    return (*axes, *[None] * (len(dims) - len(axes)))


def check_data(law: Distribution, data: Expr) -> np.ndarray:
    """The data as floats, with NaN for what is missing."""
    if data.value is None:
        raise ModelError(
            "what is observed must be data, but this depends on unknowns. Move them into the distribution"
        )
    values = data.value.astype(float, copy=False)
    if not values.size:
        raise ModelError("the data is empty")
    if not fits(law, values.shape):
        natural, cure = law._natural_shape() or (), "Make the shapes agree"
        if 1 in (*values.shape[1:], *natural[1:]):
            cure += ": a column of shape (n, 1) needs .ravel()"
        elif natural and natural[:-1] == values.shape:
            cure += ": regressors times coefficients is X @ beta"
        elif natural and len(natural) == values.ndim and natural[0] != len(values):
            cure += ": select the same rows of the outcome and the regressors"
        raise ModelError(
            f"the data has shape {values.shape}, which {_describe(law)} do not fit without repeating "
            f"observations. {cure}"
        )
    if isinstance(law.dist if isinstance(law, Censored) else law, Process) and (fault := reversal(data.rows)):
        raise ModelError(fault)
    if isinstance(law, Censored):
        values = law._snapped(values)
    for offending, problem in _offences(law, values):
        if offending.any():
            cell = first(offending)
            shown = f"{values[cell]:.12g}" if offending.shape == values.shape else "the value"
            raise ModelError(f"{shown}{place(cell, data.rows, data.columns)} {problem}")
    return values


def _offences(law: Distribution, values: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
    """Each way for data to be impossible, with the cells or whole values that are."""
    support, present, family = law.support, ~np.isnan(values), type(law).__name__
    yield np.isinf(values), "is not finite. Use NaN for a missing value"
    if support.kind == "integer":
        cure = "Round it, or choose another distribution"
        yield present & (np.floor(values) != values), f"is not a whole number, as {family} needs. {cure}"
    lower, upper = hull(support.lower, 0), hull(support.upper, 1)
    outside = (values < lower) | (values > upper) if support.closed else (values <= lower) | (values >= upper)
    cure = "Mend the data, or choose another distribution"
    cure = "Record a censored value as its bound" if isinstance(law, Censored) else cure
    if isinstance(law, Categorical | MarkovChain | OrderedLogit | OrderedProbit):
        cure = "Categories count from 0, and the parameters must provide for each"
    yield outside, f"lies outside the support of {family}{_range(support)}. {cure}"
    if support.kind == "simplex":
        yield np.abs(values.sum(axis=-1) - 1) > _TOLERANCE, "does not sum to one"
    if support.kind in ("definite", "correlation"):
        yield (
            present.all(axis=(-2, -1)) & (is_definite(values).value == 0),
            "is not symmetric and positive definite",
        )
    if support.kind == "correlation":
        yield (
            np.eye(values.shape[-1]) * np.abs(values - 1) > _TOLERANCE,
            "lies on the diagonal, so it must be one",
        )
    for rule, holds in law._demands(Expr(values)).items():
        if (known := array(holds).value) is not None:
            yield present.all(axis=-1) & (known == 0), f"breaks a rule: {rule}"
    if isinstance(law, Bounded):
        yield from _offences(law.dist, _uncensored(law, values))


def _uncensored(law: Bounded, values: np.ndarray) -> np.ndarray:
    """A value recorded at a bound need not be one that the inner law can take."""
    if not isinstance(law, Censored):
        return values
    return np.where((values <= hull(law.lower, 1)) | (values >= hull(law.upper, 0)), np.nan, values)


def _range(support: Support) -> str:
    lower, upper = array(support.lower).node.number, array(support.upper).node.number
    if lower is None or upper is None:
        return ""
    left = "[" if support.closed and lower > -math.inf else "("
    right = "]" if support.closed and upper < math.inf else ")"
    return f", {left}{lower:g}, {upper:g}{right}"
