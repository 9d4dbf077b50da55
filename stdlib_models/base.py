"""What the library's models add to `ppl.Model`: default priors that can be replaced, and a memory of the
formula.
"""

import numbers
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

import ppl
from stdlib_models.intake.columns import as_frame, column, listing, suggestion
from stdlib_models.intake.equations import Equation
from stdlib_models.intake.terms import Columns, refuse_collinearity

Priors = Mapping[str, ppl.Distribution | Callable[[ppl.Model], ppl.Distribution]] | None
Reader = Callable[[pd.DataFrame], Any]


class LibraryModel(ppl.Model):
    """A model that can take new data as a frame, and prints how it read the old."""

    def __init__(self, title: str, priors: Priors = None) -> None:
        super().__init__()
        if not isinstance(priors, Mapping | None):
            raise ppl.ModelError("priors must be a dict, such as {'beta': ppl.Normal(0, 10)}.")
        self.title = title
        self.notes: tuple[str, ...] = ()
        self._priors = dict(priors or {})
        self._parameters: tuple[str, ...] = ()
        self._readers: dict[str, Reader] = {}
        self._equation: Equation | None = None
        self._sample: pd.DataFrame | None = None
        """The frame that the inputs came from, if they did."""
        self._response: Callable[[Mapping[str, np.ndarray], np.ndarray, pd.DataFrame], np.ndarray] | None = (
            None
        )
        """The expected outcome (draws, rows, ...) from some draws, a design matrix and the frame behind
        it.
        """

    def parameter(self, name: str, default: ppl.Distribution, shape: Any = None, labels: Any = None) -> Any:
        """`random`, with the user's prior if `priors` has one. That may be a function of the model so far."""
        prior = self._priors.get(name, default)
        if callable(prior) and not isinstance(prior, type):
            prior = prior(self)
        self._parameters += (name,)
        return self.random(name, prior, shape, labels)  # type: ignore[arg-type]

    def input(self, name: str, table: pd.DataFrame, reader: Reader) -> Any:
        """`data`, taken from a frame by `reader`, which returns None if a new frame lacks an outcome."""
        self._readers, self._sample = self._readers | {name: reader}, table
        return self.data(name, reader(table))

    def note(self, text: str | None) -> None:
        """Add a line to what the model prints."""
        self.notes += (text,) if text else ()

    def finished(self) -> Self:
        """The model, once it is certain that every entry of `priors` was used."""
        for name in self._priors:
            if name not in self._parameters:
                raise ppl.ModelError(
                    f"priors names {name!r}, which has no prior to replace. "
                    f"{suggestion(str(name), self._parameters)}"
                )
        return self

    def inputs_from(self, data: Any) -> dict[str, Any]:
        """The model's inputs from a new frame or matrix. A dict of inputs is returned as it is."""
        return dict(data) if self._are_inputs(data) else self._read(self._frame(data))

    def with_data(self, data: Any) -> Self:
        """The same model, with the same priors and coding, on a new frame or a dict of inputs."""
        frame = None if self._are_inputs(data) else self._frame(data)
        inputs = data if frame is None else self._read(frame)
        if frame is not None and inputs.keys() != self._readers.keys():
            raise ppl.ModelError(
                "The new data lacks the outcome, which a refit needs. To predict, use fit.predict."
            )
        other = super().with_data(inputs)
        other._sample = frame
        return other

    def _are_inputs(self, data: Any) -> bool:
        return isinstance(data, Mapping) and all(name in self for name in data)

    def _frame(self, data: Any) -> pd.DataFrame:
        return self._equation.new_frame(data) if self._equation else as_frame(data, "y")

    def _read(self, frame: pd.DataFrame) -> dict[str, Any]:
        read = {
            name: values for name, reader in self._readers.items() if (values := reader(frame)) is not None
        }
        if not read:
            raise ppl.ModelError(f"The new data has {listing(frame.columns)}, none of which the model uses.")
        return read

    def __repr__(self) -> str:
        declarations = super().__repr__().splitlines()[1:]
        return "\n".join([f"{self.title}:", *declarations, *self.notes])


def regressors(model: LibraryModel, name: str, table: pd.DataFrame, terms: Columns) -> Any:
    def read(frame: pd.DataFrame) -> pd.DataFrame:
        for variable in terms.variables:
            if (missing := column(frame, variable).isna()).any():
                raise ppl.ModelError(
                    f"Column {variable!r} is missing in row {missing.idxmax()} of the new data. Fill or drop "
                    "it."
                )
        return terms(frame)

    return model.input(name, table, read)


def outcome(model: LibraryModel, equation: Equation) -> Any:
    """Declare the input "outcome", and say how it was read."""
    model._equation = equation
    model.note(equation.coding.note)
    if missing := equation.y.isna().sum():
        model.note(
            f"{equation.name} is missing in {missing} of {len(equation.y)} rows, where it is integrated out."
        )
    return model.input("outcome", equation.table, equation.coded)


def declare(model: LibraryModel, equation: Equation, full_rank: bool = True) -> tuple[Any, Any]:
    """Declare the inputs "X" and "outcome"."""
    if not equation.X.shape[1]:
        raise ppl.ModelError(
            f"There are no regressors for {equation.name!r}. For a constant alone, write '~ 1'."
        )
    if full_rank:
        refuse_collinearity(equation.X[equation.y.notna().to_numpy()])
    return regressors(model, "X", equation.table, equation.terms), outcome(model, equation)


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ppl.ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def choice(name: str, value: Any, options: list[str]) -> str:
    if value not in options:
        raise ppl.ModelError(f"{name} cannot be {value!r}. {suggestion(str(value), options)}")
    return value
