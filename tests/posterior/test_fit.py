import numpy as np
import pandas as pd
import pytest

import ppl

Y = np.array([0.3, 1.9, 1.2, 2.4, 0.8])


def normal_mean(prior):
    model = ppl.Model()
    model.observe("y", ppl.Normal(model.random("mu", prior), 1), Y)
    return model


@pytest.mark.parametrize("method", ["gibbs", "nuts"])
def test_extending_gives_the_unbroken_run(method):
    model = ppl.Model()
    mu, v = model.random("mu", ppl.Normal(0, 3)), model.random("v", ppl.InverseGamma(3, scale=2))
    model.observe("y", ppl.Normal(mu, var=v), np.r_[Y, np.nan])
    short, whole = model.sample(method, 300, seed=1), model.sample(method, 500, seed=1)
    longer = short.extend(200)
    assert (short.draws, longer.names) == (300, whole.names)
    for name in whole:
        np.testing.assert_array_equal(longer[name], whole[name])
    with pytest.raises(ppl.ModelError, match="original fit"):
        short.resample().extend(10)


def test_reweighting_gives_the_posterior_under_the_new_prior():
    fit = normal_mean(ppl.Normal(0, 10)).sample(seed=1)
    other = fit.reweight({"mu": ppl.Normal(1, 0.5)})
    assert abs(other.mean("mu") - (4 + Y.sum()) / 9) < 4 * other.nse("mu")
    assert other.sd("mu") == pytest.approx(1 / 3, rel=0.03)
    predicted = other.predict(seed=1)
    assert abs(predicted.mean("y[0]") - (4 + Y.sum()) / 9) < 4 * predicted.nse("y[0]")
    cut = fit.reweight({"mu": ppl.Uniform(1, 2)})
    np.testing.assert_array_equal(cut.weights > 0, (fit["mu"] >= 1) & (fit["mu"] <= 2))
    assert fit.weights is None


def test_reweighting_refuses_what_weights_cannot_give():
    fit = normal_mean(ppl.HalfNormal(3)).sample(draws=200, seed=1)
    for priors, message in [
        ({"mu": ppl.Normal(0, 1)}, "rules out"),
        ({"y": ppl.Normal(0, 1)}, "not an unknown"),
        ({"mu": ppl.Uniform(90, 99)}, "weight of zero"),
    ]:
        with pytest.raises(ppl.ModelError, match=message):
            fit.reweight(priors)
    with pytest.raises(ppl.ModelError, match="replaced already"):
        fit.reweight({"mu": ppl.HalfNormal(2)}).reweight({"mu": ppl.HalfNormal(1)})


def test_missing_rows_and_cells_are_drawn_in_reading_order():
    model = ppl.Model()
    mu = model.random("mu", ppl.Normal(0, 1e-6))
    data = np.array([[np.nan, 2.0], [np.nan, np.nan], [-1.0, np.nan]])
    model.observe("y", ppl.MvNormal(mu + np.array([0, 10]), cov=[[1, 0.8], [0.8, 1]]), data)
    fit = model.sample(seed=1)
    assert (np.abs(fit.mean("y_missing") - [-6.4, 0, 10, 9.2]) < 4 * fit.nse("y_missing")).all()
    np.testing.assert_allclose(fit.sd("y_missing"), [0.6, 1, 1, 0.6], rtol=0.04)


def test_labels_and_roles():
    years, model = pd.Index(range(2001, 2007), name="year"), ppl.Model()
    beta = model.random("beta", ppl.Normal(0, 1), labels=["const", "trend"])
    level = model.random("level", ppl.RandomWalk(ppl.Normal(0, 1), 1), shape=6)
    model.derive("total", beta.sum())
    series = pd.Series(np.insert(Y, 2, np.nan), years)
    model.observe("y", ppl.Normal(level + beta[0] + beta[1] * np.arange(6), 1), series)
    fit = model.sample(draws=100, seed=1)
    assert fit.roles == {"total": "derived", "level": "latent", "y_missing": "missing"}
    np.testing.assert_array_equal(fit["beta[trend]"], fit["beta"][..., 1])
    np.testing.assert_array_equal(fit["level[2004]"], fit["level"][..., 3])
    np.testing.assert_array_equal(fit["y_missing[2003]"], fit["y_missing"][..., 0])
    np.testing.assert_array_equal(fit.observed["y"], series)
    np.testing.assert_allclose(fit["total"], fit["beta"].sum(axis=-1))
    only = model.sample(draws=100, seed=1, keep="y_missing")
    assert only.names == ["y_missing"]
