import copy
import math
import tracemalloc
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import ppl
from ppl import Normal
from ppl.graph.node import walk

X = np.array([[1.0, 0], [1, 1], [0, 1], [1, 1]])
Y = np.array([1.0, 0, 1, 1])
BETA = np.array([0.3, -0.8])
YEARS = pd.Index([1990, 1991, 1992, 1993])


def spoilt(array, position, value):
    array = np.array(array, dtype=object if isinstance(value, str) else float)
    array[position] = value
    return array


def frame(values):
    return pd.DataFrame(values, YEARS, ["const", "age"])


@pytest.fixture
def v():
    model = ppl.Model()
    return SimpleNamespace(
        model=model,
        beta=model.random("beta", Normal(0, 1), shape=2),
        sd=model.random("sd", ppl.HalfNormal(1)),
        p=model.random("p", ppl.Uniform(0, 1)),
        stranger=ppl.Model().random("stranger", Normal(0, 1)),
    )


BAD_OBSERVATIONS = [
    (lambda v: (Normal(X @ v.beta, 1), Y[:, None]), r"shape \(4, 1\).*\(4,\).*ravel"),
    (lambda v: (Normal((X @ v.beta)[:, None], 1), Y), r"shape \(4,\).*\(4, 1\)"),
    (lambda v: (Normal(X @ v.beta, 1), frame(X)[["age"]]), r"shape \(4, 1\)"),
    (lambda v: (Normal(X @ v.beta, 1), 1.0), r"repeating observations"),
    (lambda v: (Normal(X @ v.beta, 1), Y[:3]), r"shape \(3,\)"),
    (lambda v: (Normal(X @ v.beta, np.ones(3)), Y), r"do not broadcast"),
    (lambda v: (ppl.Censored(Normal(v.p, 1), lower=np.zeros((4, 1))), Y), r"repeating observations"),
    (lambda v: (ppl.MvNormal(v.beta, cov=np.eye(2)), Y[:, None]), r"shape \(4, 1\)"),
    (lambda v: (ppl.AR(0.5, X @ v.beta, 1), Y[:, None]), r"shape \(4, 1\)"),
    (lambda v: (ppl.AR([0.1] * 4, sd=1), Y), r"more than 4 periods"),
    (lambda v: (ppl.RandomWalk(Normal(0, 1), cov=np.eye(3)), Y), r"shape \(4,\)"),
    (lambda v: (ppl.RandomWalk(ppl.MvNormal(0, cov=np.eye(2)), 1), Y), r"shape \(4,\)"),
    (lambda v: (ppl.Poisson(v.sd), [1, 1.7, 2.5]), r"1.7 at row 1 is not a whole number"),
    (lambda v: (ppl.Poisson(v.sd), [1, 3.0000001]), r"3.0000001 at row 1 is not a whole number"),
    (
        lambda v: (ppl.Poisson(v.sd), pd.Series([1, 0, -2, -3], YEARS)),
        r"-2 at row 2 \(index 1992\) lies outside",
    ),
    (lambda v: (ppl.Bernoulli(v.p), [1, 2]), r"2 at row 1 .*Bernoulli, \[0, 1\]"),
    (lambda v: (ppl.Binomial([5, 2], v.p), [3, 3]), r"3 at row 1 lies outside"),
    (lambda v: (ppl.Binomial([5, 2.5], v.p), [1, 1]), r"n must be a whole number.*row 1"),
    (lambda v: (ppl.Categorical([v.p, 1 - v.p]), [1, 2]), r"2 at row 1 lies outside"),
    (lambda v: (ppl.Categorical([v.p, v.p]), [1, 0]), r"p must sum to one"),
    (lambda v: (ppl.Mixture([0.5, 0.5], [ppl.Categorical([1, 1]), ppl.Poisson(1)]), 0), r"sum to one"),
    (lambda v: (ppl.OrderedProbit(v.p, [1, 0]), [1, 0]), r"cutpoints must increase"),
    (lambda v: (ppl.Gamma(2, rate=v.sd), Y), r"0 at row 1 lies outside"),
    (lambda v: (ppl.Uniform(0, v.p), [0.5, 1.5]), r"1.5 at row 1 lies outside"),
    (lambda v: (ppl.Truncated(Normal(v.p, 1), lower=0.5), Y), r"0 at row 1 lies outside"),
    (lambda v: (ppl.Truncated(ppl.LogNormal(v.p, 1), upper=5), Y), r"0 at row 1 .*LogNormal"),
    (lambda v: (ppl.Censored(ppl.Weibull(v.sd, scale=1), upper=5), Y), r"0 at row 1 .*Weibull"),
    (
        lambda v: (ppl.Censored(Normal(v.p, 1), lower=0.5), Y),
        r"0 at row 1.*Record a censored value as its bound",
    ),
    (lambda v: (ppl.Censored(Normal(0, 1), lower=-v.p), Y), r"bounds of Censored must be known"),
    (lambda v: (ppl.Dirichlet([1, 1]), [[0.5, 0.5], [0.5, 0.6]]), r"row 1 does not sum to one"),
    (lambda v: (ppl.Multinomial(3, [0.5, 0.5]), [[1, 2], [2, 2]]), r"row 1 .*add up to n"),
    (lambda v: (ppl.Multinomial(3, [0.5, 0.5]), [[1, 2], [2, None]]), r"not in part"),
    (lambda v: (ppl.Wishart(3, scale=np.eye(2)), [[1, 2], [2, 1]]), r"positive definite"),
    (lambda v: (ppl.LKJ(2), [[1, 0], [0, 0.5]]), r"0.5 at row 1, column 1 .*must be one"),
    (lambda v: (ppl.Poisson(0), [0, 1]), r"probability zero"),
    (lambda v: (Normal(v.p, 1), spoilt(Y, 2, -np.inf)), r"-inf at row 2 is not finite"),
    (lambda v: (Normal(spoilt(X, (2, 1), np.inf) @ v.beta, 1), Y), r"infinite at row 2, column 1"),
    (lambda v: (Normal(spoilt(X, (2, 1), np.nan) @ v.beta, 1), Y), r"NaN at row 2, column 1"),
    (lambda v: (Normal(spoilt(X, (2, 1), np.nan).tolist() @ v.beta, 1), Y), r"NaN at row 2, column 1"),
    (lambda v: (Normal(ppl.array(frame(spoilt(X, (2, 1), np.nan))) @ v.beta, 1), Y), r"1992\), column 'age'"),
    (
        lambda v: (Normal(v.p * pd.Series([1, None], dtype="Int64", name="age"), 1), Y[:2]),
        r"'age' is NaN at row 1",
    ),
    (lambda v: (Normal(v.p * np.ma.masked_equal(Y, 0), 1), Y), r"NaN at row 1"),
    (lambda v: (Normal(v.p * [1, None, 2, 3], 1), Y), r"NaN at row 1"),
    (lambda v: (Normal(v.p * np.nan, 1), Y), r"NaN"),
    (lambda v: (Normal(np.where(Y > 0, spoilt(Y, [1, 2], np.nan), v.p), 1), Y), r"NaN at row 2"),
    (lambda v: (Normal(np.stack([v.p, np.nan]), 1), Y[:2]), r"NaN"),
    (lambda v: (ppl.Truncated(Normal(spoilt(Y, 3, np.inf), 1), 0), Y), r"infinite at row 3"),
    (lambda v: (Normal(v.p, 1), pd.Series(["1", "b"], name="wage")), r"column 'wage' holds 'b' at row 1"),
    (lambda v: (Normal(v.p, 1), ["1", "2"]), r"'1' at row 0.*pd.to_numeric"),
    (lambda v: (Normal(v.p, 1), [1, "b"]), r"'b' at row 1"),
    (lambda v: (Normal(v.p, 1), pl.Series("wage", ["a"])), r"column 'wage' holds 'a'"),
    (lambda v: (Normal(v.p, 1), pd.Series(pd.date_range("2000", periods=2))), r"row 0.*not a real number"),
    (lambda v: (Normal(v.p, 1), np.array([1j])), r"not a real number"),
    (lambda v: (Normal(v.p, 1), {"y": 1}), r"not a real number"),
    (lambda v: (Normal(v.p, 1), [[1, 2], [3]]), r"differ in length"),
    (lambda v: (Normal(v.p, 1), []), r"empty"),
    (
        lambda v: (Normal(ppl.array(frame(spoilt(X, (2, 1), "."))) @ v.beta, 1), Y),
        r"'age' holds '.' at row 2",
    ),
    (
        lambda v: (Normal(v.p * pd.Series(Y, YEARS), 1), pd.Series(Y, YEARS[::-1])),
        r"different indexes.*row 0",
    ),
    (lambda v: (Normal(ppl.array(frame(X)) @ v.beta, 1), pd.Series(Y)), r"different indexes"),
    (lambda v: (Normal(v.p * pd.Series(Y) + pd.Series(Y, [0, 1, 3, 2]), 1), Y), r"different indexes.*row 2"),
    (lambda v: (Normal(v.beta[pd.Series(Y, YEARS)], 1), pd.Series(Y)), r"different indexes"),
    (lambda v: (Normal(v.stranger + v.p, 1), Y), r"'stranger', which belongs to another model"),
    (lambda v: (Normal(v.p, -1), Y), r"sd must be positive"),
    (lambda v: (Normal(v.p, -v.sd), Y), r"sd must be positive"),
    (lambda v: (Normal(v.p, var=Y), Y), r"var must be positive.*row 1"),
    (lambda v: (ppl.MvNormal(v.beta, cov=[[1, 2], [2, 1]]), X), r"positive definite"),
    (lambda v: (ppl.AR(1.0, sd=1), Y), r"stationary"),
    (lambda v: (Normal(0, 1), Y - v.p), r"must be data"),
    (lambda v: (stats.norm(), Y), r"not a distribution"),
    (lambda v: (Normal, Y), r"Call it"),
]
BAD_STATEMENTS = [
    (lambda v: v.model.random("beta", Normal(0, 1)), r"'beta' is already declared"),
    (lambda v: v.model.data("sd", Y), r"'sd' is already declared"),
    (lambda v: v.model.random(Normal(0, 1), 3), r"starts with its name"),
    (lambda v: v.model.random("x", Normal(0, 1), shape=2.5), r"'x': shape must be a whole number"),
    (lambda v: v.model.random("x", Normal(0, 1), shape=0), r"'x': shape must be positive"),
    (lambda v: v.model.random("x", Normal(v.beta, 1), shape=3), r"'x': shape is \(3,\)"),
    (lambda v: v.model.random("x", ppl.MvNormal(0, cov=np.eye(2)), shape=5), r"'x'.*whole shape"),
    (lambda v: v.model.random("x", ppl.RandomWalk(Normal(0, 1), 1)), r"'x': a process needs its length"),
    (lambda v: v.model.random("x", Normal(0, 1), shape=2, labels=["a"]), r"'x': the labels"),
    (lambda v: v.model.random("x", Normal(0, 1), labels=["a", "a"]), r"'x'.*'a' appears twice"),
    (lambda v: v.model.random("x", ppl.Truncated(ppl.HalfNormal(1), upper=-1)), r"'x': the bounds"),
    (lambda v: v.model.random("x", ppl.Censored(Normal(0, 1), 0)), r"'x': Censored describes observations"),
    (lambda v: v.model.random("x", Normal(Normal(0, 1), 1)), r"Declare an unknown with that prior"),
    (lambda v: v.model.random("x", Normal("beta", 1)), r"not 'beta'"),
    (lambda v: v.model.random("x", Normal(None, 1)), r"mean must be a number.*not None"),
    (
        lambda v: v.model.random("x", ppl.AR(0.5, Normal(0, 1), 1), shape=5),
        r"Declare an unknown with that prior",
    ),
    (lambda v: v.model.random("x", Normal(0, 1, var=1)), r"exactly one of"),
    (lambda v: v.model.data("x", v.p), r"'x'.*takes data"),
    (lambda v: v.model.derive("x", v.stranger), r"'x'.*another model"),
    (lambda v: v.model.derive("x", copy.copy(v.model).random("late", Normal(0, 1))), r"'x'.*another model"),
    (lambda v: v.model.factor("x", -np.inf), r"'x'.*not finite"),
    (lambda v: v.beta[np.array([0, 1, 2, 3])], r"'beta'.*index 2 at row 2 is out of range"),
    (lambda v: v.beta[2], r"'beta'.*count from 0"),
    (lambda v: v.beta[np.array([0, 0.5])], r"'beta'.*0.5 at row 1"),
    (lambda v: v.beta[pd.Series(["north", "south"], name="region")], r"'beta'.*'region' holds 'north'"),
    (lambda v: v.beta[pd.factorize(pd.Series(["a", "b", None, "a"]))[0]], r"'beta'.*-1 at row 2.*missing"),
    (lambda v: v.model.constrain(v.sd < 0), r"'constraint 1': no point"),
    (lambda v: v.model.constrain(v.p > 2), r"no point"),
    (lambda v: v.model.constrain((v.beta[0] < v.beta[1]) & (v.beta[1] < v.beta[0] - v.sd)), r"no point"),
    (lambda v: v.model.constrain(False), r"no point"),
    (lambda v: v.model.constrain(v.beta.sum() == 0), r"probability zero"),
    (lambda v: v.model.constrain(v.sd), r"must be a comparison"),
    (lambda v: v.model.constrain(v.sd * (v.p > 0.5)), r"must be a comparison"),
    (lambda v: v.model.with_data({"beta": Y}), r"'beta' was not declared with model.data"),
]


