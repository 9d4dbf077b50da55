"""The slips of someone in a hurry, and the first things that they try."""

import numpy as np
import pandas as pd
import pytest

import ppl
import stdlib_models

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"const": 1.0, "educ": RNG.integers(8, 18, 600), "age": RNG.integers(20, 60, 600)})
WAGE = FRAME @ [1.0, 0.08, 0.01] + RNG.normal(0, 0.4, 600)


def started():
    model = ppl.Model()
    return model, model.data("X", FRAME), model.random("beta", ppl.Normal(0, 10), labels=FRAME.columns)


@pytest.fixture(scope="module")
def fit():
    model, X, beta = started()
    model.observe("y", ppl.Normal(X @ beta, 0.4), WAGE)
    return model.sample(draws=300, seed=1)


@pytest.mark.parametrize(
    ("slip", "advice"),
    [
        (lambda X, b: b[0] + b[1] * FRAME.age ^ 2, r"write \*\*"),
        (lambda X, b: X["age"] ^ 2, r"write \*\*"),
        (lambda X, b: FRAME.age ^ b[0], r"write \*\*"),
        (lambda X, b: FRAME.age.to_numpy() ^ b[0], r"write \*\*"),
        (lambda X, b: X["age"] > b[0] & (X["educ"] > 12), "Bracket each comparison"),
        (lambda X, b: X["age"] > 30 | (X["educ"] > 12), "Bracket each comparison"),
    ],
)
def test_logical_operators_refuse_numbers(slip, advice):
    with pytest.raises(ppl.ModelError, match=advice):
        slip(*started()[1:])


def test_logical_operators_take_dummies_and_indicators():
    model = ppl.Model()
    dummy, z = model.data("dummy", [0.0, 1.0, 1.0]), model.random("z", ppl.Bernoulli(0.5), shape=3)
    model.factor("count", (dummy & z) + 10 * (dummy ^ z))
    assert model.log_density({"z": [1, 1, 0]}) == pytest.approx(21 + 3 * np.log(0.5))


def test_columns_in_another_order_than_the_coefficients_are_refused():
    model, X, beta = started()
    swapped = FRAME[["const", "age", "educ"]]
    for mean in (ppl.array(swapped) @ beta, np.dot(swapped, beta), X[list(swapped)] @ beta):
        with pytest.raises(ppl.ModelError, match=r"In 'y'.* pairs 'age' with 'educ'"):
            model.observe("y", ppl.Normal(mean, 1), WAGE)
    model.observe("by position", ppl.Normal(swapped.to_numpy() @ beta, 1), WAGE)
    model.observe("by name", ppl.Normal(X[list(swapped)] @ beta[list(swapped)], 1), WAGE)
    model.observe("other names", ppl.Normal(ppl.array(FRAME.add_prefix("mean ")) @ beta, 1), WAGE)


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (lambda X, b: (WAGE, ppl.Normal(X @ b, 1)), "comes before the data"),
        (lambda X, b: (ppl.Normal(X * b, 1), WAGE), "X @ beta"),
        (lambda X, b: (ppl.Normal(X @ b, 1), WAGE[WAGE > 2]), "same rows"),
        (lambda X, b: (ppl.Normal(X @ b, 1), WAGE.to_frame()), "ravel"),
        (lambda X, b: (ppl.Categorical(logit=b), [1, 2, 3]), "count from 0"),
    ],
)
def test_a_wrong_observation_gets_the_advice_that_fits(arguments, advice):
    model, X, beta = started()
    with pytest.raises(ppl.ModelError, match=advice):
        model.observe("y", *arguments(X, beta))


def test_another_librarys_keyword_is_answered_with_ours():
    with pytest.raises(TypeError, match=r"no parameter 'mu'.* mean, sd, var=, precision="):
        ppl.Normal(mu=0, sigma=1)


@pytest.mark.parametrize(
    ("slip", "advice"),
    [
        (lambda fit: fit.model.sample(1000), r"sample\(draws=1000\)"),
        (lambda fit: fit.predict(FRAME.head()), r"\{'X': frame\}"),
        (lambda fit: fit.predict({"X": FRAME.iloc[0]}), "single row"),
        (lambda fit: fit.mean(fit.model["beta"]), "holds no draws"),
        (lambda fit: fit.probability(fit.model["beta"] > 0), "holds no draws"),
        (lambda fit: fit.probability("beta[age] > 0"), "not text"),
    ],
)
def test_a_wrong_call_on_a_fit_says_what_to_write(fit, slip, advice):
    with pytest.raises(ppl.ModelError, match=advice):
        slip(fit)


