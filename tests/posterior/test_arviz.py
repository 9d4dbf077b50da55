import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ppl.errors import ModelError
from ppl.posterior.draws import Draws
from tests.posterior.examples import AWKWARD, awkward, regression

az = pytest.importorskip("arviz")
Y = np.random.default_rng(0).normal(1, 1, 20)


def for_arviz(tree):
    """Before version 1, ArviZ had a container of its own."""
    return az.from_datatree(tree) if az.__version__.startswith("0.") else tree


class NormalMean(Draws):
    def log_likelihood(self):
        return {"y": stats.norm.logpdf(Y, self["mu"][..., None])}


def test_the_tree_and_its_summary(tmp_path):
    fit = regression()
    tree = fit.to_arviz()
    assert set(tree.children) == {"posterior", "sample_stats", "observed_data"}
    assert tree.posterior["level"].dims == ("chain", "draw", "quarter")
    assert tree.observed_data["y"].sel(quarter="1990Q2") == fit.observed["y"][1]
    summary = az.summary(for_arviz(tree), var_names=["beta", "sigma"], round_to="none")
    assert list(summary.index) == ["beta[const]", "beta[educ]", "sigma"]
    assert summary.loc["beta[educ]", "mean"] == pytest.approx(fit.mean("beta[educ]"))
    assert summary.loc["sigma", "r_hat"] == pytest.approx(fit.rhat("sigma"))
    tree.to_netcdf(tmp_path / "tree.nc", engine="h5netcdf")
    with pytest.raises(ModelError, match="need the model"):
        fit.to_arviz(log_likelihood=True)


@pytest.mark.parametrize("weighted", [False, True])
def test_loo_matches_its_closed_form(weighted):
    posterior = stats.norm(Y.mean(), len(Y) ** -0.5)
    source = stats.norm(Y.mean() + 0.2, 0.5) if weighted else posterior
    mu = source.rvs((4, 2000), random_state=1)
    weights = posterior.pdf(mu) / source.pdf(mu)
    fit = NormalMean({"mu": mu}, weights / weights.sum() if weighted else None, observed={"y": Y})
    tree = fit.to_arviz(log_likelihood=True)
    np.testing.assert_allclose(
        tree.log_likelihood["y"][..., 0], stats.norm.logpdf(Y[0], tree.posterior["mu"])
    )
    exact = stats.norm.logpdf(Y, (Y.sum() - Y) / 19, np.sqrt(1 + 1 / 19)).sum()
    loo = az.loo(for_arviz(tree))
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact, abs=0.1)


def test_names_survive_and_never_clash():
    posterior = awkward().to_arviz().posterior
    assert [array.attrs.get("name", name) for name, array in posterior.data_vars.items()] == [*AWKWARD, "v"]
    assert posterior["v"][posterior["v"].dims[2]].values.tolist() == AWKWARD
    first, second = pd.Index(["a", "b"], name="unit"), pd.Index(["c", "d"], name="unit")
    values = {"cov": np.ones((1, 4, 2, 2)), "other": np.ones((1, 4, 2))}
    posterior = Draws(values, labels={"cov": (first, first), "other": (second,)}).to_arviz().posterior
    assert [posterior[dim].values.tolist() for dim in posterior["cov"].dims[2:]] == [["a", "b"]] * 2
    assert posterior[posterior["other"].dims[2]].values.tolist() == ["c", "d"]
