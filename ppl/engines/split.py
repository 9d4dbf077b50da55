"""Geweke's (1989) split normal and split t: a density with its own scale on each side of each axis."""

from dataclasses import dataclass

import numpy as np

from ppl.engines.mixture import TMixture
from ppl.engines.target import Target

_DISTANCES = np.arange(1, 13) / 2
_WIDEST = 10.0


@dataclass(frozen=True, eq=False)
class SplitT:
    """The law of `location + factor @ (e * scale)`, where e is a standard t, or normal if df is infinite.

    Each scale is taken from `above` or from `below`, as its element of e is positive or negative.
    """

    location: np.ndarray
    factor: np.ndarray
    above: np.ndarray
    below: np.ndarray
    df: float

    @property
    def _standard(self) -> TMixture:
        dim = len(self.location)
        return TMixture([1.0], np.zeros((1, dim)), np.eye(dim)[None], self.df)

    def _scales(self, signs: np.ndarray) -> np.ndarray:
        return np.where(signs >= 0, self.above, self.below)

    def _place(self, standard: np.ndarray) -> np.ndarray:
        return self.location + (standard * self._scales(standard)) @ self.factor.T

    def _standardise(self, points: np.ndarray) -> np.ndarray:
        stretched = (np.asarray(points) - self.location) @ np.linalg.inv(self.factor).T
        return stretched / self._scales(stretched)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._place(self._standard.draw(count, rng))

    def mirror(self, points: np.ndarray) -> np.ndarray:
        """The antithetic partner of each draw."""
        return self._place(-self._standardise(points))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        standard = self._standardise(points)
        volume = np.log(self._scales(standard)).sum(-1) + np.log(np.diag(self.factor)).sum()
        return self._standard.log_density(standard) - volume


def fit_split(target: Target, mode: np.ndarray, factor: np.ndarray, df: float) -> SplitT:
    """Give each half axis the scale that matches the target's slowest fall along it."""
    dim, height = target.dim, target.log_density(mode)
    scales = np.ones((2, dim))
    for side, sign in enumerate((1, -1)):
        points = mode + sign * _DISTANCES[:, None, None] * factor.T
        falls = np.maximum(height - target.log_density(points.reshape(-1, dim)).reshape(-1, dim), 1e-12)
        with np.errstate(over="ignore"):
            squares = 2 * falls if df == np.inf else df * np.expm1(2 * falls / (df + dim))
        slowest = (_DISTANCES[:, None] / np.sqrt(squares)).max(0)
        # A half axis that runs straight into a wall says nothing of the mass that lies beside it.
        scales[side] = np.where(slowest > 0, np.minimum(slowest, _WIDEST), 1.0)
    return SplitT(mode, factor, scales[0], scales[1], df)
