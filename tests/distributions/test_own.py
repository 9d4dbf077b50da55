"""Distributions that a user defines."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ppl
from tests.distributions.table import check_draws, check_likelihood, draws_of


class Rayleigh(ppl.Distribution):
    support = ppl.Support(lower=0, closed=False)

    def __init__(self, rate):
        self.rate = rate

    def log_density(self, x):
        return np.log(2 * self.rate) + np.log(x) - self.rate * x**2


class WithCdf(Rayleigh):
    def log_cdf(self, x):
        return np.log(-np.expm1(-self.rate * x**2))


class WithDraw(Rayleigh):
    def draw(self, rng, shape):
        return np.sqrt(rng.exponential(size=shape) / self.rate)


@dataclass(frozen=True)
class Frozen(ppl.Distribution):
    rate: Any
    support = Rayleigh.support
    log_density = Rayleigh.log_density


@dataclass
class Complete(ppl.Distribution):
    rate: Any
    support = Rayleigh.support
    log_density, log_cdf, draw = Rayleigh.log_density, WithCdf.log_cdf, WithDraw.draw

    def domain(self):
        return {"rate must be positive": self.rate > 0}


def reference(rate):
    return stats.rayleigh(0, (2 * rate) ** -0.5)


DATA = np.array([0.4, 1.1, 0.7, 2.0])
ALL = [Rayleigh, WithCdf, WithDraw, Frozen, Complete]


@pytest.mark.parametrize("family", ALL)
def test_density_gradient_and_support(family):
    rows = np.arange(1, 5)
    check_likelihood(
        lambda r: family(r * rows), lambda r: reference(r * rows).logpdf(DATA).sum(), DATA, (0.8,)
    )
    with pytest.raises(ppl.ModelError, match=r"'y': -1 at row 1 lies outside the support"):
        ppl.Model().observe("y", family(1), [1, -1])


@pytest.mark.parametrize("family", [Rayleigh, Complete])
def test_conjugacy_follows_from_the_density(family):
    model = ppl.Model()
    rate = model.random("rate", ppl.Gamma(2, rate=1))
    model.observe("y", family(rate), model.data("values", DATA[:2]))
    model = model.with_data({"values": DATA})
    assert all(block.exact for block in model.plan("gibbs").blocks)
    check_draws(model.sample("gibbs", seed=1)["rate"].ravel(), stats.gamma(6, 0, 1 / (1 + DATA @ DATA)).cdf)


@pytest.mark.parametrize("family", [WithCdf, WithDraw, Complete])
def test_draws_come_from_draw_or_from_the_cdf(family):
    draws = draws_of(family([0.8, 3.0]), (2,))
    check_draws(draws[:, 0], reference(0.8).cdf)
    check_draws(draws[:, 1], reference(3.0).cdf)


@pytest.mark.parametrize("family", [WithCdf, Complete])
def test_truncated_and_censored(family):
    check_likelihood(
        lambda r: ppl.Truncated(family(r), 0.3),
        lambda r: (reference(r).logpdf(DATA) - reference(r).logsf(0.3)).sum(),
        DATA,
        (0.8,),
    )
    check_likelihood(
        lambda r: ppl.Censored(family(r), upper=2),
        lambda r: reference(r).logpdf(DATA[:3]).sum() + reference(r).logsf(2),
        [*DATA, None],
        (0.8,),
    )


@pytest.mark.parametrize("family", [Rayleigh, Frozen])
def test_what_is_lacking_is_named(family):
    with pytest.raises(ppl.ModelError, match=r"cannot be simulated.*draw\(self, rng, shape\)"):
        draws_of(family(1))
    with pytest.raises(ppl.ModelError, match=r"'y'.*has no log_cdf"):
        ppl.Model().observe("y", ppl.Truncated(family(1), 0.3), DATA)


def test_without_a_draw_a_missing_value_is_an_unknown():
    model = ppl.Model()
    model.observe("y", ppl.Mixture([0.5, 0.5], [Rayleigh(1), Rayleigh(1)]), [1.0, None])
    assert_allclose(model.log_density({"y_missing": [2.0]}), reference(1).logpdf([1, 2]).sum())


def test_mistakes_in_a_definition():
    @dataclass(slots=True)
    class Slotted(ppl.Distribution):
        rate: Any

    class Wide(Rayleigh):
        def log_density(self, x):
            return x[:, None] * x

    class Summed(Rayleigh):
        def log_density(self, x):
            return np.sum(super().log_density(x))

    with pytest.raises(ppl.ModelError, match=r"'y'.*unsummed"):
        ppl.Model().observe("y", Summed(1), DATA)
    with pytest.raises(ppl.ModelError, match=r"'y': its log density is nan"):
        ppl.Model().observe("y", Rayleigh(-1), DATA)
    with pytest.raises(ppl.ModelError, match="Drop its slots"):
        Slotted(1)
    with pytest.raises(ppl.ModelError, match=r"'y'.*shape \(4, 4\)"):
        ppl.Model().observe("y", Wide(1), DATA)
    with pytest.raises(ppl.ModelError, match=r"'x'.*must define log_density"):
        ppl.Model().random("x", ppl.Distribution())
    with pytest.raises(ppl.ModelError, match=r"'x': rate must be positive"):
        ppl.Model().random("x", Complete(-1))
