import numpy as np
import pytest
from scipy import stats

import ppl

RNG = np.random.default_rng(3)
COV = np.array([[1, 0.5, 0.2], [0.5, 2, 0.3], [0.2, 0.3, 1]])
PATH, PANEL = RNG.normal(size=8), RNG.normal(size=(8, 3))


def log_likelihood(pinned, law, data):
    model = ppl.Model()
    model.observe("y", law(model.random("c", ppl.Uniform(0, 1))), data)
    return pinned(model, 2, c=0.4).log_likelihood()["y"][0, 0]


def test_missing_cells_are_integrated_out(pinned):
    data = PANEL[:3].copy()
    data[0, 1], data[1] = np.nan, np.nan
    found = log_likelihood(pinned, lambda c: ppl.MvNormal(c, cov=COV), data)
    part = stats.multivariate_normal([0.4] * 2, COV[::2, ::2]).logpdf(data[0, ::2])
    np.testing.assert_allclose(found, [part, 0, stats.multivariate_normal([0.4] * 3, COV).logpdf(data[2])])
    counts = log_likelihood(pinned, ppl.Poisson, [2, np.nan, 0])
    np.testing.assert_allclose(counts, [stats.poisson.logpmf(2, 0.4), 0, -0.4])


def test_censored_rows_have_their_probability(pinned):
    found = log_likelihood(pinned, lambda c: ppl.Censored(ppl.Normal(c, 1), lower=0), [0, 1.0])
    np.testing.assert_allclose(found, [stats.norm.logcdf(-0.4), stats.norm.logpdf(0.6)])


def test_processes_give_one_step_conditionals(pinned):
    walk = log_likelihood(pinned, lambda c: ppl.RandomWalk(ppl.Normal(0, 3), c), PATH)
    np.testing.assert_allclose(walk, stats.norm.logpdf(PATH, np.r_[0, PATH[:-1]], [3] + [0.4] * 7))
    series = log_likelihood(pinned, lambda c: ppl.AR(c, sd=1), PANEL)
    np.testing.assert_allclose(series[0], stats.norm.logpdf(PANEL[0], 0, 0.84**-0.5))
    np.testing.assert_allclose(series[1:], stats.norm.logpdf(PANEL[1:], 0.4 * PANEL[:-1]))
    states = log_likelihood(
        pinned, lambda c: ppl.LinearStates(ppl.Normal(0, 1), c * np.eye(3), cov=COV), PANEL
    )
    assert states[0] == pytest.approx(stats.norm.logpdf(PANEL[0]).sum())
    np.testing.assert_allclose(
        states[1:], stats.multivariate_normal(cov=COV).logpdf(PANEL[1:] - 0.4 * PANEL[:-1])
    )
    chain = log_likelihood(
        pinned, lambda c: ppl.MarkovChain([0.2, 0.8], [[c, 1 - c], [0.1, 0.9]]), [1, 0, 0, 1]
    )
    np.testing.assert_allclose(np.exp(chain), [0.8, 0.1, 0.4, 0.6])


def test_arviz_finds_the_exact_leave_one_out_score():
    arviz = pytest.importorskip("arviz")
    y, model = RNG.normal(1, 1, 25), ppl.Model()
    model.observe("y", ppl.Normal(model.random("mu", ppl.Flat()), 1), y)
    tree = model.sample(seed=1).to_arviz(log_likelihood=True)
    exact = stats.norm.logpdf(y, (y.sum() - y) / 24, np.sqrt(1 + 1 / 24))
    loo = arviz.loo(arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact.sum(), abs=0.1)


def test_a_multivariate_probit_needs_no_latent_draws(pinned):
    found = log_likelihood(pinned, lambda c: ppl.MvProbit(0, (1 - c) * np.eye(2) + c), [[1, 1], [0, np.nan]])
    np.testing.assert_allclose(np.exp(found), [0.25 + np.arcsin(0.4) / (2 * np.pi), 0.5], atol=2e-3)
