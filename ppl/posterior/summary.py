"""The summary table."""

import html
import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppl.posterior import accuracy, moments, problems
from ppl.posterior.elements import each_element, listing, size_of

if TYPE_CHECKING:
    from ppl.posterior.draws import Draws

QUANTILES = (0.025, 0.5, 0.975)
_LONGEST_PARAMETER = 500
_LONGEST_OTHER = 25


class Summary(pd.DataFrame):
    """A DataFrame that prints each row to the digits its spread deserves, followed by `attrs["notes"]`."""

    def _rounded(self) -> pd.DataFrame:
        table = pd.DataFrame(self)
        if "sd" not in table or not all(dtype.kind == "f" for dtype in table.dtypes):
            return table
        formats = {"nse": "{:.2g}", "ess": "{:.0f}", "rhat": "{:.3f}", "rne": "{:.3f}"}

        def cell(column: str, value: float, sd: float) -> str:
            if math.isnan(value):
                return "-"
            if column in formats:
                return formats[column].format(value)
            return rounded(value, sd if column == "sd" or column == "mean" or "%" in str(column) else value)

        rows = [
            [cell(column, value, sd) for column, value in zip(table.columns, row, strict=True)]
            for row, sd in zip(table.to_numpy(), table["sd"], strict=True)
        ]
        return pd.DataFrame(rows, table.index, table.columns)

    def __repr__(self) -> str:
        notes = [textwrap.fill(note, 100) for note in self.attrs.get("notes", [])]
        if self.empty and notes:
            return "\n".join(notes)
        return "\n".join([self._rounded().to_string(max_rows=pd.get_option("display.max_rows")), *notes])

    def to_latex(self, *args: Any, escape: bool = True, **options: Any) -> Any:
        """Rounded as printed, and escaped, since a bare % in a heading would hide the rest of its line."""
        table = pd.DataFrame(self) if "float_format" in options else self._rounded()
        return table.to_latex(*args, escape=escape, **options)

    def _repr_html_(self) -> str:
        table = self._rounded().to_html(max_rows=pd.get_option("display.max_rows"))
        return as_html(table, self.attrs.get("notes", []))


def as_html(table: str, notes: Sequence[str]) -> str:
    page = table + "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    # In a span of its own, a dollar sign cannot open a formula in a notebook.
    return "<div>" + page.replace("$", "<span>$</span>") + "</div>"


def rounded(value: float, spread: float, digits: int = 3) -> str:
    """`value` to the decimal place at which `spread` has `digits` significant digits."""
    if not (math.isfinite(value) and math.isfinite(spread) and spread):
        return f"{value:.6g}"
    place = math.floor(math.log10(abs(spread))) - digits + 1
    if -8 <= place <= 6:
        return f"{value:z.{max(-place, 0)}f}"
    leading = math.floor(math.log10(abs(value))) if value else place
    return f"{value:z.{min(max(leading - place, 0), 15)}e}"


def default_names(fit: "Draws") -> list[str]:
    """The parameters and whatever else is short. Where nothing is, as in a forecast, long ones too."""
    sizes = {name: size_of(draws) for name, draws in fit.values.items()}
    short = [
        name
        for name, size in sizes.items()
        if size <= (_LONGEST_PARAMETER if fit._role(name) == "parameter" else _LONGEST_OTHER)
    ]
    return short or [name for name, size in sizes.items() if size <= _LONGEST_PARAMETER]


def summarise(
    fit: "Draws", names: str | Sequence[str] | None, quantiles: Sequence[float] = QUANTILES
) -> tuple[Summary, list[str]]:
    """The table, and the reasons to distrust it."""
    weights, levels = fit.weights, np.atleast_1d(quantiles)
    shown = fit._chosen(names)
    rows, checks = [], []
    for name in shown:
        for element, x in zip(fit._element_names(name), each_element(fit._counted(name)), strict=True):
            found = problems.check(fit._locate(name)[0], element, x, weights)
            error = accuracy.nse(x, weights)
            variance = 0.0 if error == 0 and moments.is_constant(x) else float(moments.variance(x, weights))
            row = [
                moments.mean(x, weights),
                math.sqrt(variance),
                *moments.quantile(x, weights, levels),
                error,
            ]
            if weights is not None:
                row.append(variance / error**2 / x.size if error else math.nan)
            rows.append([*row, found.ess, found.rhat])
            checks.append(found)
    columns = ["mean", "sd", *(f"{100 * level:g}%" for level in levels), "nse"]
    columns += ["rne"] * (weights is not None) + ["ess", "rhat"]
    table = Summary(
        np.array(rows, float).reshape(-1, len(columns)), [found.element for found in checks], columns
    )

    notes = _mode_notes(fit.modes)
    if left_out := [name for name in fit.names if names is None and name not in shown]:
        sizes = [f"{name} ({size_of(fit[name]):,} elements)" for name in left_out]
        notes.append(f"Not shown: {listing(sizes, 8)}. Ask with summary(names={left_out[:1]}).")
        checks += [found for name in left_out for found in problems.probe(fit, name)]
    messages, remarks = problems.review(fit, checks)
    table.attrs["notes"] = notes + remarks + [f"Warning: {message}" for message in messages]
    return table, messages


def _mode_notes(modes: pd.DataFrame | None) -> list[str]:
    if modes is None or len(modes) < 2:
        return []
    masses = listing([f"{mass:.3g}" for mass in modes.iloc[:, 0]], 8)
    return [
        f"The posterior has {len(modes)} modes, with masses {masses}: see fit.modes. "
        "A mean may lie between them."
    ]
