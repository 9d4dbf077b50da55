"""An axis's labels as plain values that JSON can hold, and back."""

from typing import Any

import numpy as np
import pandas as pd

from ppl.posterior.elements import label_texts


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    return label if isinstance(label, str | int | float | None) else str(label)


def encode(index: pd.Index) -> dict[str, Any]:
    """Numbers, text, dates, periods, durations and their combinations survive. Other labels become text."""
    record: dict[str, Any] = {"name": _plain(index.name)}
    if isinstance(index, pd.MultiIndex):
        return {"kind": "levels", "levels": [encode(index.get_level_values(k)) for k in range(index.nlevels)]}
    if isinstance(index, pd.CategoricalIndex):
        record |= {
            "kind": "categories",
            "categories": encode(index.categories),
            "ordered": bool(index.ordered),
        }
        return record | {"values": index.codes.tolist()}
    if isinstance(index, pd.PeriodIndex):
        return record | {"kind": "periods", "frequency": index.freqstr, "values": index.asi8.tolist()}
    if isinstance(index, pd.DatetimeIndex):
        record |= {"kind": "dates", "zone": index.tz and str(index.tz), "frequency": index.freqstr}
        return record | {"unit": index.unit, "values": index.asi8.tolist()}
    if isinstance(index, pd.TimedeltaIndex):
        return record | {"kind": "durations", "unit": index.unit, "values": index.asi8.tolist()}
    labels = label_texts(index) if isinstance(index, pd.IntervalIndex) else index
    return record | {"kind": "plain", "values": [_plain(label) for label in labels]}


def decode(record: dict[str, Any]) -> pd.Index:
    kind, values = record["kind"], record.get("values")
    if kind == "levels":
        return pd.MultiIndex.from_arrays([decode(level) for level in record["levels"]])
    if kind == "categories":
        values = pd.Categorical.from_codes(values, decode(record["categories"]), record["ordered"])
    elif kind == "periods":
        values = pd.PeriodIndex.from_ordinals(values, freq=record["frequency"])
    elif kind == "durations":
        values = np.array(values, dtype=np.int64).view(f"m8[{record['unit']}]")
    elif kind == "dates":
        values = _dates(record)
    return pd.Index(values, name=record["name"])


def _dates(record: dict[str, Any]) -> pd.DatetimeIndex:
    dates = pd.DatetimeIndex(np.array(record["values"], dtype=np.int64).view(f"M8[{record['unit']}]"))
    if record["zone"]:
        try:
            dates = dates.tz_localize("UTC").tz_convert(record["zone"])
        except (KeyError, ValueError):  # A zone that this machine does not know: the instants still hold.
            dates = dates.tz_localize("UTC")
    try:
        return pd.DatetimeIndex(dates, freq=record["frequency"])
    except ValueError:  # The name of a custom calendar leaves out its holidays.
        return dates
