"""The derived sampler, as it is shown to users and recorded with a fit."""

import html
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Formula(NamedTuple):
    text: str
    latex: str


@dataclass
class Block:
    """One update in a sweep."""

    variables: tuple[str, ...]
    sampler: str
    exact: bool
    """True for a draw from a closed-form conditional."""
    reason: str = ""
    statistics: dict[str, float] = field(default_factory=dict)
    """Acceptance rates and evaluation counts, once the block has run."""
    describe: Callable[[], Formula] | None = field(default=None, repr=False, compare=False)
    """Formulas are made on demand, because they need SymPy and sampling does not."""

    @property
    def formula(self) -> Formula | None:
        return self.describe() if self.describe else None

    def _remarks(self) -> list[str]:
        counts = ", ".join(
            f"{key} {value:{',.0f' if abs(value) >= 100 else '.3g'}}"
            for key, value in self.statistics.items()
        )
        return [line for line in (self.reason, counts) if line]


@dataclass
class Plan:
    """The blocks of one sweep, in order, and the rewrites that led to them."""

    blocks: list[Block]
    rewrites: list[str] = field(default_factory=list)
    edges: list[tuple[str, str]] = field(default_factory=list)
    """The model's graph, as (parent, child) names."""
    generate: Callable[[], str] | None = field(default=None, repr=False, compare=False)

    @property
    def source(self) -> str:
        """The generated code."""
        if self.generate is None:
            raise ValueError("A loaded plan has no source. Call model.plan().source on the model itself.")
        return self.generate()

    def __repr__(self) -> str:
        lines = ["Rewrites:"] * bool(self.rewrites) + [_wrapped(line, "  - ") for line in self.rewrites]
        lines.append("Each sweep:")
        for number, block in enumerate(self.blocks, 1):
            lines.append(
                f"  {number}. {', '.join(block.variables)}: {block.sampler}{', exact' * block.exact}"
            )
            if formula := block.formula:
                lines += [_wrapped(line, " " * 7) for line in formula.text.splitlines()]
            lines += [_wrapped(remark, " " * 7) for remark in block._remarks()]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        rewrites = "".join(f"<li>{_escaped(line)}</li>" for line in self.rewrites)
        blocks = ""
        for block in self.blocks:
            blocks += f"<li><b>{_escaped(', '.join(block.variables))}</b>: {_escaped(block.sampler)}"
            blocks += ", exact" * block.exact
            if formula := block.formula:
                blocks += f"<div>$${html.escape(formula.latex)}$$</div>"
            blocks += "".join(f"<div>{_escaped(remark)}</div>" for remark in block._remarks()) + "</li>"
        return f"<ul>{rewrites}</ul><ol>{blocks}</ol>"

    def to_dict(self) -> dict[str, Any]:
        """Plain values that JSON can hold."""
        blocks = [
            {key: getattr(block, key) for key in ("variables", "sampler", "exact", "reason", "statistics")}
            | {"formula": block.formula}
            for block in self.blocks
        ]
        return {"blocks": blocks, "rewrites": self.rewrites, "edges": self.edges}

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> "Plan":
        def block(variables: list[str], formula: list[str] | None, **rest: Any) -> Block:
            return Block(tuple(variables), **rest, describe=(lambda: Formula(*formula)) if formula else None)

        edges = [(parent, child) for parent, child in record["edges"]]
        return cls([block(**entry) for entry in record["blocks"]], list(record["rewrites"]), edges)


def _wrapped(text: str, prefix: str) -> str:
    return textwrap.fill(text, 110, initial_indent=prefix, subsequent_indent=" " * (len(prefix) + 2))


def _escaped(text: str) -> str:
    """In a span of its own, a dollar sign cannot open a formula in a notebook."""
    return html.escape(text).replace("$", "<span>$</span>")
