"""An outcome with its regressors, from a formula and a frame or from arrays."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppl import ModelError
from stdlib_models.intake.columns import as_frame, column, listing, tidy, warn
from stdlib_models.intake.dates import in_time_order
from stdlib_models.intake.outcomes import Real, refuse_constant
from stdlib_models.intake.terms import Columns, Terms


class Equation:
    """`table` holds the raw columns, `terms` makes regressors of a frame, and `outcome` takes out the
    outcome.
    """

    def __init__(self, formula: Any, data: Any, *, in_time: bool = False, alone: bool = False) -> None:
        """With `in_time` the rows are successive dates. Then, or with `alone`, there may be no regressors."""
        self._alone = alone or in_time
        self._left: Terms | None = None
        self.coding = Real(pd.Series())
        self.in_time = in_time
        self._indexed = True
        self.terms: Columns
        if isinstance(formula, str):
            self._from_formula(formula, data)
        else:
            self._from_arrays(formula, data)

    def _from_formula(self, formula: str, data: Any) -> None:
        if data is None:
            raise ModelError(f"{formula!r} is taken as a formula, so it needs data=, a data frame.")
        self.table = in_time_order(as_frame(data)) if self.in_time else as_frame(data)
        left, tilde, right = tidy(formula).partition("~")
        if not left.strip() or (not tilde and not self._alone):
            raise ModelError(f"A formula reads 'outcome ~ regressors', but this is {formula!r}.")
        self.name = left.strip()
        if re.fullmatch(r"`[^`]*`", self.name):
            self.name = self.name[1:-1]
        elif self.name not in self.table.columns and re.search(r"[^\w .]", self.name):
            self._left = Terms(f"0 + I({self.name})", self.table)
        if re.match(r"\s*\.(\s|$)", right):
            used = self._left.variables if self._left else [self.name]
            others = " + ".join(f"`{name}`" for name in self.table.columns if name not in used)
            right = right.replace(".", others or "1", 1)
        self.terms = Terms(right, self.table) if tilde else Columns([])

    def _from_arrays(self, outcome: Any, regressors: Any) -> None:
        self.table = as_frame(outcome, "y")
        if self.in_time and self.table.shape[1] > 1:
            self.table = in_time_order(self.table)
        if self.table.shape[1] != 1:
            raise ModelError(f"The outcome must be one column, but it has {listing(self.table.columns)}.")
        (self.name,) = self.table.columns
        self._indexed = isinstance(outcome, pd.Series | pd.DataFrame)
        if regressors is None and not self._alone:
            raise ModelError("Give a formula and a data frame, or an outcome and a matrix of regressors.")
        self.terms = Columns([] if regressors is None else self.attach(regressors, "x"))
        self.table = in_time_order(self.table) if self.in_time else self.table

    def attach(self, values: Any, stem: str) -> list[str]:
        """The names of further columns, given by name or as an array with a row for each observation."""
        if isinstance(values, str):
            return [tidy(values)]
        extra = as_frame(values, stem)
        if len(extra) != len(self.table):
            raise ModelError(
                f"{listing(extra.columns, 3)} has {len(extra)} rows, but {self.name!r} has {len(self.table)}."
            )
        if isinstance(values, pd.Series | pd.DataFrame):
            if not self._indexed:
                self.table, self._indexed = self.table.set_axis(extra.index), True
            elif not extra.index.equals(self.table.index):
                raise ModelError(
                    f"{listing(extra.columns, 3)} and {self.name!r} have different indexes. Align them with "
                    ".reindex, or call .to_numpy() to pair the rows by position."
                )
        extra = extra.set_axis(self.table.index)
        for name in extra.columns.intersection(self.table.columns):
            if name == self.name or not extra[name].equals(self.table[name]):
                raise ModelError(f"Two of the columns given are called {name!r}. Rename or drop one.")
        self.table = pd.concat([self.table, extra.loc[:, ~extra.columns.isin(self.table.columns)]], axis=1)
        return list(extra.columns)

    def new_frame(self, data: Any) -> pd.DataFrame:
        """New data as a frame.

        A bare array takes the names of the regressors, or of a series that has none.
        """
        wanted = set(self.terms.variables)
        if isinstance(data, pd.Series) and wanted and wanted <= set(data.index):
            data = data.to_frame().T.infer_objects()  # One row, as frame.iloc[i] gives it.
        frame = as_frame(data)
        if isinstance(data, np.ndarray | list | tuple) or (isinstance(data, pd.Series) and data.name is None):
            names = self.terms.variables or [self.name]
            if isinstance(self.terms, Terms) and len(names) > 1:
                raise ModelError(f"The new data must be a data frame with the columns {listing(names)}.")
            if frame.shape[1] != len(names):
                raise ModelError(
                    f"The new data has {frame.shape[1]} columns, but the model has {listing(names)}."
                )
            frame = frame.set_axis(names, axis=1)
        return in_time_order(frame) if self.in_time else frame

    def outcome(self, frame: pd.DataFrame) -> pd.Series:
        if self._left is None:
            return column(frame, self.name)
        values = self._left(frame)
        if values.shape[1] != 1:
            raise ModelError(f"The outcome {self.name!r} must be one column of numbers.")
        return values.iloc[:, 0].rename(self.name)

    def coded(self, frame: pd.DataFrame) -> pd.Series | None:
        """The outcome as numbers, or None if the frame lacks it, as one for a prediction may."""
        needed = self._left.variables if self._left else [self.name]
        return self.coding(self.outcome(frame)) if all(name in frame.columns for name in needed) else None

    def settle(self, coding: Callable[[pd.Series], Real] = Real, also: Sequence[Columns | str] = ()) -> None:
        """Drop the rows that lack a regressor or one of `also`, and fix `X` and `y`."""
        self.keep(complete_rows(self.table, [self.terms, *also], self.in_time), coding)

    def keep(self, rows: np.ndarray, coding: Callable[[pd.Series], Real]) -> None:
        self.table = self.table[rows]
        raw = self.outcome(self.table)
        refuse_constant(raw)
        self.coding = coding(raw)
        self.X, self.y = self.terms(self.table), self.coding(raw)


def complete_rows(table: pd.DataFrame, parts: Sequence[Columns | str], in_time: bool = False) -> np.ndarray:
    """Which rows have all that `parts` need, with a warning that counts the others."""
    names = [name for part in parts for name in ([part] if isinstance(part, str) else part.variables)]
    gaps = {name: column(table, name).isna().to_numpy() for name in names}
    complete = ~np.any([np.zeros(len(table), bool), *gaps.values()], axis=0)
    given = complete.copy()
    for part in parts if complete.any() else ():
        if isinstance(part, Terms):
            if re.search(r"\b(lag|shift|diff)\(", part.text):
                raise ModelError(
                    f"{part.text!r} looks at other rows, which new data would lack. Add the lagged column to "
                    "the data frame, or use a model that takes lags=."
                )
            for name, undefined in part(table[given]).isna().items():
                if undefined.any():
                    gaps[name] = np.zeros(len(table), bool)
                    gaps[name][given] = undefined
                    complete &= ~gaps[name]
    counts = ", ".join(f"{name!r} in {gap.sum()}" for name, gap in gaps.items() if gap.any())
    if not complete.any():
        raise ModelError(f"No row has all the regressors. Missing: {counts}.")
    kept = np.flatnonzero(complete)
    if in_time and kept[-1] - kept[0] >= len(kept):
        date = table.index[kept[np.argmax(np.diff(kept) > 1)] + 1]
        raise ModelError(
            f"A regressor is missing inside the series, first at {date} "
            f"(missing: {counts}). Dropping the row would join dates that are not adjacent, so fill it in."
        )
    if counts:
        warn(f"Dropped {len(table) - len(kept)} of {len(table)} rows with missing regressors: {counts}.")
    return complete


def system(formulas: Any, data: Any, coding: Callable[[pd.Series], Real]) -> dict[str, Equation]:
    """Equations on the same rows, by name, from a list or a dict of formulas or of pairs (y, X)."""
    if isinstance(formulas, str) or len(formulas) < 2:
        raise ModelError("Give two or more equations, as a list or a dict of formulas or of pairs (y, X).")
    given = list(formulas.values() if isinstance(formulas, dict) else formulas)
    equations = [Equation(one, data) if isinstance(one, str) else Equation(*one) for one in given]
    names = list(formulas) if isinstance(formulas, dict) else [equation.name for equation in equations]
    if len(set(names)) < len(names):
        names = [f"{name}{j}" for j, name in enumerate(names)]
    if not all(equation.table.index.equals(equations[0].table.index) for equation in equations):
        raise ModelError("The equations must have the same rows, but their lengths or indexes differ.")
    if all(isinstance(one, str) for one in given):
        rows = complete_rows(equations[0].table, [equation.terms for equation in equations])
    else:
        rows = np.all([complete_rows(equation.table, [equation.terms]) for equation in equations], axis=0)
    for equation in equations:
        equation.keep(rows, coding)
    return dict(zip(map(str, names), equations, strict=True))
