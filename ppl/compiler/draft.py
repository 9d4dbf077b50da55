"""A sweep while it is being planned."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from ppl.compiler.augmentation import Augmentation
from ppl.compiler.formulas import formula_of
from ppl.compiler.joint import Joint, Unknown, all_hold, listed, names_of
from ppl.compiler.moves import engine_move
from ppl.compiler.rules.base import Conditional
from ppl.compiler.sweep import WARMING, Assign, Move
from ppl.engines.base import BaseEngine
from ppl.graph.algebra import add_all
from ppl.graph.draws import uniform
from ppl.graph.functions import log, where
from ppl.graph.node import Node, substitute
from ppl.plan import Block


def step_of(conditional: Conditional, reason: str = "") -> Assign:
    """The draw, or an MH step that proposes it and accepts by whatever the conditional left out."""
    block = Block(names_of(conditional.unknowns), conditional.family, conditional.is_exact, reason)
    block.describe = functools.cache(functools.partial(formula_of, conditional))
    if conditional.is_exact:
        return Assign(conditional.draw, block)
    old = add_all(term.density for term in conditional.ignored)
    new, allowed = substitute([old, all_hold(conditional.unmet)], conditional.draw)
    # Far from the posterior the ignored terms can be large, so the warm-up now and then overrules them.
    overruled = (uniform(1).apply("less", 0.05 * WARMING)).apply("and", (-new).apply("less", math.inf))
    accepted = log(uniform(1)).apply("less", new - old).apply("or", overruled).apply("and", allowed)
    names = dict.fromkeys([term.name for term in conditional.ignored] + [c.name for c in conditional.unmet])
    block.sampler += " with an accept step"
    block.reason = (
        f"The draw is a proposal. It leaves out part of {', '.join(map(repr, names))}, which the accept "
        "step restores."
    )
    values = {node: where(accepted, value, node) for node, value in conditional.draw.items()}
    return Assign(values, block, {"acceptance": accepted})


@dataclass(eq=False)
class Draft:
    declared: Joint
    joint: Joint
    """What is left to sample."""
    steps: list[Assign | Move] = field(default_factory=list)
    collapsed: list[Conditional] = field(default_factory=list)
    """In the order in which they were integrated out. Each conditions only on what was left after it."""
    conditionals: dict[Assign, Conditional] = field(default_factory=dict)
    latents: list[Augmentation] = field(default_factory=list)
    rewrites: list[str] = field(default_factory=list)
    repeats: int = 1
    warnings: list[str] = field(default_factory=list)
    settling: list[Assign] = field(default_factory=list)
    """Run once from the start, if the sweep's own exact steps will not do."""
    hidden: list[Assign] = field(default_factory=list)
    """Steps that only keep the books, and are not shown in the plan."""

    def collapse(self, conditional: Conditional) -> None:
        assert conditional.marginal is not None
        self.joint = self.joint.without(conditional.unknowns, conditional.marginal())
        self.collapsed.append(conditional)
        names = listed(conditional.unknowns)
        verb = "summed" if conditional.unknowns[0].kind == "integer" else "integrated"
        if self.joint.unknowns:
            self.rewrites.append(f"{names}: {verb} out exactly, and drawn back for each draw that is kept.")
        else:
            self.rewrites.append(f"{names}: the posterior has a closed form, so the draws are independent.")

    def draw(self, conditional: Conditional, reason: str = "") -> Assign:
        step = step_of(conditional, reason)
        self.steps.append(step)
        self.conditionals[step] = conditional
        return step

    def draw_latent(self, entry: Augmentation) -> None:
        self.latents.append(entry)
        self.rewrites.append(entry.note)
        self.steps.append(
            Assign({entry.latent.node: entry.draw}, Block((entry.latent.name,), entry.sampler, True))
        )

    def move(
        self, joint: Joint, unknowns: Sequence[Unknown], engine: BaseEngine, reason: str, alone: bool = False
    ) -> Move:
        step = engine_move(joint, unknowns, engine, reason, self.declared.unknowns, alone)
        step.proper = not any(unknown.is_improper for unknown in self.declared.unknowns) and all(
            term.role != "factor" for term in self.declared.terms
        )
        self.steps.append(step)
        return step

    def keep_books(self, values: dict[Node, Node], owner: Sequence[Unknown], adapts: bool = False) -> Assign:
        step = Assign(values, Block(names_of(owner), "change of variables", True), adapts=adapts)
        self.steps.append(step)
        self.hidden.append(step)
        return step
