"""Label switching, recognised from the draws alone.

Exchangeable components leave a mark: the draws come in several orders, yet look alike once each is sorted.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ppl.posterior import diagnostics, moments
from ppl.posterior.moments import Weights
from ppl.posterior.weights import systematic

MOST_COMPONENTS = 12
MOST_ELEMENTS = 100
_FEWEST_DRAWS = 100
_DISAGREEMENT = 1.1


def switching_axis(draws: np.ndarray, weights: Weights, worst_rhat: float) -> int | None:
    """The axis of a variable's shape along which its elements trade places, if there is one."""
    if moments.is_discrete(draws) or draws[:1, :1].size > MOST_ELEMENTS or not np.isfinite(draws).all():
        return None
    if draws.shape[0] * draws.shape[1] < _FEWEST_DRAWS:
        return None
    for axis, vector in _vectors(draws):
        if _visits_mirror_images(vector, weights):
            return axis
        if worst_rhat > _DISAGREEMENT and _agrees_once_sorted(vector, weights):
            return axis
    return None


def switching_scalars(scalars: dict[str, np.ndarray], weights: Weights) -> list[str]:
    """Of scalars whose chains disagree, those that trade places with another, such as mu1 and mu2."""
    found: dict[str, None] = {}
    for pair in itertools.combinations(list(scalars)[:MOST_COMPONENTS], 2):
        if _agrees_once_sorted(np.stack([scalars[name] for name in pair], axis=-1), weights):
            found |= dict.fromkeys(pair)
    return list(found)


def _vectors(draws: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Every line through the variable that could hold one value for each component."""
    for axis, size in enumerate(draws.shape[2:]):
        if 2 <= size <= MOST_COMPONENTS:
            lines = np.moveaxis(draws, axis + 2, -1)
            for position in np.ndindex(lines.shape[2:-1]):
                yield axis, lines[:, :, *position]


def _agrees_once_sorted(vector: np.ndarray, weights: Weights) -> bool:
    def worst(values: np.ndarray) -> float:
        return float(np.fmax.reduce([diagnostics.rank_rhat(x, weights) for x in np.moveaxis(values, -1, 0)]))

    before = worst(vector)
    return before > _DISAGREEMENT and worst(np.sort(vector, axis=-1)) < 1 + min((before - 1) / 5, 0.1)


def _visits_mirror_images(vector: np.ndarray, weights: Weights) -> bool:
    """Whether a clear gap parts the sorted values, and different elements take turns below it."""
    values = moments.pooled(vector)
    count = min(len(values), 4000)
    values = values[systematic(np.ones(len(values)) if weights is None else weights, count)]
    if np.ptp(values.sum(axis=1)) < 1e-9 * np.abs(values).max():
        return False  # Sparse probabilities jump between the corners of their simplex without any labels.
    order = np.argsort(values, axis=1)
    ordered = np.take_along_axis(values, order, axis=1)
    narrow, typical = np.quantile(np.diff(ordered, axis=1), [0.05, 0.5], axis=0)
    # Elements that merely overlap are often close: the ratio of these quantiles is then below 0.1.
    for gap in np.flatnonzero(narrow > 0.3 * typical):
        below = (1 << order[:, : gap + 1]).sum(axis=1)
        usual = below == np.bincount(below).argmax()
        if usual.mean() < 0.95 and usual.sum() > 1:
            shift = np.abs(ordered[usual].mean(axis=0) - ordered[~usual].mean(axis=0))
            if (shift <= 0.5 * ordered[usual].std(axis=0)).all():
                return True
    return False
