"""Draws from the prior and the prior predictive."""

import math

import numpy as np

from ppl.declarations import Declarations
from ppl.errors import ModelError
from ppl.graph.node import Node
from ppl.posterior.draws import Draws
from ppl.posterior.fit import describe
from ppl.prediction.results import as_draws, seeded
from ppl.prediction.scenario import Scenario
from ppl.prediction.simulation import Simulation
from ppl.prediction.variates import Variate
from ppl.runtime.options import whole_number

_RAREST, _LARGEST_BATCH = 1e-4, 10_000_000


def sample_prior(model: Declarations, draws: int = 2000, seed: int | None = None) -> Draws:
    """One chain of independent draws. Those outside a constraint or a parameter's domain are drawn again."""
    draws, (seed, rng) = whole_number("draws", draws, 1), seeded(seed)
    scenario = Scenario(model, "prior", {})
    if not scenario.variates:
        raise ModelError("The model has nothing to draw. Declare an unknown with model.random.")
    conditions = [*scenario.constraints, *scenario.domain]
    # What the conditions involve is settled first, so that no data is simulated for a draw that is dropped.
    tested = _with_ancestors(conditions, scenario.variates)
    rest = [variate for variate in scenario.variates if variate not in tested]
    nodes, outputs = [variate.node for variate in tested], [entry.expr.node for entry in scenario.entries]
    first, second = Simulation(tested), Simulation(rest)
    batches: list[list[np.ndarray]] = []
    tried = kept = 0
    while kept < draws:
        if tried * _RAREST > kept + 10:
            raise ModelError(
                f"Only {kept} of {tried:,} draws from the priors meet the constraints and the parameters' "
                "domains, which is too few to go on. Give priors that lie nearer the region, such as "
                "Truncated ones."
            )
        count = math.ceil((draws - kept) * (tried + 1) / (kept + 1))
        count = min(
            count, max(10 * tried, draws), max(_LARGEST_BATCH // sum([1, *(n.size for n in nodes)]), 1)
        )
        values, void = first.run({}, count, nodes, conditions, rng)
        tried, passed = tried + count, np.flatnonzero(~void)[: draws - kept]
        given = {node: array[passed] for node, array in zip(nodes, values, strict=True)}
        arrays, void = second.run(given, len(passed), outputs, [], rng)
        batches.append([array[~void] for array in arrays] if void.any() else arrays)
        kept += int((~void).sum())
    arrays = [np.concatenate(parts) for parts in zip(*batches, strict=True)]
    result = as_draws(scenario, scenario.entries, arrays, (1, draws), None, seed)
    about = describe(model, result.names)
    result.roles = about["roles"] | {d.name: "predictive" for d in model._of("observe")}
    result.labels, result.observed = about["labels"] | result.labels, about["observed"]
    return result


def _with_ancestors(roots: list[Node], variates: list[Variate]) -> list[Variate]:
    needed: frozenset[Node] = frozenset()
    while (more := needed.union(*(root.variables for root in roots))) != needed:
        needed = more
        roots = [node for variate in variates if variate.node in needed for node in variate.parameters]
    return [variate for variate in variates if variate.node in needed]
