"""A model's inputs as they stand in a prediction: replaced, lengthened or left blank."""

import copy
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppl.declarations import Declaration
from ppl.errors import ModelError
from ppl.language.expression import Expr, array
from ppl.language.intake import disagreement, is_dated, reversal
from ppl.prediction.dates import discontinuity, following
from ppl.prediction.structure import Parts, Structure, is_near

_SAME_ROWS = (
    "The model has a plain array with a row for each observation, which keeps its fitted values. If the rows "
    "are new ones, declare it with model.data and give it too."
)


class Inputs:
    """With `steps`, `data` is appended to the inputs that have a row for each period. Else it replaces."""

    def __init__(self, structure: Structure, data: Mapping[str, Any], steps: int | None) -> None:
        self.structure, self.steps = structure, steps
        declared = {d.name: d for d in [*structure.inputs, *structure.observations]}
        if strangers := [name for name in data if name not in declared]:
            raise ModelError(
                f"{strangers[0]!r} was not declared with model.data, so it cannot be replaced. The inputs "
                f"are {', '.join(repr(d.name) for d in structure.inputs) or 'none so far'}."
            )
        self.blank: set[str] = set()
        """Observed inputs whose new rows were not given, or not in every column."""
        self.supplied = {name: self._checked(declared[name], value) for name, value in data.items()}
        self.notes: list[str] = []
        self.replaced: list[tuple[Expr, Expr]] = []
        self.growth: dict[int, int] = {}
        """By id, for the observations and unknowns whose rows are new or go on: how many more they have."""
        self.labels: dict[int, pd.Index | None] = {}
        """By id, those of the new rows."""
        for observations, parts in structure.tables:
            self._resize(observations, parts)
        rowwise = {key for _, parts in structure.tables for key in parts if key in self.growth}
        self.replaced += [
            (d.expr, self.supplied[d.name])
            for d in structure.inputs
            if d.name in self.supplied and id(d.expr) not in rowwise
        ]

    def _checked(self, declaration: Declaration, value: Any) -> Expr:
        name, old = declaration.name, declaration.expr
        is_polars = hasattr(value, "columns") and not isinstance(value, pd.DataFrame | Expr)
        if is_polars:
            value = pd.DataFrame({column: np.asarray(value[column]) for column in value.columns})
        if isinstance(value, pd.DataFrame) and old.columns is not None and old.columns.is_unique:
            if all(column in value for column in old.columns):
                value = value[list(old.columns)]
            elif name in self.structure.outcomes and old.columns.isin(value.columns).any():
                value = value.reindex(columns=old.columns)
                self.blank.add(name)
            elif not isinstance(value.columns, pd.RangeIndex):
                raise ModelError(f"In data, {name!r} needs the columns {list(old.columns)}.")
        new = copy.copy(array(value))
        if is_polars:
            new.index = new.rows = None
        if new.fault or new.value is None:
            raise ModelError(f"In data, {name!r}: {new.fault or 'it must be numbers, not an expression'}.")
        if new.ndim != old.ndim or not new.value.size or new.dims[1:] != old.dims[1:]:
            raise ModelError(
                f"In data, {name!r} has the shape {new.dims}, but the fit had {old.dims}. Only the number of "
                "rows may differ, and there must be at least one."
                + " For a single row, write [row] or frame.iloc[[i]]."
                * (new.dims == old.dims[1:])
            )
        if self.structure.is_key(old) and (new.value < 0).any() and not (np.asarray(old.value) < 0).any():
            raise ModelError(
                f"In data, {name!r} is an index and holds {new.value.min():g}. Number new groups on from the "
                "fitted ones."
            )
        new.sources, new.label, new.recipe = old.sources, name, None
        new.columns = old.columns
        return new

    def _resize(self, observations: list[Declaration], parts: Parts) -> None:
        inputs = [d for d in self.structure.inputs if id(d.expr) in parts]
        given = [d for d in [*inputs, *observations] if d.name in self.supplied]
        length = len(observations[0].expr)
        aligned = [d for d in given if is_near(len(d.expr), length)]
        for one, other in itertools.combinations(aligned, 2):
            fault = disagreement(self.supplied[one.name].index, self.supplied[other.name].index)
            if fault and not disagreement(one.expr.index, other.expr.index):
                raise ModelError(f"In data, {one.name!r} and {other.name!r}: {fault}.")
        indexes = [index for d in aligned if (index := self.supplied[d.name].rows) is not None]
        labels = indexes[0] if indexes else None
        if self.steps is not None:
            growth = self.steps
            if wrong := [d.name for d in aligned if len(self.supplied[d.name]) != growth]:
                raise ModelError(
                    f"In data, {wrong[0]!r} has {len(self.supplied[wrong[0]])} rows, but steps is {growth}. "
                    "Give only its future values, one row for each step."
                )
            known = [d.expr.rows for d in [*observations, *inputs] if d.expr.rows is not None]
            past = known[0] if known else None
            if fault := reversal(past):
                raise ModelError(f"Cannot forecast {observations[0].name!r}: {fault}, and fit again.")
            if labels is None or (not is_dated(labels) and labels.equals(pd.RangeIndex(growth))):
                labels = following(past, length, growth)
            elif (note := discontinuity(past, labels)) and note not in self.notes:
                self.notes.append(note)
        elif all(_same(d.expr, self.supplied[d.name]) for d in given):
            return
        else:
            changes = {len(self.supplied[d.name]) - len(d.expr): d.name for d in aligned}
            if len(changes) > 1:
                counts = " and ".join(f"{name!r} has {len(self.supplied[name])}" for name in changes.values())
                raise ModelError(f"In data, the numbers of rows disagree: {counts}.")
            growth = next(iter(changes), 0)
        for key in [*parts, *(id(d.expr) for d in observations)]:
            self.growth[key], self.labels[key] = growth, labels
        self.replaced += [(d.expr, self._rows_of(d, growth)) for d in inputs]
        for expr in parts.values():
            if expr.value is not None and not expr.sources and not any(expr is d.expr for d in observations):
                self._stretch(expr, expr.value, growth)

    def _stretch(self, plain: Expr, values: np.ndarray, growth: int) -> None:
        """The further rows of a plain array are beyond doubt only if it is constant, or counts the rows."""
        rows = np.arange(max(len(values) + growth, 0))
        if (values == values[0]).all():
            if growth and len(values) > 1:
                self.replaced.append((plain, Expr(values[rows * 0])))
        elif self.structure.is_key(plain) and np.array_equal(values, np.arange(len(values))):
            self.replaced.append((plain, Expr(rows)))
        elif not growth and _SAME_ROWS not in self.notes:
            self.notes.append(_SAME_ROWS)

    def _rows_of(self, declaration: Declaration, growth: int) -> Expr:
        name, old = declaration.name, declaration.expr
        new = self.supplied.get(name)
        if new is None and not growth:
            return old
        if new is None:
            if name not in self.structure.outcomes and id(old) in self.structure.used:
                wanted = f"its {growth} future values" if self.steps else "its values for the new rows too"
                raise ModelError(f"{name!r} has a row for each observation. Give {wanted}, in data.")
            self.blank.add(name)
            new = Expr(np.full((growth if self.steps else max(len(old) + growth, 0), *old.dims[1:]), np.nan))
        if self.steps:
            new = Expr(np.concatenate([np.asarray(old.value), np.asarray(new.value)]))
        new.sources, new.label, new.columns = old.sources, name, old.columns
        return new


def _same(old: Expr, new: Expr) -> bool:
    return np.array_equal(np.asarray(old.value), np.asarray(new.value), equal_nan=True)
