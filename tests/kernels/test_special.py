import re

import mpmath as mp
import numba
import numpy as np
import pytest

from ppl.kernels import special
from ppl.kernels.pointers import accumulate

INF, NAN = np.inf, np.nan


def log_ndtr(x):
    if x < -1e8:
        return -x * x / 2 - mp.log(-x * mp.sqrt(2 * mp.pi))
    return mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-min(x, 100)))


def bounded(x):
    return max(min(x, 1000), -1000)


# The function in high precision, and its values at -inf and inf.
EXACT = {
    "exp": (lambda x: mp.exp(bounded(x)), 0, INF),
    "log": (lambda x: mp.log(x) if x >= 0 else NAN, NAN, INF),
    "log1p": (lambda x: mp.log1p(x) if x >= -1 else NAN, NAN, INF),
    "softplus": (lambda x: max(x, 0) + mp.log1p(mp.exp(-abs(bounded(x)))), 0, INF),
    "expit": (lambda x: 1 / (1 + mp.exp(-bounded(x))), 0, 1),
    "ndtr": (lambda x: mp.ncdf(bounded(x)), 0, 1),
    "log_ndtr": (log_ndtr, -INF, 0),
    "mills": (lambda x: -x if x < -1e8 else mp.npdf(min(x, 100)) / mp.ncdf(min(x, 100)), INF, 0),
    "log1mexp": (
        lambda x: NAN if x > 0 else mp.log(-mp.expm1(x)) if x > -1 else mp.log1p(-mp.exp(bounded(x))),
        0,
        NAN,
    ),
}


def points():
    rng = np.random.default_rng(0)
    sizes = [
        10 ** rng.uniform(-323, 308, 200),
        1 + 10 ** rng.uniform(-16, 0, 40),
        1 - 10 ** rng.uniform(-16, 0, 40),
    ]
    sizes += [rng.uniform(0, top, 200) for top in (1, 4, 40, 760)]
    sizes += [[0, 5e-324, 2.0**-1022, 0.34, 1, 37.7, 38.4, 709.78, 709.79, 720, 745, 746, 1.5e154, 1.7e308]]
    return np.concatenate([*sizes, -np.concatenate(sizes)])


@pytest.mark.parametrize("name", EXACT)
def test_a_vectorised_loop_is_accurate_over_the_whole_range(name):
    function, (exact, at_bottom, at_top) = getattr(special, name), EXACT[name]

    @numba.njit(error_model="numpy")
    def loop(x, out):
        total = 0.0
        for i in range(len(x)):
            out[i] = function(x[i])
            total = accumulate(total, out[i])
        return total

    with mp.workdps(50):
        expected = [at_bottom, at_top, NAN, *(float(exact(mp.mpf(x))) for x in points())]
    x = np.array([-INF, INF, NAN, *points()])
    out = np.empty_like(x)
    loop(x, out)
    np.testing.assert_allclose(out, expected, rtol=1e-14, atol=1e-323)
    assert re.search(r"fmul[a-z ]* <(vscale x )?\d+ x double>", loop.inspect_llvm(loop.signatures[0]))


def test_logaddexp_agrees_with_numpy():
    values = [-INF, -1e300, -800.0, -30.0, -1.0, 0.0, 1e-20, 0.3, 2.0, 750.0, 1e300, INF, NAN]
    with np.errstate(invalid="ignore"):
        expected = np.logaddexp.outer(values, values)
    np.testing.assert_allclose(
        [[special.logaddexp(a, b) for b in values] for a in values], expected, rtol=1e-14
    )
