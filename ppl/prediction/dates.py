"""Labels for the periods that follow an index."""

import numpy as np
import pandas as pd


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


def _stride(values: np.ndarray) -> float:
    """The common difference, or zero if there is none."""
    gaps = np.diff(values)
    return gaps[-1] if len(gaps) and np.allclose(gaps, gaps[-1]) else 0