def check_refused(v, action, message):
    point = {"beta": BETA, "sd": 1, "p": 0.5}
    before = repr(v.model), v.model.log_density(point)
    with pytest.raises(ppl.ModelError, match=message):
        action()
    assert (repr(v.model), v.model.log_density(point)) == before
    v.model.observe("y", Normal(v.p, 1), [1, None])


@pytest.mark.parametrize(("arguments", "message"), BAD_OBSERVATIONS)
def test_a_bad_observation_is_named_and_leaves_the_model_as_it_was(v, arguments, message):
    check_refused(v, lambda: v.model.observe("y", *arguments(v)), f"^In 'y': .*{message}")


@pytest.mark.parametrize(("statement", "message"), BAD_STATEMENTS)
def test_a_bad_statement_leaves_the_model_as_it_was(v, statement, message):
    check_refused(v, lambda: statement(v), message)


def test_constraints_that_contradict_each_other(v):
    v.model.constrain(v.beta[0] + v.beta[1] > 1)
    v.model.constrain(v.beta[0] < 0)
    check_refused(v, lambda: v.model.constrain(v.beta[1] < 1), "'constraint 3': no point")


@pytest.mark.parametrize(
    ("condition", "inside", "outside"),
    [
        (lambda b: (b > 0).sum() > 0, [1, -1], [-1, -1]),
        (lambda b: (b > 0).sum() >= 2, [1, 1], [1, -1]),
        (lambda b: (b > 0).sum() == 1, [1, -1], [1, 1]),
        (lambda b: np.maximum(b[0], 0) > 0, [1, 1], [-1, 1]),
        (lambda b: np.isfinite(np.log(b)), [1, 1], [1, -1]),
        (lambda b: [b[0] > 0, b[1] < 0], [1, -1], [1, 1]),
        (lambda b: np.where(b[0] > 0, b[1] > 0, b[1] < 0), [1, 1], [1, -1]),
    ],
)
def test_unusual_constraints_bind(condition, inside, outside):
    model = ppl.Model()
    model.constrain(condition(model.random("b", ppl.Flat(), shape=2)))
    assert (model.log_density({"b": inside}), model.log_density({"b": outside})) == (0, -np.inf)


