"""Recursions that are linear in their state take a faster route, which must give the same path."""

import numpy as np
import pytest

import ppl
from ppl.codegen.routines import Function

STEPS = {
    "garch": (lambda a, b: lambda h, e: 0.1 + a * e**2 + b * h, True),
    "moving average": (lambda a, b: lambda m, y: a * y + b * (y - m), True),
    "varying slope": (lambda a, b: lambda h, e: a + b * np.tanh(e) * h, False),
    "quadratic": (lambda a, b: lambda h, e: a * e + 0.01 * b * h * h, False),
}


@pytest.mark.parametrize("length", [64, 65, 66, 67])
@pytest.mark.parametrize("name", STEPS)
def test_against_a_python_loop(name, length):
    (step, is_filter), series, m = STEPS[name], np.random.default_rng(0).normal(size=length), ppl.Model()
    theta = m.random("theta", ppl.Flat(), shape=2)
    function = Function([theta.node], [ppl.scan(step(theta[0], theta[1]), 2 * theta[0], series).node])
    assert ("linear_recursion" in function.source) == is_filter
    for a, b in [(0.3, 0.9), (-1.0, 0.0), (0.5, -1.05)]:
        path = [2 * a]
        for item in series:
            path.append(step(a, b)(path[-1], item))
        np.testing.assert_allclose(function(np.array([[a, b]]))[0][0], path, rtol=1e-11, atol=1e-13)
