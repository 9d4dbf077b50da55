"""Geweke's (2004) test: alternating a plan's sweep with fresh data must reproduce the prior.

The prior is drawn by NumPy, which shares no code with the compiled sweep.
"""

import numpy as np
import pytest

import ppl
from ppl.compiler.draft import Draft, step_of
from ppl.compiler.gibbs import add_sweep, blocking
from ppl.compiler.joint import Joint
from ppl.compiler.planner import plan
from ppl.compiler.sweep import Assign, Move, Sweep
from ppl.runtime.run import Options, run
from tests.compiler.zoo import MODELS, X, coefficients, variance

LIMIT, BATCHES = 4.5, 50


def features(values):
    """Bounded functions of each element, and of its products with the first and last observations."""
    flat = np.arctan(np.hstack([x.reshape(len(x), -1) for x in values.values()]))
    return np.hstack([flat, flat**2, flat * flat[:, -1:], flat * flat[:, :1]])


def largest_z(build, method, fallback=None, sweeps=30_000, tamper=None):
    m = ppl.Model()
    build(m, m.random)
    whole, names = m._joint, [unknown.name for unknown in m._joint.unknowns]
    data = whole.unknowns[-1]
    draft = plan(Joint(whole.unknowns[:-1], whole.terms, whole.conditions), method, fallback)
    refresh = Draft(whole, whole)
    add_sweep(refresh, blocking(whole, [data]), ppl.Slice(), ancillary_steps=False)
    steps = [*draft.steps, *map(step_of, reversed(draft.collapsed)), *refresh.steps]
    # New data changes the whitening, so the whitened values must be worked out again after it.
    steps += [Assign(step.values, step.block) for step in draft.hidden if step.adapts][1:]
    for step in steps:
        if isinstance(step, Move):
            step.moves, step.draw_prior = True, None
    if tamper:
        tamper(steps)
    prior = m.sample_prior(40_000, seed=1)
    start = {u.node: prior[u.name][0, 0].astype(float).ravel() for u in whole.unknowns}
    start |= {u.node: u.probes[0] for u in draft.joint.unknowns if u.node not in start}
    settling = draft.settling or [step for step in steps if isinstance(step, Assign)]
    sweep = Sweep(steps, [], {u.name: u.node for u in whole.unknowns}, lambda rng: start, settling)
    chain = run(sweep, Options(draws=sweeps, warmup=600, chains=1, seed=2, progress=False)).values
    ours, theirs = features({n: chain[n][0] for n in names}), features({n: prior[n][0] for n in names})
    batches = ours.reshape(BATCHES, -1, ours.shape[1]).mean(axis=1)
    error = np.sqrt(batches.var(axis=0, ddof=1) / BATCHES + theirs.var(axis=0) / len(theirs))
    assert (error <= 0.1 * theirs.std(axis=0) + 1e-12).all(), "the chain mixes too slowly to prove anything"
    return np.max(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) / (error + 1e-12))


@pytest.mark.parametrize("name", MODELS)
def test_gibbs_plans(name):
    assert largest_z(MODELS[name][0], "gibbs", ppl.Slice()) < LIMIT


@pytest.mark.parametrize(
    "name",
    [
        *("conjugate_regression", "exposures", "labelled_mixture", "change_point", "seemingly_unrelated"),
        *("selection", "spike_and_slab", "interwoven", "local_level", "lagged_regimes", "random_slopes"),
        "restricted_regression",
    ],
)
def test_collapsed_plans(name):
    assert largest_z(MODELS[name][0], "auto", ppl.Slice(), 10_000) < LIMIT


def long_volatility(m, observe):
    h = m.random("h", ppl.AR(m.random("phi", ppl.Uniform(0, 0.9)), 0.0, var=variance(m) / 4), shape=32)
    observe("y", ppl.Normal(0, np.exp(h / 2)), 32)


def long_student_walk(m, observe):
    level = m.random("level", ppl.RandomWalk(ppl.Normal(0, 1), var=variance(m) / 30), shape=32)
    observe("y", ppl.StudentT(5, level, 6), 32)


def many_counts(m, observe):
    b = m.random("b", ppl.Normal(0, m.random("sd", ppl.HalfNormal(0.4))), shape=32)
    observe("y", ppl.Binomial(2, 0.1 + 0.8 / (1 + np.exp(-b))), 32)


