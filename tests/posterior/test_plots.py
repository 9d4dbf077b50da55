import io
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ppl.errors import ModelError
from ppl.posterior.draws import Draws
from tests.posterior.examples import AWKWARD, autoregression, awkward, regression, weighted_normal

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
pyplot = pytest.importorskip("matplotlib.pyplot")
dates = pytest.importorskip("matplotlib.dates")
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
BY_ELEMENT = ["trace", "density", "autocorrelation", "pairs", "rhat", "forest"]


@pytest.fixture(autouse=True)
def closing():
    yield
    pyplot.close("all")


def rendered(figure):
    """All the text in the picture."""
    from xml.etree import ElementTree

    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(page := io.BytesIO(), format="svg")
    return " ".join(ElementTree.fromstring(page.getvalue()).itertext())


def test_a_density_has_the_right_height_and_region():
    axis = weighted_normal(1, (4, 10_000)).plot.density().axes[0]
    x, y = axis.lines[0].get_data()
    np.testing.assert_allclose(y, stats.norm.pdf(x, 1), atol=0.015)
    shaded = axis.collections[0].get_paths()[0].vertices[:, 0]
    np.testing.assert_allclose([shaded.min(), shaded.max()], stats.norm.interval(0.95, 1), atol=0.1)
    x, y = (
        Draws({"u": np.random.default_rng(2).random((4, 10_000))}).plot.density().axes[0].lines[0].get_data()
    )
    assert x.min() > 0 and x.max() < 1 and np.abs(y - 1).max() < 0.05


def test_contours_hold_their_mass():
    z = np.random.default_rng(3).multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], (4, 5000))
    contours = Draws({"z": z}).plot.pairs().axes[1].collections[0]
    inside = [path.contains_points(z.reshape(-1, 2)).mean() for path in contours.get_paths()]
    np.testing.assert_allclose(inside, [0.9, 0.5], atol=0.03)


def test_a_forest_shows_weighted_quantiles():
    wide, narrow = weighted_normal(4, (4, 10_000)).plot.forest().axes[0].collections
    np.testing.assert_allclose(wide.get_segments()[0][:, 0], stats.norm.interval(0.95, 1), atol=0.04)
    np.testing.assert_allclose(narrow.get_segments()[0][:, 0], stats.norm.interval(0.5, 1), atol=0.04)


def test_fans_and_regimes_are_on_their_dates():
    fit = regression()
    median, data = fit.plot.fan("level", data="y").axes[0].lines
    assert median.get_xdata()[1] == data.get_xdata()[1] == np.datetime64("1990-04-01")
    np.testing.assert_allclose(median.get_ydata(), np.median(fit["level"], axis=(0, 1)))
    history = pd.Series([1.0, 2.0], pd.period_range("1989Q3", periods=2, freq="Q"))
    assert "1990" in rendered(fit.plot.fan("level", data=history))
    outline = fit.plot.regimes("state").axes[1].collections[0].get_paths()[0].vertices
    assert outline[:, 0].min() == dates.date2num(np.datetime64("1990-01-01"))
    assert set(outline[:, 1]) == {0.0, *fit["state"].mean(axis=(0, 1))}


def test_the_graph_is_coloured_by_block():
    axis = regression().plot.graph().axes[0]
    fills = {text.get_text(): text.get_bbox_patch().get_facecolor() for text in axis.texts}
    assert fills["level"] == fills["state"] and len(set(fills.values())) == 4 and len(axis.patches) == 5


def test_weights():
    fit = weighted_normal(5)
    assert f"worth {1 / (fit.weights**2).sum():,.0f}" in rendered(fit.plot.weights())


@pytest.mark.parametrize("kind", BY_ELEMENT)
def test_many_elements_are_cut_down_with_a_note(kind):
    x = autoregression(0.0, (2, 200, 200), 6)
    x[..., 77] = autoregression(0.99, (2, 200), 7)
    text = rendered(getattr(Draws({"b": x}).plot, kind)(most=2))
    assert "of 200" in text and ("b[77]" in text) == (kind in ("trace", "autocorrelation", "rhat"))


@pytest.mark.parametrize("kind", BY_ELEMENT)
def test_degenerate_draws_and_awkward_names(kind):
    x = autoregression(0.0, (2, 50), 8)
    values = {AWKWARD[4]: np.ones((2, 50)), AWKWARD[2]: np.where(x > 1, np.nan, x), AWKWARD[3]: x > 0}
    text = rendered(getattr(Draws(values).plot, kind)())
    assert AWKWARD[4] in text and AWKWARD[3] in text and "<script>" in text


def test_names_in_the_graph_and_on_a_time_axis():
    assert AWKWARD[4] in rendered(awkward().plot.graph())
    assert AWKWARD[4] in rendered(awkward().plot.fan("v"))


@pytest.mark.parametrize(
    "ask",
    [
        lambda plot: plot.fan("sigma"),
        lambda plot: plot.fan("level", data=np.ones(3)),
        lambda plot: plot.fan("level", probs=[90]),
        lambda plot: plot.regimes("level"),
        lambda plot: plot.pairs("sigma"),
        lambda plot: plot.weights(),
        lambda plot: plot.trace([]),
        lambda plot: plot.density(ax=pyplot.gca()),
    ],
)
def test_bad_requests(ask):
    with pytest.raises(ModelError):
        ask(regression().plot)


def test_a_missing_matplotlib_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"econ-ppl\[plot\]"):
        regression().plot()
