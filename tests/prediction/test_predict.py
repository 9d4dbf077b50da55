import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ppl

RNG = np.random.default_rng(2)
X = pd.DataFrame({"const": 1.0, "x": RNG.normal(size=30)})
Y = X @ [1, 2] + RNG.normal(size=30)
NEW = pd.DataFrame({"x": [-3.0, 0.0, 4.0], "const": 1.0}, ["low", "middle", "high"])


def regression(kind=ppl.Model):
    model = kind()
    beta = model.random("beta", ppl.Normal(0, 3), shape=2)
    mean = model.derive("mean", model.data("X", X) @ beta)
    model.observe("y", ppl.Normal(mean, 1), model.data("outcome", Y))
    return model


def exact_predictive():
    cov = np.linalg.inv(X.T @ X + np.eye(2) / 9)
    rows = NEW[X.columns].to_numpy()
    return rows @ cov @ (X.T @ Y).to_numpy(), 1 + np.einsum("ij,jk,ik->i", rows, cov, rows)


@pytest.mark.parametrize("method", ["auto", "is"])
def test_new_rows_have_the_exact_predictive_and_score(method, assert_moments):
    fit = regression().sample(method, seed=1)
    drawn, (mean, variance) = fit.predict({"X": NEW}, seed=1), exact_predictive()
    assert drawn.weights is fit.weights
    assert_moments(drawn, "y", mean, variance)
    assert_moments(drawn, "mean", mean, variance - 1)
    assert list(drawn.summary("y").index) == ["y[low]", "y[middle]", "y[high]"]
    outcomes = np.array([-4.0, 1.5, 10.5])
    score = fit.log_score({"X": NEW, "outcome": outcomes})
    exact = stats.norm.logpdf(outcomes, mean, np.sqrt(variance))
    assert abs(score.log - exact.sum()) < 4 * score.nse < 0.15
    assert (abs(score.pointwise["log"] - exact) < 4 * score.pointwise["nse"]).all()


def test_the_error_of_a_score_matches_its_spread():
    model, data = regression(), {"X": NEW, "outcome": [-4.0, 1.5, 10.5]}
    scores = [model.sample(draws=500, chains=2, seed=seed).log_score(data) for seed in range(30)]
    assert 2 / 3 < np.std([s.log for s in scores], ddof=1) / np.mean([s.nse for s in scores]) < 1.5


def test_a_score_far_in_the_tail_warns_and_does_not_underflow():
    fit = regression().sample(draws=200, seed=1)
    with pytest.warns(ppl.SamplingWarning, match=r"y\[high\] rests on about 1 draws"):
        assert -2e6 < fit.log_score({"X": NEW, "outcome": [-5, 1, 1500]}).log < -1e6
    with pytest.raises(ppl.ModelError, match="nothing to score"):
        fit.log_score({"X": NEW})


def test_a_subclass_turns_a_frame_into_inputs(pinned):
    class FromFrame(ppl.Model):
        def inputs_from(self, data):
            return {"X": data.assign(const=1.0)}

    drawn = pinned(regression(FromFrame), 2, beta=[1, 2]).predict(NEW[["x"]])
    np.testing.assert_allclose(drawn.mean("mean"), [-5, 1, 9])


def panel(shape=lambda group: group.max() + 1):
    model = ppl.Model()
    group = model.data("group", [0, 0, 1, 1, 2, 2])
    tau = model.random("tau", ppl.HalfNormal(1))
    effects = model.random("effects", ppl.Normal(5, tau), shape=shape(group), labels=["a", "b", "c"])
    model.observe("y", ppl.Normal(effects[group], 1), np.zeros(6))
    return model


def test_old_groups_keep_their_effects_and_new_ones_share_a_fresh_one(pinned, assert_moments):
    fit = pinned(panel(), tau=2, effects=[1, 2, 3])
    drawn = fit.predict({"group": [2, 3, 3, 4]}, seed=1)
    assert_moments(drawn, "y", [3, 5, 5, 5], [1, 5, 5, 5])
    assert_moments(drawn, "effects[b]", 2, 0)
    assert np.corrcoef(drawn["y"][0].T)[1, 2:] == pytest.approx([0.8, 0], abs=0.03)
    assert_moments(fit.predict({"group": [1]}, seed=1), "y", 2, 1)
    with pytest.raises(ppl.ModelError, match="holds -1"):
        fit.predict({"group": [-1]})
    with pytest.raises(ppl.ModelError, match=r"shape=group\.max\(\) \+ 1"):
        pinned(panel(lambda group: 3), 2, tau=2, effects=[1, 2, 3]).predict({"group": [3]})


def test_new_groups_meet_the_constraints(pinned):
    model = panel()
    model.constrain(model["effects"] < 5)
    drawn = pinned(model, 2000, tau=2, effects=[1, 2, 3]).predict({"group": [3]}, seed=1)
    assert stats.kstest(5 - drawn["effects"][0, :, 3], stats.halfnorm(0, 2).cdf).pvalue > 1e-3


def test_group_level_regressors_must_keep_the_fitted_groups(pinned, assert_moments):
    model = ppl.Model()
    effects = model.random("effects", ppl.Normal(model.data("size", [1.0, 2.0]), 1))
    model.observe("y", ppl.Normal(effects[model.data("group", [0, 0, 1, 1, 1])], 1), np.zeros(5))
    fit = pinned(model, effects=[-1, -2])
    assert_moments(fit.predict({"size": [1, 2, 9], "group": [1, 2]}, seed=1), "y", [-2, 9], [1, 2])
    with pytest.raises(ppl.ModelError, match="changes the distribution of the part of 'effects'"):
        fit.predict({"size": [9, 9], "group": [0, 1]})