def test_the_name_of_missing_values_is_reserved(v):
    v.model.observe("z", Normal(v.p, 1), [1, None])
    with pytest.raises(ppl.ModelError, match="already declared"):
        v.model.derive("z_missing", v.p)


def test_a_flat_prior_on_collinear_regressors_is_refused():
    model = ppl.Model()
    model.observe("y", Normal(np.c_[X, X.sum(axis=1)] @ model.random("beta", ppl.Flat(), shape=3), 1), Y)
    with pytest.raises(ppl.ModelError, match="improper"):
        model.sample(seed=1)


def test_a_run_too_large_for_memory_is_refused():
    model = ppl.Model()
    model.random("x", Normal(0, 1), shape=10_000)
    with pytest.raises(ppl.ModelError, match=r"(?s)(?=.*keep)(?=.*thin)"):
        model.sample(draws=10**8, seed=1)


def in_pandas(dtype):
    return lambda a: (pd.Series if a.ndim == 1 else pd.DataFrame)(a, YEARS).astype(dtype)


FORMS = {
    "list": lambda a: a.tolist(),
    "tuple": lambda a: tuple(a.tolist()),
    "list of rows": list,
    **{
        t: lambda a, t=t: a.astype(t) for t in ("bool", "int8", "uint8", "uint64", "float32", ">f8", "object")
    },
    "decimals": np.frompyfunc(Decimal, 1, 1),
    "strided": lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    "reversed": lambda a: a[::-1].copy()[::-1],
    "by columns": np.asfortranarray,
    "masked": np.ma.masked_invalid,
    **{
        f"pandas {t}": in_pandas(t)
        for t in ("float", "bool", "Int64", "Float32", "boolean", "category", "object")
    },
    "polars": lambda a: pl.Series(a) if a.ndim == 1 else pl.DataFrame(a),
    "polars booleans": lambda a: pl.Series(a > 0) if a.ndim == 1 else pl.DataFrame(a > 0),
    "sparse": lambda a: a if a.ndim == 1 else sparse.csr_array(a),
}


