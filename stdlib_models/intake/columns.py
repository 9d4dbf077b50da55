"""Frames, and the cleaning of one column at a time."""

import difflib
import numbers
import re
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppl import ModelError

_NUMBER_AS_TEXT = re.compile(r"[-+−(]?[$€£]?\s?[-+]?[\d.,'’\s]*\d\.?([eE][-+]?\d+)?\s?[%$€£)]?-?")


class DataWarning(UserWarning):
    """The data was usable, but not as it stood."""


def warn(message: str) -> None:
    """Warn at the line of the user's that called the library."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("stdlib_models", "ppl.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


def tidy(text: str) -> str:
    """Text without the differences that cannot be seen: stray spaces, a byte-order mark, split accents."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "").split())


def suggestion(name: str, known: Iterable[str]) -> str:
    by_lower = {other.lower(): other for other in known}
    if close := difflib.get_close_matches(name.lower(), by_lower, n=1):
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"Choose from {listing(by_lower.values())}."


def listing(items: Iterable[Any], most: int = 12) -> str:
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def as_frame(data: Any, stem: str = "x") -> pd.DataFrame:
    """A pandas frame with text for column names. Columns without a name are called x0, x1, ..."""
    if type(data).__module__.startswith("polars"):
        data = _from_polars(data, stem)
    if isinstance(data, pd.Series):
        data = data.to_frame(stem if data.name is None else data.name)
    try:
        if isinstance(data, Mapping):
            data = pd.DataFrame(data, index=None if any(map(np.ndim, data.values())) else [0])
        elif not isinstance(data, pd.DataFrame):
            vector = np.ndim(data) == 1
            data = pd.DataFrame(data)
            if isinstance(data.columns, pd.RangeIndex):
                data.columns = [stem] if vector else [f"{stem}{j}" for j in range(data.shape[1])]
    except (ValueError, TypeError) as error:
        raise ModelError(f"The data must be a data frame, a series or an array of rows: {error}") from None
    if not len(data):
        raise ModelError("The data has no rows.")
    return data.set_axis([tidy(str(name)) for name in data.columns], axis=1)


def _from_polars(data: Any, stem: str) -> pd.DataFrame:
    """Column by column, since polars' own conversion needs pyarrow."""
    data = data.collect() if hasattr(data, "collect") else data
    columns = {}
    for column in data.get_columns() if hasattr(data, "get_columns") else [data]:
        values = column.to_numpy()
        if type(column.dtype).__name__ == "Enum":
            values = pd.Categorical(values, categories=list(column.dtype.categories), ordered=True)
        elif type(column.dtype).__name__ == "Categorical":
            values = pd.Categorical(values)
        columns[column.name or stem] = values
    return pd.DataFrame(columns)


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """A column or a named level of the index, with blank text as missing."""
    if name in frame.columns:
        found = frame[name]
    elif name in frame.index.names:
        found = pd.Series(frame.index.get_level_values(name), frame.index, name=name)
    elif frame.shape[1] == 1 and name in re.split(r"[;, |]+", frame.columns[0]):
        raise ModelError(f"The data is one column, {frame.columns[0]!r}. Read its file with the right sep=.")
    else:
        raise ModelError(f"The data has no column {name!r}. {suggestion(name, frame.columns)}")
    if isinstance(found, pd.DataFrame):
        raise ModelError(f"The data has {found.shape[1]} columns called {name!r}. Rename or drop the others.")
    if not is_text(found):
        return found
    return found.astype(object).map(lambda cell: (tidy(cell) or None) if isinstance(cell, str) else cell)


def is_text(values: pd.Series) -> bool:
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind not in "OUST":
        return False
    return any(isinstance(cell, str) for cell in values)


def is_categorical(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype) or is_text(values)


