"""Awkward targets give an answer, and impossible ones an error that says why."""

import subprocess
import sys
import traceback

import numpy as np
import pytest

from ppl.engines.admit import AdMit
from ppl.engines.ards import ARDS
from ppl.engines.catalogue import NAMES, engine_named
from ppl.engines.importance import ImportanceSampling
from ppl.engines.metropolis import MH
from ppl.engines.nuts import NUTS
from ppl.engines.optimise import find_mode
from ppl.engines.rejection import Rejection
from ppl.engines.smc import SMC
from ppl.engines.target import Target
from ppl.engines.tempering import Tempering
from ppl.errors import ModelError
from ppl.kernels.native import Floats, kernel
from tests.engines import targets
from tests.engines.harness import faults, sample

HARD = ["auto", "admit", "admit-is", "ards", "aris", "smc", "tempering"]
RIDGE, CORNER, SPECK = range(3)


@kernel
def _awkward(memory: Floats, x: Floats) -> float:
    if not (0 <= x[0] <= 10 and 0 <= x[1] <= 10):
        return -np.inf
    if memory[0] == RIDGE:
        return -50 * (x[1] - 5) ** 2
    if memory[0] == CORNER:
        return -3 * (x[0] + x[1])
    return 0.0 if (x[0] - 7) ** 2 + (x[1] - 2) ** 2 < 0.05**2 else -np.inf


AWKWARD = {
    "flat ridge": (RIDGE, [1.0, 4.0], [5, 5], [10 / 12**0.5, 0.1]),
    "mode in a corner": (CORNER, [2.0, 2.0], [1 / 3, 1 / 3], [1 / 3, 1 / 3]),
    "zero on most of the box": (SPECK, [7.01, 2.02], [7, 2], [0.025, 0.025]),
}


@pytest.mark.parametrize("shape", AWKWARD)
@pytest.mark.parametrize("name", [*HARD, "mh", "slice"])
def test_an_awkward_shape_in_a_box(name, shape):
    kind, start, mean, sd = AWKWARD[shape]
    target = targets.compiled(_awkward, 2, [kind])
    target.lower[:], target.upper[:] = 0, 10
    points, log_weights, _ = sample(engine_named(name), target, start, 20_000)
    assert faults((points - mean) / sd, log_weights) == []


def separated_logit(beta):
    x = np.array([-2.0, -1.0, -0.5, 0.5, 1.0, 3.0])
    return -np.logaddexp(0, -np.sign(x) * (beta[:, :1] + beta[:, 1:] * x)).sum(1)


IMPROPER = {
    "separation": separated_logit,
    "an unknown that is left out": lambda x: -(x[:, 0] ** 2),
    "collinearity": lambda x: -((x[:, 0] + 2 * x[:, 1]) ** 2),
    "growth": lambda x: x[:, 0] - x[:, 1] ** 2,
    "slow tails": lambda x: -np.log1p((x**2).sum(1)),
    "one slow tail": lambda x: -0.5 * np.log1p(x[:, 0] ** 2) - x[:, 1] ** 2,
    "a plateau below the mode": lambda x: np.logaddexp(-(x[:, 0] ** 2), -5) - x[:, 1] ** 2,
}


@pytest.mark.parametrize("density", IMPROPER)
@pytest.mark.parametrize("name", NAMES)
def test_a_kernel_that_does_not_integrate(name, density):
    with pytest.raises(ModelError, match="improper"):
        sample(engine_named(name), targets.vectorised(IMPROPER[density], 2), [0.3, 0.4], 10, warmup=10)


@pytest.mark.parametrize(
    "density",
    [
        lambda x: -1.5 * np.log1p((x**2).sum(1)),
        lambda x: -np.log1p(x**2).sum(1),
        lambda x: separated_logit(x) - (x**2).sum(1) / 2e6,
    ],
)
def test_heavy_tails_and_vague_priors_are_not_called_improper(density):
    points = sample(engine_named("auto"), targets.vectorised(density, 2), [0.3, 0.4], 100, warmup=10)[0]
    assert len(np.unique(points[:, 0])) > 20


@pytest.mark.parametrize("name", ["admit", "admit-is", "ards", "aris", "smc", "tempering", "rejection"])
def test_a_block_too_large_is_refused_with_an_engine_that_can(name):
    reason = engine_named(name).refusal(targets.case([targets.NORMAL] * 100).target())
    assert "100" in reason
    assert '"nuts"' in reason