def logit_effects(m, observe):
    b = m.random("b", ppl.Normal(m.random("mu", ppl.Normal(-1, 0.3)), var=variance(m) / 8), shape=32)
    observe("y", ppl.Binomial(2, logit=b), 32)


def heavy_volatility(m, observe):
    h = m.random("h", ppl.AR(0.5, 0.0, var=variance(m) / 4), shape=32)
    observe("y", ppl.StudentT(8, 0, np.exp(h / 2)), 32)


@pytest.mark.parametrize(
    ("build", "method", "fallback"),
    [
        (long_volatility, "auto", None),
        (long_student_walk, "auto", ppl.Slice()),
        (heavy_volatility, "auto", None),
        (logit_effects, "auto", None),
        (many_counts, "auto", None),
        (many_counts, "gibbs", "random-walk"),
    ],
)
def test_plans_for_many_latents(build, method, fallback):
    assert largest_z(build, method, fallback) < LIMIT


def test_a_broken_step_is_caught():
    def inflate_the_variance(steps):
        step = next(step for step in steps if step.block.sampler == "inverse gamma")
        step.values = {node: 1.05 * value for node, value in step.values.items()}

    assert largest_z(MODELS["regression"][0], "gibbs", tamper=inflate_the_variance) > LIMIT


def test_a_missing_accept_step_is_caught():
    def always_accept(steps):
        step = next(step for step in steps if "accept" in step.block.sampler)
        step.values = {node: value.args[1] for node, value in step.values.items()}

    def persistent(m, observe):
        phi = m.random("phi", ppl.Truncated(ppl.Normal(0.7, 0.3), lower=-0.99, upper=0.99))
        observe("y", ppl.AR(phi, 0.0, 1.0), 3)

    assert largest_z(persistent, "gibbs") < LIMIT < largest_z(persistent, "gibbs", tamper=always_accept)


def tobit(m):
    return ppl.Censored(ppl.Normal(coefficients(m), var=variance(m)), lower=0, upper=1.5), 6


def student_tobit(m):
    return ppl.Censored(ppl.StudentT(4, coefficients(m), 1), lower=0.5), 6


def tobit_with_ar_errors(m):
    phi = m.random("phi", ppl.Uniform(-0.5, 0.9))
    return ppl.Censored(
        ppl.AR(phi, X[:3] @ m.random("beta", ppl.Normal(0.3, 0.8), shape=2), var=variance(m)), 0
    ), 3


def multivariate_probit(m):
    return ppl.MvProbit(m.random("mu", ppl.Normal(0, 1), shape=2), m.random("corr", ppl.LKJ(2, eta=2))), (
        2,
        2,
    )


def missing_cells(m):
    cov = m.random("cov", ppl.InverseWishart(6, scale=[[3, 2], [2, 3]]))
    return ppl.MvNormal(m.random("mu", ppl.Normal(0, 1), shape=2), cov=cov), (3, 2)


@pytest.mark.parametrize(
    "build", [tobit, student_tobit, tobit_with_ar_errors, multivariate_probit, missing_cells]
)
def test_plans_that_depend_on_the_data(build):
    """Here the data decide the plan, so each simulated data set gets its own chain, started at the truth."""
    replicates, simulated = 250, ppl.Model()
    law, shape = build(simulated)
    simulated.observe("y", law, np.ones(shape))
    prior, gaps = simulated.sample_prior(replicates, seed=3), []
    names = [name for name in prior.names if name != "y"]
    for i in range(replicates):
        m, y = ppl.Model(), prior["y"][0, i].astype(float)
        if build is missing_cells:
            y[0, 1] = y[2, 0] = np.nan
        m.observe("y", build(m)[0], y)
        truth = {name: prior[name][0, i] for name in names}
        fit = m.sample(
            "gibbs", 200, warmup=20, chains=1, seed=i, init=truth, fallback=ppl.Slice(), keep=names
        )
        seen = np.nansum(y, keepdims=True).ravel()
        ours = features({n: fit[n][0] for n in names} | {"y": np.tile(seen, 200)})
        gaps.append(ours.mean(axis=0) - features({n: truth[n][None] for n in names} | {"y": seen})[0])
    assert np.max(np.abs(np.mean(gaps, axis=0)) / (np.std(gaps, axis=0) / replicates**0.5 + 1e-12)) < LIMIT
