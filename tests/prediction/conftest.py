import numpy as np
import pytest

import ppl
from ppl.posterior.fit import describe
from ppl.sampler import Sampler


@pytest.fixture
def pinned():
    """A fit whose draws all equal the given values, so that its predictions have known distributions."""

    def make(model, draws=20_000, **values):
        arrays = {
            name: np.broadcast_to(np.asarray(value, dtype=float), (1, draws, *model[name].dims))
            for name, value in values.items()
        }
        return ppl.Fit(arrays, **describe(model, list(values)), _sampler=Sampler(model))

    return make


@pytest.fixture
def assert_moments():
    """Means and variances within 4.5 simulation errors of the exact ones."""

    def check(draws: ppl.Draws, name, mean, variance):
        assert np.all(np.abs(draws.mean(name) - mean) <= 4.5 * draws.nse(name) + 1e-12)
        squares = (draws[name] - np.asarray(mean)) ** 2
        assert np.all(np.abs(draws.mean(squares) - variance) <= 4.5 * draws.nse(squares) + 1e-12)

    return check
