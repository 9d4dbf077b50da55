"""Log predictive scores of data that the fit has not seen."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppl.errors import ModelError, SamplingWarning
from ppl.graph.algebra import take
from ppl.posterior.elements import element_names
from ppl.posterior.fit import Fit
from ppl.prediction.pointwise import pointwise
from ppl.prediction.predict import scenario_of, simulate
from ppl.prediction.results import seeded

_FEWEST_EFFECTIVE = 30


@dataclass(repr=False)
class Score:
    """A log predictive score. Higher is better."""

    log: float
    """The sum of the pointwise scores."""
    nse: float
    pointwise: pd.DataFrame
    """For each observation: its "log" score, the "nse" of that, and the "ess" of the draws behind it."""

    def __float__(self) -> float:
        return self.log

    def __repr__(self) -> str:
        return f"Log score {self.log:.6g} (nse {self.nse:.2g}) on {len(self.pointwise):,} observations"


def log_score(fit: Fit, data: Any, steps: int | None, seed: int | None) -> Score:
    scenario, (_, rng) = scenario_of(fit, "score", data, steps), seeded(seed)
    outputs, names, periods = [], [], []
    for entry in scenario.entries:
        if entry.data is None or entry.law is None or (steps and not scenario.goes_on(entry)):
            continue
        name, new = entry.old.name, entry.data.copy()
        past = len(entry.old.expr) if steps else 0
        new.reshape(-1)[: entry.old.expr.node.size * bool(steps)] = np.nan
        term = pointwise(name, entry.law, entry.expr, new)
        seen = ~np.isnan(new).reshape(*term.dims, -1).all(axis=-1)
        outputs.append(take(term.node, np.flatnonzero(seen)))
        shown = seen[past:] if steps else seen
        texts = element_names({name: scenario.labels_of(entry)[: term.ndim]}, name, shown.shape)
        names += [texts[cell] for cell in np.flatnonzero(shown)]
        periods += list(np.nonzero(shown)[0]) if steps else []
    if not names:
        raise ModelError(
            "data holds nothing to score. Give the outcomes too, under the name of their model.data or of "
            f"the observation: {', '.join(repr(d.name) for d in fit.model._of('observe'))}."
        )
    logs = np.concatenate(simulate(fit, scenario, [node for node in outputs if node.size], rng), axis=1)
    logs[np.isnan(logs)] = -np.inf
    if steps:
        order = np.argsort(periods, kind="stable")
        logs, names = np.cumsum(logs[:, order], axis=1), [names[position] for position in order]
    for note in scenario.notes:
        warnings.warn(note, SamplingWarning, stacklevel=3)
    score = _averaged(fit, logs, names, bool(steps))
    if not (worst := score.pointwise["ess"].min(skipna=False)) >= _FEWEST_EFFECTIVE:
        cure = "Score fewer steps from each fit, or take more draws" if steps else "Take more draws"
        warnings.warn(
            f"The score of {score.pointwise['ess'].fillna(0).idxmin()} rests on about "
            f"{np.nan_to_num(worst):.0f} "
            f"draws, so neither it nor its error can be trusted. {cure}.",
            SamplingWarning,
            stacklevel=3,
        )
    return score


def _averaged(fit: Fit, logs: np.ndarray, names: list[str], cumulative: bool) -> Score:
    """By the delta method, the error of a log mean is that of the mean of the terms over their mean."""
    weights = np.full(len(logs), 1 / len(logs)) if fit.weights is None else fit.weights.ravel()
    logs[weights == 0] = -np.inf
    with np.errstate(all="ignore"):
        peaks = np.nan_to_num(logs.max(axis=0), neginf=0.0)
        ratios = np.exp(logs - peaks)
        means = weights @ ratios
        ratios /= means
        scores, ess = peaks + np.log(means), 1 / (weights**2 @ ratios**2)
        total = float(scores[-1] if cumulative else scores.sum())
        if cumulative:
            scores, ratios = np.diff(scores, prepend=0.0), np.diff(ratios, axis=1, prepend=1.0)
    influence = ratios.reshape(fit.chains, fit.draws, -1)
    table = pd.DataFrame({"log": scores, "nse": fit.nse(influence), "ess": ess}, index=names)
    return Score(total, float(fit.nse(influence.sum(axis=2))), table)
