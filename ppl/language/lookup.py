"""Indexing a constant array, with errors that point to the row at fault."""

from typing import Any

import numpy as np

from ppl.language.intake import first, place
from ppl.language.recipes import map_leaves


def subscript(values: np.ndarray, key: Any) -> np.ndarray:
    """values[key], where whole numbers held as floats may index too."""
    entries = map_leaves(_whole, key if isinstance(key, tuple) else (key,))
    for position, entry in enumerate(entries):
        if isinstance(entry, np.ndarray) and entry.dtype.kind == "i":
            axis = axis_of(entries, position, values.ndim)
            if 0 <= axis < values.ndim:
                _check_range(entry, values.shape[axis])
    return np.asarray(values[entries])


def axis_of(key: Any, position: int, ndim: int) -> int:
    """The axis that one entry of a key indexes."""

    def used(entries: Any) -> int:
        return sum(np.ndim(e) if getattr(e, "dtype", None) == np.bool_ else e is not None for e in entries)

    return ndim - used(key[position:]) if any(e is Ellipsis for e in key[:position]) else used(key[:position])


def _whole(entry: Any) -> Any:
    if not isinstance(entry, np.ndarray | float) or (index := np.asarray(entry)).dtype.kind != "f":
        return entry
    if np.any(broken := (np.floor(index) != index) | np.isinf(index)):
        raise IndexError(
            f"an index must be a whole number, but it is {index[first(broken)]}{place(first(broken))}"
        )
    return index.astype(np.int64)


def _check_range(index: np.ndarray, length: int) -> None:
    if np.any(outside := (index >= length) | (index < -length)):
        raise IndexError(
            f"index {index[first(outside)]}{place(first(outside))} is out of range for {length} elements"
        )
    # Codes for groups that reach the last one by two numbers are not counting from the end.
    if index.ndim == 1 and len(index) > length + 1 and index.min() == -1 and index.max() == length - 1:
        raise IndexError(
            f"the index is -1{place(first(index < 0))}, which pandas gives a missing group. Drop that row, "
            f"or write index % {length} if the last element is meant"
        )