@pytest.mark.parametrize("name", FORMS)
def test_data_in_its_usual_forms(name):
    form, model = FORMS[name], ppl.Model()
    beta = model.random("beta", ppl.Flat(), shape=2)
    eta = ppl.array(form(X)) @ beta + beta[0] * form(Y) - form(Y)
    model.observe("y", Normal(eta, 2), form(Y))
    model.observe("z", ppl.Bernoulli(probit=eta), model.data("outcomes", form(Y)))
    model.observe("w", ppl.MvNormal(beta, cov=np.eye(2)), form(X))
    mean = X @ BETA + BETA[0] * Y - Y
    expected = stats.norm.logpdf(Y, mean, 2).sum() + stats.norm.logcdf((2 * Y - 1) * mean).sum()
    assert_allclose(model.log_density({"beta": BETA}), expected + stats.norm.logpdf(X, BETA).sum())


@pytest.mark.parametrize("column", [pd.Series(Y), pd.Series(Y, dtype="Int64"), list(Y), Y])
def test_a_column_on_the_left(column):
    model = ppl.Model()
    a = model.random("a", ppl.Flat())
    model.factor("f", column * a + (column - a) + (column > a) + np.maximum(column, a))
    assert_allclose(model.log_density({"a": 0.5}), np.sum(Y * 0.5 + Y - 0.5 + (Y > 0.5) + np.maximum(Y, 0.5)))