def test_a_loaded_fit_says_why_it_cannot_predict(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = ppl.load(tmp_path / "fit.nc")
    with pytest.raises(AttributeError, match="needs the model"):
        loaded.predict()
    with pytest.raises(AttributeError, match=r"fit\['beta'\]"):
        loaded.beta.mean()


def test_a_summary_of_long_vectors_alone_says_how_to_ask_for_them(fit):
    assert repr(fit.predict(seed=1).summary()).startswith("Not shown: y (600 elements)")


def test_a_summary_is_valid_latex(fit):
    pytest.importorskip("jinja2")
    latex = fit.summary().to_latex()
    assert latex.count("%") == latex.count(r"\%") == 3


@pytest.mark.parametrize(
    "index",
    [
        None,
        pd.period_range("2000Q1", periods=5, freq="Q"),
        pd.to_datetime([f"2020-01-{day:02}" for day in (1, 2, 6, 7, 20)]),
    ],
)
def test_a_forecasts_fan_shows_the_history_by_name(index):
    model, past = ppl.Model(), [0.3, 1.9, 1.2, 2.4, 0.8]
    mu = model.random("mu", ppl.Normal(0, 3))
    model.observe("y", ppl.Normal(mu, 1), past if index is None else pd.Series(past, index))
    forecast = model.sample(draws=100, seed=1).predict(steps=3, seed=1)
    median, history = forecast.plot.fan("y", data="y").axes[0].lines
    assert list(history.get_ydata()) == past
    assert history.get_xdata()[-1] < median.get_xdata()[0]


def test_a_polars_frames_columns_are_matched_by_name(fit):
    polars = pytest.importorskip("polars")
    rows = polars.DataFrame({"age": [30, 50], "educ": [12, 16], "const": [1, 1]})
    predicted = fit.predict({"X": rows}, seed=1).mean("y")
    np.testing.assert_allclose(predicted, [1 + 0.96 + 0.3, 1 + 1.28 + 0.5], atol=0.12)
    with pytest.raises(ppl.ModelError, match="needs the columns"):
        fit.predict({"X": rows.rename({"age": "exper"})})


def test_outcomes_to_score_must_share_the_regressors_index(fit):
    with pytest.raises(ppl.ModelError, match="'X' and 'y': two pandas objects have different indexes"):
        fit.log_score({"X": FRAME.head(), "y": WAGE.head().sort_index(ascending=False)})


def test_new_data_cannot_put_another_regressor_under_a_label(fit):
    with pytest.raises(ppl.ModelError, match="which label 'beta'"):
        fit.model.with_data({"X": FRAME.rename(columns={"age": "exper"})})


def test_an_outcome_that_is_all_missing_warns():
    model, X, beta = started()
    model.observe("y", ppl.Normal(X @ beta, 1), WAGE * np.nan)
    with pytest.warns(ppl.SamplingWarning, match="Every value of 'y' is missing"):
        model.sample(draws=10, seed=1)


@pytest.mark.parametrize(("name", "advice"), [("shift", r"y\[:-1\]"), ("age", r"X\['age'\]")])
def test_pandas_habits_on_an_input_get_advice(name, advice):
    with pytest.raises(AttributeError, match=advice):
        getattr(started()[1], name)


@pytest.mark.parametrize("terms", ["age + age^2", "educ + age ** 2", "np.log(age)^2", "`age`^2"])
def test_a_formula_does_not_quietly_drop_a_square(terms):
    with pytest.raises(ppl.ModelError, match=r"Write I\(x\*\*2\)"):
        stdlib_models.linear_regression(f"wage ~ {terms}", FRAME.assign(wage=WAGE))


@pytest.mark.parametrize(("terms", "count"), [("age + I(age**2)", 3), ("{age**2}", 2), ("(age + educ)^2", 4)])
def test_a_formula_keeps_its_proper_powers(terms, count):
    model = stdlib_models.linear_regression(f"wage ~ {terms}", FRAME.assign(wage=WAGE))
    assert len(model["beta"]) == count


def test_a_labelled_matrix_takes_a_name_for_either_axis():
    model, names = ppl.Model(), ["gdp", "cpi"]
    A = model.random("A", ppl.Normal(np.array([[1, 2], [3, 4]]), 1e-6), labels=(names, names))
    model.derive("picked", ppl.array([A["gdp", "cpi"], *A["cpi", :], *A[:, "cpi"], A[0, "gdp"]]))
    fit = model.with_data({}).sample(draws=10, seed=1)
    np.testing.assert_allclose(fit.mean("picked"), [2, 3, 4, 2, 4, 1], atol=1e-4)
    assert fit.mean("A[cpi,gdp]") == pytest.approx(3, abs=1e-4)
    assert repr(A["gdp", "cpi"]) == "<expression A[0, 1], shape ()>"
    with pytest.raises(ppl.ModelError, match="which axis"):
        A["gdp"]


def test_selecting_rows_keeps_the_columns_names():
    model = ppl.Model()
    Y = model.data("Y", FRAME[["educ", "age"]].head(20))
    model.observe("y", ppl.Normal(model.random("rho", ppl.Normal(0, 1)) * Y[:-1], 10), Y[1:])
    forecast = model.sample(draws=10, seed=1).predict(steps=1, seed=1)
    assert list(forecast.to_frame()) == ["y[20, educ]", "y[20, age]"]
    assert list(Y[Y["age"] > 40].columns) == list(Y[2:, :].columns) == ["educ", "age"]
    assert Y[1:, "age"].value.tolist() == FRAME.age[1:20].tolist()
    assert Y[:, ::-1].columns is None


QUARTERS = pd.Series(WAGE[:12].to_numpy(), pd.period_range("2000Q1", periods=12, freq="Q"))


def autoregression(series):
    model = ppl.Model()
    y = model.data("series", series)
    model.observe("y", ppl.Normal(model.random("rho", ppl.Normal(0, 1)) * y[:-1], 1), y[1:])
    return model.sample(draws=200, seed=1)


def test_a_series_with_its_newest_row_first_is_refused():
    with pytest.raises(ppl.ModelError, match="dates run backwards, from 2002Q3"):
        autoregression(QUARTERS[::-1]).predict(steps=2)
    with pytest.raises(ppl.ModelError, match="In 'y': the dates run backwards"):
        ppl.Model().observe("y", ppl.RandomWalk(ppl.Normal(0, 1), 1), QUARTERS[::-1])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("series", "start"), [(QUARTERS, 10), (QUARTERS, 7), (QUARTERS.to_timestamp(), 7)])
