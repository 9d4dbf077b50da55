"""Planning a sweep of several blocks.

The order keeps every step valid. First come the steps on the model as declared, which see no augmented
latents. Then the latents are drawn, and last come the blocks that need them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from ppl.compiler.augmentation import Augmented, augmented
from ppl.compiler.blocks import (
    COSTLY,
    connected_groups,
    exact_blocks,
    obstacle,
    touches_any,
    uncovered,
)
from ppl.compiler.draft import Draft
from ppl.compiler.interweaving import ancillary, has_neck
from ppl.compiler.joint import Joint, Term, Unknown, listed, nodes_of, size_of
from ppl.compiler.moves import elementwise_walk
from ppl.compiler.rules.base import Conditional, conditional_of
from ppl.compiler.rules.gaussian import Quadratic
from ppl.compiler.ties import is_locked
from ppl.distributions.processes import Process
from ppl.engines.base import BaseEngine
from ppl.engines.catalogue import engine_named
from ppl.graph.algebra import add_all
from ppl.graph.node import Node, substitute

SMALL = 30
"""The most dimensions in which searching for modes and fitting a proposal pays."""
_LARGEST_WALK, _MOST_INDICATORS, _MOST_HYPERPARAMETERS, _MANY_EFFECTS = 12, 150, 10, 5


@dataclass(eq=False)
class Blocking:
    plain: list[Conditional]
    extra: Augmented
    gained: list[Conditional]
    """The conditionals that need the augmented latents."""
    rest: list[Unknown]


def blocking(joint: Joint, candidates: Sequence[Unknown], allow_slow: bool = True) -> Blocking:
    """Only the augmentations that gain a conditional are kept."""
    plain = exact_blocks(joint, candidates)
    wanted = [unknown for unknown in uncovered(candidates, plain) if unknown.kind != "integer"]
    while wanted and (extra := augmented(joint, nodes_of(wanted), allow_slow)).added:
        free = [u for u in candidates if u.node not in extra.held and u.kind != "integer"]
        gained = [block for block in exact_blocks(extra.joint, free) if touches_any(block, wanted)]
        if not (missed := uncovered(wanted, gained)):
            others = uncovered(candidates, gained)
            kept = [block for block in plain if set(block.unknowns) <= set(others)]
            kept += exact_blocks(joint, [u for u in uncovered(others, kept) if not uncovered([u], plain)])
            return Blocking(kept, extra, gained, uncovered(others, kept))
        wanted = [unknown for unknown in wanted if unknown not in missed]
    return Blocking(plain, Augmented(joint), [], uncovered(candidates, plain))


def indicators_of(joint: Joint, block: Conditional) -> list[Unknown]:
    """Unknowns that switch the block's coefficients on and off, as against labelling observations."""
    touched = joint.around(block.unknowns).density.variables
    return [
        u
        for u in joint.unknowns
        if u.kind == "integer"
        and u.node in touched
        and u.upper.max() - u.lower.min() <= 2
        and u.size <= min(size_of(block.unknowns), _MOST_INDICATORS)
        and not isinstance(u.law, Process)
    ]


def hyperparameters_of(joint: Joint, block: Conditional) -> list[Unknown]:
    parents = {parent for unknown in block.unknowns for parent in joint.parents(unknown)}
    return [u for u in joint.unknowns if u in parents and u not in block.unknowns and u.role != "auxiliary"]


def _few_hyperparameters(joint: Joint, block: Conditional) -> list[Unknown]:
    """The smallest, such as the overall scale beside many local ones, as far as one engine can move them."""
    chosen: list[Unknown] = []
    for unknown in sorted(hyperparameters_of(joint, block), key=lambda u: u.size):
        if unknown.kind != "integer" and size_of([*chosen, unknown]) <= _MOST_HYPERPARAMETERS:
            chosen.append(unknown)
    return [u for u in joint.unknowns if u in chosen and size_of(block.unknowns) >= _MANY_EFFECTS]


def add_engine_steps(
    draft: Draft, joint: Joint, unknowns: Sequence[Unknown], engine: BaseEngine, reason: str = ""
) -> None:
    discrete = [unknown for unknown in unknowns if unknown.kind == "integer"]
    continuous = [unknown for unknown in unknowns if unknown.kind != "integer"]
    if engine.name in ("mh", "random-walk") and size_of(continuous) > _LARGEST_WALK:
        for unknown in [u for u in continuous if u.size > _LARGEST_WALK and joint.parents(u)]:
            if step := elementwise_walk(joint, unknown):
                draft.steps.append(step)
                continuous.remove(unknown)
    blocks = [
        (group, engine)
        for group in ([continuous] if reason and continuous else connected_groups(joint, continuous))
    ]
    if discrete:
        from ppl.engines.discrete import SingleSite

        blocks.append((discrete, SingleSite(pairs=any(is_locked(joint, u) for u in discrete))))
    for group, chosen in blocks:
        why = reason if reason and group is not discrete else " ".join(obstacle(joint, u) for u in group[:3])
        draft.move(
            joint, group, chosen, why, alone=joint is draft.joint and len(group) == len(joint.unknowns)
        )


