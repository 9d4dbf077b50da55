"""The published figures, and the search for modes."""

import numpy as np
import pytest

from ppl.engines.admit import AdMit, AdMitIS
from ppl.engines.auto import Auto
from ppl.engines.catalogue import engine_named
from ppl.engines.mixture import TMixture
from tests.engines import targets
from tests.engines.harness import faults, mean_and_error, run_chain, sample


def rne(points, log_weights):
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    squares = (points - weights @ points) ** 2
    return (weights @ squares) / (weights**2 @ squares) / len(weights)


def test_published_admit_on_gelman_meng_reaches_the_figures_of_its_r_package():
    target, *_ = targets.gelman_meng()
    points, log_weights, weighted = sample(AdMitIS(refine=False), target, [0.0, 0.1], 100_000)
    _, _, chain = sample(AdMit(refine=False), target, [0.0, 0.1], 100_000)
    assert 3 <= len(weighted.proposal) <= 5
    assert (weighted.proposal.df == 1).all()
    assert weighted.statistics["weight cv"] == pytest.approx(0.83, abs=0.06)
    assert rne(points, log_weights) == pytest.approx([0.64, 0.64], abs=0.06)
    assert chain.statistics["acceptance"] == pytest.approx(0.53, abs=0.04)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_refined_admit_on_gelman_meng(seed):
    target, _, _, log_integral = targets.gelman_meng()
    points, log_weights, _ = sample(AdMitIS(), target, [0.0, 0.1], 100_000, seed)
    assert rne(points, log_weights).min() > 0.9
    assert np.log(np.exp(log_weights).mean()) == pytest.approx(log_integral, abs=0.005)


def test_a_fitted_mixture_is_reused_as_it_is():
    target, mean, variance, _ = targets.gelman_meng()
    fitted = sample(AdMitIS(), target, [0.0, 0.1], 10)[2].proposal
    before = target.counts["densities"]
    points, log_weights, report = sample(AdMit(mixture=fitted), target, [0.0, 0.1], 10_000)
    assert target.counts["densities"] - before < 11_100
    np.testing.assert_array_equal(report.proposal.locations, fitted.locations)
    assert faults((points[:, :1] - mean) / np.sqrt(variance), log_weights) == []


@pytest.mark.parametrize("name", ["auto", "admit", "admit-is", "ards", "aris", "smc", "tempering"])
def test_a_start_at_the_saddle_between_two_modes(name):
    target, mean, variance, _ = targets.gelman_meng()
    saddle = max(np.roots([1, 0, 1, -3]), key=np.real).real
    points, log_weights, report = sample(engine_named(name), target, [saddle, saddle], 20_000)
    assert faults((points[:, :1] - mean) / np.sqrt(variance), log_weights) == []
    assert report.warnings == []


@pytest.mark.parametrize("distance", [4, 8, 16])
@pytest.mark.parametrize("count", [4, 8])
def test_bauwens_modes(count, distance):
    target = targets.normals(np.full(count, 1 / count), np.ones(count), distance * np.eye(count))
    points, _, report = sample(Auto(), target, np.zeros(count), 100_000)
    exact = np.full(count, distance / count)
    assert np.linalg.norm(points.mean(0) - exact) < 0.05 * np.linalg.norm(exact)
    assert report.masses == pytest.approx(np.full(count, 1 / count), abs=0.02)


@pytest.mark.parametrize("home", [0, 3, 7])
@pytest.mark.parametrize("turned", [False, True])
def test_unequal_weights_and_widths_from_inside_one_mode(turned, home):
    weights, widths = np.arange(1, 9) / 36, np.array([1.0, 0.7, 1.2, 1.5, 0.8, 1.0, 1.3, 0.9])
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0] if turned else np.eye(8)
    centres = 16 * turn
    points, _, report = sample(Auto(), targets.normals(weights, widths, centres), centres[home], 40_000)
    nearest = (points @ centres.T).argmax(1)
    assert np.bincount(nearest, minlength=8) / len(points) == pytest.approx(weights, abs=0.012)
    assert [(points[nearest == k] - centres[k]).std() for k in range(8)] == pytest.approx(widths, rel=0.05)
    assert report.masses == pytest.approx(weights[(report.modes @ centres.T).argmax(1)], abs=0.02)


def test_one_nearly_normal_mode_costs_little_and_is_accepted_often():
    case = targets.case([targets.NORMAL] * 8, 0.9)
    target = case.target()
    Auto().prepare(target, case.first, np.random.default_rng(1))
    assert target.counts["densities"] + target.counts["gradients"] < 1000
    report = sample(Auto(), target, case.first, 5000)[2]
    assert report.sampler == "tailored MH"
    assert report.statistics["acceptance"] > 0.88
    assert report.modes == pytest.approx(case.location[None], abs=1e-3)


def test_a_large_target_goes_to_nuts():
    case = targets.case([targets.LOG_GAMMA] * 40, 0.5)
    points, log_weights, report = sample(Auto(), case.target(), case.first, 3000)
    assert report.sampler == "nuts"
    assert faults(case.standardised(points)[:, ::8], log_weights) == []


@pytest.mark.parametrize("gradient", [True, False])
@pytest.mark.parametrize("dim", [2, 6, 20])
def test_auto_mixes_as_a_block_of_any_size(dim, gradient):
    target, others = targets.block(dim, gradient)
    draws, _ = run_chain(Auto(), target, np.ones(dim), 10_000, others=others)
    assert faults(targets.standardised_sweep(draws)[:, :2], np.zeros(len(draws))) == []


@pytest.mark.parametrize("name", ["auto", "admit", "ards", "tempering"])
def test_a_block_whose_conditional_has_two_modes(name):
    target = targets.normals([0.3, 0.7], [1, 1], [[0, 0], [20, 10]], moves=True)
    points, log_weights, _ = sample(engine_named(name), target, [0, 0], 10_000)
    share, error = mean_and_error(points[:, :1] > 10, log_weights)
    assert abs(share[0] - 0.7) < 4 * error[0] < 0.06


def test_a_threshold_with_jumps():
    def steps(x):
        return -np.abs(np.floor(x[:, 0])) - 0.5 * (x[:, 1] - np.floor(x[:, 0])) ** 2

    target = targets.vectorised(steps, 2)
    target.smooth = False
    points, log_weights, _ = sample(Auto(), target, [3.5, 0.0], 5000, warmup=100)
    level = np.floor(points[:, 0])
    spread = np.sqrt(2 * np.exp(-1)) / (1 - np.exp(-1))
    assert faults(np.column_stack([level / spread, points[:, 1] - level]), log_weights) == []


def test_more_modes_than_the_search_can_list_are_reported():
    target = targets.vectorised(lambda x: 8 * np.cos(x).sum(1), 3, -30, 30)
    report = sample(Auto(), target, [0.1, 0.1, 0.1], 50, warmup=10)[2]
    assert any("mass has probably been missed" in warning for warning in report.warnings)


def test_a_proposal_that_misses_a_mode_is_reported():
    target = targets.normals([0.5, 0.5], [1, 1], [[0.0], [12.0]])
    thin = TMixture([1.0], [[0.0]], [[[1.0]]], 4.0)
    report = sample(AdMit(mixture=thin), target, [0.0], 20_000)[2]
    assert any("missed" in warning for warning in report.warnings)
