"""Data as users bring it."""

import ast
import subprocess
import sys
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ppl
import stdlib_models as lib
from stdlib_models import datasets

pytestmark = pytest.mark.filterwarnings("error::stdlib_models.DataWarning")
DATA = pd.DataFrame(
    {
        "y": [1, 0, 0, 1, 1, 0, 1, 0],
        "x": [0.5, 1.5, 2.0, 4.0, 3.5, 1.0, 6.0, 2.5],
        "region": ["north", "south", "west", "north", "south", "west", "west", "north"],
    }
)
FORMULA = "y ~ x + region"
EXPECTED = np.column_stack([np.ones(8), DATA.x, DATA.region == "south", DATA.region == "west"])
DATES = pd.date_range("2020-01-01", periods=8, freq="MS")


def assert_read_as_usual(model):
    np.testing.assert_array_equal(model["X"].value, EXPECTED)
    np.testing.assert_array_equal(model["outcome"].value, DATA.y)


@pytest.mark.parametrize(
    "data",
    [
        DATA.assign(y=DATA.y == 1),
        DATA.assign(y=(DATA.y == 1).astype("boolean"), x=DATA.x.astype("Float64")),
        DATA.convert_dtypes(),
        DATA.astype(object),
        DATA.assign(y=pd.Categorical(np.where(DATA.y, "yes", "no"), ["yes", "no", "unsure"])),
        DATA.assign(region=pd.Categorical(DATA.region, ["east", "north", "south", "west"])),
        DATA.assign(region=DATA.region + pd.Series([" ", "", "\xa0", "", "", "", "", "  "])),
        DATA.rename(columns={"y": "\ufeffy", "x": " x "}),
        DATA.set_index("region"),
        DATA.set_axis([0] * 8),
        DATA.to_dict("list"),
        pl.DataFrame(DATA.to_dict("list")),
        pl.DataFrame(DATA.to_dict("list")).with_columns(
            pl.col("y") == 1, pl.col("region").cast(pl.Categorical)
        ),
    ],
)
def test_forms_of_the_same_data(data):
    assert_read_as_usual(lib.probit(FORMULA, data))


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.lists(st.sampled_from([str.upper, str.title, " {} ".format, str]), min_size=8, max_size=8))
def test_yes_and_no_however_typed(spellings):
    words = [spell("yes" if y else "no") for spell, y in zip(spellings, DATA.y, strict=True)]
    model = lib.probit(FORMULA, DATA.assign(y=words))
    assert_read_as_usual(model)
    assert "'yes' counts as 1" in str(model).lower()


def test_levels_that_do_not_mean_yes_or_no():
    data = DATA.assign(y=np.where(DATA.y, "employed", "idle"))
    with pytest.warns(lib.DataWarning, match="'idle' counts as 1"):
        lib.probit(FORMULA, data)
    assert_read_as_usual(lib.probit(FORMULA, data, success="Employed"))


def test_names_with_spaces_and_accents():
    names = {"y": "a réussi", "x": unicodedata.normalize("NFD", "années d étude"), "region": "région (NUTS)"}
    data = DATA.rename(columns=names)
    assert_read_as_usual(lib.probit("a réussi ~ années d étude + C(`région (NUTS)`)", data))
    assert_read_as_usual(lib.probit("`a réussi` ~ .", data))


def test_letter_case_merges_categories_but_not_group_ids():
    with pytest.warns(lib.DataWarning, match="'NORTH'"):
        assert_read_as_usual(lib.probit(FORMULA, DATA.assign(region=["NORTH", *DATA.region[1:]])))
    assert len(lib.panel_regression("x ~ 1", DATA, group=list("aAbBaAbB"))["b"]) == 4


def test_rows_with_missing_regressors_are_dropped_and_counted():
    extra = pd.DataFrame({"y": [1, 0, 1], "x": [None, 1.0, 2.0], "region": ["east", None, " "]})
    with pytest.warns(lib.DataWarning, match="Dropped 3 of 11 rows.*'x' in 1, 'region' in 2") as caught:
        assert_read_as_usual(lib.probit(FORMULA, pd.concat([DATA, extra], ignore_index=True)))
    assert caught[0].filename == __file__


def test_new_data_goes_through_the_same_formula():
    model = lib.linear_regression("np.exp(y) ~ center(x) + region", DATA)
    inputs = model.inputs_from(pd.DataFrame({"region": [" West"], "x": [10]}))
    assert list(inputs) == ["X"]
    np.testing.assert_allclose(inputs["X"], [[1, 10 - DATA.x.mean(), 0, 1]])
    np.testing.assert_allclose(model.with_data(DATA[:5])["outcome"].value, np.exp(DATA.y[:5]))


def test_a_date_column_becomes_the_index():
    frame = pl.DataFrame({"day": list(DATES.date), "x": DATA.x.to_numpy()})
    assert list(lib.local_level(frame)["outcome"].rows) == list(DATES)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y"])
def test_dates_held_as_text_are_read_and_checked(form):
    dates = pd.date_range("2020-01-01", periods=8, freq="9D")
    text = pd.Series(DATA.x.to_numpy(), dates.strftime(form))
    assert list(lib.local_level(text)["outcome"].rows) == list(dates)
    with pytest.raises(ppl.ModelError, match="out of order"):
        lib.local_level(text[::-1])


def test_categories_that_differ_by_a_stray_sign_are_pointed_out():
    with pytest.warns(lib.DataWarning, match="'north' and 'north.'"):
        lib.probit(FORMULA, DATA.assign(region=["north.", *DATA.region[1:]]))


