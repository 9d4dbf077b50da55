"""The time axis of a series."""

import numpy as np
import pandas as pd

from ppl import ModelError
from stdlib_models.intake.columns import warn


def in_time_order(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame, indexed by its one date column if its index merely numbers the rows."""
    if frame.index.dtype.kind in "iu" and frame.index.name is None:
        dated = [name for name, values in frame.items() if _as_dates(pd.Index(values)) is not None]
        frame = frame.set_index(dated[0]) if len(dated) == 1 else frame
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
            f"{where} has dates out of order: {index[row + 1]} comes after {index[row]}. Sort the rows by date, "
            "oldest first."
        )
    if isinstance(index, pd.PeriodIndex) and (jumps := index[1:] != index[:-1] + 1).any():
        warn(
            f"{where} skips periods, first after {index[np.argmax(jumps)]}. The rows are taken as successive."
        )
    return frame.set_axis(index)


def _as_dates(index: pd.Index) -> pd.Index | None:
    """Text counts as dates only if it starts with the year, since 01/02/2024 can be read in two ways."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    try:
        if index.inferred_type in ("date", "datetime"):
            return pd.DatetimeIndex(index)
        if index.inferred_type == "string":
            text = index.str.strip()
            if text.str.fullmatch(r"\d{4}-?Q[1-4]").all():
                return pd.PeriodIndex(text, freq="Q")
            if text.str.match(r"\d{4}[-/]\d\d").all():
                return pd.to_datetime(text, format="ISO8601")
    except ValueError:
        pass
    return None
