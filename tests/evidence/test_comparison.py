import numpy as np
import pytest
from scipy import special, stats

import ppl
from tests.evidence import examples
from tests.evidence.examples import assert_near

pytestmark = pytest.mark.filterwarnings("error")
X, Y = examples.regressors()
BINARY = {"constant": ("probit", False), "probit": ("probit", True), "logit": ("logit", True)}


@pytest.fixture(scope="module")
def binary():
    fits = {name: examples.binary(*form).sample(seed=1) for name, form in BINARY.items()}
    return fits, np.array([examples.binary_answer(*form) for form in BINARY.values()])


@pytest.fixture(scope="module")
def nested():
    labels = ["const", "x", "noise"]
    return {p: examples.conjugate(X[:, :p], Y, labels=labels[:p]).sample(seed=p) for p in (2, 3)}


def assert_probabilities(found, logs):
    table = found.table
    assert table.probability_nse.max() < 0.02
    assert np.all(np.abs(table.probability - special.softmax(logs)) <= 4 * table.probability_nse + 1e-9)


def test_probabilities_under_prior_odds(binary):
    fits, answers = binary
    found = ppl.compare(fits, {"logit": 1, "constant": 6, "probit": 3})
    assert_probabilities(found, answers + np.log([6, 3, 1]))
    assert_near(found.bayes_factor("probit", "constant"), answers[1] - answers[0])
    assert_near(found.evidence["logit"], answers[2])
    assert found.table.log_bf[found.best] == 0


@pytest.mark.parametrize("method", ["reversible-jump", "carlin-chib"])
def test_chains_over_models_match_marginal_likelihoods(binary, method):
    fits, answers = binary
    found = ppl.sample_models(fits, [6, 3, 1], method=method, seed=1)
    assert_probabilities(found, answers + np.log([6, 3, 1]))
    assert found.visits.shape == (4, 2000)


@pytest.mark.parametrize("method", ["reversible-jump", "carlin-chib"])
def test_chains_correct_a_wrong_pilot(binary, method, monkeypatch):
    """The answer must come from the visits, with the working odds only steering them."""
    from ppl.evidence.integral import Integral
    from ppl.evidence.result import Estimate

    honest, errors = Integral.automatic, iter([1.0, -0.5, 0.0])
    monkeypatch.setattr(Integral, "automatic", lambda self: ("", honest(self)[1] + Estimate(next(errors))))
    fits, answers = binary
    found = ppl.sample_models(fits, method=method, seed=1)
    assert np.mean(found.visits == 0) < 0.2
    assert_near(found.bayes_factor("constant", "probit"), answers[0] - answers[1], 0.1)


def test_jumps_between_closed_forms_and_others():
    models = [examples.conjugate(X, Y), examples.independent(X, Y), examples.independent(X[:, :1], Y)]
    answers = [examples.conjugate_answer(X, Y), *(examples.independent_answer(X[:, :p], Y) for p in (3, 1))]
    found = ppl.sample_models(models, seed=1)
    assert_probabilities(found, answers)
    assert_near(found.bayes_factor(2, 0), answers[2] - answers[0], 0.06)


def test_averages_and_predictions(nested):
    found = ppl.compare(nested, [1, 10])
    weights = special.softmax([examples.conjugate_answer(X[:, :p], Y) for p in (2, 3)] + np.log([1, 10]))
    means = [np.linalg.solve(X[:, :p].T @ X[:, :p] + np.eye(p) / 4, X[:, :p].T @ Y) for p in (2, 3)]
    mean = weights @ [np.append(means[0], 0), means[1]]
    averaged = found.average(["beta[x]", "beta[noise]"], absent=0)
    for name, expected in zip(averaged.names, mean[1:], strict=True):
        assert abs(averaged.mean(name) - expected) < 4 * averaged.nse(name)
    assert np.mean(averaged["beta[noise]"] == 0) == pytest.approx(weights[0], abs=1e-3)
    assert found.average().names == ["sigma2"]
    predicted = found.predict(seed=1)
    assert np.all(np.abs(predicted.mean("y") - X @ mean) < 4.5 * predicted.nse("y"))
    with pytest.raises(ppl.ModelError, match="absent=0"):
        found.average("beta[noise]")
    with pytest.raises(ppl.ModelError, match="different shapes"):
        found.average("beta")


@pytest.mark.parametrize("value", [0.0, -1.0])
def test_savage_dickey_even_far_from_the_draws(value):
    found = ppl.savage_dickey(examples.independent(X, Y).sample(seed=1), {"beta[1]": value})
    restricted = examples.independent_answer(X[:, [0, 2]], Y - value * X[:, 1])
    assert_near(found, restricted - examples.independent_answer(X, Y))


def test_savage_dickey_in_a_probit(binary):
    fits, answers = binary
    assert_near(ppl.savage_dickey(fits["probit"], {"beta[1]": 0}), answers[0] - answers[1])


def test_the_correction_for_a_dependent_prior(nested):
    """Conditioning on beta = 0 adds a half to the shape of sigma2. The correction takes that back."""
    whole, at = examples.conjugate_answer(X, Y), {"beta[noise]": 0}
    assert_near(ppl.savage_dickey(nested[3], at), examples.conjugate_answer(X[:, :2], Y, 3.5) - whole)
    assert_near(
        ppl.savage_dickey(nested[3], at, null_priors={}), examples.conjugate_answer(X[:, :2], Y) - whole
    )
    other = ppl.savage_dickey(nested[3], at, null_priors={"sigma2": ppl.InverseGamma(9, scale=2)})
    assert_near(other, examples.conjugate_answer(X[:, :2], Y, 9.0) - whole)


def test_savage_dickey_with_a_constraint_and_an_improper_nuisance():
    y = np.array([[0.4, 1.0], [0.1, 1.9]])
    model = ppl.Model()
    level = model.random("level", ppl.Flat())
    gap = model.random("gap", ppl.Normal(0, 1))
    model.constrain(gap > -1)
    model.observe("y", ppl.Normal(level + gap * np.array([0, 1]), 1), y)
    marginal = examples.log_integral(
        lambda g: stats.truncnorm.pdf(g, -1, 99) * stats.norm.pdf(1.2, g), -1, 12
    )
    assert_near(ppl.savage_dickey(model.sample(seed=1), {"gap": 0}), stats.norm.logpdf(1.2) - marginal)