def refuse_numbers_as_text(values: pd.Series, advice: str = "") -> None:
    if not is_text(values):
        return
    cells = values.dropna().astype(str)
    numeric = cells.map(lambda cell: bool(_NUMBER_AS_TEXT.fullmatch(cell))).astype(bool)
    if numeric.mean() >= 0.5 or cells[numeric].nunique() > max(cells[~numeric].nunique(), 2):
        unreadable = cells[pd.to_numeric(cells, errors="coerce").isna()]
        example = unreadable if len(unreadable) else cells
        raise ModelError(
            f"Column {values.name!r} holds numbers as text, such as {example.iloc[0]!r} in row "
            f"{example.index[0]}. Convert it with pd.to_numeric, or read the file with the right decimal=, "
            f"thousands= and na_values=.{advice}"
        )


def as_numbers(values: pd.Series) -> pd.Series:
    """Floats, with NaN for what is missing."""
    refuse_numbers_as_text(values)
    if not (isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"):
        values = values.astype(object)
        for row, cell in values.dropna().items():
            if not isinstance(cell, numbers.Number | np.bool_) or isinstance(cell, complex):
                raise ModelError(f"Column {values.name!r} must hold numbers, but row {row} holds {cell!r}.")
        values = values.where(values.notna(), np.nan)
    values = values.astype(float)
    if (infinite := np.isinf(values)).any():
        raise ModelError(
            f"Column {values.name!r} is infinite in row {infinite.idxmax()}. Mend or drop that row."
        )
    return values


class Levels:
    """The values that a categorical column takes.

    Stray spaces make no difference, nor case unless `exact`.
    """

    def __init__(self, values: pd.Series, exact: bool = False) -> None:
        self.name, self._exact = values.name, exact
        if isinstance(values.dtype, pd.CategoricalDtype):
            found = list(values.cat.remove_unused_categories().cat.categories)
        else:
            commonest_first = values.value_counts().index
            found = sorted(commonest_first, key=lambda cell: (isinstance(cell, str), self._key(cell)))
        spellings: dict[Any, Any] = {}
        for cell in found:
            whole = isinstance(cell, float) and cell.is_integer()
            spellings.setdefault(self._key(cell), int(cell) if whole else cell)
        self.labels = [tidy(cell) if isinstance(cell, str) else cell for cell in spellings.values()]
        self.merged = (
            [cell for cell in found if isinstance(cell, str) and tidy(cell) not in spellings.values()]
            if not exact
            else []
        )

    @classmethod
    def of_categories(cls, values: pd.Series) -> "Levels":
        """A categorical type is taken at its word.

        In plain text, case is ignored, with a warning if it mattered.
        """
        levels = cls(values, exact=not is_text(values))
        if levels.merged:
            warn(
                f"In column {values.name!r}, {listing(levels.merged)} differ from other values only in "
                "letter case, and are merged with them. To keep them apart, convert the column with "
                ".astype('category')."
            )
        seen: dict[str, str] = {}
        for label in levels.labels if is_text(values) else ():
            twin = seen.setdefault(
                unicodedata.normalize("NFKC", str(label)).casefold().strip(" .,;:*'\"\0"), label
            )
            if twin != label:
                warn(f"In column {values.name!r}, {twin!r} and {label!r} are taken as different categories.")
        return levels

    def _key(self, cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        return tidy(cell) if self._exact else tidy(cell).casefold()

    def codes(self, values: pd.Series, extend: bool = False) -> pd.Series:
        """0, 1, ... as floats, with NaN for what is missing. With `extend`, new values get the next codes."""
        known = {self._key(label): code for code, label in enumerate(self.labels)}
        kinds = {isinstance(label, str) for label in self.labels}
        positions, cells = pd.factorize(values)
        for cell in cells:
            # The id "13" is more likely the known 13 in another type than a new group.
            if self._key(cell) not in known and not (extend and isinstance(cell, str) in kinds):
                raise ModelError(
                    f"Column {self.name!r} holds {listing([cell])}, a category that the model has not seen. "
                    f"It knows {listing(self.labels)}."
                )
            known.setdefault(self._key(cell), len(known))
        table = np.array([*(known[self._key(cell)] for cell in cells), np.nan])
        return pd.Series(table[positions], values.index, name=values.name)
