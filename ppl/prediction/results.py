"""Simulated arrays as `Draws`."""

import warnings
from collections.abc import Sequence

import numpy as np

from ppl.errors import SamplingWarning
from ppl.graph.algebra import part
from ppl.graph.node import Node
from ppl.posterior.draws import Draws
from ppl.prediction.scenario import Entry, Scenario
from ppl.runtime.options import whole_number


def seeded(seed: int | None) -> tuple[int, np.random.Generator]:
    """The stream differs from any that the same seed gives a sampler."""
    seed = int(np.random.default_rng().integers(2**63)) if seed is None else whole_number("seed", seed, 0)
    return seed, np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(2**21,)))


def reported(scenario: Scenario, entry: Entry) -> Node:
    node, past = entry.expr.node, entry.old.expr.node.size
    return part(node, past, node.size - past) if scenario.goes_on(entry) else node


def as_draws(
    scenario: Scenario,
    entries: Sequence[Entry],
    arrays: Sequence[np.ndarray],
    layout: tuple[int, ...],
    weights: np.ndarray | None,
    seed: int,
) -> Draws:
    draws = Draws({}, weights, seed=seed, warnings=list(scenario.notes))
    counted = slice(None) if weights is None else weights.ravel() > 0
    for entry, array in zip(entries, arrays, strict=True):
        name, dims = entry.old.name, entry.expr.dims
        values = array.reshape(*layout, *((-1, *dims[1:]) if dims else ()))
        finite = np.isfinite(array).all(axis=1)
        if entry.law and entry.law.support.kind == "integer" and (np.abs(array) < 2**63).all():
            values = values.astype(np.int64)
        if entry.law and not finite[counted].all():
            draws.warnings.append(
                f"{1 - finite[counted].mean():.2%} of the draws of {name!r} are not finite, because its "
                "parameters overflow or leave their domain there."
            )
        draws.values[name] = values
        if any(axis is not None for axis in scenario.labels_of(entry)):
            draws.labels[name] = scenario.labels_of(entry)
        draws.roles[name] = {"observe": "predictive", "derive": "derived"}.get(entry.old.kind, "latent")
    for message in draws.warnings:
        warnings.warn(message, SamplingWarning, stacklevel=4)
    return draws
