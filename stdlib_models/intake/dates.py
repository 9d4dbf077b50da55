"""The time axis of a series."""

import contextlib
import re

import numpy as np
import pandas as pd

from ppl import ModelError
from stdlib_models.intake.columns import warn

_MONTH = r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"


def in_time_order(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame, indexed by its first date column if its index merely numbers the rows."""
    if frame.index.dtype.kind in "iu" and frame.index.name is None:
        dated = [name for name, values in frame.items() if _as_dates(pd.Index(values)) is not None]
        frame = frame.dropna(how="all").set_index(dated[0]) if dated else frame
    dates = _as_dates(frame.index)
    index = frame.index if dates is None else dates
    where = "The index" if index.name is None else f"Column {index.name!r}"
    if not isinstance(index, pd.MultiIndex) and index.hasnans:
        raise ModelError(f"{where} has no date in row {np.argmax(index.isna())}. Fill it or drop the row.")
    if index.has_duplicates:
        raise ModelError(
            f"{where} repeats the date {index[index.duplicated()][0]}. A series has one row for each date."
        )
    if (dates is not None or index.dtype.kind in "iuf") and not index.is_monotonic_increasing:
        row = np.argmax(index[1:] < index[:-1])
        raise ModelError(
            f"{where} has dates out of order: {index[row + 1]} comes after {index[row]}. Sort the rows by "
            "date, oldest first."
        )
    if isinstance(index, pd.PeriodIndex) and (jumps := index[1:] != index[:-1] + 1).any():
        warn(
            f"{where} skips periods, first after {index[np.argmax(jumps)]}. The rows are taken as successive."
        )
    return frame.set_axis(index)


def _as_dates(index: pd.Index) -> pd.Index | None:
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    kind = index.dropna().inferred_type if index.dtype.kind == "O" and index.nlevels == 1 else None
    if kind in ("date", "datetime"):
        return pd.DatetimeIndex(index)
    if kind != "string" or index.isna().all():
        return None
    text = index.str.strip()
    if text.dropna().str.fullmatch(r"\d{4}-?Q[1-4]").all():
        return pd.PeriodIndex(text, freq="Q")
    readings = []
    for form in _forms(text.dropna()[0]):
        with contextlib.suppress(ValueError):
            readings.append(pd.to_datetime(text, format=form))
    # 01/02/2024 can be read in two ways. The reading that puts the rows in order is the one meant.
    in_order = [dates for dates in readings if dates.is_monotonic_increasing]
    if len(in_order) > 1 and not in_order[0].equals(in_order[1]):
        raise ModelError(
            f"The dates in {index.name or 'the index'!r}, such as {text[-1]!r}, can be read day first or "
            "month first. Convert them with pd.to_datetime(..., format=...)."
        )
    return next(iter(in_order + readings), None)


def _forms(example: str) -> list[str]:
    if re.match(r"\d{4}[-/]\d\d", example):
        return ["ISO8601"]
    if match := re.fullmatch(r"\d\d?([-/.])\d\d?[-/.](\d\d|\d{4})", example):
        year = "%Y" if len(match[2]) == 4 else "%y"
        return [match[1].join([*order, year]) for order in (("%d", "%m"), ("%m", "%d"))]
    return ["mixed"] if re.search(r"\d{4}", example) and re.search(_MONTH, example, re.IGNORECASE) else []
