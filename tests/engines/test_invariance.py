"""Every engine draws from its target, alone and as a block of a sweep."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special, stats

from ppl.engines.admit import AdMit
from ppl.engines.ards import ARDS
from ppl.engines.base import Engine, WeightedEngine
from ppl.engines.catalogue import NAMES, engine_named
from ppl.engines.discrete import SingleSite
from ppl.engines.importance import ImportanceSampling
from ppl.engines.metropolis import MH
from ppl.engines.nuts import NUTS
from tests.engines import targets
from tests.engines.harness import faults, mean_and_error, run_chain, sample

ENGINES = {name: engine_named(name) for name in NAMES} | {
    "independence": MH("independence"),
    "accept-reject": MH("accept-reject"),
    "diagonal nuts": NUTS(mass="diagonal"),
    "published admit": AdMit(refine=False, samples=2000),
    "published ards": ARDS(guided=False, distances=5),
    "antithetic t": ImportanceSampling("t", df=4, antithetic=True),
}
CHAINS = [name for name, engine in ENGINES.items() if isinstance(engine, Engine)]
WEIGHTED = [name for name, engine in ENGINES.items() if isinstance(engine, WeightedEngine)]


@pytest.mark.parametrize("case", targets.CASES)
@pytest.mark.parametrize("name", ENGINES)
def test_draws_have_the_targets_moments(name, case):
    case = targets.CASES[case]
    points, log_weights, _ = sample(ENGINES[name], case.target(), case.first, 30_000)
    assert faults(case.standardised(points), log_weights) == []


@pytest.mark.parametrize("name", ["auto", "mh", "nuts", "is"])
def test_without_a_gradient(name):
    case = targets.CASES["skewed"]
    points, log_weights, _ = sample(ENGINES[name], case.target(gradient=False), case.first, 20_000)
    assert faults(case.standardised(points), log_weights) == []


@pytest.mark.parametrize("dim", [1, 3])
@pytest.mark.parametrize("name", CHAINS)
def test_as_a_block_of_a_sweep(name, dim):
    target, others = targets.block(dim)
    length = 250_000 if name in ("random-walk", "independence") else 50_000
    draws, _ = run_chain(ENGINES[name], target, np.ones(dim), length, others=others)
    assert faults(targets.standardised_sweep(draws), np.zeros(len(draws))) == []


@pytest.mark.parametrize("case", ["skewed", "bounded"])
@pytest.mark.parametrize("name", WEIGHTED)
def test_the_mean_weight_is_the_integral(name, case):
    case = targets.CASES[case]
    integrals = {targets.LOG_GAMMA: 2, targets.GAMMA: 2, targets.EXPONENTIAL: 1}
    integrals[targets.STUDENT] = np.sqrt(10) * special.beta(0.5, 5)
    exact = np.prod([integrals[kind] for kind in case.kinds]) * np.linalg.det(case.mix)
    _, log_weights, _ = sample(ENGINES[name], case.target(), case.first, 40_000)
    assert np.exp(log_weights).mean() == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize("name", CHAINS)
def test_asking_for_the_step_again_changes_no_draw(name):
    case = targets.CASES["skewed"]
    whole, _ = run_chain(ENGINES[name], case.target(), case.first, 40, warmup=100)
    resumed, _ = run_chain(ENGINES[name], case.target(), case.first, 40, warmup=100, rebind=17)
    np.testing.assert_array_equal(whole, resumed)


@pytest.mark.parametrize("warmup", [0, 1, 20])
@pytest.mark.parametrize("name", CHAINS)
def test_a_block_moves_after_a_warm_up_too_short_to_learn_from(name, warmup):
    target, others = targets.block(2)
    draws, _ = run_chain(ENGINES[name], target, np.ones(2), 300, warmup=warmup, others=others)
    assert np.isfinite(draws).all()
    assert len(np.unique(draws[:, 0])) > 10


@dataclass(frozen=True)
class UsersOwn(Engine):
    """Independence MH from N(1.9, 1.5²), in Python."""

    hastings: bool

    def transition(self, state, target, x, rng):
        new = rng.normal(1.9, 1.5, 1)
        log_ratio = target.log_density(new) - target.log_density(x)
        log_ratio += self.hastings * ((new[0] - 1.9) ** 2 - (x[0] - 1.9) ** 2) / 4.5
        return new if np.log(rng.random()) < log_ratio else x


@pytest.mark.parametrize("hastings", [True, False])
def test_the_harness_catches_a_missing_hastings_term(hastings):
    case = targets.CASES["single"]
    points, log_weights, _ = sample(UsersOwn(hastings), case.target(), case.first, 15_000, warmup=10)
    assert (faults(case.standardised(points), log_weights) == []) == hastings


def test_the_harness_catches_a_block_that_remembers_its_density():
    target, others = targets.block(3, moves=False)
    draws, _ = run_chain(MH("random-walk"), target, np.ones(3), 60_000, others=others)
    assert any("off by" in fault for fault in faults(targets.standardised_sweep(draws), np.zeros(len(draws))))


def test_single_site_flips_enumerates_and_walks():
    laws = [stats.bernoulli(0.3), stats.bernoulli(0.6), stats.binom(9, 0.4), stats.poisson(700)]
    tables = [law.logpmf(np.arange(2000)) for law in laws]
    target = targets.Target.from_python(lambda x: sum(t[int(v)] for t, v in zip(tables, x, strict=True)), 4)
    target.lower[:], target.upper[:] = 0, [1, 1, 9, 1999]
    draws, _ = run_chain(SingleSite(), target, [0, 0, 3, 600], 10_000)
    standard = (draws - [law.mean() for law in laws]) / [law.std() for law in laws]
    assert faults(standard, np.zeros(len(draws))) == []


@pytest.mark.parametrize("name", ["ards", "aris"])
def test_radial_grids_leave_no_bias_on_a_comb_that_is_finer_than_they_are(name):
    def comb(x):
        return -0.5 * x[:, 0] ** 2 + np.log(np.where(x[:, 0] * 40 % 1 < 0.5, 4, 1))

    target = targets.vectorised(comb, 1)
    target.smooth = False
    points, log_weights, _ = sample(
        ENGINES[name], target, [0.3], 3000, **({"warmup": 10} if name == "ards" else {})
    )
    share, error = mean_and_error(points * 40 % 1 < 0.5, log_weights)
    assert abs(share[0] - 0.8) < 4 * error[0] < 0.08