def test_new_rows_that_do_not_come_next_warn(series, start):
    fit = autoregression(series.iloc[:8])
    fit.log_score({"series": series.iloc[8:10]}, steps=2)
    with pytest.warns(ppl.SamplingWarning, match="taken as the very next periods"):
        fit.log_score({"series": series.iloc[start : start + 2]}, steps=2)
    with pytest.raises(ppl.ModelError, match="which input this series"):
        fit.log_score(series.iloc[8:10], steps=2)


def test_a_computed_array_is_told_how_to_get_a_summary(fit):
    total = fit["beta"].sum(axis=-1)
    with pytest.raises(ppl.ModelError, match=r"ppl.Draws\("):
        fit.summary(total)
    table = ppl.Draws({"total": total}, fit.weights).summary()
    assert table.loc["total", "mean"] == pytest.approx(total.mean())


def test_a_table_shows_a_marginal_likelihood_as_its_logarithm(fit):
    evidence = fit.marginal_likelihood()
    table = ppl.table({"wage": fit}, extra={"log ML": [evidence]})
    assert table.to_frame().loc["log ML", "wage"] == f"{evidence.log:.2f}"


def test_a_number_does_not_quietly_become_categories_in_other_terms():
    frame = FRAME.assign(wage=WAGE, years=FRAME.educ)
    with pytest.raises(ppl.ModelError, match="'educ' both as categories"):
        stdlib_models.linear_regression("wage ~ C(educ) + educ:age", frame)
    model = stdlib_models.linear_regression("wage ~ C(educ) + years:age", frame)
    assert len(model["beta"]) == FRAME.educ.nunique() + 1
