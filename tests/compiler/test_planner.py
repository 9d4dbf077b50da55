"""Methods, fallbacks, transforms and the things that users ask of a plan."""

import ast
import contextlib

import numpy as np
import pytest
from scipy import special, stats

import ppl
from ppl.compiler.layout import Layout
from ppl.graph.node import evaluate
from ppl.runtime.program import target_of
from tests.answers import assert_mean, assert_moments, midpoints, on_grid, samplers

X = np.linspace(-1, 1, 12)
Y = np.array([0, 1, 0, 2, 1, 1, 3, 2, 5, 3, 6, 8])


def counts(name="slope"):
    m = ppl.Model()
    level, slope = m.random("level", ppl.Gamma(2, rate=1)), m.random(name, ppl.Normal(0, 1))
    m.observe("y", ppl.Poisson(level * np.exp(slope * X)), Y)
    return m


EXPECTED = on_grid(
    lambda a, b: (
        (1 + Y.sum()) * np.log(a) - a * (1 + np.exp(b[..., None] * X).sum(-1)) + b * (X @ Y) - b**2 / 2
    ),
    midpoints(0, 6),
    midpoints(-1, 4),
)


class Walk(ppl.Engine):
    name = "my walk"

    def transition(self, state, target, x, rng):
        proposal = x + 0.6 * rng.standard_normal(len(x))
        return proposal if np.log(rng.random()) < target.log_density(proposal) - target.log_density(x) else x


@pytest.mark.parametrize(
    ("method", "fallback"),
    [
        *(
            (name, None)
            for name in ("auto", "gibbs", "mh", "nuts", "slice", "griddy", "rejection", "is", "admit")
        ),
        *(("gibbs", name) for name in ("mh", "nuts", "slice", "ards", "admit", Walk())),
        (ppl.MH("accept-reject", transform=False), None),
        ({"level": "gibbs", "slope": "griddy"}, None),
        ({("level", "slope"): ppl.NUTS()}, None),
        ({"level": "mh"}, "slice"),
    ],
    ids=lambda choice: getattr(choice, "name", str(choice)),
)
def test_every_way_of_asking_gives_the_posterior(method, fallback):
    fit = counts().sample(method, 4000, chains=2, seed=1, fallback=fallback)
    assert_moments(fit, "level", *EXPECTED[0])
    assert_moments(fit, "slope", *EXPECTED[1])


def test_the_plan_names_the_term_that_broke_conjugacy():
    engine, exact = counts().plan("gibbs", "mh").blocks
    assert (engine.variables, engine.sampler, engine.exact) == (("slope",), "mh", False)
    assert "'y'" in engine.reason and "exp" in engine.reason
    assert exact.exact and exact.formula.text.startswith("level | rest ~ Gamma(shape=34, rate=")


def test_the_fit_records_what_ran():
    (block,) = counts().sample(draws=200, seed=1).plan.blocks
    assert block.sampler != "auto" and 0.5 < block.statistics["acceptance"] <= 1
    assert block.statistics["density evaluations"] > 800


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "hmc"}, "no engine called 'hmc'.*'nuts'.*'gibbs'"),
        ({"method": {"slope": "gibbs"}}, "slope is not conjugate.*'mh'"),
        ({"method": {"slop": "mh"}}, "'slop' is not an unknown"),
        ({"method": {"slope": "mh", ("level", "slope"): "nuts"}}, "named twice"),
        ({"method": {"slope": "is"}}, "weighted draws"),
        ({"method": "gibbs", "fallback": "smc"}, "weighted draws"),
        ({"keep": ["levels"]}, "keep names 'levels'"),
        ({"init": {"level": -1.0}}, "'level'.*init"),
        ({"init": {"slope": [1, 2]}}, "shape"),
        ({"draws": 10**12}, "keep.*thin"),
    ],
    ids=str,
)
def test_bad_requests_say_what_to_do(options, message):
    with pytest.raises(ppl.ModelError, match=message):
        counts().sample(**options)


