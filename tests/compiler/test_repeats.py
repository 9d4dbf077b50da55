import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import ppl
from ppl.compiler.repeats import without_repeats
from ppl.graph.node import walk
from tests.answers import assert_moments, midpoints, on_grid

OUTCOMES = {
    "probit": lambda eta, m: ppl.Bernoulli(probit=eta),
    "logit": lambda eta, m: ppl.Binomial(2, logit=eta),
    "poisson": lambda eta, m: ppl.Poisson(np.exp(eta)),
    "student": lambda eta, m: ppl.StudentT(4, eta, m.random("s", ppl.HalfNormal(1))),
    "ordered": lambda eta, m: ppl.OrderedProbit(eta, [0.0, 1.0]),
}


def longest(joint):
    return max(node.size for node in walk([joint.density]) if node.variables)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from(list(OUTCOMES)), st.integers(1, 3), st.booleans(), st.integers(0, 1000))
def test_counting_rows_leaves_the_density_as_it_was(outcome, levels, grouped, seed):
    rng, m = np.random.default_rng(seed), ppl.Model()
    X = np.column_stack([np.ones(600), rng.integers(0, levels, (600, 2))])
    eta = X @ m.random("beta", ppl.Normal(0, 1), shape=3)
    if grouped:
        eta = eta + m.random("b", ppl.Normal(0, 1), shape=4)[rng.integers(0, 4, 600)]
    m.observe("y", OUTCOMES[outcome](eta, m), rng.integers(0, 2, 600))
    short = without_repeats(m._joint)
    np.testing.assert_allclose(*m._joint.probe(short.density, m._joint.density), rtol=1e-12)
    assert outcome == "ordered" or longest(short) <= 72


@pytest.mark.parametrize("method", ["gibbs", "auto"])
@pytest.mark.parametrize("link", ["probit", "logit"])
def test_augmentation_respects_the_counts(method, link):
    y, m = np.arange(90) < 30, ppl.Model()
    x = np.where(np.arange(90) % 2, 1.0, 0.5)
    m.observe("y", ppl.Bernoulli(**{link: m.random("a", ppl.Normal(0, 1)) * x}), y)
    log_cdf = special.log_ndtr if link == "probit" else special.log_expit
    (expected,) = on_grid(lambda a: log_cdf(a[:, None] * x * (2 * y - 1)).sum(1) - a**2 / 2, midpoints(-3, 2))
    assert all(block.exact for block in m.plan("gibbs").blocks)
    assert_moments(m.sample(method, seed=1), "a", *expected)
