"""A derived conditional differs from the joint density by a constant, and that constant is the marginal."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ppl
from ppl.compiler.blocks import exact_blocks
from ppl.compiler.folding import folded
from ppl.compiler.gibbs import blocking
from ppl.graph.algebra import add_all
from ppl.graph.node import evaluate
from tests.compiler.zoo import MODELS


def with_simulated_data(build):
    simulated = ppl.Model()
    build(simulated, simulated.random)
    prior, m = simulated.sample_prior(12, seed=1), ppl.Model()
    build(m, lambda name, dist, shape: m.observe(name, dist, prior[name][0, 0]))
    return m


def assert_matches(joint, block):
    """Everything else stays at one probe while the block goes through all of its own."""
    rng = np.random.default_rng(0)
    values = {u.node: u.probes if u in block.unknowns else u.probes[:1] for u in joint.unknowns}
    for unknown in block.unknowns:
        if unknown.kind == "integer":
            values[unknown.node] = rng.integers(unknown.lower, unknown.upper + 1, (8, unknown.size)).astype(
                float
            )
    terms = [term for term in joint.around(block.unknowns).terms if term not in block.ignored]
    density, kernel = evaluate([add_all(term.density for term in terms), block.log_kernel()], values)
    usable = np.isfinite(density[:, 0])
    gap = (density - kernel)[usable]
    assert len(gap) >= 2 and np.ptp(density[usable]) > 1e-6
    np.testing.assert_allclose(gap, gap[0, 0], rtol=1e-9, atol=1e-8)
    if block.marginal:
        marginal, normaliser = evaluate([block.marginal(), block.log_normaliser()], values)
        np.testing.assert_allclose(marginal, gap[0, 0] + normaliser, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_the_gibbs_plan_holds_the_expected_families(name):
    build, families = MODELS[name]
    assert set(families) <= {block.sampler for block in with_simulated_data(build).plan("gibbs").blocks}


@pytest.mark.parametrize("name", [name for name in MODELS if name != "smooth_trend"])
def test_each_conditional_is_proportional_to_the_joint(name):
    joint = with_simulated_data(MODELS[name][0])._joint
    found = blocking(joint, joint.unknowns)
    pairs = [(joint, block) for block in found.plain] + [(found.extra.joint, block) for block in found.gained]
    pairs = [(home, block) for home, block in pairs if not block.element]
    assert pairs
    for home, block in pairs:
        assert_matches(home, block)


@pytest.mark.parametrize("name", MODELS)
def test_every_plan_prints(name):
    m = with_simulated_data(MODELS[name][0])
    for method in ("gibbs", "auto"):
        plan = m.plan(method)
        assert all(variable in repr(plan) for block in plan.blocks for variable in block.variables)
        assert plan._repr_html_().count("<li><b>") == len(plan.blocks)


def _affine_part(m, kind, j, n, rng):
    def normal(shape, **spread):
        return m.random(f"u{j}", ppl.Normal(rng.normal(), **(spread or {"sd": 2.0})), shape=shape)

    x = rng.choice([0.0, 1.0, -1.0, 0.3, 2.5], n)
    match kind:
        case "slope":
            return rng.choice([0.0, 1.0], n) + x * normal(())
        case "matrix":
            return rng.normal(size=(n, 3)) @ normal(3)
        case "groups":
            return normal(4, precision=m.random(f"h{j}", ppl.Gamma(2, rate=1)))[rng.integers(0, 4, n)] / 3
        case "branch":
            u = normal(2)
            return np.where(x > 0, u[0], 2 - u[1])
        case "labels":
            z = m.random(f"z{j}", ppl.Categorical([0.2, 0.5, 0.3]), shape=n)
            return np.sum(rng.normal(size=(n, 2)) * normal((3, 2))[z], axis=1)
        case "running":
            return np.cumsum(normal(n))[::-1]
        case "recursion":
            u = normal(2)
            return ppl.scan(lambda state, e: 0.5 * state + u[0] * e, u[1], x[1:])
        case "rotation":
            return (rng.normal(size=(n, 2)) @ normal((2, 3)) @ rng.normal(size=(3, 2)))[:, 1]
        case "walk":
            return m.random(f"u{j}", ppl.RandomWalk(ppl.Normal(0, 3), 0.5), shape=n) * x


KINDS = ["slope", "matrix", "groups", "branch", "labels", "running", "recursion", "rotation", "walk"]
SPELLINGS = [
    lambda v, w: {"var": v * w},
    lambda v, w: {"sd": np.sqrt(v) * w},
    lambda v, w: {"precision": w / v},
    lambda v, w: {"sd": v * w},
    lambda v, w: {"precision": v},
    lambda v, w: {"var": np.where(w > 1, v, 2.0)},
]


@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from(KINDS), min_size=1, max_size=3),
    st.integers(0, len(SPELLINGS) - 1),
    st.sampled_from([2, 7, 60]),
    st.integers(0, 10_000),
)
def test_random_linear_models_are_conjugate_however_they_are_spelt(kinds, spelling, n, seed):
    rng, m = np.random.default_rng(seed), ppl.Model()
    mean = sum(_affine_part(m, kind, j, n, rng) for j, kind in enumerate(kinds))
    v = m.random("v", ppl.HalfNormal(2) if spelling == 3 else ppl.Gamma(2, rate=1))
    m.observe("y", ppl.Normal(mean, **SPELLINGS[spelling](v, rng.uniform(0.5, 2, n))), rng.normal(size=n))
    joint = folded(m._joint)
    blocks = exact_blocks(joint, joint.unknowns)
    assert sorted(u.name for block in blocks for u in block.unknowns) == sorted(
        u.name for u in joint.unknowns
    )
    assert sum(block.family == "normal" for block in blocks) == 1
    for block in blocks:
        # Against the model as declared, so that folding the rows is checked too.
        assert_matches(m._joint, block)


def test_a_wrong_conditional_is_caught():
    joint = with_simulated_data(MODELS["regression"][0])._joint
    block = exact_blocks(joint, joint.unknowns)[0]
    right = block.log_kernel
    block.log_kernel = lambda: 1.0001 * right()
    with pytest.raises(AssertionError):
        assert_matches(joint, block)
