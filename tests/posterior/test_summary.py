import re
from html.parser import HTMLParser

import numpy as np
import pytest

from ppl.errors import ModelError, SamplingWarning
from ppl.posterior.draws import Draws
from ppl.posterior.tables import table
from tests.posterior.examples import AWKWARD, autoregression, awkward, regression, weighted_normal

GOOD = autoregression(0.2, (4, 1000), 1)
SWAPPED = autoregression(0.0, (4, 500, 2), 2) + np.array([[0, 9], [0, 9], [9, 0], [9, 0]])[:, None]
HEAVY = np.random.default_rng(3).pareto(0.8, (4, 1000))


def page(html):
    """The tags and the text that a browser would see."""
    parser, tags, texts = HTMLParser(), set(), []
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(html)
    return tags, "".join(texts)


def test_the_summary_leaves_out_long_latents():
    fit = regression()
    with pytest.warns(SamplingWarning) as caught:
        summary = fit.summary()
    assert "diverged" in str(caught[0].message)
    assert list(summary.index) == ["beta[const]", "beta[educ]", "sigma"]
    expected = [
        fit["sigma"].mean(),
        fit["sigma"].std(ddof=1),
        *np.quantile(fit["sigma"], [0.025, 0.5, 0.975]),
    ]
    np.testing.assert_allclose(summary.loc["sigma"].iloc[:5], expected)
    assert "level (30 elements)" in repr(summary) and "2 modes" in repr(summary)


def test_good_draws_have_no_problems():
    assert Draws({"x": GOOD}).problems() == weighted_normal(1).problems() == []


@pytest.mark.parametrize(
    ("fit", "words"),
    [
        (Draws({"x": GOOD + np.arange(4)[:, None]}), "chains disagree about x"),
        (Draws({"x": GOOD[:1] + np.linspace(0, 2, 1000)}), "halves of the chain"),
        (Draws({"x": GOOD[:, :60]}), "take more draws|disagree"),
        (Draws({"x": GOOD[:, :2]}), "Too few draws"),
        (Draws({"x": np.ones((4, 100))}), "never moved"),
        (Draws({"x": np.where(GOOD > 3, np.nan, GOOD)}), "NaN"),
        (Draws({"mu": SWAPPED}), r"Labels switch.*mu\[:-1\] < mu\[1:\]"),
        (Draws({"x": GOOD}, HEAVY / HEAVY.sum()), "weights cannot be trusted"),
        (Draws({"x": GOOD}, HEAVY / HEAVY.sum()).resample(), "weights cannot be trusted"),
    ],
)
def test_problems_are_put_in_words(fit, words):
    assert re.search(words, " ".join(fit.problems()))


def test_frames():
    fit = regression(weighted=True)
    wide, long = fit.to_frame(), fit.to_frame(["sigma", "beta"], long=True)
    assert wide.loc[(1, 7), "beta[educ]"] == fit["beta"][1, 7, 1] and wide["state[1990Q1]"].dtype == np.int64
    assert wide["weight"] @ wide["sigma"] == pytest.approx(fit.mean("sigma"))
    assert list(long.columns) == ["chain", "draw", "variable", "element", "value", "weight"]
    row = long.query("chain == 1 and draw == 7 and element == 'beta[educ]'").squeeze()
    assert (row.variable, row.value, row.weight) == ("beta", fit["beta"][1, 7, 1], fit.weights[1, 7])


def two_point(mean, sd):
    return np.array([[mean - sd / 2**0.5, mean + sd / 2**0.5]])


FITS = {
    "A & B": Draws({"a_1": two_point(-1.234, 0.51), "σ": two_point(1234.5, 20)}),
    "50%": Draws({"a_1": two_point(0.01234, 0.0021)}),
}


def test_latex():
    assert table(FITS, extra={"n": [10, None], "log m": [-3.456, 2.0]}).to_latex().splitlines() == [
        r"\begin{tabular}{lcc}",
        r"\toprule",
        r" & A \& B & 50\% \\",
        r"\midrule",
        r"a\_1 & $-$1.23 & 0.0123 \\",
        r" & (0.51) & (0.0021) \\",
        r"$\sigma$ & 1234 &  \\",
        r" & (20) &  \\",
        r"\midrule",
        r"n & 10 &  \\",
        r"log m & $-$3.46 & 2.00 \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]
    assert r"\caption{Up 5\%}" in table(FITS).to_latex(caption="Up 5%", label="tab:up")


def test_markdown():
    assert table(FITS, "a_1", spread=None, digits=2).to_markdown().splitlines() == [
        "|      | A &amp; B |  50% |",
        "| :--- | --------: | ---: |",
        r"| a\_1 |     -1.23 | 0.01 |",
        "",
        "Posterior means.",
    ]


@pytest.mark.parametrize("spread", ["interval", "hpd"])
def test_intervals_in_a_table_respect_weights(spread):
    shown = table(weighted_normal(1, (4, 20_000)), spread=spread, prob=0.6827, digits=1).to_frame()
    assert shown["(1)"].tolist() == ["1.0", "[0.0, 2.0]"]


def test_names_stay_text():
    fit = awkward()
    for html in (fit._repr_html_(), table(fit)._repr_html_()):
        tags, text = page(html)
        assert "script" not in tags and all(name in text for name in AWKWARD)
    assert list(fit.to_frame().columns[: len(AWKWARD)]) == AWKWARD
    markdown, latex = table(fit).to_markdown(), table(fit).to_latex()
    assert "<" not in markdown
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in markdown.splitlines()[:-2]} == {3}
    assert r"\$\textbackslash{}broken\{\$" in latex and not re.search(r"(?<!\\)[_%<]", latex)


@pytest.mark.parametrize(
    "options", [{"spread": "se"}, {"prob": 95}, {"digits": -1}, {"extra": {"n": [1]}}, {"fits": [1]}], ids=str
)
def test_bad_tables(options):
    with pytest.raises(ModelError):
        table(**{"fits": FITS} | options)
    with pytest.raises(KeyError, match="gamma"):
        table(FITS, "gamma")
