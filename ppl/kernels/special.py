"""Elementary and normal-distribution functions with no branch or call, so that loops over them vectorise.

Each is accurate to about 1e-14 relative over its whole range. Functions that are used together (softplus
and expit; log_ndtr and mills) are built from the same steps, which LLVM then computes once.
"""

import math

from ppl.kernels.native import inline
from ppl.kernels.pointers import choose
from ppl.kernels.primitives import clip, from_bits, polynomial, to_bits

_LOG_2, _ROOT_TAU = math.log(2.0), math.sqrt(math.tau)
# The high part has 32 bits, so its product with an exponent is exact.
_LOG_2_HIGH = math.floor(_LOG_2 * 2**32) / 2**32
_LOG_2_LOW = 1.9082149292705877e-10
# Adding this rounds to a whole number, which is then in the low bits.
_ROUNDER, _ROUNDER_BITS = 1.5 * 2.0**52, 0x4338 << 48
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_SMALLEST_NORMAL = 2.0**-1022
_EXPM1 = tuple(1 / math.factorial(k) for k in range(2, 13))
_ATANH = tuple(2 / (2 * k + 1) for k in range(9))
# The Chebyshev interpolant of (a + 5) Φ(-a) exp(a²/2), in powers of (a - 5) / (a + 5).
_TAIL = (
    0.7691930497500625, -0.665382502890057, 0.4953056159700742, -0.3135331566712685,
    0.16502036616646917, -0.06911863870764244, 0.02079506686107183, -0.0029933767497392827,
    -0.0007978698884942293, 0.0005448988931801902, -5.9373446030001774e-05, -4.976197383820404e-05,
    1.6674640405053948e-05, 3.978326243548211e-06, -2.757305876450245e-06, -3.3160315902947177e-07,
    4.196236622315215e-07, 3.6240290289174393e-08, -5.711796434984854e-08, -5.2025032250268085e-09,
    4.947336669721597e-09, 5.392100173719371e-10,
)  # fmt: skip


@inline
def _exp_parts(x: float, extra: float) -> tuple[float, float]:
    """exp(x + extra) for a small `extra`, and that less one if |x| < log(2) / 2."""
    x = clip(x, -750.0, 710.0)
    rounded = x * (1.0 / _LOG_2) + _ROUNDER
    k = rounded - _ROUNDER
    r = (x - k * _LOG_2_HIGH) + (extra - k * _LOG_2_LOW)
    excess = r + r * r * polynomial(r, _EXPM1)
    # 2^k is applied in two halves, which reach the denormals and infinity.
    biased = to_bits(rounded) - (_ROUNDER_BITS - 2046)
    half = (biased & 4095) >> 1
    first = from_bits(half << 52)
    return (first + first * excess) * from_bits((biased - half) << 52), excess


@inline
def exp(x: float) -> float:
    return _exp_parts(x, 0.0)[0]


@inline
def _log_normal_number(x: float, excess: float, offset: float) -> float:
    """log(x) + offset log(2) for a normal positive x, given x - 1 more accurately than x itself holds it."""
    biased = ((to_bits(x) + ((1023 << 52) - _ROOT_HALF_BITS)) >> 52) & 4095
    k = from_bits(biased + _ROUNDER_BITS) - (_ROUNDER + 1023.0)
    f = choose(k == 0.0, excess, from_bits(to_bits(x) - ((biased - 1023) << 52)) - 1.0)
    ratio = 1.0 / (2.0 + f)
    return (k + offset) * _LOG_2 + f * (ratio * polynomial((f * ratio) * (f * ratio), _ATANH))


@inline
def _log(x: float, excess: float) -> float:
    denormal = x < _SMALLEST_NORMAL
    value = _log_normal_number(x * choose(denormal, 2.0**54, 1.0), excess, choose(denormal, -54.0, 0.0))
    value = choose(x < math.inf, value, x)
    return choose(x <= 0.0, choose(x == 0.0, -math.inf, math.nan), value)


@inline
def log(x: float) -> float:
    return _log(x, x - 1.0)


@inline
def log1p(x: float) -> float:
    return _log(1.0 + x, x)


@inline
def softplus(x: float) -> float:
    """log(1 + exp(x))."""
    small = exp(-abs(x))
    halved = small > math.sqrt(2.0) - 1.0
    f = choose(halved, 0.5 * small - 0.5, small)
    ratio = 1.0 / (2.0 + f)
    whole = choose(x > 0.0, x, 0.0) + choose(halved, _LOG_2, 0.0)
    return whole + f * (ratio * polynomial((f * ratio) * (f * ratio), _ATANH))


@inline
def expit(x: float) -> float:
    small = exp(-abs(x))
    return choose(x > 0.0, 1.0, small) / (1.0 + small)


@inline
def logaddexp(a: float, b: float) -> float:
    return choose(a > b, a, b) + softplus(choose(a == b, 0.0, -abs(a - b)))


@inline
def log1mexp(x: float) -> float:
    """log(1 - exp(x))."""
    whole, excess = _exp_parts(x, 0.0)
    return _log(choose(abs(x) < 0.34, -excess, 1.0 - whole), -whole)


@inline
def _normal_tail(x: float) -> tuple[float, float]:
    """exp(-x²/2), and Φ(-|x|) over it."""
    ratio = 1.0 / (abs(x) + 5.0)
    a = clip(abs(x), 0.0, 40.0)
    # The square of the leading 26 bits is exact.
    head = from_bits(to_bits(a) & -(1 << 27))
    bell = _exp_parts(-0.5 * head * head, 0.5 * (head - a) * (head + a))[0]
    return bell, ratio * polynomial(1.0 - 10.0 * ratio, _TAIL)


@inline
def ndtr(x: float) -> float:
    bell, scaled = _normal_tail(x)
    return choose(x < 0.0, bell * scaled, 1.0 - bell * scaled)


@inline
def log_ndtr(x: float) -> float:
    bell, scaled = _normal_tail(x)
    value = _log_normal_number(choose(x < 0.0, scaled, 1.0 - bell * scaled), -bell * scaled, 0.0)
    return value - choose(x >= 0.0, 0.0, 0.5 * x * x)


@inline
def mills(x: float) -> float:
    """φ(x) / Φ(x), the derivative of log_ndtr."""
    bell, scaled = _normal_tail(x)
    return choose(x < 0.0, 1.0, bell) / (_ROOT_TAU * choose(x < 0.0, scaled, 1.0 - bell * scaled))
