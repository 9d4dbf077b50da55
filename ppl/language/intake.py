"""Users' data, in any usual form, as a private NumPy array."""

import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppl.errors import ModelError


class Table(NamedTuple):
    values: np.ndarray
    """Booleans, int64 or float64, with NaN for a missing cell. Columns are contiguous."""
    index: pd.Index | None = None
    columns: pd.Index | None = None
    fault: str | None = None
    """Why the data cannot be used. The declaration reports it, since it knows the variable's name."""


def is_array_like(value: Any) -> bool:
    return not isinstance(value, np.generic | type) and (
        hasattr(value, "__array__") or isinstance(value, range)
    )


def take_in(data: Any) -> Table:
    index = data.index if isinstance(data, pd.Series | pd.DataFrame) else None
    columns = pd.Index(list(data.columns)) if hasattr(data, "columns") else None
    if isinstance(data, pd.DataFrame) and data.shape[1]:
        return _from_columns(data)
    if hasattr(data, "toarray"):
        data = data.toarray()
    if isinstance(data, np.ma.MaskedArray):
        data = np.where(np.ma.getmaskarray(data), np.nan if data.dtype.kind in "biuf" else None, data.data)
    try:
        raw = np.asarray(data)
        raw = np.asarray(data, dtype=object) if raw.dtype.kind in "US" else raw
    except ValueError:
        raise ModelError("The rows of this data differ in length. Give a rectangular array.") from None
    if raw.dtype.kind in "biuf":
        dtype = {"b": bool, "f": float}.get(raw.dtype.kind, np.int64)
        return Table(np.array(raw, dtype=dtype, order="F"), index, columns)
    values, fault = np.full(raw.shape, np.nan, order="F"), None
    for position, cell in np.ndenumerate(raw):
        if raw.dtype.kind == "O" and _is_number(cell):
            values[position] = float(cell)
        elif raw.dtype.kind != "O" or not (cell is np.ma.masked or pd.isna(cell) is True):
            name = getattr(data, "name", None)
            fault = (
                f"{'the data' if name is None else f'column {name!r}'} holds {cell!r}"
                f"{place(position, index, columns)}, which is not a real number. Convert it first, with "
                "pd.to_numeric for numbers held as text, or pd.factorize or pd.get_dummies for categories"
            )
            break
    return Table(values, index, columns, fault)


def _is_number(cell: Any) -> bool:
    return isinstance(cell, numbers.Number | np.bool_) and not isinstance(cell, complex)


def _from_columns(frame: pd.DataFrame) -> Table:
    values, fault, kinds = np.empty(frame.shape, order="F"), None, set()
    for j in range(frame.shape[1]):
        column = take_in(frame.iloc[:, j])
        values[:, j], fault = column.values, fault or column.fault
        kinds.add(column.values.dtype)
    dtype = kinds.pop() if len(kinds) == 1 else float
    return Table(values.astype(dtype, order="F", copy=False), frame.index, frame.columns, fault)


def place(position: tuple[int, ...], index: pd.Index | None = None, columns: pd.Index | None = None) -> str:
    """Where a cell is, as in " at row 3 (index 1974), column 'age'"."""
    if not position:
        return ""
    row, *rest = map(int, position)
    text = f" at row {row}"
    if index is not None and row < len(index) and str(index[row]) != str(row):
        text += f" (index {index[row]})"
    if len(rest) == 1:
        return text + f", column {rest[0] if columns is None else columns[rest[0]]!r}"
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