def test_nuts_refuses_jumps():
    target = targets.CASES["single"].target()
    target.smooth = False
    assert '"slice"' in NUTS().refusal(target)


@pytest.mark.parametrize("name", ["auto", "mh", "nuts", "slice", "admit"])
def test_nan_is_a_rejection_and_is_counted(name):
    case = targets.case([targets.GAMMA])
    target = case.target()
    points = sample(engine_named(name), target, case.first, 2000)[0]
    assert (points > case.location).all()
    assert target.counts["invalid"] > 0


@pytest.mark.parametrize("name", NAMES)
def test_a_users_exception_arrives_with_its_traceback(name):
    calls = []

    def fragile(x):
        calls.append(1)
        if len(calls) > 700:
            raise KeyError("mine")
        return -x @ x

    with pytest.raises(KeyError, match="mine") as caught:
        sample(engine_named(name), Target.from_python(fragile, 2), [0.3, 0.4], 1000)
    assert "fragile" in "".join(traceback.format_tb(caught.value.__traceback__))


def test_an_envelope_that_is_too_low_is_reported_and_corrected():
    case = targets.CASES["single"]
    points, log_weights, report = sample(Rejection(df=30, bound=0.5), case.target(), case.first, 30_000)
    assert "too low" in report.warnings[0]
    assert faults(case.standardised(points), log_weights) == []


def test_nuts_reports_divergences_in_a_funnel():
    def funnel(x):
        return -(x[0] ** 2) / 18 - x[0] / 2 - x[1] ** 2 * np.exp(-min(max(x[0], -300), 300)) / 2

    report = sample(NUTS(target_acceptance=0.5), Target.from_python(funnel, 2), [1.0, 1.0], 500, warmup=200)[
        2
    ]
    assert report.statistics["divergences"] > 0
    assert "diverged" in report.warnings[0]


def test_the_mode_from_a_saddle_on_a_boundary_and_on_a_ridge():
    rng = np.random.default_rng(1)
    saddle = find_mode(
        targets.vectorised(lambda x: -((x[:, 0] ** 2 - 1) ** 2) - x[:, 1] ** 2, 2), np.zeros(2), rng
    )
    assert np.abs(saddle.x) == pytest.approx([1, 0], abs=1e-4)
    assert saddle.precision == pytest.approx(np.diag([8, 2]), abs=1e-2)
    walled = find_mode(targets.vectorised(lambda x: -((x - [-1, 2]) ** 2).sum(1), 2, 0, 5), np.ones(2), rng)
    assert walled.on_boundary
    assert walled.x == pytest.approx([0, 2], abs=1e-3)
    ridge = find_mode(targets.vectorised(lambda x: -((x.sum(1) - 5) ** 2), 2, 0, 5), np.ones(2), rng)
    assert ridge.singular
    assert ridge.x.sum() == pytest.approx(5, abs=1e-3)


@pytest.mark.parametrize("options", [{"starts": 20}, {"anneal": True}])
def test_the_highest_mode_from_under_a_lower_one(options):
    target = targets.normals([0.1, 0.9], [1, 1], [[0, 0], [9, 9]])
    target.draw_starts = lambda count, rng: rng.normal(0, 10, (count, 2))
    found = find_mode(target, np.zeros(2), np.random.default_rng(1), **options)
    assert found.x == pytest.approx([9, 9], abs=1e-3)


@pytest.mark.parametrize(
    ("engine", "option", "value"),
    [
        (MH, "proposal", "gibbs"),
        (NUTS, "target_acceptance", 1.0),
        (ImportanceSampling, "density", "cauchy"),
        (AdMit, "df", 0),
        (AdMit, "mixture", "t"),
        (ARDS, "rounds", 2.5),
        (ARDS, "distances", 0),
        (SMC, "survival", 1.5),
        (Tempering, "levels", 1),
    ],
)
def test_a_bad_option_is_named(engine, option, value):
    with pytest.raises(ModelError, match=option):
        engine(**{option: value})


@pytest.mark.parametrize("name", ["hmc", None, ["mh"]])
def test_an_unknown_name_lists_the_known_ones(name):
    with pytest.raises(ModelError, match="'admit-is'"):
        engine_named(name)


def test_the_default_engine_imports_nothing_heavy():
    script = (
        "import sys; from ppl.engines.catalogue import engine_named; engine_named('auto'); "
        "print([m for m in ('scipy.optimize', 'scipy.stats') if m in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"
