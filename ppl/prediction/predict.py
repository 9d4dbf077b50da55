"""The posterior predictive, by composition: one simulation for each draw of the fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppl.checks import given_parameters
from ppl.errors import ModelError
from ppl.graph.node import Node, evaluate
from ppl.language.expression import Expr
from ppl.posterior.draws import Draws
from ppl.posterior.fit import Fit
from ppl.prediction.results import as_draws, reported, seeded
from ppl.prediction.scenario import Entry, Purpose, Scenario
from ppl.prediction.simulation import Simulation, rows_of
from ppl.runtime.options import whole_number

_MOST_ATTEMPTS, _PROBES = 1000, 3


def scenario_of(fit: Fit, purpose: Purpose, data: Any, steps: int | None) -> Scenario:
    steps = None if steps is None else whole_number("steps", steps, 1)
    scenario = Scenario(fit.model, purpose, {} if data is None else fit.model.inputs_from(data), steps)
    if steps and not scenario.structure.tables:
        raise ModelError("Nothing that is observed has rows, so there is no series to carry forward.")
    drawn = [v.name for v in scenario.variates if v.name in fit.model and fit.model[v.name].value is None]
    if changed := [name for name in drawn if name in fit._reweighted]:
        raise ModelError(
            f"New elements of {changed[0]!r} would come from the prior that reweighting replaced. Sample the "
            "model with the new prior instead."
        )
    return scenario


def predict(fit: Fit, data: Any, steps: int | None, seed: int | None) -> Draws:
    scenario, (seed, rng) = scenario_of(fit, "predict", data, steps), seeded(seed)
    recorded = {u.node for u in fit.model._joint.unknowns if u.name in fit} | {
        variate.node for variate in scenario.variates
    }
    entries = [
        entry
        for entry in scenario.entries
        if (entry.old.kind == "observe" and (not steps or scenario.goes_on(entry)))
        or (entry.old.kind == "random" and entry.expr is not entry.old.expr)
        or (entry.old.kind == "derive" and entry.expr.node.variables <= recorded)
    ]
    if not entries:
        raise ModelError("The model observes and derives nothing, so there is nothing to predict.")
    arrays = simulate(fit, scenario, [reported(scenario, entry) for entry in entries], rng)
    result = as_draws(scenario, entries, arrays, (fit.chains, fit.draws), fit.weights, seed)
    if data is None and not steps:
        result.observed = dict(fit.observed)
    elif steps:
        result._history = {name: _history(fit, result, name) for name in result if name in fit.observed}
    return result


def _history(fit: Fit, forecast: Draws, name: str) -> pd.DataFrame:
    """On its own dates if the forecast's labels go on from them, and otherwise by position."""
    values = fit.observed[name]
    past, future = (draws.labels.get(name, (None,))[0] for draws in (fit, forecast))
    is_continued = past is not None and future is not None and past.dtype.kind == future.dtype.kind
    return pd.DataFrame(values.reshape(len(values), -1), past if is_continued else None)


def simulate(
    fit: Fit, scenario: Scenario, outputs: Sequence[Node], rng: np.random.Generator
) -> list[np.ndarray]:
    """Arrays (pooled draws, size). New elements are drawn again until they meet the constraints."""
    simulation, count = Simulation(scenario.variates), fit.chains * fit.draws
    variables = {variate.node for variate in simulation.drawn}
    constraints = [node for node in scenario.constraints if node.touches(variables)]
    needed = simulation.needs([*outputs, *constraints])
    # The fit's draws already meet the conditions on unknowns that nothing here reads.
    domain = [node for node in scenario.domain if simulation.needs([node]) <= needed]
    given = fit._batch(needed, "Prediction")
    _require_same_past(fit, scenario, simulation, rng)
    results, void = simulation.run(given, count, [*outputs, *constraints], domain, rng)
    for attempt in range(_MOST_ATTEMPTS + 1):
        failing = np.zeros(count, dtype=bool)
        for holds in results[len(outputs) :]:
            failing |= ~holds.all(axis=1)
        rows = np.flatnonzero(failing & (True if fit.weights is None else fit.weights.ravel() > 0))
        if not len(rows):
            break
        if attempt == _MOST_ATTEMPTS or (attempt == 20 and len(rows) > 0.9 * count):
            raise ModelError(
                "The new elements too rarely meet the model's constraints when they are drawn from their "
                "priors. Put the restriction into the prior, with Truncated."
            )
        again, void[rows] = simulation.run(
            rows_of(given, rows), len(rows), [*outputs, *constraints], domain, rng
        )
        for result, part in zip(results, again, strict=True):
            result[rows] = part
    for node, result in zip(outputs, results, strict=False):
        if node.touches(variables):
            result[void] = np.nan
    return results[: len(outputs)]


def _require_same_past(
    fit: Fit, scenario: Scenario, simulation: Simulation, rng: np.random.Generator
) -> None:
    """The fit's draws hold only if the distributions of the elements that are kept have not changed."""
    pairs: list[tuple[Entry, Expr, Expr]] = [
        (entry, old, new)
        for entry in scenario.entries
        if entry.keeps and entry.law and entry.old.law
        for old, new in zip(given_parameters(entry.old.law), given_parameters(entry.law), strict=True)
        if old.node is not new.node
    ]
    recorded = frozenset(u.node for u in fit.model._joint.unknowns if u.name in fit)
    pairs = [pair for pair in pairs if simulation.needs([pair[1].node, pair[2].node]) <= recorded]
    if not pairs:
        return
    weights = np.ones(fit.chains * fit.draws) if fit.weights is None else fit.weights.ravel()
    rows = np.argsort(-weights, kind="stable")[:_PROBES]
    given = rows_of(fit._batch(recorded, "Prediction"), rows)
    after, _ = simulation.run(given, len(rows), [new.node for _, _, new in pairs], [], rng)
    before = evaluate([old.node for _, old, _ in pairs], given)
    for (entry, old, new), was, now in zip(pairs, before, after, strict=True):
        now = now.reshape(-1, *new.dims)[(slice(None), *map(slice, old.dims))]
        if now.shape[1:] != old.dims or not np.allclose(now, was.reshape(-1, *old.dims), 1e-7, 1e-10):
            raise ModelError(
                f"The new data changes the distribution of the part of {entry.old.name!r} that was fitted, "
                "so the fit's draws do not hold for it. Put new groups or periods after the fitted ones, "
                "and scale nothing by the number of rows; or fit again, with model.with_data."
            )
