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
)

_AFFIRMATIVE = {"yes", "y", "true", "t", "1", "ja", "oui", "si", "sí", "sim", "success"}


class Real:
    note: str | None = None

    def __init__(self, values: pd.Series) -> None:
        """Numbers need no coding."""

    def __call__(self, values: pd.Series) -> pd.Series:
        return as_numbers(values)


class Count(Real):
    def __call__(self, values: pd.Series) -> pd.Series:
        counts = as_numbers(values)
        if (wrong := (counts < 0) | (counts % 1 > 0)).any():
            raise ModelError(
                f"Column {values.name!r} must hold counts, but row {wrong.idxmax()} holds {counts[wrong].iloc[0]:g}."
            )
        return counts


class Nominal(Real):
    """The first level is the base, unless another is named."""

    def __init__(self, values: pd.Series, base: object = None) -> None:
        self.levels = Levels(values)
        if base is not None:
            labels = self.levels.labels
            labels.insert(0, labels.pop(int(self.levels.codes(pd.Series([base])).iloc[0])))
        self.note = self._coding()

    def _coding(self) -> str:
        return f"{self.levels.name} is coded 0, 1, ... for {listing(self.levels.labels)}."

    def __call__(self, values: pd.Series) -> pd.Series:
        return self.levels.codes(values)


class Binary(Nominal):
    """The level that counts as 1 is `success`, else one that means yes, else the later of the two."""

    def __init__(self, values: pd.Series, success: object = None) -> None:
        super().__init__(values if is_categorical(values) else as_numbers(values))
        labels = self.levels.labels
        if len(labels) != 2:
            raise ModelError(
                f"Column {values.name!r} must take two values, but it takes {len(labels)}: {listing(labels)}."
            )
        if success is None:
            success = next((label for label in labels if str(label).casefold() in _AFFIRMATIVE), labels[1])
            success = success if isinstance(success, str) else labels[1]
        if self.levels.codes(pd.Series([success])).iloc[0] == 0:
            labels.reverse()
        self.note = f"{values.name} = {listing(labels[1:])} counts as 1, and {listing(labels[:1])} as 0."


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
    if present.nunique() == 1:
        raise ModelError(
            f"Column {values.name!r} is constant: it is {listing(present.iloc[:1])} in every usable row, so there "
            "is nothing to explain."
        )
