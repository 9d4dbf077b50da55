"""Comparing draws with answers that are known by other means."""

import numpy as np

LIMIT = 4.5


def assert_mean(draws, expected, weights=None, slack=0.0):
    """Within 4.5 simulation errors, which come from batch means and must be small beside the spread."""
    x = np.asarray(draws, dtype=float).reshape(draws.shape[0] * draws.shape[1], -1)
    w = np.full(len(x), 1 / len(x)) if weights is None else weights.ravel()
    mean = x[0] + w @ (x - x[0])
    error = np.sqrt(sum(part.sum(axis=0) ** 2 for part in np.array_split(w[:, None] * (x - mean), 40)))
    assert np.all(error <= 0.07 * np.sqrt(w @ (x - mean) ** 2) + 1e-300), "too few effective draws"
    assert np.all(np.abs(mean - np.ravel(expected)) <= LIMIT * error + slack + 1e-13 * np.abs(mean)), (
        mean,
        expected,
    )


def assert_moments(fit, name, mean, variance):
    assert_mean(fit[name], mean, fit.weights)
    assert_mean((fit[name] - mean) ** 2, variance, fit.weights)


def on_grid(log_density, *axes):
    """(mean, variance) of each coordinate, by quadrature."""
    points = np.meshgrid(*axes, indexing="ij")
    logs = log_density(*points)
    w = np.exp(logs - logs.max())
    w /= w.sum()
    return [((w * x).sum(), (w * (x - (w * x).sum()) ** 2).sum()) for x in points]


def midpoints(lower, upper, count=400):
    return lower + (np.arange(count) + 0.5) * (upper - lower) / count


def samplers(plan):
    return {variable: block.sampler for block in plan.blocks for variable in block.variables}