def test_a_missing_start_names_the_term_at_fault():
    m = counts()
    m.factor("impossible", np.log(-m["level"]))
    with pytest.raises(ppl.ModelError, match="'impossible' is not finite"):
        m.sample()


def test_names_stay_text():
    name = "b'); import os #<script>$_%\n{"
    plan = counts(name).plan("gibbs")
    assert "import os" not in plan.source and "<script>" not in plan._repr_html_()
    assert ast.parse(plan.source).body and plan.source == counts().plan("gibbs").source
    assert r"\$\_\%" in plan.blocks[1].formula.latex


def test_keep_thin_and_workers_do_not_change_the_chain():
    whole = counts().sample("gibbs", 200, seed=4, workers=2)
    thinned = counts().sample("gibbs", 100, seed=4, thin=2, keep="slope", workers=1)
    assert thinned.names == ["slope"]
    np.testing.assert_array_equal(thinned["slope"], whole["slope"][:, 1::2])


def test_collapse_false_keeps_labels_in_the_sweep():
    m = ppl.Model()
    z = m.random("z", ppl.Bernoulli(0.4), shape=3)
    m.observe("y", ppl.Normal(z * m.random("mu", ppl.Gamma(3, rate=1)), 1), [0.1, 2.0, 3.5])
    assert "summed out" in repr(m.plan("mh")) and "summed out" not in repr(m.plan("mh", collapse=False))
    assert samplers(m.plan("mh", collapse=False)) == {"mu": "mh", "z": "categorical"}
    with pytest.raises(ppl.ModelError, match="z cannot be integrated out"):
        m.plan("is", collapse=False)


def test_random_effects_are_accepted_one_by_one():
    y, m = np.arange(20), ppl.Model()
    b = m.random("b", ppl.LogNormal(1, m.random("sd", ppl.Uniform(0.999, 1.001))), shape=20)
    m.observe("y", ppl.Poisson(b), y)
    fit = m.sample("gibbs", 4000, seed=1, fallback="mh")
    assert samplers(fit.plan)["b"] == "elementwise random walk"
    axis = midpoints(0, 60, 6000)
    assert_mean(
        fit["b"],
        [
            on_grid(lambda x, k=k: stats.lognorm(1, scale=np.e).logpdf(x) + k * np.log(x) - x, axis)[0][0]
            for k in y
        ],
    )


def supports():
    m = ppl.Model()
    top = m.random("top", ppl.Gamma(2, rate=1))
    m.random("under", ppl.Uniform(0, top), shape=2)
    m.random("mixed", ppl.Flat([-np.inf, 0, -np.inf, 1], [np.inf, np.inf, 2, 3]))
    m.constrain(np.diff(m.random("cut", ppl.Normal(0, 1), shape=4)) > 0)
    m.constrain(m.random("shares", ppl.Uniform(0, 1), shape=3).sum() < 1)
    m.constrain(ppl.is_stationary(m.random("phi", ppl.Normal(0, 1), shape=2)))
    m.random("p", ppl.Dirichlet(np.ones((2, 3))))
    m.random("cov", ppl.Wishart(4, scale=np.eye(3)))
    m.random("corr", ppl.LKJ(4))
    return m._joint


