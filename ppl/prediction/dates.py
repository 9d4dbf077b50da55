"""Labels for the periods that follow an index."""

import numpy as np
import pandas as pd

from ppl.language.intake import is_dated


def following(index: pd.Index | None, length: int, steps: int) -> pd.Index:
    """The next dates or numbers. Where the index has no rule, the rows' positions from `length` on."""
    if isinstance(index, pd.PeriodIndex) and (stride := _stride(index.asi8)):
        return pd.PeriodIndex.from_ordinals(
            index.asi8[-1] + stride * np.arange(1, steps + 1), freq=index.freq, name=index.name
        )
    if isinstance(index, pd.DatetimeIndex):
        if frequency := index.freq or pd.DatetimeIndex(index, freq="infer").freq:
            return pd.date_range(index[-1], periods=steps + 1, freq=frequency, name=index.name)[1:]
    elif index is not None and index.dtype.kind in "iuf" and (stride := _stride(index.to_numpy())):
        return pd.Index(index[-1] + stride * np.arange(1, steps + 1), name=index.name)
    return pd.RangeIndex(length, length + steps)


def discontinuity(past: pd.Index | None, future: pd.Index | None) -> str | None:
    """A warning if the dates of new rows are not those that come next."""
    if past is None or future is None or not is_dated(past) or past.dtype != future.dtype:
        return None
    # A calendar with holidays has no rule, but periods do.
    expected = following(past, len(past), len(future)) if isinstance(past, pd.PeriodIndex) else None
    skips = expected is not None and is_dated(expected) and not expected.equals(future)
    if not (skips or future[0] <= past[-1] or not future.is_monotonic_increasing):
        return None
    return (
        f"The fitted data ends at {past[-1]}, and the new rows run from {future[0]} to {future[-1]}. They "
        "are taken as the very next periods, whatever their dates."
    )


def _stride(values: np.ndarray) -> float:
    """The common difference, or zero if there is none."""
    gaps = np.diff(values)
    return gaps[-1] if len(gaps) and np.allclose(gaps, gaps[-1]) else 0