@pytest.mark.parametrize("rows", [2, 4, 7])
@pytest.mark.parametrize("shape", [lambda x: 4, lambda x: x.shape])
def test_labels_are_kept_in_replicates_and_drawn_afresh_for_new_rows(rows, shape, pinned, assert_moments):
    model = ppl.Model()
    x = model.data("x", np.arange(4.0))
    mu = model.random("mu", ppl.Normal(0, 1), shape=2)
    z = model.random("z", ppl.Categorical([0.75, 0.25]), shape=shape(x))
    model.observe("y", ppl.Normal(mu[z] + x, 1), np.zeros(4))
    fit = pinned(model, mu=[0, 4], z=[1, 1, 0, 1])
    assert_moments(fit.predict(seed=1), "y", [4, 5, 2, 7], 1)
    assert_moments(fit.predict({"x": np.zeros(rows)}, seed=1), "y", np.ones(rows), 4)


def test_standardising_uses_the_fitted_moments_and_statistics_use_the_simulated_data(pinned):
    model = ppl.Model()
    x, y = model.data("x", [0.0, 2.0]), model.data("outcome", [0.0, 1.0])
    b = model.random("b", ppl.Normal(0, y.std()))
    model.observe("y", ppl.Normal(b * (x - x.mean()) / x.std(), 1e-9), y)
    model.derive("largest", y.max())
    model.derive("residual", np.array([1, 2]) - b * x)
    with pytest.warns(ppl.SamplingWarning, match="'residual' is left out"):
        drawn = pinned(model, 2, b=3).predict({"x": [5.0, 6.0, 7.0]})
    np.testing.assert_allclose(drawn.mean("y"), [12, 15, 18])
    assert drawn.mean("largest") == pytest.approx(18)


def test_a_modelled_regressor_is_simulated_unless_it_is_given(pinned, assert_moments):
    model = ppl.Model()
    x = model.data("regressor", [0.0, 1.0])
    b = model.random("b", ppl.Normal(0, 1))
    model.observe("x", ppl.Normal(1, 2), x)
    model.observe("y", ppl.Normal(b * x, 1), [0.0, 0.0])
    fit = pinned(model, b=3)
    assert_moments(fit.predict(seed=1), "y", 3, 37)
    assert_moments(fit.predict({"regressor": [5.0]}, seed=1), "y", 15, 1)


def test_a_vector_over_the_rows_cannot_be_predicted_row_by_row(pinned):
    model = ppl.Model()
    x = model.data("x", [0.0, 1.0, 2.0])
    f = model.random("f", ppl.MvNormal(0, cov=np.exp(-np.abs(x[:, None] - x))))
    model.observe("y", ppl.Normal(f, 1), np.zeros(3))
    with pytest.raises(ppl.ModelError, match="outcomes missing"):
        pinned(model, 2, f=0).predict({"x": [0.5, 1.5, 2.5]})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"Z": NEW}, "not declared with model.data"),
        ({"X": NEW[["x"]]}, "needs the columns"),
        ({"X": np.ones((3, 5))}, "Only the number of rows"),
        ({"X": np.ones((0, 2))}, "at least one"),
        ({"X": NEW.assign(x=np.nan)}, "NaN"),
        ({"X": NEW.assign(x="text")}, "not a real number"),
        ({"X": NEW, "outcome": [1.0]}, "rows disagree"),
        ({"outcome": [1.0]}, "'X' has a row for each"),
        ([1, 2], "must be a dict"),
    ],
)
def test_bad_data_is_refused(data, message, pinned):
    with pytest.raises(ppl.ModelError, match=message):
        pinned(regression(), 2, beta=0).predict(data)


def test_draws_that_were_not_kept_are_asked_for(pinned):
    with pytest.raises(ppl.ModelError, match="needs the draws of effects"):
        pinned(panel(), 2, tau=1).predict()


def test_time_effects_go_on_as_a_process(pinned, assert_moments):
    model = ppl.Model()
    year = model.data("year", [0, 0, 1, 1, 2, 2])
    effects = model.random("effects", ppl.RandomWalk(ppl.Flat(), 2), shape=year.max() + 1)
    model.observe("y", ppl.Normal(effects[year], 1), np.zeros(6))
    assert_moments(pinned(model, effects=[1, 2, 7]).predict({"year": [1, 4]}, seed=1), "y", [2, 7], [1, 9])


def test_effects_centred_on_their_mean_cannot_grow(pinned):
    model = ppl.Model()
    group = model.data("group", [0, 0, 1, 1, 1])
    raw = model.random("raw", ppl.Normal(0, 1), shape=group.max() + 1)
    model.observe("y", ppl.Normal((raw - raw.mean())[group], 1), np.zeros(5))
    with pytest.raises(ppl.ModelError, match="sum or mean over its elements"):
        pinned(model, 2, raw=0).predict({"group": [2]})


def test_a_plain_array_is_refused_for_other_rows_and_flagged_for_as_many(pinned):
    model = ppl.Model()
    b = model.random("b", ppl.Normal(0, 1))
    model.observe("y", ppl.Normal(b * model.data("x", [1.0, 2, 3]) + np.array([4, 5, 6]), 1), np.zeros(3))
    fit = pinned(model, 2, b=1)
    for rows in (1, 2, 4):
        with pytest.raises(ppl.ModelError, match=r"must be declared with model\.data"):
            fit.predict({"x": np.zeros(rows)})
    with pytest.warns(ppl.SamplingWarning, match="plain array"):
        fit.predict({"x": np.zeros(3)})
