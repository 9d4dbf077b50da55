"""Users' data, in any usual form, as a private NumPy array."""

import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppl.errors import ModelError


class Table(NamedTuple):
    values: np.ndarray
    """Booleans, int64 or float64, with NaN for a missing cell. Columns are contiguous."""
    rows: pd.Index | None = None
    columns: pd.Index | None = None
    fault: str | None = None
    """Why the data cannot be used. The declaration reports it, since it knows the variable's name."""
    label: str | None = None


def is_array_like(value: Any) -> bool:
    return not isinstance(value, np.generic | type) and (
        hasattr(value, "__array__") or isinstance(value, range)
    )


def take_in(data: Any) -> Table:
    rows = data.index if isinstance(data, pd.Series | pd.DataFrame) else None
    if hasattr(data, "columns") and len(getattr(data, "shape", ())) == 2 and len(data.columns):
        return _from_columns(data, rows)
    name = getattr(data, "name", None)
    label = name if isinstance(name, str) and name else None
    if hasattr(data, "toarray"):
        data = data.toarray()
    if isinstance(data, np.ma.MaskedArray):
        cells = data.data if data.dtype.kind in "biuf" else data.data.astype(object)
        data = np.where(data.mask, np.nan, cells) if np.ma.is_masked(data) else cells
    try:
        raw = np.asarray(data)
        raw = np.asarray(data, dtype=object) if raw.dtype.kind in "US" else raw
    except ValueError:
        raise ModelError("The rows of this data differ in length. Give a rectangular array.") from None
    if raw.dtype.kind in "biuf":
        dtype = {"b": bool, "f": float}.get(raw.dtype.kind, np.int64)
        return Table(np.array(raw, dtype=dtype, order="F"), rows, label=label)
    values, wrong = _from_objects(raw)
    if wrong is None:
        return Table(values, rows, label=label)
    fault = (
        f"{'the data' if label is None else f'column {label!r}'} holds {raw[wrong]!r}{place(wrong, rows)}, "
        "which is not a real number. Convert it first, with pd.to_numeric for numbers held as text, or "
        "pd.factorize or pd.get_dummies for categories"
    )
    return Table(values, rows, None, fault, label)


def _from_objects(raw: np.ndarray) -> tuple[np.ndarray, tuple[int, ...] | None]:
    """The numbers, and the position of the first cell that is neither a number nor missing."""
    values = np.full(raw.shape, np.nan, order="F")
    if raw.dtype.kind != "O":
        return values, (0,) * raw.ndim if raw.size else None
    kinds = np.frompyfunc(type, 1, 1)(raw.ravel())
    numeric = {kind: _is_number(kind) for kind in set(kinds)}
    usable = np.array([numeric[kind] for kind in kinds], dtype=bool).reshape(raw.shape)
    values[usable] = raw[usable].astype(float)
    blank = np.array([kind is type(np.ma.masked) for kind in kinds], dtype=bool).reshape(raw.shape)
    wrong = ~(usable | blank | pd.isna(raw))
    if not wrong.any():
        return values, None
    # One stray "." makes a whole column of a file text, and that is the cell to point to.
    unreadable = wrong & np.isnan(pd.to_numeric([str(cell) for cell in raw.flat], errors="coerce")).reshape(
        raw.shape
    )
    return values, first(unreadable if unreadable.any() else wrong)


def _is_number(kind: type) -> bool:
    return issubclass(kind, numbers.Number | np.bool_) and not issubclass(kind, complex | np.timedelta64)


def _from_columns(frame: Any, rows: pd.Index | None) -> Table:
    """One column at a time, so that a large frame is copied only once."""
    values, fault, kinds = np.empty(frame.shape, order="F"), None, set()
    for j, name in enumerate(frame.columns):
        column = take_in(frame[name] if rows is None else frame.iloc[:, j])
        values[:, j], fault = column.values, fault or column.fault
        kinds.add(column.values.dtype)
    dtype = bool if kinds == {np.dtype(bool)} else float
    return Table(values.astype(dtype, order="F", copy=False), rows, pd.Index(list(frame.columns)), fault)


def place(position: tuple[int, ...], index: pd.Index | None = None, columns: pd.Index | None = None) -> str:
    """Where a cell is, as in " at row 3 (index 1974), column 'age'"."""
    if not position:
        return ""
    row, *rest = map(int, position)
    text = f" at row {row}"
    if index is not None and row < len(index) and str(index[row]) != str(row):
        text += f" (index {index[row]})"
    if len(rest) == 1:
        return text + f", column {rest[0] if columns is None else columns.tolist()[rest[0]]!r}"
    return text + (f", cell {tuple(rest)}" if rest else "")


def first(offending: np.ndarray) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(np.argmax(offending), np.shape(offending))))


def disagreement(one: pd.Index | None, other: pd.Index | None) -> str | None:
    if one is None or other is None or one is other or len(one) != len(other) or one.equals(other):
        return None
    row = next((i for i, (a, b) in enumerate(zip(one, other, strict=True)) if str(a) != str(b)), None)
    if row is None:
        return None
    return (
        f"two pandas objects have different indexes, first at row {row} ({one[row]} and {other[row]}). "
        "Align them with .reindex, or call .to_numpy() to pair the rows by position"
    )


def is_dated(index: pd.Index | None) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def reversal(index: pd.Index | None) -> str | None:
    """A complaint about a time series whose newest row comes first."""
    if index is None or not is_dated(index) or not index.is_monotonic_decreasing or index[0] == index[-1]:
        return None
    return f"the dates run backwards, from {index[0]} to {index[-1]}. Sort the data with .sort_index()"
