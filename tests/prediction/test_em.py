"""Against marginal likelihoods from SciPy and statsmodels, maximised and differentiated numerically."""

import numpy as np
import pytest
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tsa.statespace.structural import UnobservedComponents

import ppl


def assert_mode(found, log_density, start):
    mode = optimize.minimize(lambda x: -log_density(x), start, method="Nelder-Mead", tol=1e-8).x
    sd, table = np.sqrt(np.diag(np.linalg.inv(-approx_hess(mode, log_density)))), found.summary()
    assert found.converged
    assert (np.abs(table["mode"] - mode) < 4 * table["nse"] + 0.01 * sd).all()
    assert (table["nse"] < 0.05 * table["sd"]).all()
    np.testing.assert_allclose(table["sd"], sd, rtol=0.2 if table["nse"].any() else 0.01)


@pytest.mark.parametrize("collapse", [True, False])
def test_local_level(collapse):
    rng, model = np.random.default_rng(5), ppl.Model()
    y = rng.normal(size=120).cumsum() + rng.normal(size=120)
    v = model.random("v", ppl.Flat(lower=0), shape=2)
    level = model.random("level", ppl.RandomWalk(ppl.Normal(0, 1000), var=v[1]), shape=120)
    model.observe("y", ppl.Normal(level, var=v[0]), y)
    found = model.em(collapse=collapse)
    assert_mode(found, UnobservedComponents(y, "llevel").loglike, [1, 1])
    assert (found.missing_information > 0.5) != collapse


def test_poisson_with_random_effects():
    rng, model = np.random.default_rng(6), ppl.Model()
    counts = rng.poisson(np.exp(rng.normal(0, 0.8, (40, 1))), (40, 4))
    mu, sd = model.random("mu", ppl.Normal(0, 2)), model.random("sd", ppl.HalfNormal(2))
    effects = model.random("effects", ppl.Normal(mu, sd), shape=40)
    model.observe("y", ppl.Poisson(np.exp(effects)[:, None]), counts)
    nodes, weights = np.polynomial.hermite_e.hermegauss(100)

    def log_density(x):
        logs = stats.poisson.logpmf(counts[..., None], np.exp(x[0] + x[1] * nodes)).sum(axis=1)
        return special.logsumexp(logs, b=weights, axis=1).sum() - x @ x / 8

    assert_mode(model.em(), log_density, [0, 1])


def test_a_mode_on_the_boundary_is_not_called_converged():
    model = ppl.Model()
    effects = model.random("effects", ppl.Normal(0, model.random("tau", ppl.HalfNormal(1))), shape=6)
    model.observe("y", ppl.Normal(effects, 1), [0.1, -0.2, 0.3, 0, 0.1, -0.1])
    with pytest.warns(ppl.SamplingWarning, match="boundary"):
        assert not model.em().converged
    for options, message in [
        ({"integrate": "nothing"}, "not an unknown"),
        ({"integrate": []}, r"model\.mode"),
        ({"integrate": ["tau", "effects"]}, "0 are left"),
        ({"tolerance": 0}, "tolerance"),
    ]:
        with pytest.raises(ppl.ModelError, match=message):
            model.em(**options)