@pytest.mark.parametrize(
    "data",
    [
        [1, None, 0],
        [True, pd.NA, False],
        [1, np.ma.masked, 0],
        np.float32([1, np.nan, 0]),
        np.ma.masked_equal([1, -99, 0], -99),
        *(pd.Series([1, None, 0], dtype=dtype) for dtype in ("Int64", "Float64", "boolean", "category")),
        pl.Series([1, None, 0]),
        pl.Series([True, None, False]),
    ],
)
@pytest.mark.filterwarnings("ignore:Warning. converting a masked element")
def test_missing_values_in_their_usual_forms(data):
    model = ppl.Model()
    model.observe("y", ppl.Bernoulli([0.2, 0.5, 0.7]), data)
    assert_allclose(model.log_density({}), np.log(0.2 * 0.3))


def test_float32_data_at_a_bound_is_censored():
    model = ppl.Model()
    model.observe("y", ppl.Censored(Normal(0, 1), 0.1, 0.7), np.float32([0.1, 0.5, 0.7]))
    assert_allclose(
        model.log_density({}), stats.norm.logcdf(0.1) + stats.norm.logpdf(0.5) + stats.norm.logsf(0.7)
    )


def test_a_missing_regressor_can_be_modelled():
    model, x = ppl.Model(), np.array([1.0, np.nan])
    model.observe("y", Normal(np.where(np.isnan(x), model.random("gap", ppl.Flat()), x), 1), [0, 0])
    assert_allclose(model.log_density({"gap": 3}), stats.norm.logpdf([1, 3]).sum())