def _marginal_steps(
    draft: Draft, joint: Joint, block: Conditional, movers: list[Unknown], engine: BaseEngine
) -> None:
    """Move `movers` with a Gaussian block integrated out. The block's own draw must follow at once.

    If its conditional ignores a minor term, the block is carried along with its whitened value held fixed.
    """
    form: Quadratic = block.details
    reduced, noise = joint.without(block.unknowns, form.marginal()), None
    if block.ignored:
        noise = Unknown.new("whitened", (form.x.size,), role="auxiliary")
        carried = form.blanket.shares(form.coloured(noise.node))
        (correction,) = substitute([add_all(term.density for term in block.ignored)], carried)
        reduced = reduced + Joint([noise], [Term(block.ignored[0].name, correction, "marginal")])
        draft.keep_books({noise.node: form.whitened()}, block.unknowns)
    names = listed(block.unknowns)
    draft.rewrites.append(
        f"{names}: integrated out while {listed(movers)} move, which frees them from each other."
    )
    add_engine_steps(draft, reduced, movers, engine, f"With {names} integrated out.")
    if noise:
        draft.keep_books(carried, block.unknowns)


def many_effects(joint: Joint) -> list[Unknown]:
    return [unknown for unknown in joint.unknowns if unknown.size >= _MANY_EFFECTS]


def interweave(
    draft: Draft,
    joint: Joint,
    candidates: Sequence[Unknown],
    held: frozenset[Node],
    engine: BaseEngine | None,
) -> None:
    """A second update of the scales of each candidate. Without an engine, only closed forms are used."""
    for effects in [unknown for unknown in candidates if unknown.node not in held]:
        found = ancillary(joint, effects)
        if found is None or not held.isdisjoint(nodes_of(found.scales)):
            continue
        conditional = conditional_of(found.joint, found.scales)
        if not (engine or (conditional and conditional.is_exact)):
            continue
        reason = f"With the standardised {effects.name} held fixed, so that {effects.name} is rescaled too."
        draft.rewrites.append(
            f"{listed(found.scales)}: updated twice, given {effects.name} and given its standardised values."
        )
        draft.keep_books(found.standardised, [effects])
        if conditional and conditional.is_exact:
            draft.draw(conditional, reason)
        elif engine:
            draft.move(found.joint, found.scales, engine, reason)
        draft.keep_books({effects.node: found.restored}, [effects])


def add_fallback_steps(
    draft: Draft, unknowns: Sequence[Unknown], fallback: BaseEngine | None, reason: str = ""
) -> None:
    """A search for modes would end in the neck of a funnel, so there we slice and update the scales twice."""
    joint, searches = draft.joint, fallback is None and size_of(unknowns) <= SMALL
    funnels = [
        u
        for u in unknowns
        if searches and not set(joint.parents(u)).isdisjoint(unknowns) and has_neck(joint, u)
    ]
    add_engine_steps(draft, joint, unknowns, fallback or engine_named("slice" if funnels else "auto"), reason)
    interweave(draft, joint, funnels, frozenset(), engine_named("auto"))


def _marginal_choice(
    homes: list[tuple[Conditional, Joint]], extra: Augmented
) -> tuple[Conditional | None, list[Unknown]]:
    """The largest Gaussian block that is cheap to integrate out, and what gains by moving without it."""
    for block, home in sorted(homes, key=lambda entry: -size_of(entry[0].unknowns)):
        is_cheap = isinstance(block.details, Quadratic) and block.cost < COSTLY / 20
        if is_cheap and block.marginal and not block.unmet:
            held = extra.held if home is extra.joint else frozenset()
            candidates = [*_few_hyperparameters(home, block), *indicators_of(home, block)]
            if movers := [unknown for unknown in candidates if unknown.node not in held]:
                return block, movers
    return None, []


def add_sweep(
    draft: Draft,
    found: Blocking,
    fallback: BaseEngine | None,
    marginally: bool = False,
    ancillary_steps: bool = True,
) -> None:
    """With `marginally`, what a large Gaussian block depends on moves with that block integrated out."""
    extra = found.extra
    homes = [(block, draft.joint) for block in found.plain] + [(block, extra.joint) for block in found.gained]
    chosen, movers = _marginal_choice(homes if marginally else [], extra)
    add_fallback_steps(draft, [u for u in found.rest if u not in movers], fallback)
    for position, (block, home) in enumerate(homes):
        for entry in extra.added if position == len(found.plain) else []:
            draft.draw_latent(entry)
        if block is chosen:
            mover = fallback or engine_named("random-walk" if block.ignored else "auto")
            _marginal_steps(draft, home, block, movers, mover)
        if not set(block.unknowns) <= set(movers):
            draft.draw(block)
    if ancillary_steps:
        candidates = uncovered(many_effects(extra.joint), [chosen] if chosen else [])
        interweave(draft, extra.joint, candidates, extra.held, engine_named("auto") if marginally else None)
