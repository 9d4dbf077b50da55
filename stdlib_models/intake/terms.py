"""The right-hand side of a formula, or the columns of a matrix, as a design matrix."""

import ast
import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ppl import ModelError
from stdlib_models.intake.columns import (
    Levels,
    as_numbers,
    column,
    is_categorical,
    listing,
    refuse_numbers_as_text,
    tidy,
)


def quoted(formula: str, names: Iterable[str]) -> str:
    """The formula with backticks round the column names that are several words."""
    formula = tidy(formula)
    phrases = sorted((name for name in names if re.fullmatch(r"\w+( \w+)+", name)), key=len, reverse=True)
    if not phrases:
        return formula
    pattern = rf"""`[^`]*`|'[^']*'|"[^"]*"|\b({"|".join(phrases)})\b"""
    return re.sub(pattern, lambda match: f"`{match[1]}`" if match[1] else match[0], formula)


class Columns:
    """Regressors that are used as they stand."""

    def __init__(self, variables: Iterable[str]) -> None:
        self.variables = list(variables)
        self.levels: dict[str, Levels] = {}

    def __call__(self, frame: pd.DataFrame) -> pd.DataFrame:
        columns = {name: as_numbers(column(frame, name)).to_numpy() for name in self.variables}
        return pd.DataFrame(columns, frame.index)


class Terms(Columns):
    """A formula's terms. The first frame fixes the categories and the state of transforms such as `scale`."""

    def __init__(self, text: str, frame: pd.DataFrame) -> None:
        import formulaic

        self.text = quoted(text, frame.columns)
        try:
            self._spec: Any = formulaic.Formula(self.text, _ordering="none")
        except (formulaic.errors.FormulaicError, SyntaxError) as error:
            raise ModelError(
                f"Cannot read {text.strip()!r} as a formula: {str(error).splitlines()[0]} Put backticks "
                "round a name that holds spaces or signs, as in `income ($)`."
            ) from None
        if not isinstance(self._spec, formulaic.SimpleFormula):
            raise ModelError(f"{text.strip()!r} must be one list of terms, with no | and no further ~.")
        if _has_bare_power(self.text):
            raise ModelError(f"In {text.strip()!r}, a power of one term is only that term. Write I(x**2).")
        names = {name for term in self._spec for factor in term.factors for name in _names_in(factor, frame)}
        super().__init__(sorted(names, key=lambda name: (self._position(name), name)))
        self._learnt = False

    def _position(self, name: str) -> int:
        match = re.search(rf"(?<!\w){re.escape(name)}(?!\w)", self.text)
        return match.start() if match else 0

    def _cleaned(self, frame: pd.DataFrame, name: str) -> Any:
        values = column(frame, name)
        if not self._learnt:
            if re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", self.text):
                factors = [f for term in self._spec for f in term.factors if name in _names_in(f, frame)]
                if values.dtype.kind in "iuf" and not all(f.expr.startswith("C(") for f in factors):
                    raise ModelError(
                        f"The formula uses {name!r} both as categories, in C({name}), and as a number. Copy "
                        "the column under another name for one of the two."
                    )
                self.levels[name] = Levels.of_categories(values)
            elif is_categorical(values):
                refuse_numbers_as_text(values, f" If they are categories, write C({name}).")
                self.levels[name] = Levels.of_categories(values)
        if name not in self.levels:
            return as_numbers(values).to_numpy()
        codes = self.levels[name].codes(values).fillna(-1).astype(int)
        return pd.Categorical.from_codes(codes, self.levels[name].labels)

    def __call__(self, frame: pd.DataFrame) -> pd.DataFrame:
        from formulaic.errors import DataMismatchWarning, FormulaicError

        clean = pd.DataFrame({name: self._cleaned(frame, name) for name in self.variables}, range(len(frame)))
        options = {} if self._learnt else {"na_action": "ignore"}
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                matrix = self._spec.get_model_matrix(clean, context={}, **options)
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
            hint = " For a power, write **." * ("xor" in str(error))
            raise ModelError(f"Cannot evaluate {self.text!r}: {error}{hint}") from None
        self._spec, self._learnt = matrix.model_spec, True
        return Columns(matrix.columns)(pd.DataFrame(matrix).set_axis(frame.index))


def _has_bare_power(formula: str) -> bool:
    """x^2 and log(x)**2, but neither I(x**2) nor the interactions (a + b)^2."""
    outer, found = re.sub(r"`[^`]*`|\{[^{}]*\}", "x", formula), 1
    while found:
        outer, found = re.subn(r"(\w?)\([^()]*\)", lambda match: match[1] or "#", outer)
    return bool(re.search(r"\w\s*(\^|\*\*)", outer))


def _names_in(factor: Any, frame: pd.DataFrame) -> set[str]:
    """The columns that a factor reads. formulaic's own list leaves out those inside stateful transforms."""
    from formulaic.transforms import TRANSFORMS

    if factor.eval_method.value != "python":
        return {factor.expr} if factor.eval_method.value == "lookup" else set()
    ticked = re.findall(r"`([^`]*)`", factor.expr) + re.findall(r"""\bQ\(['"](.*?)['"]\)""", factor.expr)
    nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "(0)", factor.expr), mode="eval")))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    names = {node.id for node in nodes if isinstance(node, ast.Name) and node not in called}
    return {*ticked, *(name for name in names if name in frame.columns or name not in TRANSFORMS)}


def refuse_collinearity(design: pd.DataFrame) -> None:
    values, names = design.to_numpy(), design.columns
    if len(values) < len(names):
        raise ModelError(
            f"There are {len(names)} regressors but only {len(values)} usable rows. Drop some regressors, or "
            "use horseshoe or spike_and_slab."
        )
    lengths = np.linalg.norm(values, axis=0)
    if not lengths.all():
        raise ModelError(f"Column {names[np.argmin(lengths)]!r} is zero in every usable row. Drop it.")
    triangle: Any = np.linalg.qr(values / lengths, mode="r")
    for j in np.flatnonzero(np.abs(np.diag(triangle)) < 1e-7)[:1]:
        weights = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        raise ModelError(
            f"Column {names[j]!r} is collinear with {listing(names[:j][np.abs(weights) > 1e-6])}, so their "
            "coefficients cannot be told apart. Drop one of them."
        )
