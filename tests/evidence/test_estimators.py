import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ppl
from tests.evidence import examples
from tests.evidence.examples import assert_near

pytestmark = pytest.mark.filterwarnings("error")
SOUND = ["auto", "importance", "bridge", "chib", "chib-jeliazkov", "gelfand-dey"]
X, Y = examples.regressors()


def test_two_successes_in_ten():
    model = ppl.Model()
    model.observe("y", ppl.Binomial(10, model.random("p", ppl.Uniform(0, 1))), 2)
    found = model.sample("mh", draws=100, seed=1).marginal_likelihood()
    assert (found.method, found.nse) == ("exact", 0)
    assert np.exp(found.log) == pytest.approx(1 / 11, rel=1e-12)


@settings(derandomize=True, deadline=None, max_examples=12, database=None)
@given(st.integers(2, 30), st.integers(2, 6), st.floats(0.1, 20), st.floats(0.01, 100))
def test_any_conjugate_regression_is_exact(rows, columns, shape, scale):
    X, y = examples.regressors(rows, columns)
    found = examples.conjugate(X, y, shape, scale).sample(draws=4, seed=1).marginal_likelihood("exact")
    assert found.log == pytest.approx(examples.conjugate_answer(X, y, shape, scale), abs=1e-8)


@pytest.mark.parametrize("method", ["exact", "chib"])
def test_conjugate_regression_has_a_closed_form(method):
    found = examples.conjugate(X, Y).sample("gibbs", seed=1).marginal_likelihood(method)
    assert_near(found, examples.conjugate_answer(X, Y), 1e-12 if method == "exact" else 0.02)


@pytest.mark.parametrize(
    ("model", "answer"),
    [
        (lambda: examples.conjugate(X, Y), lambda: examples.conjugate_answer(X, Y)),
        (examples.binary, examples.binary_answer),
    ],
    ids=["conjugate", "probit"],
)
def test_errors_over_fifty_seeds_match_the_nse(model, answer):
    model, answer = model(), answer()
    fits = [model.sample("gibbs", draws=500, warmup=100, seed=seed) for seed in range(50)]
    for method in SOUND:
        found = [fit.marginal_likelihood(method, draws=1000) for fit in fits]
        errors = np.array([entry.log for entry in found]) - answer
        nse = np.sqrt(np.mean([entry.nse**2 for entry in found]))
        if found[0].method == "exact":
            assert np.abs(errors).max() < 1e-9
            continue
        assert 1 / 1.5 < errors.std(ddof=1) / nse < 1.5, method
        assert abs(errors.mean()) < 4 * nse / np.sqrt(50), method


def test_laplace_owns_up_to_its_error():
    found = examples.binary().sample(seed=1).marginal_likelihood("laplace")
    assert_near(found, examples.binary_answer())
    assert found.nse > 0


@pytest.mark.parametrize("sampler", ["auto", "nuts", "ards", "is", "aris", "admit-is", "smc"])
def test_any_sampler_will_do(sampler):
    fit = examples.binary("logit").sample(sampler, seed=1)
    for method in ("auto", "importance", "bridge"):
        assert_near(fit.marginal_likelihood(method), examples.binary_answer("logit"))
    own = "The weights are the fit's own." in fit.marginal_likelihood("importance").notes
    assert own == (sampler in ("is", "aris", "admit-is"))


@pytest.mark.parametrize("method", ["auto", "bridge", "chib"])
def test_draws_that_were_not_kept_are_made_again(method):
    fit = examples.independent(X, Y).sample(seed=1, keep="beta")
    assert_near(fit.marginal_likelihood(method), examples.independent_answer(X, Y))


def test_chib_takes_blocks_without_a_conditional():
    model = ppl.Model()
    beta = model.random("beta", ppl.Normal(0, 2), shape=3)
    model.observe("y", ppl.Normal(X @ beta, var=model.random("sigma2", ppl.LogNormal(0, 1))), Y)
    found = model.sample(seed=1).marginal_likelihood("chib")
    assert "sigma2 (Chib-Jeliazkov)" in found.notes[0]
    assert_near(found, examples.independent_answer(X, Y, stats.lognorm(1)))


@pytest.mark.parametrize("method", ["prior", "harmonic"])
def test_teaching_estimators_warn(method):
    """The data say so little here that both have a variance."""
    model = ppl.Model()
    p = model.random("p", ppl.Uniform(0, 1))
    model.constrain((p > 0.25) & (p < 0.5))
    model.observe("y", ppl.Binomial(2, p), 1)
    with pytest.warns(ppl.SamplingWarning, match="for teaching"):
        found = model.sample(seed=1).marginal_likelihood(method)
    assert_near(found, examples.log_integral(lambda p: 8 * p * (1 - p), 0.25, 0.5))


def test_a_seed_repeats_the_estimate():
    fit = examples.binary().sample(seed=1)
    assert fit.marginal_likelihood() == fit.marginal_likelihood()
    assert (
        fit.marginal_likelihood(seed=5) == fit.marginal_likelihood(seed=5) != fit.marginal_likelihood(seed=6)
    )


@pytest.mark.parametrize("method", [*SOUND, "laplace"])
def test_a_log_likelihood_of_minus_a_million(method):
    model = examples.binary()
    model.factor("offset", -1e6)
    assert_near(model.sample(seed=1).marginal_likelihood(method), examples.binary_answer() - 1e6)
