import io
import math
import sys
import traceback

import numpy as np
import pytest
import threadpoolctl
from scipy import special, stats

from ppl.compiler.sweep import Sweep
from ppl.engines.importance import ImportanceSampling
from ppl.engines.metropolis import MH
from ppl.engines.nuts import NUTS
from ppl.errors import ModelError
from ppl.graph.functions import log
from ppl.graph.node import variable
from ppl.posterior.draws import Draws
from ppl.runtime import resources, threads
from ppl.runtime.program import Program
from ppl.runtime.run import Options, run, source, target_of
from tests.runtime.sweeps import RHO, SPREAD, Walk, alone, assert_same, exact, gibbs, noise, within_gibbs

CHAINS = {
    "gibbs": lambda: gibbs(recover=True),
    "mh within gibbs": lambda: within_gibbs(MH()),
    "nuts within gibbs": lambda: within_gibbs(NUTS()),
    "nuts": lambda: alone(NUTS(), recover=True),
    "mh": lambda: alone(MH()),
    "python": lambda: alone(Walk()),
}
WIDE = ImportanceSampling(stats.t(4, 2.5, 2.5), transform=False)


def assert_mean(result, values, expected):
    draws = Draws({"v": values}, result.weights)
    assert np.all(np.abs(draws.mean("v") - expected) < 4 * draws.nse("v"))


def test_gibbs_moments_recovery_and_averages():
    sweep = gibbs(recover=True)
    result = run(sweep, Options(4000, seed=1, thin=2))
    x, y, z = (result.values[name] for name in "xyz")
    assert x.shape == (4, 4000, 1) and result.weights is None and result.options.warmup == 500
    assert_mean(result, x * y, RHO)
    assert_mean(result, z * z, 2.0)
    np.testing.assert_array_equal(result.values["sum"], x + y)
    assert result.statistics[sweep.steps[0]] == {"square": pytest.approx(1, abs=0.06), "warming": 0.0}
    assert result.statistics[sweep.recovery[0]]["square"] == pytest.approx(np.mean(x * x))


@pytest.mark.parametrize("engine", [MH(), MH("random-walk"), NUTS()], ids=repr)
def test_an_engine_within_gibbs(engine):
    sweep = within_gibbs(engine)
    result = run(sweep, Options(3000, seed=2))
    x, y = result.values["x"], np.log(result.values["s"])
    assert_mean(result, np.concatenate([x * y, y * y, y], axis=2), [RHO, 1, 0])
    assert 0.2 < result.statistics[sweep.steps[1]]["acceptance"] <= 1
    assert result.points == {}


@pytest.mark.parametrize("engine", [MH(), NUTS(), ImportanceSampling()], ids=repr)
def test_an_engine_alone(engine):
    sweep = alone(engine, recover=True)
    result = run(sweep, Options(2000, seed=3))
    assert_mean(result, result.values["g"], 3.0)
    assert_mean(result, result.values["z"], 2 * special.digamma(3))
    np.testing.assert_allclose(np.exp(result.points[sweep.steps[0]]), result.values["g"], rtol=1e-12)
    assert result.statistics[sweep.steps[0]]["density evaluations"] > 0


def test_points_without_weight_leave_no_nan():
    result = run(alone(WIDE, recover=True, on_log_scale=False), Options(3000, seed=4))
    assert np.mean(result.weights == 0) > 0.2 and result.weights.sum() == pytest.approx(1)
    assert np.isfinite(result.values["z"]).all() and (result.values["g"] > 0).all()
    assert_mean(result, result.values["z"], 2 * special.digamma(3))
    integral = np.exp(result.log_weights)
    assert abs(integral.mean() - math.gamma(3) ** 2) < 4 * stats.sem(integral, axis=None)


@pytest.mark.parametrize("name", CHAINS)
def test_draws_depend_on_the_seed_alone(name, monkeypatch):
    whole = run(CHAINS[name](), Options(300, 200, 3, seed=5, thin=3, workers=1))
    monkeypatch.setattr(threads, "TURN", 1e-4)
    first = run(CHAINS[name](), Options(100, 200, 3, seed=5, thin=3, workers=3))
    assert_same(first.extended(50).extended(150), whole)
    assert_same(first.extended(200), whole)
    assert first.draws == 100
    draws = next(iter(whole.values.values()))
    assert not np.array_equal(draws[0], draws[1])


def test_weighted_draws_extend_and_ignore_workers():
    first, second = (run(alone(ImportanceSampling()), Options(200, seed=6, workers=n)) for n in (1, 4))
    assert_same(first, second)
    longer = first.extended(100)
    np.testing.assert_array_equal(longer.log_weights[:, :200], first.log_weights)
    assert np.unique(longer.values["g"]).size == 4 * 300 * 2 and longer.weights.sum() == pytest.approx(1)