def test_transforms_meet_no_wall_and_have_the_right_jacobian():
    joint = supports()
    layout = Layout(joint.unknowns, joint.conditions)
    point = np.random.default_rng(0).normal(size=(50, layout.point.size))

    def values_at(points):
        return dict(
            zip(layout.values, evaluate(list(layout.values.values()), {layout.point: points}), strict=True)
        )

    def free_coordinates(points):
        free = {
            "simplex": lambda k: np.tile(np.arange(k) < k - 1, 2),
            "definite": lambda k: np.tri(k, dtype=bool).ravel(),
            "correlation": lambda k: np.tri(k, k=-1, dtype=bool).ravel(),
        }
        values = values_at(points)
        return np.hstack(
            [
                values[u.node][:, free[u.kind](u.shape[-1]) if u.kind in free else slice(None)]
                for u in joint.unknowns
            ]
        )

    assert not layout.walls
    assert all(holds.all() for holds in evaluate([c.holds for c in joint.conditions], values_at(point)))
    np.testing.assert_allclose(evaluate([layout.location], values_at(point))[0], point, atol=1e-7)
    steps = 1e-6 * np.eye(layout.point.size)
    for x, claimed in zip(point[:5], evaluate([layout.log_jacobian], {layout.point: point})[0], strict=False):
        numeric = (free_coordinates(x + steps) - free_coordinates(x - steps)) / 2e-6
        assert np.linalg.slogdet(numeric)[1] == pytest.approx(claimed[0], abs=1e-5)


def test_the_mode_is_on_the_declared_scale():
    m = ppl.Model()
    m.observe("y", ppl.Binomial(20, m.random("p", ppl.Beta(3, 2))), 6)
    m.random("w", ppl.Dirichlet([3, 4, 6]))
    mode = m.mode()
    assert mode["p"] == pytest.approx(8 / 23, abs=1e-5) and mode["w"] == pytest.approx(
        [0.2, 0.3, 0.5], abs=1e-5
    )
    assert mode.sd["p"] == pytest.approx(np.sqrt(8 * 15 / 23**3), rel=1e-3)
    assert mode.log_density == pytest.approx(m.log_density(mode.values))
    assert mode.converged and not mode.on_boundary and "w[2]" in repr(mode)


def test_a_mode_on_the_boundary():
    m = ppl.Model()
    m.observe("y", ppl.Normal(m.random("mu", ppl.Uniform(0, 5)), 1), -1.0)
    assert m.mode().on_boundary and m.mode()["mu"] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("anneal", [False, True])
def test_the_mode_from_a_saddle(anneal):
    m = ppl.Model.from_log_density(lambda x: -((x[0] ** 2 - 4) ** 2) - x[1] ** 2, start=[0, 0])
    assert np.abs(m.mode(starts=1, anneal=anneal)["theta"]) == pytest.approx([2, 0], abs=1e-4)


def test_a_singular_hessian_is_flagged():
    m = ppl.Model.from_log_density(lambda x: -((x[0] + x[1] - 1) ** 2), start=[0.1, 0.2], lower=-3, upper=3)
    mode = m.mode()
    assert mode.singular and mode["theta"].sum() == pytest.approx(1, abs=1e-4)


def test_an_exception_in_a_python_density_reaches_the_user():
    def kernel(x):
        if x[0] > 1.5:
            raise ZeroDivisionError("mine")
        return -special.logsumexp([x[0] ** 2, 0.0])

    with pytest.raises(ZeroDivisionError, match="mine") as caught:
        ppl.Model.from_log_density(kernel, start=[0.0]).sample(seed=1)
    assert caught.traceback[-1].name == "kernel"


@pytest.mark.parametrize("prior", [ppl.Flat(), ppl.Normal(0, 1)], ids=["flat", "proper"])
def test_only_an_improper_prior_can_be_blamed(prior):
    m = ppl.Model()
    m.observe("y", ppl.Bernoulli(logit=m.random("x", prior)), [1, 0])
    (move,) = m._sampler("slice", None, True).draft.steps
    # A stand-in for a density that only seems to rise for ever.
    target = ppl.Target.from_python(lambda x: special.log_expit(x[0]), 1)
    target.proper = target_of(move).proper
    outcome = contextlib.nullcontext() if prior.proper else pytest.raises(ppl.ModelError, match="improper")
    with outcome:
        assert "centre" in ppl.Slice().prepare(target, np.zeros(1), np.random.default_rng(0))