def test_changing_the_callers_arrays_changes_nothing():
    x, y, sd, group, named = (
        np.asfortranarray(X),
        Y.copy(),
        [1, 2, 3, 4],
        np.array([0, 1, 1, 0]),
        frame(X.copy()),
    )
    model = ppl.Model()
    beta = model.random("beta", ppl.Flat(), shape=2)
    model.observe("y", Normal(x @ beta + beta[group] + model.data("named", named) @ beta, sd), y)
    before = model.log_density({"beta": BETA})
    x[:], y[:], sd[:], group[:], named.iloc[:] = 9, 9, [9] * 4, 0, 9
    assert model.log_density({"beta": BETA}) == model.with_data({}).log_density({"beta": BETA}) == before


def panel(group, x, y):
    model = ppl.Model()
    group, x, y = model.data("group", group), model.data("x", x), model.data("outcome", y)
    beta = model.random("beta", Normal(0, y.std()), shape=x.shape[1])
    effect = model.random("effect", Normal(0, 1), shape=group.max() + 1)
    level = model.random("level", ppl.RandomWalk(Normal(0, 1), 1), shape=y.shape[0] - 1)
    mean = model.derive("mean", (x - x.mean(axis=0)) @ beta + effect[group])
    model.constrain(beta[0] < x.max())
    model.factor("tilt", -np.sum(effect) / y.size)
    model.observe("y", ppl.Truncated(Normal(mean[1:] + level + 0.5 * y[:-1], 1), y.min() - 1), y[1:])
    return model


def test_replaced_data_gives_the_model_that_declaring_it_would():
    rng = np.random.default_rng(0)
    data = {"group": [0, 2, 1, 2, 0, 1], "x": rng.normal(size=(6, 3)), "outcome": rng.normal(size=6)}
    point = {"beta": [-1, 0.2, 0.3], "effect": rng.normal(size=3), "level": rng.normal(size=5)}
    small = panel([0, 1, 1, 0], X, Y)
    assert small.with_data(data).log_density(point) == panel(*data.values()).log_density(point) > -np.inf
    assert small["beta"].shape == (2,)
    with pytest.raises(ppl.ModelError, match=r"'mean'.*NaN at row 0"):
        small.with_data({"x": spoilt(X, (0, 0), np.nan)})


def test_replaced_columns_are_matched_by_name():
    model = ppl.Model()
    model.factor("f", model.data("x", frame(X)) @ model.random("beta", ppl.Flat(), shape=2))
    swapped = model.with_data({"x": pd.DataFrame({"age": [10], "const": [1]})})
    assert_allclose(swapped.log_density({"beta": BETA}), BETA @ [1, 10])