def test_priors_replace_the_defaults():
    beta = np.array([0.1, -0.2, 0.3, 0.4])
    densities = [
        lib.probit(FORMULA, DATA, priors={"beta": ppl.Normal(0, sd)}).log_density({"beta": beta})
        for sd in (1, 2)
    ]
    assert densities[0] - densities[1] == pytest.approx(4 * np.log(2) - 0.375 * beta @ beta)
    pooled = lib.probit(
        FORMULA, DATA, priors={"beta": lambda m: ppl.Normal(0, m.random("tau", ppl.HalfNormal(1)))}
    )
    half_normal = 0.5 * np.log(2 / np.pi) - 0.5
    assert pooled.log_density({"beta": beta, "tau": 1.0}) == pytest.approx(densities[0] + half_normal)


def _predicting(formula, **columns):
    return lambda: lib.probit(formula, DATA).inputs_from(pd.DataFrame(columns))


SERIES = pd.Series(DATA.x.to_numpy(), DATES.rename("month"), name="price")
MISTAKES = {
    "no column 'regoin'. Did you mean 'region'": lambda: lib.probit("y ~ x + C(regoin)", DATA),
    "no column 'X'. Did you mean 'x'": lambda: lib.probit("y ~ scale(X)", DATA),
    "no column 'Y'. Did you mean 'y'": lambda: lib.probit("Y ~ x", DATA),
    "'x' holds numbers as text, such as '0,5'": lambda: lib.probit(
        FORMULA, DATA.assign(x=DATA.x.astype(str).str.replace(".", ","))
    ),
    "'x' holds numbers as text, such as 'n/a'": lambda: lib.linear_regression(
        "x ~ y", DATA.assign(x=["n/a", *DATA.x[1:]])
    ),
    "'z' is collinear with 'Intercept', 'x'": lambda: lib.probit("y ~ x + z", DATA.assign(z=3 - 2 * DATA.x)),
    "'y' is constant": lambda: lib.probit(FORMULA, DATA.assign(y=["Yes", "yes "] * 4)),
    "'price' is constant": lambda: lib.garch(SERIES * 0),
    "'region' must take two values": lambda: lib.logit("region ~ x", DATA),
    "'region' does not say how its categories are ordered": lambda: lib.ordered_probit("region ~ x", DATA),
    "'x' must hold counts": lambda: lib.poisson("x ~ y", DATA),
    "'x' is 0.5 in row 0, outside": lambda: lib.tobit("x ~ y", DATA, lower=1),
    r"'np.log\(y\)' is infinite": lambda: lib.linear_regression("x ~ np.log(y)", DATA),
    "'month' has dates out of order": lambda: lib.autoregression(SERIES[::-1]),
    "day first or month first": lambda: lib.local_level(SERIES.set_axis(DATES.strftime("%d/%m/%Y"))),
    "'month' repeats the date": lambda: lib.local_level(SERIES.iloc[[0, 1, 1, 2, 3]]),
    "'month' has dates out of order: 2020-07": lambda: lib.vector_autoregression(SERIES[::-1].reset_index()),
    "'price' has 8 values, too few for 9 lags": lambda: lib.autoregression(SERIES, 9),
    "'price' is missing at 2020-03": lambda: lib.garch(SERIES.mask(SERIES == 2)),
    "missing inside the series": lambda: lib.ar_regression("y ~ x", DATA.assign(x=DATA.x.mask(DATA.x == 2))),
    "'region' holds 'east', a category": _predicting(FORMULA, x=[1], region=["east"]),
    "'y' holds 2, a category": lambda: lib.linear_regression("x ~ C(y)", DATA).inputs_from(
        {"y": [2], "x": [1]}
    ),
    "'region' is missing in row 0": _predicting(FORMULA, x=[1], region=[None]),
    "lacks the outcome": lambda: lib.probit(FORMULA, DATA).with_data(DATA.drop(columns="y")),
    "different indexes": lambda: lib.probit(DATA.y, DATA[["x"]][::-1]),
    "has 7 rows, but 'y' has 8": lambda: lib.probit(DATA.y, EXPECTED[:7]),
    "'sigma', which has no prior.*'sigma2'": lambda: lib.linear_regression(
        "x ~ y", DATA, priors={"sigma": ppl.HalfNormal(1)}
    ),
    "Cannot read": lambda: lib.probit("y ~ x +* (", DATA),
    "needs an instrument for each": lambda: lib.instrumental_variables(
        "x ~ region", DATA, endogenous="region", instruments="y"
    ),
    "lags must be a whole number": lambda: lib.autoregression(SERIES, 1.5),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(ppl.ModelError, match=message):
        MISTAKES[message]()


@pytest.mark.parametrize("name", datasets.__all__)
def test_each_data_set_states_its_source_and_terms(name):
    loader = getattr(datasets, name)
    assert "Source:" in loader.__doc__ and "Terms:" in loader.__doc__
    assert all(column in loader.__doc__ for column in loader().columns)


def test_only_the_public_language_is_imported():
    for path in Path(lib.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                modules = [node.module] if isinstance(node, ast.ImportFrom) else [x.name for x in node.names]
                assert not any(module.startswith(("ppl.", "numba")) for module in modules), path


def test_formulaic_is_imported_late():
    code = "import sys, stdlib_models; sys.exit('formulaic' in sys.modules or 'scipy.stats' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_one_row_given_as_a_series():
    women = lib.datasets.mroz()
    fit = lib.logit("inlf ~ educ + age", women).sample(draws=50, seed=1)
    one, frame = fit.predict(women.iloc[10], seed=1), fit.predict(women.iloc[[10]], seed=1)
    np.testing.assert_array_equal(one["y"], frame["y"])
