import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

from ppl.kernels import markov
from ppl.kernels.stream import new_stream

pytestmark = pytest.mark.filterwarnings("ignore:divide by zero")


def run(kernel, size, chain, *stream):
    k, length = chain[2].shape
    work, out = np.full(getattr(markov, f"{kernel.name}_work")(length, k) + 1, np.nan), np.full(size, np.nan)
    work[-1] = 7
    kernel(*stream, length, k, *chain, work, out)
    assert work[-1] == 7
    return out


def random_chain(seed, k, length, spread, zeros):
    rng = np.random.default_rng(seed)
    initial, transition = rng.dirichlet(np.ones(k)), rng.dirichlet(np.ones(k), k)
    emission = spread * rng.normal(size=(k, length))
    if "initial" in zeros:
        initial[1:] = 0
    if "transition" in zeros:
        transition = np.triu(transition)
    if "emission" in zeros:
        emission[1:][rng.random((k - 1, length)) < 0.3] = -np.inf
    return initial, transition, emission


def enumerated(initial, transition, emission):
    """Every path, and the logarithms of its factors: the start, the moves and the emissions."""
    k, length = emission.shape
    paths = np.array(list(itertools.product(range(k), repeat=length)))
    moves = np.log(transition)[paths[:, :-1], paths[:, 1:]]
    return paths, np.column_stack([np.log(initial)[paths[:, 0]], moves, emission[paths, np.arange(length)]])


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.integers(0, 999),
    st.integers(1, 3),
    st.integers(1, 6),
    st.sampled_from([1, 30, 3000]),
    st.sets(st.sampled_from(["initial", "transition", "emission"])),
)
def test_likelihood_and_gradient_agree_with_enumeration(seed, k, length, spread, zeros):
    chain = random_chain(seed, k, length, spread, zeros)
    paths, factors = enumerated(*chain)
    total = logsumexp(factors.sum(axis=1))
    assert run(markov.forward_log_likelihood, 1, chain)[0] == pytest.approx(total, rel=1e-12, abs=1e-12)

    expected = np.zeros(k + k * k + k * length)
    for t in range(length):
        others = np.exp(np.minimum(np.delete(factors, t, axis=1).sum(axis=1) - total, 600))
        np.add.at(expected, k + k * paths[:, t - 1] + paths[:, t] if t else paths[:, 0], others)
        np.add.at(expected, k + k * k + length * paths[:, t] + t, np.exp(factors.sum(axis=1) - total))
    expected[: k + k * k] *= np.append(chain[0], chain[1]) > 0
    gradient = run(markov.forward_gradient, len(expected), chain)
    assert np.isfinite(gradient).all()
    np.testing.assert_allclose(
        np.minimum(gradient, 1e250), np.minimum(expected, 1e250), rtol=1e-9, atol=1e-100
    )


@pytest.mark.parametrize("k", [2, 4])
@pytest.mark.parametrize("leak", [0.0, 1e-200, 1e-45, 0.01])
def test_a_long_series_does_not_underflow(k, leak):
    initial, transition, emission = random_chain(0, k, 1500, 40, {"transition"})
    assert_agrees_with_logarithms(initial, transition + leak, emission)


@pytest.mark.parametrize("spread", [1, 10, 60, 100, 150, 400])
@pytest.mark.parametrize("shape", ["lags", "steps"])
def test_sparse_chains_on_both_sides_of_underflow(shape, spread):
    states = np.arange(8)
    allowed = states[:, None] % 4 == states // 2 if shape == "lags" else np.eye(8) + np.eye(8, k=1)
    for seed in range(10):
        initial, transition, emission = random_chain(seed, 8, 60, spread, {"initial"})
        assert_agrees_with_logarithms(initial, transition * allowed, emission)


def assert_agrees_with_logarithms(initial, transition, emission):
    k, length = emission.shape
    forward, backward = [np.log(initial) + emission[:, 0]], [np.zeros(k)]
    for t in range(1, length):
        forward.append(np.logaddexp.reduce(forward[-1] + np.log(transition.T), axis=1) + emission[:, t])
        backward.append(np.logaddexp.reduce(np.log(transition) + emission[:, -t] + backward[-1], axis=1))
    total, chain = logsumexp(forward[-1]), (initial, transition, emission)
    assert run(markov.forward_log_likelihood, 1, chain)[0] == pytest.approx(total, rel=1e-12)
    smoothed = run(markov.forward_gradient, k + k * k + k * length, chain)[k + k * k :].reshape(k, -1)
    np.testing.assert_allclose(smoothed.T, np.exp(np.add(forward, backward[::-1]) - total), atol=1e-8)


@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.parametrize("zeros", [(), ("transition",), ("initial", "emission")])
def test_paths_are_drawn_with_their_probabilities(k, zeros):
    chain, stream = random_chain(1, k, 4, 0.5, zeros), new_stream(np.random.default_rng(2))
    weights = np.exp(enumerated(*chain)[1].sum(axis=1))
    paths = np.array([run(markov.draw_states, 4, chain, stream) for _ in range(5000)])
    counts = np.bincount((paths @ k ** np.arange(3, -1, -1)).astype(int), minlength=k**4)
    assert stats.binom.sf(counts - 1, 5000, weights / weights.sum()).min() > 1e-6
    assert stats.binom.cdf(counts, 5000, weights / weights.sum()).min() > 1e-6


@pytest.mark.parametrize("periods", [1, 100])
def test_a_state_that_looked_hopeless_is_recovered(periods):
    emission = np.repeat([[0, -2000, 0.0], [0, 0, -5000]], periods, axis=1) / periods
    chain = np.array([1.0, 0]), np.array([[0.5, 0.5], [0, 1]]), emission
    expected = -2000 + (3 * periods - 1) * np.log(0.5)
    assert run(markov.forward_log_likelihood, 1, chain)[0] == pytest.approx(expected, rel=1e-12)
    assert not run(markov.draw_states, 3 * periods, chain, new_stream(np.random.default_rng(3))).any()


@pytest.mark.parametrize(
    ("k", "zeros", "t"), list(itertools.product([2, 3], [(), ("transition",)], [0, 2, 4]))
)
def test_impossible_and_invalid_data(k, zeros, t):
    chain, stream = random_chain(4, k, 5, 1, zeros), new_stream(np.random.default_rng(5))
    for cell, expected in [(-np.inf, -np.inf), (np.nan, np.nan)]:
        chain[2][:, t] = -np.inf
        chain[2][0, t] = cell
        np.testing.assert_equal(run(markov.forward_log_likelihood, 1, chain)[0], expected)
        assert np.isnan(run(markov.draw_states, 5, chain, stream)).all()
