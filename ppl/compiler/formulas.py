"""Conditionals as formulas. SymPy is imported only when one is shown."""

import re
from typing import Any

from ppl.compiler.joint import Unknown
from ppl.compiler.rules.base import Conditional
from ppl.graph.node import Node, walk
from ppl.plan import Formula

_MOST_NODES = 45
_PASS_THROUGH = frozenset({"broadcast", "shift"})
_NAMES = {
    "scatter": "sum_by_group",
    "log_determinant": "logdet",
    "quadratic": "quadratic_form",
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
        nodes = walk([root])
        if sum(bool(node.variables) for node in nodes) > _MOST_NODES:
            names = sorted(leaf.details.name for leaf in root.variables)
            return self.sympy.Function("f")(*map(self.symbol, names[:8]))
        return self._convert(root)

    def symbol(self, name: str) -> Any:
        symbol = self.sympy.Symbol(name)
        self.latex[symbol] = latex_name(name)
        return symbol

    def _convert(self, node: Node) -> Any:
        if node not in self.known:
            self.known[node] = self._fresh(node)
        return self.known[node]

    def _fresh(self, node: Node) -> Any:
        sympy = self.sympy
        if node.number is not None:
            return (
                sympy.Integer(int(node.number))
                if node.number.is_integer() and abs(node.number) < 1e15
                else sympy.Float(node.number, 6)
            )
        if node.is_constant:
            name = f"c{len(self.constants) + 1}"
            self.constants.append(name + "'" * (name in self.taken))
            return sympy.Symbol(self.constants[-1])
        if node.op == "variable":
            return self.symbol(node.details.name)
        if node.op in _PASS_THROUGH or (
            node.op in ("take", "scatter") and node.args[1].is_constant and self._only_moves(node)
        ):
            return self._convert(node.args[0])
        if node.op == "take" and node.args[1].number is not None:
            return sympy.Function("at")(self._convert(node.args[0]), int(node.args[1].number))
        args = [
            self._convert(arg)
            for arg in (node.args[:1] if node.op == "scatter" and node.args[1].is_constant else node.args)
        ]
        match node.op:
            case "add":
                return args[0] + args[1]
            case "multiply" | "weigh":
                return args[0] * args[1]
            case "power":
                return args[0] ** args[1]
            case "exp" | "log":
                return getattr(sympy, node.op)(args[0])
        return sympy.Function({"take": "at", "matmul": "dot"}.get(node.op) or _NAMES.get(node.op, node.op))(
            *args
        )

    @staticmethod
    def _only_moves(node: Node) -> bool:
        index = node.args[1].indices
        return len(set(index.tolist())) == len(index) >= (node.args[0].size if node.op == "take" else 0)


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
