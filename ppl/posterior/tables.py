"""Several fits side by side, for a paper."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppl.errors import ModelError
from ppl.posterior.draws import Draws, Names
from ppl.posterior.elements import each_element, listing
from ppl.posterior.summary import as_html, rounded

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    # After the end of a row, LaTeX would take these for options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho varsigma sigma tau"
)
_LATEX |= {
    chr(ord("α") + k): f"$\\{name}$"
    for k, name in enumerate(f"{_GREEK} upsilon phi chi psi omega".split())
    if name != "-"
}
_LATEX |= {
    letter: f"$\\{name}$"
    for letter, name in zip(
        "ΓΔΘΛΞΠΣΦΨΩ",
        ["Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega"],
        strict=True,
    )
}
_MARKDOWN = {character: "\\" + character for character in "\\`*_[]|$~"} | {
    "<": "&lt;",
    ">": "&gt;",
    "&": "&amp;",
}


def _escaped(text: str, replacements: dict[str, str]) -> str:
    return " ".join(text.split()).translate(str.maketrans(replacements))


def _latex_cell(text: str) -> str:
    """A hyphen that starts a number is a minus sign."""
    return re.sub(r"(^|[(}\s])-(?=\d)", r"\1$-$", _escaped(text, _LATEX))


@dataclass(frozen=True, repr=False)
class Table:
    """Rows of text, each a name and then a cell for each fit."""

    header: list[str]
    body: list[list[str]]
    footer: list[list[str]]
    note: str

    def to_frame(self) -> pd.DataFrame:
        rows = self.body + self.footer
        return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], self.header[1:])

    def to_markdown(self) -> str:
        rows = [
            [_escaped(cell, _MARKDOWN) for cell in row] for row in (self.header, *self.body, *self.footer)
        ]
        first, *rest = (max(3, *map(len, column)) for column in zip(*rows, strict=True))
        rows.insert(1, [":".ljust(first, "-"), *(":".rjust(width, "-") for width in rest)])
        lines = [[name.ljust(first), *map(str.rjust, cells, rest)] for name, *cells in rows]
        return (
            "".join(f"| {' | '.join(line)} |\n" for line in lines) + f"\n{_escaped(self.note, _MARKDOWN)}\n"
        )

    def to_latex(self, *, caption: str | None = None, label: str | None = None) -> str:
        """A tabular for the booktabs package; with a caption or a label, a whole table with its note."""

        def lines(rows: list[list[str]]) -> list[str]:
            return [
                " & ".join([_escaped(name, _LATEX), *map(_latex_cell, cells)]) + r" \\"
                for name, *cells in rows
            ]

        parts = [rf"\begin{{tabular}}{{l{'c' * (len(self.header) - 1)}}}", r"\toprule", *lines([self.header])]
        for rows in filter(None, (self.body, self.footer)):
            parts += [r"\midrule", *lines(rows)]
        parts += [r"\bottomrule", r"\end{tabular}"]
        if label is not None and not re.fullmatch(r"[\w:.\-]+", label):
            raise ModelError(f"A LaTeX label takes letters, digits and : . - _ only, not {label!r}.")
        if caption is not None or label is not None:
            top = [r"\begin{table}", r"\centering", rf"\caption{{{_escaped(caption or '', _LATEX)}}}"]
            top += [rf"\label{{{label}}}"] * (label is not None)
            parts = [
                *top,
                *parts,
                rf"\par\smallskip{{\footnotesize {_escaped(self.note, _LATEX)}}}",
                r"\end{table}",
            ]
        return "\n".join(parts) + "\n"

    def __repr__(self) -> str:
        return f"{self.to_frame().to_string()}\n{textwrap.fill(self.note, 100)}"

    def _repr_html_(self) -> str:
        return as_html(self.to_frame().to_html(), [self.note])


def _cells(fit: Draws, x: np.ndarray, spread: str | None, prob: float, digits: int | None) -> list[str]:
    sd = float(fit.sd(x))

    def text(value: float) -> str:
        return rounded(value, sd or value, 2) if digits is None else f"{value:z.{digits}f}"

    if spread in ("interval", "hpd"):
        pieces = fit.hpd(x, prob) if spread == "hpd" else [fit.quantile(x, [(1 - prob) / 2, (1 + prob) / 2])]
        return [text(fit.mean(x)), " ".join(f"[{text(low)}, {text(high)}]" for low, high in pieces)]
    return [text(fit.mean(x)), f"({text(sd)})"][: 2 if spread else 1]


def _has(fit: Draws, name: str) -> bool:
    try:
        fit._locate(name)
    except KeyError:
        return False
    return True


def table(
    fits: Draws | Sequence[Draws] | Mapping[Any, Draws],
    names: Names = None,
    *,
    spread: str | None = "sd",
    prob: float = 0.95,
    digits: int | None = None,
    extra: Mapping[str, Sequence[Any]] | None = None,
) -> Table:
    """Posterior means with a column for each fit. Rows are matched by name and label.

    spread: what goes below each mean: "sd", an equal-tailed "interval", the "hpd" region, or None.
    digits: decimal places. None gives each number those that two digits of its sd need.
    extra: rows for the foot, such as {"log marginal likelihood": [-38.5, -36.2]}.
    """
    if isinstance(fits, Draws):
        fits = [fits]
    titled = fits if isinstance(fits, Mapping) else {f"({k})": fit for k, fit in enumerate(fits, 1)}
    if not titled or not all(isinstance(fit, Draws) for fit in titled.values()):
        raise ModelError(
            'table takes a fit, a list of fits, or a dict such as {"Probit": fit, "Logit": other}.'
        )
    notes = {
        "sd": ", with standard deviations in parentheses",
        "interval": f", with {100 * prob:g}% equal-tailed intervals in brackets",
        "hpd": f", with {100 * prob:g}% highest-density regions in brackets",
        None: "",
    }
    if spread not in notes:
        raise ModelError(f"spread must be 'sd', 'interval', 'hpd' or None, not {spread!r}.")
    if not 0 < prob < 1:
        raise ModelError(f"prob must lie between 0 and 1, such as 0.95, but it is {prob}.")
    if digits is not None and not (isinstance(digits, int) and digits >= 0):
        raise ModelError(f"digits must be a whole number of decimal places, not {digits!r}.")
    wanted = [fit._chosen(names) for fit in titled.values()]
    chosen = list(dict.fromkeys(name for own in wanted for name in own))
    if unknown := [repr(name) for name in chosen if not any(_has(fit, name) for fit in titled.values())]:
        raise KeyError(f"None of the fits has draws of {listing(unknown)}.")
    rows: dict[tuple[str, int], dict[int, list[str]]] = {}
    for name in chosen:
        for column, fit in enumerate(titled.values()):
            if name in wanted[column] and _has(fit, name):
                seen: dict[str, int] = {}  # Labels may repeat.
                for element, x in zip(fit._element_names(name), each_element(fit[name]), strict=True):
                    seen[element] = seen.get(element, 0) + 1
                    rows.setdefault((element, seen[element]), {})[column] = _cells(
                        fit, x, spread, prob, digits
                    )
    body = [
        [element * (line == 0), *(cells.get(column, ["", ""])[line] for column in range(len(titled)))]
        for (element, _), cells in rows.items()
        for line in range(2 if spread else 1)
    ]
    footer = [_extra_row(name, values, len(titled), digits) for name, values in (extra or {}).items()]
    return Table(["", *map(str, titled)], body, footer, f"Posterior means{notes[spread]}.")


def _extra_row(name: str, values: Sequence[Any], count: int, digits: int | None) -> list[str]:
    if isinstance(values, str) or np.ndim(values) != 1 or len(values) != count:
        raise ModelError(f"The extra row {name!r} needs a list with one entry for each of the {count} fits.")
    places = 2 if digits is None else digits
    values = [x.log if hasattr(x, "log") and hasattr(x, "nse") else x for x in values]
    texts = [f"{x:z.{places}f}" if isinstance(x, float) else "" if x is None else str(x) for x in values]
    return [str(name), *texts]
