"""From a joint density and a method to the steps of a sweep. It looks at structure only."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ppl.compiler import rules
from ppl.compiler.augmentation import mixture_labels
from ppl.compiler.blocks import COSTLY, exact_blocks, gaussian_groups, obstacle, uncovered
from ppl.compiler.draft import Draft
from ppl.compiler.gibbs import (
    SMALL,
    add_engine_steps,
    add_fallback_steps,
    add_sweep,
    blocking,
    hyperparameters_of,
    indicators_of,
    interweave,
    many_effects,
)
from ppl.compiler.joint import Joint, Unknown, listed, nodes_of, size_of
from ppl.compiler.propriety import improprieties
from ppl.compiler.rules.base import Conditional, conditional_of
from ppl.compiler.rules.gaussian import Quadratic, work_in
from ppl.compiler.sweep import Move
from ppl.compiler.ties import is_locked, is_pinned
from ppl.compiler.transforms import free_size
from ppl.compiler.whitening import add_whitened_sweep
from ppl.distributions.composite import Mixture
from ppl.distributions.processes import Process
from ppl.engines.base import BaseEngine, Engine, WeightedEngine
from ppl.engines.catalogue import engine_named
from ppl.errors import ModelError

Method = str | BaseEngine | Mapping[Any, Any]
_FEW_COEFFICIENTS, _CHEAP_SWEEP, _REPEATS = 8, 200_000, 4


def plan(
    joint: Joint, method: Method = "auto", fallback: str | BaseEngine | None = None, collapse: bool = True
) -> Draft:
    if not joint.unknowns:
        raise ModelError("The model has nothing to sample. Declare an unknown with model.random.")
    draft, engine = Draft(joint, joint), None if fallback is None else _engine(fallback)
    if engine and not isinstance(engine, Engine):
        raise ModelError(
            f"fallback={engine.name!r} gives weighted draws, so it cannot be a block of a sweep. Use "
            "'mh' or 'admit'."
        )
    _filter_states(draft)
    _sum_out_ties(draft)
    draft.warnings += improprieties(joint)
    if isinstance(method, Mapping):
        _by_blocks(draft, method, engine, collapse)
    elif method == "gibbs":
        _collapse_kronecker(draft)
        add_sweep(draft, blocking(draft.joint, draft.joint.unknowns), engine)
    elif method == "auto":
        _automatic(draft, engine, collapse)
    else:
        _by_engine(draft, _engine(method), collapse)
    for step in draft.steps:
        if isinstance(step, Move):
            step.moves = len(draft.steps) > 1
    return draft


def _engine(choice: object) -> BaseEngine:
    if isinstance(choice, Engine | WeightedEngine):
        return choice
    if isinstance(choice, type) and issubclass(choice, Engine | WeightedEngine):
        return choice()
    try:
        return engine_named(choice)  # type: ignore[arg-type]
    except ModelError as error:
        raise ModelError(
            f"{error} method also takes 'gibbs', an engine object, or a dict of blocks."
        ) from None


def _dimension(unknowns: Sequence[Unknown]) -> int:
    return sum(free_size(unknown) for unknown in unknowns if unknown.kind != "integer")


def _collapse_each(
    draft: Draft, wanted: Callable[[Unknown], bool], only: rules.base.Rule | None = None
) -> None:
    """The last declared go first, since summing out a child often leaves its parent separable."""
    for unknown in [u for u in reversed(draft.joint.unknowns) if wanted(u)]:
        found = conditional_of(draft.joint, [unknown], only)
        if found and found.can_collapse:
            draft.collapse(found)


def _collapse_kronecker(draft: Draft) -> None:
    _collapse_each(draft, lambda unknown: len(unknown.shape) == 2, rules.kronecker.matrix_normal)


def _filter_states(draft: Draft) -> None:
    """States with singular noise have no density to sample, so every method integrates them out."""
    for unknown in [u for u in draft.joint.unknowns if isinstance(u.law, Process)]:
        if conditional_of(draft.joint, [unknown], rules.states.kalman_states):
            for cells in [u for u in draft.joint.unknowns if u.role == "missing"]:
                if found := conditional_of(draft.joint, [cells], rules.states.missing_cells):
                    draft.collapse(found)
            _collapse_each(draft, {unknown}.__contains__, rules.states.kalman_states)


def _sum_out_ties(draft: Draft) -> None:
    """A discrete unknown that others pin down would freeze the chain, so every method sums it out."""
    for unknown in [u for u in reversed(draft.joint.unknowns) if u.kind == "integer"]:
        if not is_pinned(draft.joint, unknown):
            continue
        _collapse_each(draft, {unknown}.__contains__)
        if unknown in draft.joint.unknowns and not _moves_in_pairs(draft.joint, unknown):
            draft.warnings.append(
                f"Other unknowns pin {unknown.name} down, and it has too many values to sum out, so a chain "
                "may never leave the value that it starts from. Give it an upper bound with Truncated."
            )


def _moves_in_pairs(joint: Joint, unknown: Unknown) -> bool:
    tied = frozenset().union(*(c.holds.variables for c in joint.around([unknown]).conditions))
    return is_locked(joint, unknown) and all(leaf.details.discrete for leaf in tied)


def sum_out_latents(draft: Draft) -> None:
    """Leave only what a user thinks of as continuous unknowns."""
    _filter_states(draft)
    _collapse_each(draft, lambda unknown: unknown.kind == "integer" or unknown.role == "missing")


def _is_cut_latent(unknown: Unknown) -> bool:
    return unknown.role == "latent"


def _by_engine(draft: Draft, engine: BaseEngine, collapse: bool) -> None:
    if collapse:
        _collapse_each(draft, lambda unknown: unknown.kind == "integer")
        _collapse_each(
            draft, lambda u: u.kind == "definite" and _dimension(draft.joint.unknowns) > free_size(u)
        )
    joint = draft.joint
    others = [unknown for unknown in joint.unknowns if unknown.kind == "integer" or _is_cut_latent(unknown)]
    if others and not isinstance(engine, Engine):
        raise ModelError(
            f"{engine.name!r} weights draws of the whole posterior, but {listed(others)} cannot be "
            "integrated out. Use method='auto', or an engine that makes a chain, such as 'mh' or 'admit'."
        )
    add_engine_steps(draft, joint, [u for u in joint.unknowns if u not in others], engine, "As asked.")
    add_sweep(draft, blocking(joint, others), None, ancillary_steps=False)


def _by_blocks(draft: Draft, method: Mapping[Any, Any], fallback: BaseEngine | None, collapse: bool) -> None:
    by_name, named = {unknown.name: unknown for unknown in draft.declared.unknowns}, {}
    for key, choice in method.items():
        for name in [key] if isinstance(key, str) else key:
            if name not in by_name or by_name[name] in named:
                problem = (
                    "is named twice"
                    if name in by_name
                    else f"is not an unknown; these are {', '.join(by_name)}"
                )
                raise ModelError(f"In method, {name!r} {problem}.")
            named[by_name[name]] = (key, choice)
    exact = [u for u, (_, choice) in named.items() if choice == "gibbs" and u in draft.joint.unknowns]
    if collapse and not exact:
        _collapse_each(
            draft, lambda unknown: unknown.kind in ("integer", "definite") and unknown not in named
        )
    joint = draft.joint
    for key, choice in method.items():
        if choice != "gibbs" and (block := [u for u in joint.unknowns if u in named and named[u][0] == key]):
            engine = _engine(choice)
            if not isinstance(engine, Engine) and len(block) < len(joint.unknowns):
                raise ModelError(
                    f"{engine.name!r} gives weighted draws, so it cannot be a block of a sweep. Use "
                    "'mh' or 'admit'."
                )
            add_engine_steps(draft, joint, block, engine, "As asked.")
    found = blocking(
        joint, [unknown for unknown in joint.unknowns if unknown in exact or unknown not in named]
    )
    if lacking := [unknown for unknown in found.rest if unknown in exact]:
        raise ModelError(
            f"{obstacle(joint, lacking[0])} Give it an engine such as 'mh' or 'slice' in place of 'gibbs'."
        )
    add_sweep(draft, found, fallback, ancillary_steps=False)


def _is_safe(joint: Joint, blocks: list[Conditional]) -> bool:
    """Whether plain Gibbs is sure to mix: at most one Gaussian block, and beside it only its variances.

    Hierarchies, products of unknowns, labels and covariance matrices can all make funnels, ridges or modes.
    """
    gaussian = [block for block in blocks if "normal" in block.family]
    if (
        uncovered(joint.unknowns, blocks)
        or len(gaussian) > 1
        or any(not b.is_exact or b.element for b in blocks)
    ):
        return False
    if len(blocks) == 1:
        return blocks[0].independent or size_of(blocks[0].unknowns) <= SMALL
    others = [nodes_of(block.unknowns) for block in blocks if block not in gaussian]
    every = [nodes_of(block.unknowns) for block in blocks]
    return (
        all(unknown.kind in ("real", "simplex") and not _is_cut_latent(unknown) for unknown in joint.unknowns)
        and not any(hyperparameters_of(joint, block) for block in blocks)
        and all(sum(map(term.density.touches, others)) <= 1 for term in joint.terms)
        and all(sum(map(condition.holds.touches, every)) <= 1 for condition in joint.conditions)
    )


def _label_mixture_priors(draft: Draft) -> None:
    """A mixture prior on many coefficients has too many modes to search for, but its labels mix well."""
    for term in [t for t in draft.joint.terms if t.role == "prior" and isinstance(t.law, Mixture)]:
        if (entry := mixture_labels(term, frozenset())) and entry.latent.size > 2:
            joint = draft.joint
            terms = [*(other for other in joint.terms if other is not term), *entry.terms]
            draft.joint = Joint([*joint.unknowns, entry.latent], terms, joint.conditions)
            draft.rewrites.append(entry.note)


def _free_gaussian(joint: Joint) -> Conditional | None:
    groups = gaussian_groups(joint, joint.unknowns, free_only=True)
    found = conditional_of(joint, groups[0], rules.gaussian.gaussian) if groups else None
    return found if found and found.can_collapse and found.cost < COSTLY else None


def _collapse_hierarchies(draft: Draft) -> None:
    """Integrate out effects, states and long vectors of coefficients, when that leaves a small core."""
    while draft.joint.unknowns and (block := _worth_collapsing(draft.joint)):
        draft.collapse(block)


def _worth_collapsing(joint: Joint) -> Conditional | None:
    singles = [
        u
        for u in joint.unknowns
        if u.kind != "integer"
        and (u.is_bounded or u.kind != "real")
        and (joint.parents(u) or len(joint.unknowns) == 1)
    ]
    options = [_free_gaussian(joint), *(conditional_of(joint, [u]) for u in singles)]
    for block in sorted(filter(None, options), key=lambda block: -size_of(block.unknowns)):
        core = [unknown for unknown in joint.unknowns if unknown not in block.unknowns]
        indicators = indicators_of(joint, block) if isinstance(block.details, Quadratic) else []
        worthwhile = (
            not core
            or indicators
            or hyperparameters_of(joint, block)
            or size_of(block.unknowns) > _FEW_COEFFICIENTS
        )
        simple = all(u in indicators or not (u.kind == "integer" or _is_cut_latent(u)) for u in core)
        if block.can_collapse and worthwhile and simple and _dimension(core) <= SMALL:
            return block
    return None


def _indicators(joint: Joint) -> list[Unknown]:
    """These are better moved with the coefficients integrated out than summed out themselves."""
    if all(unknown.kind != "integer" for unknown in joint.unknowns):
        return []
    found = blocking(joint, joint.unknowns)
    gaussian = [block for block in found.plain + found.gained if isinstance(block.details, Quadratic)]
    return [unknown for block in gaussian for unknown in indicators_of(joint, block)]


def _automatic(draft: Draft, fallback: BaseEngine | None, collapse: bool) -> None:
    engine = fallback or engine_named("auto")
    if collapse:
        _collapse_kronecker(draft)
    _label_mixture_priors(draft)
    blocks = exact_blocks(draft.joint, draft.joint.unknowns)
    closed_form = collapse and len(blocks) == 1 and blocks[0].can_collapse
    if not closed_form and _is_safe(draft.joint, blocks):
        for block in blocks:
            draft.draw(block)
        return
    if collapse:
        joint = draft.joint
        all_exact = not uncovered(joint.unknowns, blocks)
        indicators = _indicators(joint)
        if not (all_exact and _dimension(joint.unknowns) > SMALL):
            _collapse_each(draft, lambda unknown: unknown.kind == "integer" and unknown not in indicators)
        _collapse_hierarchies(draft)
        if _dimension([u for u in draft.joint.unknowns if u.kind != "definite"]) <= SMALL:
            _collapse_each(draft, lambda unknown: unknown.kind == "definite")
    if not (joint := draft.joint).unknowns:
        return
    awkward = any(unknown.kind == "integer" or _is_cut_latent(unknown) for unknown in joint.unknowns)
    if collapse and not awkward and fallback is None and add_whitened_sweep(draft):
        return
    if not awkward and _dimension(joint.unknowns) <= SMALL:
        add_fallback_steps(draft, joint.unknowns, fallback, _why_whole(draft, blocks))
        return
    # Probit and logit latents mix badly when outcomes are rare, so they are used only where NUTS has trouble.
    found = blocking(
        joint, joint.unknowns, awkward or any(isinstance(u.law, Process) for u in joint.unknowns)
    )
    if awkward or _dimension(found.rest) <= SMALL:
        add_sweep(draft, found, fallback, marginally=collapse)
        # An engine on integers evaluates the density for each of them.
        passes = max(1, size_of(unknown for unknown in found.rest if unknown.kind == "integer"))
        if len(draft.steps) > 1 and passes * work_in(joint.density) < _CHEAP_SWEEP:
            draft.repeats = _REPEATS
            draft.rewrites.append(f"These blocks depend on each other, so each draw takes {_REPEATS} sweeps.")
        return
    add_engine_steps(draft, joint, joint.unknowns, engine, _why_whole(draft, blocks))
    interweave(draft, joint, many_effects(joint), frozenset(), engine_named("auto"))


def _why_whole(draft: Draft, blocks: list[Conditional]) -> str:
    lacking = uncovered(draft.joint.unknowns, blocks)
    reasons = [
        obstacle(draft.declared, unknown) for unknown in lacking[:3] if unknown in draft.declared.unknowns
    ]
    return " ".join(reasons) or "Moving these together mixes better than drawing one at a time."
