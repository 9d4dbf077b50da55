"""Comparisons that the tests of the standard library share."""

import numpy as np


def sampled(model, **options):
    """A fit with the default settings, which must give no warning."""
    fit = model.sample(seed=1, progress=False, **options)
    assert not fit.problems(), fit.problems()
    return fit


def quick(model):
    return model.sample(draws=600, chains=2, seed=1, progress=False)


def assert_recovers(fit, **truth):
    """Within four posterior sds, which must be small enough for that to mean something."""
    for name, value in truth.items():
        value, sd = np.asarray(value, float), fit.sd(name)
        assert np.all(np.abs(fit.mean(name) - value) <= 4 * sd), (name, fit.mean(name), sd)
        assert np.max(sd) < 0.5 * np.abs(value).max(), (name, sd)


def assert_agrees(fit, name, estimate, se=None, within=0.25, spread=0.15):
    """With a classical estimate: to a fraction of a posterior sd, since a posterior mean is not a mode."""
    mean, sd = np.ravel(fit.mean(name)), np.ravel(fit.sd(name))
    np.testing.assert_array_less(np.abs(mean - np.ravel(estimate)) / sd, within)
    if se is not None:
        np.testing.assert_allclose(sd, np.ravel(se), rtol=spread)
