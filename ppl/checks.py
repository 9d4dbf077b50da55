"""Finding mistakes in a declaration. Messages are clauses; the model puts the variable's name in front."""

import math
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ppl.compiler.joint import Joint
from ppl.distributions.base import Distribution
from ppl.distributions.composite import Censored
from ppl.errors import ModelError
from ppl.language.expression import Expr, Shape, array
from ppl.language.intake import disagreement, first, place
from ppl.language.linalg import is_definite
from ppl.language.scan import PLACEHOLDER

_TOLERANCE = 1e-6
_MOST_ELEMENTS = 200_000_000
Labels = tuple[pd.Index | None, ...]


def check_expression(expr: Expr, owner: object) -> None:
    if expr.fault:
        raise ModelError(expr.fault)
    for source in expr.sources:
        if source.owner is not owner:
            raise ModelError(
                f"it uses {source.name!r}, which belongs to another model. Declare that in this model too"
            )
    if expr.value is None and any(leaf.details.name == PLACEHOLDER for leaf in expr.node.variables):
        raise ModelError("it uses a value from inside a scan's step. Return that value as part of the state")


def check_law(law: Any, owner: object, index: pd.Index | None = None) -> None:
    if not isinstance(law, Distribution):
        hint = (
            "Call it, as in ppl.Normal(0, 1)"
            if isinstance(law, type)
            else "Use one of ppl's, such as ppl.Normal(0, 1)"
        )
        raise ModelError(f"{law!r} is not a distribution. {hint}")
    for parameter in given_parameters(law):
        check_expression(parameter, owner)
        missing, infinite = parameter.non_finite
        if (
            fault := missing
            or (None if _takes_infinity(law) else infinite)
            or disagreement(index, parameter.index)
        ):
            raise ModelError(fault)
        index = parameter.index if index is None else index
    try:
        law._natural_shape()
    except ValueError:
        shapes = " and ".join(str(parameter.dims) for parameter, _ in law._ranked_parameters())
        raise ModelError(f"the parameters' shapes {shapes} do not broadcast together") from None
    for rule, holds in law.domain().items():
        if (known := array(holds).value) is not None and not known.all():
            raise ModelError(
                f"{rule}, but this fails{place(first(known == 0), array(holds).rows) or ' for the value given'}"
            )


def given_parameters(law: Distribution) -> list[Expr]:
    return [parameter for parameter, _ in law._ranked_parameters()]


def _takes_infinity(law: Distribution) -> bool:
    inner = [x for value in vars(law).values() for x in (value if type(value) is list else [value])]
    return law.takes_infinity or any(_takes_infinity(x) for x in inner if isinstance(x, Distribution))


def check_simplexes(law: Distribution, joint: Joint) -> None:
    for name, p in law._simplexes().items():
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
            f"shape is {dims}, which its distribution's parameters{_describe(natural)} do not fit. shape is the "
            "whole shape of the value, vector or matrix axes included"
        )
    return dims


def _describe(natural: Shape | None) -> str:
    return "" if natural is None else f" (shape {natural})"


def fits(law: Distribution, dims: Shape) -> bool:
    try:
        return law._fits(dims)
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
            raise ModelError(f"the label {axis[axis.duplicated()][0]!r} appears twice. Labels must differ")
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
        raise ModelError(
            f"the data has shape {values.shape}, which its distribution's parameters{_describe(law._natural_shape())} do "
            "not fit without repeating observations. Make the shapes agree: a column of shape (n, 1) needs .ravel()"
        )

    def refuse(offending: np.ndarray, problem: str) -> None:
        if offending.any():
            cell = first(offending)
            shown = f"{values[cell]:g}" if offending.shape == values.shape else "the value"
            raise ModelError(f"{shown}{place(cell, data.rows, data.columns)} {problem}")

    support, present, family = law.support, ~np.isnan(values), type(law).__name__
    refuse(np.isinf(values), "is not finite. Use NaN for a missing value")
    if support.kind == "integer":
        refuse(
            present & (np.floor(values) != values),
            f"is not a whole number, as {family} needs. Round it, or choose another distribution",
        )
    for holds in support.bounds_on(values):
        if holds.value is not None:
            advice = (
                "Record a censored value as its bound"
                if isinstance(law, Censored)
                else "Mend the data, or choose another distribution"
            )
            refuse(
                present & (holds.value == 0),
                f"lies outside the support of {family}{_range(support)}. {advice}",
            )
    if support.kind == "simplex":
        refuse(np.abs(values.sum(axis=-1) - 1) > _TOLERANCE, "does not sum to one")
    if support.kind in ("definite", "correlation"):
        refuse(
            present.all(axis=(-2, -1)) & (is_definite(values).value == 0),
            "is not symmetric and positive definite",
        )
    for rule, holds in law._demands(array(values)).items():
        if (known := array(holds).value) is not None:
            refuse(present.all(axis=-1) & (known == 0), f"breaks a rule: {rule}")
    return values


def _range(support: Any) -> str:
    lower, upper = array(support.lower).node.number, array(support.upper).node.number
    if lower is None or upper is None:
        return ""
    return f", {'[' if support.closed else '('}{lower:g}, {upper:g}{']' if support.closed and upper < math.inf else ')'}"