def test_a_rate_cannot_be_passed_for_a_scale():
    with pytest.raises(TypeError, match="rate=, scale= by name"):
        ppl.Gamma(2, 1)


def test_log_density_names_what_is_wrong(v):
    for values, message in [({"sd": 1}, "beta, p"), ({"bet": 1}, "'bet'"), ({"beta": [1, 2, 3]}, "shape")]:
        with pytest.raises(ppl.ModelError, match=message):
            v.model.log_density(values)


@pytest.mark.parametrize(
    ("kernel", "vectorised", "traced"),
    [
        (lambda t: -np.sum(t**2) + np.log(t[0]), False, True),
        (lambda t: -np.sum(t**2, axis=1) + np.log(t[:, 0]), True, True),
        (lambda t: -np.sum(t**2) + math.log(t[0]), False, False),
        (lambda t: -t @ t + np.log(t[0]) if t[0] > 0 else -np.inf, False, False),
        (lambda t: -np.sum(np.asarray(t) ** 2, axis=1) + np.log(t[:, 0]), True, False),
    ],
)
def test_from_log_density(kernel, vectorised, traced):
    model = ppl.Model.from_log_density(kernel, [1, 1], lower=[0, -np.inf], upper=5, vectorised=vectorised)
    assert_allclose(model.log_density({"theta": [2, -3]}), -13 + np.log(2))
    assert model.log_density({"theta": [2, 6]}) == -np.inf
    assert traced == all(node.op != "python" for node in walk([model._joint.density]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((np.sum, [np.nan]), "finite"), ((np.sum, [1], 2), "between"), ((np.abs, [1, 2]), "one number")],
)
def test_from_log_density_with_bad_arguments(arguments, message):
    with pytest.raises(ppl.ModelError, match=message):
        ppl.Model.from_log_density(*arguments)


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame, pl.DataFrame, np.ma.masked_array])
def test_a_large_regression_copies_its_regressors_once(form):
    x = np.random.default_rng(0).random((200_000, 20))
    given, y, model = form(x), spoilt(x[:, 0], 5, np.nan), ppl.Model()
    tracemalloc.start()
    try:
        beta = model.random("beta", Normal(0, 1), shape=20)
        model.observe("y", Normal(model.data("x", given) @ beta, model.random("sd", ppl.HalfNormal(1))), y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.75 * x.nbytes


def test_a_thousand_steps_and_a_thousand_declarations():
    y, model = np.random.default_rng(0).normal(size=1000), ppl.Model()
    state, weight = model.data("start", 0.0), model.random("weight", ppl.Flat())
    number, expected = 1.0, 0.0
    for t, value in enumerate(y):
        model.observe(f"y{t}", Normal(state, 1), value)
        expected -= 0.5 * (value - number) ** 2 + 0.5 * math.log(math.tau)
        state, number = state + weight * (value - state), number + 0.3 * (value - number)
    assert_allclose(model.with_data({"start": 1.0}).log_density({"weight": 0.3}), expected)


def test_a_model_reads_as_it_was_written():
    model = ppl.Model()
    x = model.data("X", X)
    beta = model.random("beta", Normal(0, 10), shape=2)
    variance = model.random("v", ppl.InverseGamma(2, scale=1))
    model.constrain(beta[0] < beta[1])
    sd = model.derive("sd", np.sqrt(variance))
    model.factor("tilt", -np.log(sd))
    model.observe("y", ppl.Censored(Normal(x @ beta, sd), lower=0), Y)
    assert repr(model).splitlines() == [
        "Model:",
        "  data      X[4, 2]",
        "  random    beta[2] ~ Normal(0, 10)",
        "  random    v ~ InverseGamma(2, scale=1)",
        "  constrain beta[0] < beta[1]",
        "  derive    sd = sqrt(v)",
        "  factor    tilt: -log(sd)",
        "  observe   y[4] ~ Censored(Normal(X @ beta, sd), lower=0)",
    ]
