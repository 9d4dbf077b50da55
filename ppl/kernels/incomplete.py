"""The gamma function's relatives, on the log scale so that far tails do not underflow."""

import math

from ppl.kernels.native import jit
from ppl.kernels.primitives import polynomial
from ppl.kernels.special import log1mexp, log_ndtr, mills

_LOG_ROOT_TAU = 0.5 * math.log(math.tau)
# Series and fractions need a multiple of √shape terms near the centre.
_MOST_TERMS = 10_000_000
_PRECISION, _TINY = 4e-16, 1e-300
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_DIGAMMA = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12)
# log Γ(1 + a) / a: Euler's constant, then ζ(k) / k.
_NEAR_ONE = (-0.5772156649015329, math.pi**2 / 12, -1.2020569031595942 / 3, math.pi**4 / 360)


@jit
def gammaln(x: float) -> float:
    return math.lgamma(x)


@jit
def digamma(x: float) -> float:
    total = 0.0
    if x <= 0.0:
        fraction = x % 1.0
        if not fraction > 0.0:
            return -math.inf if x == 0.0 else math.nan
        total, x = -math.pi / math.tan(math.pi * (x if x > -0.5 else fraction)), 1.0 - x
    while x < 10.0:
        total -= 1.0 / x
        x += 1.0
    square = 1.0 / (x * x)
    return total + math.log(x) - 0.5 / x - square * polynomial(square, _DIGAMMA)


@jit
def ndtri(p: float) -> float:
    """The normal quantile: Hastings's approximation, then Halley's iteration."""
    if not 0.0 < p < 1.0:
        return -math.inf if p == 0.0 else math.inf if p == 1.0 else math.nan
    tail = min(p, 1.0 - p)
    log_tail = math.log(tail)
    t = math.sqrt(-2.0 * log_tail)
    x = polynomial(t, (2.515517, 0.802853, 0.010328)) / polynomial(t, (1.0, 1.432788, 0.189269, 0.001308)) - t
    if tail > 0.49:
        x = (tail - 0.5) * math.sqrt(math.tau)
    for _ in range(2):
        if tail > 0.1:
            step = (0.5 * math.erf(x * math.sqrt(0.5)) + (0.5 - tail)) * math.exp(0.5 * x * x + _LOG_ROOT_TAU)
            x -= step / (1.0 + 0.5 * step * x)
        else:
            slope = mills(x)
            step = (log_ndtr(x) - log_tail) / slope
            x -= step / (1.0 + 0.5 * step * (x + slope))
    return x if p <= 0.5 else -x


@jit
def _log_gamma_kernel(a: float, x: float) -> float:
    """log(x^a exp(-x) / Γ(a)), without the cancellation of its three terms at a large shape."""
    if a < 15.0:
        return a * math.log(x) - x - math.lgamma(a)
    log_ratio = math.log1p((x - a) / a) if x > 0.5 * a else math.log(x) - math.log(a)
    stirling = polynomial(1.0 / (a * a), _STIRLING) / a
    return a * log_ratio - (x - a) + 0.5 * math.log(a) - _LOG_ROOT_TAU - stirling


@jit
def _log_lower_series(a: float, x: float) -> float:
    term, total = 1.0, 0.0
    if a < 0.5:
        # Every term is of order a, so the complement is accurate too.
        for k in range(1, 30):
            term *= -x / k
            total += term / (a + k)
        log_factorial = a * polynomial(a, _NEAR_ONE) if a < 1e-3 else math.lgamma(1.0 + a)
        return a * math.log(x) - log_factorial + math.log1p(a * total)
    for k in range(1, _MOST_TERMS):
        total += term
        term *= x / (a + k)
        if term < 1e-17 * total:
            return _log_gamma_kernel(a, x) + math.log(total / a)
    return math.nan


@jit
def _lentz_step(numerator: float, denominator: float, c: float, d: float) -> tuple[float, float]:
    c, d = denominator + numerator / c, denominator + numerator * d
    return (c if c != 0.0 else _TINY), 1.0 / (d if d != 0.0 else _TINY)


@jit
def _log_upper_fraction(a: float, x: float) -> float:
    value = c = x - a + 1.0
    d = 0.0
    for k in range(1, _MOST_TERMS):
        c, d = _lentz_step(k * (a - k), x - a + (2 * k + 1), c, d)
        value *= c * d
        if abs(c * d - 1.0) < _PRECISION or x > 1e17 * (a + 1.0):
            return _log_gamma_kernel(a, x) - math.log(value)
    return math.nan


@jit
def _log_gamma_tails(a: float, x: float) -> tuple[float, float]:
    if not 0.0 < a < math.inf or math.isnan(x):
        return math.nan, math.nan
    if x <= 0.0:
        return -math.inf, 0.0
    if x == math.inf:
        return 0.0, -math.inf
    if x < a + 1.0:
        lower = _log_lower_series(a, x)
        return lower, log1mexp(lower)
    upper = _log_upper_fraction(a, x)
    return log1mexp(upper), upper


@jit
def log_gammainc(a: float, x: float) -> float:
    """log P(X ≤ x) for a gamma variable with shape a and unit rate."""
    return _log_gamma_tails(float(a), float(x))[0]


@jit
def log_gammaincc(a: float, x: float) -> float:
    """log P(X > x) for a gamma variable with shape a and unit rate."""
    return _log_gamma_tails(float(a), float(x))[1]


@jit
def _log_beta_fraction(a: float, b: float, x: float, complement: float) -> float:
    value, c, d = 1.0, 1.0, 0.0
    for k in range(_MOST_TERMS):
        c, d = _lentz_step(-(a + k) * (a + b + k) * x / ((a + 2 * k) * (a + (2 * k + 1))), 1.0, c, d)
        change = c * d
        c, d = _lentz_step((k + 1) * (b - (k + 1)) * x / ((a + (2 * k + 1)) * (a + (2 * k + 2))), 1.0, c, d)
        value *= change * c * d
        if not abs(change - 1.0) + abs(c * d - 1.0) > 2.0 * _PRECISION:
            n = a + b
            if n < 30.0:
                front = a * math.log(x) + b * math.log(complement)
                front += math.lgamma(n) - math.lgamma(a) - math.lgamma(b)
            else:
                front = _log_gamma_kernel(a, n * x) + _log_gamma_kernel(b, n * complement)
                front -= _log_gamma_kernel(n, n)
            return min(front - math.log(a * value), 0.0)
    return math.nan


@jit
def log_betainc(a: float, b: float, x: float) -> float:
    """log P(X ≤ x) for a beta variable."""
    if not (0.0 < a < math.inf and 0.0 < b < math.inf) or math.isnan(x):
        return math.nan
    if not 0.0 < x < 1.0:
        return -math.inf if x <= 0.0 else 0.0
    if x * (a + b + 2.0) < a + 1.0:
        return _log_beta_fraction(a, b, x, 1.0 - x)
    return log1mexp(_log_beta_fraction(b, a, 1.0 - x, x))
