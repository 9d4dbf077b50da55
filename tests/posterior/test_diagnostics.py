import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from ppl.errors import ModelError
from ppl.posterior.draws import Draws
from tests.posterior.examples import autoregression, weighted_normal

SERIES = {
    "independent": autoregression(0.0, (4, 1000), 1),
    "slow": autoregression(0.95, (4, 1000), 2),
    "antithetic": autoregression(-0.4, (2, 1000), 3),
    "skewed": np.exp(2 * autoregression(0.5, (3, 777), 4)),
    "apart": autoregression(0.3, (4, 500), 5) + np.array([[0], [0], [0], [1]]),
    "wider": autoregression(0.3, (4, 500), 6) * np.array([[1], [1], [1], [3]]),
}


@pytest.mark.parametrize("name", SERIES)
def test_against_arviz(name):
    az = pytest.importorskip("arviz")
    x, fit = SERIES[name], Draws({"x": SERIES[name]})
    assert fit.rhat("x") == pytest.approx(float(az.rhat(x)), rel=1e-6)
    assert fit.ess("x") == pytest.approx(float(az.ess(x, method="bulk")), rel=0.01)
    assert fit.ess("x", "tail") == pytest.approx(float(az.ess(x, method="tail", prob=(0.05, 0.95))), rel=0.01)
    assert fit.nse("x") == pytest.approx(np.ravel(az.mcse(x, method="mean"))[0], rel=0.01)


CODA = r"""
library(coda)
x <- as.matrix(read.table(file("stdin")))
chains <- mcmc.list(lapply(0:2, function(c) mcmc(x[c * 1000 + 1:1000, ])))
factors <- gelman.diag(chains, autoburnin = FALSE)
for (result in list(factors$psrf[, 1], factors$mpsrf, summary(chains)$statistics[, 4],
    geweke.diag(chains[[1]])$z, batchSE(chains, 50), HPDinterval(mcmc(x))[1, ],
    autocorr(chains[[1]], 0:5)[, 1, 1])) cat(format(result, digits = 14), "\n")
"""


def test_against_coda(tmp_path):
    if not shutil.which("Rscript") or subprocess.call(["Rscript", "-e", "library(coda)"]):
        pytest.skip("needs R and coda")
    x = autoregression(0.7, (3, 1000, 3), 7) + np.array([0, 0.1, 0.3])[:, None, None] * [1, 0, 2]
    table = "\n".join(" ".join(map(str, row)) for row in x.reshape(-1, 3))
    (tmp_path / "check.R").write_text(CODA)
    output = subprocess.check_output(["Rscript", tmp_path / "check.R"], input=table, text=True)
    classic, joint, nse, geweke, batch, hpd, lags = (
        np.array(row.split(), float) for row in output.splitlines()
    )
    fit = Draws({"x": x})
    np.testing.assert_allclose(fit.rhat("x", "classic"), classic, rtol=1e-9)
    # coda counts variables where Brooks and Gelman count chains, so there are as many of each here.
    np.testing.assert_allclose(fit.rhat(method="multivariate"), joint, rtol=1e-9)
    np.testing.assert_allclose(fit.nse("x", "ar"), nse, rtol=1e-9)
    np.testing.assert_allclose(fit.geweke("x")[0], geweke, rtol=1e-9)
    np.testing.assert_allclose(fit.nse("x", "batch", batch_size=50), batch, rtol=1e-9)
    np.testing.assert_allclose(fit.hpd("x[0]"), [hpd], atol=0.02)
    np.testing.assert_allclose(Draws({"x": x[:1]}).autocorrelation("x[0]", 5), lags, rtol=1e-9)


@pytest.mark.parametrize("method", ["spectral", "ar", "batch"])
def test_the_inefficiency_of_an_autoregression(method):
    fit = Draws({"x": autoregression(0.8, (4, 4000, 30), 8)})
    assert np.mean(fit.nse("x", method) ** 2) * 16000 == pytest.approx(1.8 / 0.2, rel=0.1)
    np.testing.assert_allclose(fit.inefficiency("x", method) * fit.rne("x", method), 1)


def test_weighted_statistics_and_their_errors():
    fits = [weighted_normal(seed, (2, 500)) for seed in range(200)]
    errors = [(fit.mean("x") - 1) / fit.nse("x") for fit in fits]
    chances = [fit.probability(fit["x"] > 2) for fit in fits]
    assert np.std(errors) == pytest.approx(1, abs=0.15)
    assert np.std([(p.value - stats.norm.sf(1)) / p.nse for p in chances]) == pytest.approx(1, abs=0.15)
    fit = weighted_normal(0, (4, 25_000))
    assert fit.sd("x") == pytest.approx(1, abs=0.01) and fit.rhat("x") < 1.001
    np.testing.assert_allclose(fit.quantile("x", [0.1, 0.9]), stats.norm.ppf([0.1, 0.9], 1), atol=0.02)
    np.testing.assert_allclose(fit.hpd("x"), [stats.norm.interval(0.95, 1)], atol=0.06)
    assert fit.resample().mean("x") == pytest.approx(1, abs=0.02)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    st.lists(st.tuples(st.floats(-1e3, 1e3), st.integers(0, 5)), min_size=2, max_size=30),
    st.floats(0.01, 0.99),
)
def test_whole_weights_are_repeated_draws(pairs, level):
    x, counts = np.array([(1.5, 1), *pairs]).T
    repeated = np.repeat(x, counts.astype(int))
    fit = Draws({"x": np.where(counts > 0, x, np.nan)[None]}, counts[None] / counts.sum())
    assert fit.mean("x") == pytest.approx(repeated.mean(), abs=1e-9)
    assert fit.sd("x") == pytest.approx(repeated.std(), abs=1e-9)
    quantile = fit.quantile("x", level)
    assert np.mean(repeated < quantile) - 1e-12 <= level <= np.mean(repeated <= quantile) + 1e-12


def test_hpd_regions():
    rng, shape = np.random.default_rng(9), (4, 10_000)
    two = np.where(rng.random(shape) < 0.3, rng.normal(6, 0.5, shape), rng.normal(0, 1, shape))
    fit = Draws(
        {
            "two": two,
            "bound": rng.exponential(size=shape),
            "count": rng.choice([1, 2, 7, 9], shape, p=[0.4, 0.3, 0.28, 0.02]),
        }
    )

    def reaches(level):
        return np.sqrt(2 * np.log(np.array([0.7, 0.6]) * stats.norm.pdf(0) / level))

    a, b = reaches(
        optimize.brentq(lambda level: stats.chi.cdf(reaches(level), 1) @ [0.7, 0.3] - 0.95, 1e-4, 0.2)
    )
    np.testing.assert_allclose(fit.hpd("two"), [(-a, a), (6 - b / 2, 6 + b / 2)], atol=0.1)
    np.testing.assert_allclose(fit.hpd("bound"), [(0, -np.log(0.05))], atol=0.06)
    assert fit.hpd("count") == [(1, 2), (7, 7)]


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.hpd("x", 95),
        lambda fit: fit.quantile("x", 97.5),
        lambda fit: fit.nse("x", "guess"),
        lambda fit: fit.ess("x", "guess"),
        lambda fit: fit.probability(fit["x"]),
        lambda fit: fit.mean(np.ones(3)),
        lambda fit: fit.geweke("x", 0.6, 0.6),
        lambda fit: fit.weight_diagnostics(),
    ],
)
def test_bad_requests(ask):
    with pytest.raises(ModelError):
        ask(Draws({"x": SERIES["slow"]}))
