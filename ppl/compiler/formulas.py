"""Conditionals as formulas. SymPy is imported only when one is shown."""

import re
from typing import Any

import numpy as np

from ppl.compiler.joint import Unknown
from ppl.compiler.rules.base import Conditional
from ppl.graph.node import Node, walk
from ppl.plan import Formula

_MOST_NODES, _LONGEST = 45, 150
_PASS_THROUGH = frozenset({"broadcast", "shift"})
_NAMES = {
    "scatter": "groupsum",
    "take": "at",
    "matmul": "dot",
    "log_determinant": "logdet",
    "quadratic": "quadratic",
    "loop": "scan",
    "concat": "stack",
    "gram": "crossproduct",
}
_GREEK = re.compile(
    r"(alpha|beta|gamma|delta|epsilon|zeta|eta|theta|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|phi|chi|psi|omega"
    r"|Gamma|Delta|Theta|Lambda|Pi|Sigma|Phi|Psi|Omega)"
)
_ESCAPES = {"\\": r"\backslash{}", "~": r"\sim{}", "^": r"\wedge{}", " ": r"\ "}


def latex_name(name: str) -> str:
    if _GREEK.fullmatch(name):
        return "\\" + name
    escaped = (_ESCAPES.get(c, "\\" + c if c in "#$%&_{}" else c if c.isprintable() else " ") for c in name)
    return r"\mathrm{" + "".join(escaped) + "}"


class _Translator:
    """Arrays of data become the symbols c1, c2, ..., and operations on arrays become opaque functions."""

    def __init__(self, taken: set[str]) -> None:
        import sympy

        self.sympy, self.taken = sympy, taken
        self.latex: dict[Any, str] = {}
        self.known: dict[Node, Any] = {}
        self.constants: list[str] = []

    def expression(self, root: Node) -> Any:
        """One too long to read is shown only as a function of its unknowns."""
        if sum(bool(node.variables) for node in walk([root])) <= _MOST_NODES:
            known, constants = dict(self.known), list(self.constants)
            if len(str(converted := self._tidied(self._convert(root)))) <= _LONGEST:
                return converted
            self.known, self.constants = known, constants
        names = sorted(leaf.details.name for leaf in root.variables)
        return self.sympy.Function("f")(*map(self.symbol, names[:8]))

    def _tidied(self, formula: Any) -> Any:
        """Multiplied out above and below the line, so that the minus signs of a log density cancel."""
        top, bottom = (self.sympy.expand_mul(part, deep=False) for part in self.sympy.fraction(formula))
        return (-top) / (-bottom) if bottom.could_extract_minus_sign() else top / bottom

    def symbol(self, name: str) -> Any:
        symbol = self.sympy.Symbol(name)
        self.latex[symbol] = latex_name(name)
        return symbol

    def _convert(self, node: Node) -> Any:
        if node not in self.known:
            self.known[node] = self._fresh(node)
        return self.known[node]

    def _constant(self, node: Node) -> Any:
        if node.number is not None:
            number = node.number
            whole = abs(number) == 0.5 or (number.is_integer() and abs(number) < 1e15)
            return self.sympy.Rational(int(2 * number), 2) if whole else self.sympy.Float(number, 6)
        name = f"c{len(self.constants) + 1}"
        self.constants.append(name + "'" * (name in self.taken))
        return self.sympy.Symbol(self.constants[-1]) * (-1 if (node.array <= 0).all() else 1)

    def _linear(self, name: str, first: Any, *rest: Any) -> Any:
        """With the numeric factor outside, where signs can cancel."""
        number, inner = first.as_coeff_Mul()
        return number * self.sympy.Function(name)(inner, *rest)

    def _fresh(self, node: Node) -> Any:
        sympy, op = self.sympy, node.op
        if node.is_constant:
            return self._constant(node)
        if op == "variable":
            return self.symbol(node.details.name)
        if op in _PASS_THROUGH or (op in ("take", "scatter") and _only_moves(node)):
            return self._convert(node.args[0])
        if op == "take" and node.args[0].is_range and node.args[0].array[0] == 0:
            return self._convert(node.args[1])
        if op == "scatter" and node.args[1].is_constant:
            return self._linear(_NAMES[op], self._convert(node.args[0]))
        args = [self._convert(arg) for arg in node.args]
        match op:
            case "add":
                return args[0] + args[1]
            case "multiply" | "weigh":
                return args[0] * args[1]
            case "power":
                return args[0] ** args[1]
            case "exp" | "log":
                return getattr(sympy, op)(args[0])
            case "where":
                return args[0] * args[1] + (1 - args[0]) * args[2]
            case "not":
                return 1 - args[0]
            case "less" | "less_equal" | "equal":
                relation = {"less": sympy.Lt, "less_equal": sympy.Le, "equal": sympy.Eq}[op]
                return sympy.Function("I")(relation(*args, evaluate=False))
            case "take" if node.args[0].op == "variable":
                return sympy.Indexed(*args)
            case "sum" | "scatter" | "take" | "matmul":
                return self._linear(_NAMES.get(op, op), *args)
            case "concat" if all(arg.could_extract_minus_sign() for arg in args):
                return -sympy.Function(_NAMES[op])(*(-arg for arg in args))
        return sympy.Function(_NAMES.get(op, op).replace("_", ""))(*args)


def _only_moves(node: Node) -> bool:
    """Whether a gather or a scatter merely rearranges all its elements."""
    if not node.args[1].is_constant:
        return False
    index = node.args[1].indices
    return len(np.unique(index)) == len(index) >= (node.args[0].size if node.op == "take" else 0)


def formula_of(conditional: Conditional) -> Formula:
    targets: list[Unknown] = [conditional.element] if conditional.element else list(conditional.unknowns)
    leaves = {leaf.details.name for node in conditional.parameters.values() for leaf in node.variables}
    translator = _Translator(leaves)
    sympy = translator.sympy
    values = {name: translator.expression(node) for name, node in conditional.parameters.items()}
    texts = {name: sympy.sstr(value, full_prec=False) for name, value in values.items()}
    latexes = {name: sympy.latex(value, symbol_names=translator.latex) for name, value in values.items()}
    shown = targets[:6]
    left, left_latex = ", ".join(u.name for u in shown), ", ".join(latex_name(u.name) for u in shown)
    if isinstance(power := conditional.details, float) and power != 1:
        left, left_latex = f"{left}^{power:g}", f"{{{left_latex}}}^{{{power:g}}}"
    cut = ", within its bounds" * conditional.family.startswith("truncated")
    family = conditional.family.removeprefix("truncated ").title().replace(" ", "")
    if conditional.form:
        text = "\n".join(
            [f"{left} | rest ~ {conditional.form}{cut}", *(f"{k} = {v}" for k, v in texts.items())]
        )
        form = rf"\text{{{conditional.form}}}".replace("^-1", "}^{-1}\\text{").replace("_", " ")
        latex = r",\quad ".join([form, *(f"{k} = {v}" for k, v in latexes.items())])
    else:
        text = f"{left} | rest ~ {family}({', '.join(f'{k}={v}' for k, v in texts.items())}){cut}"
        inner = r",\ ".join(rf"\text{{{k}}} = {v}" for k, v in latexes.items())
        latex = rf"\operatorname{{{family}}}\left({inner}\right)"
    if translator.constants:
        text += f"\n({', '.join(translator.constants)}: computed once from the data and the prior)"
    return Formula(text, rf"{left_latex} \mid \text{{rest}} \sim {latex}" + rf"\text{{{cut}}}" * bool(cut))
