"""Names for the columns and elements of expressions."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppl.errors import ModelError
from ppl.language.recipes import Recipe

if TYPE_CHECKING:
    from ppl.language.expression import Expr


def by_name(table: "Expr", names: str | list[str]) -> "Expr":
    """Columns of a data frame, or labelled elements of a vector."""
    labels, wanted = table.columns if table.ndim == 2 else table.rows, np.atleast_1d(names).tolist()
    if table.ndim == 2 and table.value is None and table.rows is not None and wanted[0] in table.rows:
        raise ModelError(f"Say which axis {wanted[0]!r} is on: [name, :] is a row, and [:, name] a column.")
    found = [_position(name, labels) for name in wanted]
    result = table[..., found[0] if isinstance(names, str) else found]
    result.recipe, result.label = Recipe(by_name, (table, names), {}), f"{table.label or ''}[{names!r}]"
    if table.ndim == 2:
        result.index, result.rows = table.index, table.rows
        result.columns = None if isinstance(names, str) else pd.Index(names)
    return result


def by_names(table: "Expr", key: tuple[Any, ...]) -> "Expr":
    """A matrix's element, row or column, with a name for either axis."""
    if table.ndim != 2 or len(key) != 2:
        raise ModelError("Only a matrix takes a name beside another index, as in A['gdp', :].")
    row, column = key
    row = _position(row, table.rows) if isinstance(row, str) else row
    if not isinstance(column, str):
        return table[row, column]
    # An input's column is looked up again when the input is replaced.
    return table[row, _position(column, table.columns)] if table.value is None else table[column][row]


def misordering(left: pd.Index | None, right: pd.Index | None) -> str | None:
    """A product pairs by position, so a name that both sides have must stand in the same place."""
    if left is None or right is None or len(left) != len(right) or left.equals(right):
        return None
    if left.inferred_type != "string" or not (left.is_unique and right.is_unique):
        return None
    places = left.get_indexer(right)
    if not (moved := (places >= 0) & (places != np.arange(len(right)))).any():
        return None
    at = int(np.argmax(moved))
    return (
        f"a matrix product pairs {left[at]!r} with {right[at]!r}, since the labels of its sides are in "
        "different orders. Use one order, as labels=frame.columns does, or pair by position with .to_numpy()"
    )


def _position(name: str, labels: pd.Index | None) -> int:
    known = [] if labels is None else list(labels)
    if known.count(name) != 1:
        raise ModelError(f"{name!r} is not exactly one of this expression's labels, {known[:20]}.")
    return known.index(name)


def keeps_columns(key: Any) -> bool:
    """Whether an index of a matrix only selects rows."""
    rows, *rest = key if isinstance(key, tuple) and key else (key,)
    is_whole_axis = all(isinstance(part, slice) and part == slice(None) for part in rest)
    return is_whole_axis and (isinstance(rows, slice) or getattr(rows, "ndim", 0) == 1)