def test_thinning_and_recovery_leave_the_chain_alone():
    every = run(gibbs(), Options(60, 10, seed=7))
    thinned = run(gibbs(recover=True), Options(20, 10, seed=7, thin=3))
    np.testing.assert_array_equal(thinned.values["x"], every.values["x"][:, 2::3])


def test_a_fresh_seed_is_recorded():
    first, second = run(gibbs(), Options(5)), run(gibbs(), Options(5))
    assert first.seed != second.seed
    assert_same(first, run(gibbs(), Options(5, seed=first.seed)))


@pytest.mark.parametrize("name", CHAINS)
def test_no_warmup_and_one_draw(name):
    result = run(CHAINS[name](), Options(1, 0, 1, seed=8))
    assert all(np.isfinite(draws).all() and draws.shape[:2] == (1, 1) for draws in result.values.values())


def test_only_needed_routines_are_compiled():
    assert Program(gibbs()).kept == []
    program = Program(alone(MH()))
    assert program.swept == program.movers and len(program.kept) == 1
    assert Program(alone(MH(), on_log_scale=False)).kept == []


def test_source_has_every_step_and_no_names():
    text = source(within_gibbs(MH()))
    assert "# Step 1" in text and "# Step 2: the engine's log density" in text and "secret" not in text
    compile(text, "generated", "exec")


def test_target_of_holds_other_variables_fixed():
    sweep = within_gibbs(MH())
    target = target_of(sweep.steps[1], {sweep.records["x"]: np.array([2.0])})
    value, gradient = target.log_density_and_gradient(np.array([0.5]))
    assert value == pytest.approx(-0.5 * ((0.5 - 2 * RHO) / SPREAD) ** 2)
    assert gradient == pytest.approx([(2 * RHO - 0.5) / SPREAD**2])
    assert target.has_gradient and not target.moves


def test_a_failed_step_names_its_block():
    x = variable(1, "x")
    sweep = Sweep([exact("variance", {x: log(noise() + 3)})], [], {"x": x}, lambda rng: {})
    with pytest.raises(ModelError, match=r"'variance'.*sweep [\d,]+ of chain \d.*not finite"):
        run(sweep, Options(5000, seed=9))


def test_a_users_exception_keeps_its_traceback():
    def broken_hook():
        raise ZeroDivisionError("mine")

    with pytest.raises(ZeroDivisionError, match="mine") as caught:
        run(alone(Walk(broken_hook)), Options(10))
    assert "broken_hook" in "".join(traceback.format_tb(caught.value.__traceback__))


def test_refusals():
    sweep = alone(NUTS())
    sweep.steps[0].smooth = False
    with pytest.raises(ModelError, match=r"'g'.*jumps"):
        run(sweep, Options(10))
    sweep = alone(MH())
    sweep.draw_start = lambda rng: {}
    with pytest.raises(ModelError, match=r"starting points.*'g'.*init"):
        run(sweep, Options(10))
    with pytest.raises(ModelError, match="thin"):
        run(alone(ImportanceSampling()), Options(10, thin=2))
    with pytest.raises(ModelError, match=r"GB.*keep=.*thin="):
        run(gibbs(), Options(10**13))


@pytest.mark.parametrize(
    "bad",
    [
        *({"draws": value} for value in (0, 1.5, None, True, "9", math.inf)),
        *({name: -1} for name in ("warmup", "chains", "seed", "thin", "workers", "min_ess")),
        {"min_ess": math.nan},
        {"progress": "yes"},
        {"checkpoint": True},
        {"executor": 4},
    ],
    ids=str,
)
def test_bad_options(bad):
    with pytest.raises(ModelError, match=next(iter(bad))):
        Options(**bad)


def test_min_ess_runs_until_it_is_met():
    result = run(gibbs(), Options(100, seed=10, min_ess=1500))
    assert min(Draws(result.values).ess(name)[0] for name in "xy") >= 1500
    assert result.draws < 4000 and not result.warnings
    assert_same(result, run(gibbs(), Options(result.draws, seed=10)))


def test_min_ess_gives_up_on_a_random_walk():
    x = variable(1, "x")
    sweep = Sweep([exact("x", {x: x + noise()})], [], {"x": x}, lambda rng: {})
    assert "min_ess=400 was not reached" in run(sweep, Options(100, seed=11, min_ess=400)).warnings[0]


@pytest.mark.parametrize(
    ("terminal", "wanted", "shown"), [(1, None, 1), (0, None, 0), (1, False, 0), (0, True, 1)]
)
def test_progress_shows_only_where_it_is_wanted(terminal, wanted, shown, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: bool(terminal)
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(threads, "TURN", 1e-4)
    run(alone(Walk()), Options(100, 100, progress=wanted))
    assert ("sweeps" in screen.getvalue()) == shown


def test_blas_threads_come_back_after_overlapping_runs():
    def counts():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    before = counts()
    first, second = resources.one_blas_thread(True), resources.one_blas_thread(True)
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    assert counts() <= {1}
    second.__exit__(None, None, None)
    assert counts() == before
