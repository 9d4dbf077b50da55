import numpy as np
import pytest

import ppl
from tests.evidence import examples

X, Y = examples.regressors()


@pytest.fixture(scope="module")
def fit():
    return examples.independent(X, Y).sample(draws=200, seed=1)


def located(prior, y=Y):
    model = ppl.Model()
    model.observe("y", ppl.Normal(model.random("mu", prior), 1), y)
    return model.sample(draws=50, seed=1)


@pytest.mark.parametrize(("prior", "reason"), [(ppl.Flat(), "Bartlett"), (ppl.Flat(-5, 5), "Uniform")])
def test_improper_priors(prior, reason, fit):
    with pytest.raises(ppl.ModelError, match=f"'mu'.*improper.*{reason}"):
        located(prior).marginal_likelihood()
    with pytest.raises(ppl.ModelError, match="In the model 'flat'"):
        ppl.compare({"flat": located(prior), "other": fit})
    with pytest.raises(ppl.ModelError, match="improper"):
        ppl.savage_dickey(located(prior), {"mu": 0})


def test_states_with_a_flat_start():
    model = ppl.Model()
    states = model.random("x", ppl.LinearStates(ppl.Flat(), np.eye(1), cov=np.eye(1)), shape=(40, 1))
    model.observe("y", ppl.Normal(states[:, 0], 1), Y)
    with pytest.raises(ppl.ModelError, match="Bartlett"):
        model.sample(draws=20, seed=1).marginal_likelihood()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "best"}, "Choose from"),
        ({"method": "exact"}, "sigma2 has no closed form"),
        ({"draws": 3}, "at least 100"),
        ({"seed": -1}, "seed"),
    ],
)
def test_options(fit, options, message):
    with pytest.raises(ppl.ModelError, match=message):
        fit.marginal_likelihood(**options)


def test_reweighted_draws(fit):
    with pytest.raises(ppl.ModelError, match="reweighted"):
        fit.reweight({"beta": ppl.Normal(0, 1)}).marginal_likelihood()


def test_a_handful_of_draws_serves_only_the_default():
    fit = examples.independent(X, Y).sample(draws=1, chains=1, seed=1)
    examples.assert_near(fit.marginal_likelihood(), examples.independent_answer(X, Y))
    with pytest.raises(ppl.ModelError, match="Too few draws"):
        fit.marginal_likelihood("bridge")


@pytest.mark.parametrize("other", [Y[1:], 2 * Y, np.where(np.arange(40) == 3, np.nan, Y)])
@pytest.mark.parametrize("function", [ppl.compare, ppl.sample_models])
def test_different_data(fit, other, function):
    with pytest.raises(ppl.ModelError, match="different data"):
        function({"a": fit, "b": located(ppl.Normal(0, 1), other)})


def test_the_same_data_in_another_layout():
    prior = ppl.Normal(0, 1)
    fits = [located(prior), located(prior, Y[::-1]), located(prior, Y.reshape(20, 2))]
    np.testing.assert_allclose(ppl.compare(fits).probabilities, 1 / 3)
    with pytest.raises(ppl.ModelError, match="different data"):
        ppl.compare([located(prior, 1.0 * (Y > 1)), located(prior, 1.0 * (Y[::-1] > 1))])


@pytest.mark.parametrize("prior", [[1], [1, 0], [1, np.nan], {"a": 1, "c": 1}, "equal", 0.5])
def test_prior_odds(fit, prior):
    with pytest.raises(ppl.ModelError, match="prior must"):
        ppl.compare({"a": fit, "b": fit}, prior)


def test_entries(fit):
    with pytest.raises(ppl.ModelError, match="two or more"):
        ppl.compare({"a": fit})
    with pytest.raises(ppl.ModelError, match="'b' needs the fit"):
        ppl.compare({"a": fit, "b": fit.model})
    assert "<b>" not in ppl.compare({"<b>": fit, "c": fit})._repr_html_()


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({}, "as a dict"),
        ({"beta[7]": 0}, "neither"),
        ({"beta": [0, 0]}, "one for each"),
        ({"sigma2": -1}, "outside the support"),
        ({"sigma2": 0}, "zero or infinite"),
    ],
)
def test_restrictions(fit, at, message):
    with pytest.raises(ppl.ModelError, match=message):
        ppl.savage_dickey(fit, at)
