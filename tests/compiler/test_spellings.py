"""A link gets the same plan and the same density however it is written."""

import numpy as np
import pytest
from scipy.special import expit, ndtr

import ppl

X, Y = np.array([-1.0, 0.5, 2.0, 0.0]), [0, 1, 1, 0]
SPELLINGS = [
    ("logit", lambda eta: expit(eta)),
    ("logit", lambda eta: 1 / (1 + np.exp(-eta))),
    ("logit", lambda eta: np.exp(eta) / (np.exp(eta) + 1)),
    ("logit", lambda eta: 1 - 1 / (1 + np.exp(eta))),
    ("probit", lambda eta: ndtr(eta)),
    ("probit", lambda eta: 1 - ndtr(-eta)),
]
NEAR_MISSES = [
    lambda eta: 1 / (2 + np.exp(-eta)),
    lambda eta: np.exp(eta / 2) / (1 + np.exp(eta)),
    lambda eta: 1 - 0.5 * ndtr(eta),
    lambda eta: (1 + np.exp(eta)) ** -2,
]


def binary(law):
    m = ppl.Model()
    beta = m.random("beta", ppl.Flat(-1000, 1000), shape=2)
    m.observe("y", law(beta[0] + beta[1] * X), Y)
    return m


@pytest.mark.parametrize(("link", "probability"), SPELLINGS)
def test_every_spelling_is_augmented_and_accurate_in_the_tails(link, probability):
    spelt, named = (
        binary(lambda eta: ppl.Bernoulli(probability(eta))),
        binary(lambda eta: ppl.Bernoulli(**{link: eta})),
    )
    assert [b.sampler for b in spelt.plan("gibbs").blocks] == [b.sampler for b in named.plan("gibbs").blocks]
    assert all(block.exact for block in spelt.plan("gibbs").blocks)
    for beta in ([0.3, -0.7], [800.0, 1.0]):
        assert spelt.log_density({"beta": beta}) == pytest.approx(
            named.log_density({"beta": beta}), rel=1e-12
        )


@pytest.mark.parametrize("probability", NEAR_MISSES)
def test_a_near_miss_is_left_as_it_is(probability):
    p = probability(0.3 - 0.7 * X)
    found = binary(lambda eta: ppl.Bernoulli(probability(eta))).log_density({"beta": [0.3, -0.7]})
    assert found == pytest.approx(np.log(np.where(Y, p, 1 - p)).sum())
