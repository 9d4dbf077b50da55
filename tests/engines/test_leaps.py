"""Antithetic leaps and rescuing drifts keep the target, even from a mixture that fits it badly."""

import numpy as np
import pytest

from ppl.engines import leaps
from ppl.engines.auto import Auto
from ppl.engines.mixture import TMixture
from ppl.kernels.stream import new_stream
from tests.engines import targets
from tests.engines.harness import _sweep, faults, sample

CENTRES = np.array([[0.0, 0.0], [3.0, 1.0]])


def chain(mixture, draws, mirror=None, rescues=0):
    """Standardised draws from 0.3 N(0, I) + 0.7 N((3, 1), I)."""
    target, rng, x = targets.normals([0.3, 0.7], [1, 1], CENTRES), np.random.default_rng(1), np.zeros(2)
    state, path = mixture.as_state(), np.empty((draws, 2))
    leaps.start_leaps(state, target, x, 1, 0, rng)
    state["tuning"][leaps.RESCUES] = rescues
    if mirror is not None:
        leaps.lean(state, mirror)
    call = leaps.bind(state, target, x, new_stream(rng))
    assert _sweep(np.array([call.address, call.table.ctypes.data]), 1, draws, x.ctypes.data, 2, path) < 0
    factor = np.linalg.cholesky(np.eye(2) + 0.21 * np.outer(CENTRES[1], CENTRES[1]))
    return np.linalg.solve(factor, (path - 0.7 * CENTRES[1]).T).T


def lag_one(columns):
    return (columns[1:] * columns[:-1]).mean(0) / (columns**2).mean(0)


@pytest.mark.parametrize("rescues", [0, 3])
@pytest.mark.parametrize("mirror", [None, False, True])
def test_a_lopsided_mixture_still_gives_the_target(mirror, rescues):
    lopsided = TMixture([0.85, 0.15], [[-0.5, 0.5], [2.0, 0.0]], [np.eye(2), [[1, 0.5], [0.5, 2]]], 4.0)
    assert faults(chain(lopsided, 200_000, mirror, rescues), np.zeros(200_000), least=3000) == []


def test_partners_lie_on_the_far_side_even_across_modes():
    exact = TMixture([0.3, 0.7], CENTRES, [np.eye(2)] * 2, np.inf)
    assert abs(lag_one(chain(exact, 20_000))).max() < 0.03
    assert lag_one(chain(exact, 20_000, mirror=False)).max() < -0.3


def test_rescues_free_a_chain_where_the_mixture_is_thin():
    thin = TMixture([1.0], [[0.0, 0.0]], [np.eye(2)], 5.0)

    def longest_hold(path):
        return np.diff(np.flatnonzero(np.diff(path[:, 0]))).max()

    assert 5 * longest_hold(chain(thin, 20_000, rescues=3)) < longest_hold(chain(thin, 20_000))


def test_a_nearly_normal_target_gains_on_means_and_loses_little_on_variances():
    case = targets.case([targets.NORMAL] * 8, 0.9)
    z = case.standardised(sample(Auto(), case.target(), case.first, 40_000)[0])
    assert lag_one(z).max() < -0.25
    assert lag_one(z**2 - 1).max() < 0.33
