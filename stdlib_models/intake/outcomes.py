"""Outcomes as numbers. Each kind learns its coding from the sample, and applies it again to new data."""

import pandas as pd

from ppl import ModelError
from stdlib_models.intake.columns import (
    Levels,
    as_numbers,
    is_categorical,
    is_text,
    listing,
    refuse_numbers_as_text,
    warn,
)

_AFFIRMATIVE = {"yes", "y", "true", "t", "1", "ja", "oui", "si", "sí", "sim", "success"}


class Real:
    note: str | None = None
    levels: Levels
    """Only outcomes that are categories have them."""

    def __init__(self, values: pd.Series) -> None:
        """Numbers need no coding."""

    def __call__(self, values: pd.Series) -> pd.Series:
        return as_numbers(values)


class Count(Real):
    def __call__(self, values: pd.Series) -> pd.Series:
        counts = as_numbers(values)
        if (wrong := (counts < 0) | (counts % 1 > 0)).any():
            raise ModelError(
                f"Column {values.name!r} must hold counts, but row {wrong.idxmax()} holds "
                f"{counts[wrong].iloc[0]:g}."
            )
        return counts


class Nominal(Real):
    """The first level is the base, unless another is named."""

    def __init__(self, values: pd.Series, base: object = None) -> None:
        self.levels = Levels.of_categories(values)
        if base is not None:
            labels = self.levels.labels
            labels.insert(0, labels.pop(int(self.levels.codes(pd.Series([base])).iloc[0])))
        self.note = f"{values.name} is coded 0, 1, ... for {listing(self.levels.labels)}."

    def __call__(self, values: pd.Series) -> pd.Series:
        return self.levels.codes(values)


class Binary(Nominal):
    """The level that counts as 1 is `success`, else one that means yes, else the later of the two."""

    def __init__(self, values: pd.Series, success: object = None) -> None:
        self.levels = Levels(values if is_categorical(values) else as_numbers(values))
        labels = self.levels.labels
        if len(labels) != 2:
            raise ModelError(
                f"Column {values.name!r} must take two values, but it takes {len(labels)}: {listing(labels)}."
            )
        obvious = labels == [0, 1] or any(map(_means_yes, labels))
        chosen = next(filter(_means_yes, labels), labels[1]) if success is None else success
        if self.levels.codes(pd.Series([chosen])).iloc[0] == 0:
            labels.reverse()
        self.note = f"{values.name} = {listing(labels[1:])} counts as 1, and {listing(labels[:1])} as 0."
        if success is None and not obvious:
            warn(f"{self.note} Pass success= to choose.")


def _means_yes(label: object) -> bool:
    return label.casefold() in _AFFIRMATIVE if isinstance(label, str) else label is True


class Ordinal(Nominal):
    def __init__(self, values: pd.Series) -> None:
        refuse_numbers_as_text(values)
        unordered = isinstance(values.dtype, pd.CategoricalDtype) and not values.cat.ordered
        if is_text(values) or (unordered and values.cat.categories.dtype.kind not in "iuf"):
            raise ModelError(
                f"Column {values.name!r} does not say how its categories are ordered. Convert it with "
                "pd.Categorical(values, categories=[lowest, ..., highest], ordered=True)."
            )
        super().__init__(values.astype(float) if unordered else values)


def refuse_constant(values: pd.Series) -> None:
    present = values.dropna()
    if not len(present):
        raise ModelError(f"Column {values.name!r} is missing in every usable row.")
    if len(Levels(present).labels) == 1 if is_text(present) else present.nunique() == 1:
        raise ModelError(
            f"Column {values.name!r} is constant: it is {listing(present.iloc[:1])} in every usable row, so "
            "there is nothing to explain."
        )
