"""One draw from the generalised inverse Gaussian, beta or Student-t family, under any truncation.

Each is log-concave after a change of variable (log, logit and arcsinh), whatever its parameters. So one
rejection sampler serves all three, with an envelope that is flat about the mode and has exponential tails.
"""

import math

from ppl.kernels.native import Ints, inline, jit
from ppl.kernels.pointers import choose
from ppl.kernels.primitives import clip
from ppl.kernels.special import log
from ppl.kernels.stream import exponential, gamma, normal, uniform
from ppl.kernels.truncated import TRIES

SMALLEST, LARGEST, BELOW_ONE = 1e-300, 1e300, 1.0 - 2.0**-53
SAFE_SHAPE = 0.1
"""A gamma draw with at least this shape cannot underflow."""
# Plain draws are tried this often before an envelope is built for the interval.
_PLAIN_TRIES = 3
# (logistic, slope, first, second): see `_fall`.
_Curve = tuple[bool, float, float, float]


@jit
def _fall(curve: _Curve, step: float) -> float:
    """How far the log density is below its peak, at `step` from the peak.

    The log density is slope y - first exp(y) - second exp(-y), with y measured from the peak, or for a
    logistic curve slope y - first softplus(second + y), where second ≤ 0.
    """
    logistic, slope, first, second = curve
    if logistic:
        if step < 30.0:
            return first * math.log1p(math.expm1(step) / (1.0 + math.exp(-second))) - slope * step
        end = second + step
        rise = max(end, 0.0) + math.log1p(math.exp(-abs(end))) - math.log1p(math.exp(second))
        return first * rise - slope * step
    up = first * math.expm1(step) if first > 0.0 else 0.0
    return up + (second * math.expm1(-step) if second > 0.0 else 0.0) - slope * step


@jit
def _shoulder(curve: _Curve, guess: float, room: float) -> tuple[float, float]:
    """A distance, on the side of `guess`, where the log density has fallen by about one, and that fall."""
    near, far, distance = 0.0, math.inf, abs(guess)
    for _ in range(2 * TRIES):
        distance = min(distance, room)
        fall = _fall(curve, math.copysign(distance, guess))
        if fall < 2.5 and distance == room:
            return room, math.inf
        if 0.4 < fall < 2.5:
            return distance, fall
        near, far = (distance, far) if fall < 1.0 else (near, distance)
        distance = 0.5 * (near + far) if far < math.inf else 3.0 * distance
    return math.nan, math.nan


@jit
def _concave_step(stream: Ints, curve: _Curve, steepness: float, below: float, above: float) -> float:
    """A draw's distance from the peak, in [-below, above]. `steepness` guesses the inverse of its scale."""
    guess = 1.4 / max(steepness, 0.1)
    left, left_fall = _shoulder(curve, -guess, below)
    right, right_fall = _shoulder(curve, guess, above)
    # By concavity the log density beyond a shoulder is under the line from the peak through it.
    left_tail = left * math.exp(-left_fall) / left_fall
    right_tail = right * math.exp(-right_fall) / right_fall
    for _ in range(TRIES):
        step = uniform(stream) * (left + right + left_tail + right_tail) - left
        envelope = 0.0
        if step > right:
            end, fall = (right, right_fall) if step < right + right_tail else (-left, left_fall)
            envelope = fall + exponential(stream)
            step = end * envelope / fall
        if -below <= step <= above and exponential(stream) > _fall(curve, step) - envelope:
            return step
    return math.nan


@jit
def _log_gig(stream: Ints, p: float, b: float, c: float, lower: float, upper: float) -> float:
    """The logarithm of a draw, between bounds on that logarithm."""
    root = abs(p) + math.hypot(p, 2.0 * math.sqrt(b) * math.sqrt(c))
    if root == 0.0:
        peak = -math.inf if b > 0.0 else math.inf if c > 0.0 else lower + upper
    else:
        peak = math.log(0.5 * root) - math.log(b) if p >= 0.0 else math.log(c) - math.log(0.5 * root)
    peak = clip(peak, lower, upper)
    if not abs(peak) < math.inf or (root == 0.0 and b + c == 0.0 and upper - lower == math.inf):
        return math.nan
    first, second = math.exp(math.log(b) + peak), math.exp(math.log(c) - peak)
    if first + second == math.inf:
        return peak
    steepness = math.sqrt(first + second) + abs(p - first + second)
    return peak + _concave_step(stream, (False, p, first, second), steepness, peak - lower, upper - peak)


@jit
def _logit_beta(stream: Ints, a: float, b: float, lower: float, upper: float) -> float:
    """The logit of a draw, between bounds on that logit. Needs a + b ≥ 0."""
    peak = -math.inf if a <= 0.0 else math.inf if b <= 0.0 else math.log(a) - math.log(b)
    peak = clip(peak, lower, upper)
    if not abs(peak) < math.inf or (upper == math.inf and b <= 0.0):
        return math.nan
    sign = 1.0
    if peak > 0.0:
        sign, a, b, peak, lower, upper = -1.0, b, a, -peak, -upper, -lower
    share = 1.0 / (1.0 + math.exp(-peak))
    steepness = math.sqrt((a + b) * share * (1.0 - share)) + abs(a - (a + b) * share)
    step = _concave_step(stream, (True, a, a + b, peak), steepness, peak - lower, upper - peak)
    return sign * (peak + step)


@inline
def _half_order_gig(z: float, u: float, b: float, c: float) -> float:
    """Order 1/2, an inverse Gaussian's reciprocal, from a normal and a uniform (Michael et al., 1976)."""
    root = math.sqrt(b * c)
    w = 0.25 * z * z / root
    ratio = 1.0 + w + math.sqrt(w * (w + 2.0))
    return root / b * choose(u * (1.0 + ratio) < 1.0, 1.0 / ratio, ratio)


@inline
def _is_half_order(p: float, b: float, c: float) -> bool:
    return (abs(p) == 0.5) & (b > 1e-100) & (b < 1e100) & (c > 1e-100) & (c < 1e100)


@inline
def _simple_root(u: float, power: float) -> float:
    """u^(1/power) for a power of ±1 or ±2, and otherwise NaN."""
    x = choose(power > 0.0, u, 1.0 / u)
    return choose(abs(power) == 1.0, x, choose(abs(power) == 2.0, math.sqrt(x), math.nan))


@inline
def quick_gamma(z: float, u: float, p: float, b: float, c: float, power: float) -> float:
    """One of Marsaglia and Tsang's tries, with no branch; NaN if it fails or the law is not of its kind."""
    rate, other = choose(p > 0.0, b, c), choose(p > 0.0, c, b)
    d = abs(p) - 1.0 / 3.0
    root = 1.0 + z / math.sqrt(9.0 * d)
    v = root * root * root
    accepted = log(u) < 0.5 * z * z + d * (1.0 - v + log(v))
    suits = (abs(p) >= 1.0) & (rate > 0.0) & (other == 0.0)
    return choose(accepted & suits, _simple_root(d * v / rate, choose(p > 0.0, power, -power)), math.nan)


@inline
def quick_half_order(z: float, u: float, p: float, b: float, c: float, power: float) -> float:
    """An untruncated draw with no branch; NaN if the law is not of its kind."""
    x = _half_order_gig(z, u, choose(p > 0.0, b, c), choose(p > 0.0, c, b))
    return choose(_is_half_order(p, b, c), _simple_root(x, choose(p > 0.0, power, -power)), math.nan)


@jit
def gig(stream: Ints, p: float, b: float, c: float, power: float, lower: float, upper: float) -> float:
    """x between the bounds, where u = x^power has density ∝ u^(p-1) exp(-b u - c/u)."""
    lower = 0.0 if lower < 0.0 else lower
    finite = abs(p) + b + c + abs(power) < math.inf
    if not (finite and b >= 0.0 and c >= 0.0 and power != 0.0 and lower <= upper and upper > 0.0):
        return math.nan
    if p < 0.0:
        p, b, c, power = -p, c, b, -power
    is_gamma = c == 0.0 and b > 1e-100 and p >= SAFE_SHAPE
    if is_gamma or _is_half_order(p, b, c):
        for _ in range(_PLAIN_TRIES):
            u = gamma(stream, p) / b if is_gamma else _half_order_gig(normal(stream), uniform(stream), b, c)
            x = _simple_root(u, power)
            if math.isnan(x):
                x = u ** (1.0 / power)
            if lower <= x <= upper:
                return clip(clip(x, SMALLEST, LARGEST), lower, upper)
    one, other = power * math.log(lower), power * math.log(upper)
    x = math.exp(_log_gig(stream, p, b, c, min(one, other), max(one, other)) / power)
    return clip(clip(x, SMALLEST, LARGEST), lower, upper)


@jit
def beta(stream: Ints, a: float, b: float, lower: float, upper: float) -> float:
    """A shape may be zero or negative if the bounds keep the density proper and a + b ≥ 0."""
    lower, upper = clip(lower, 0.0, math.inf), clip(upper, -math.inf, 1.0)
    if not (0.0 <= a + b < math.inf and lower <= upper):
        return math.nan
    if a >= SAFE_SHAPE and b >= SAFE_SHAPE:
        for _ in range(_PLAIN_TRIES):
            part = gamma(stream, a)
            x = part / (part + gamma(stream, b))
            if lower <= x <= upper:
                return clip(x, SMALLEST, BELOW_ONE)
    logit = _logit_beta(stream, a, b, math.log(lower / (1.0 - lower)), math.log(upper / (1.0 - upper)))
    odds = math.exp(-abs(logit))
    x = 1.0 - odds / (1.0 + odds) if logit > 0.0 else odds / (1.0 + odds)
    return clip(clip(x, SMALLEST, BELOW_ONE), lower, upper)


@jit
def student_t(stream: Ints, df: float, lower: float, upper: float) -> float:
    """2 arcsinh(x / √df) is the logit of a beta variable with both shapes df / 2."""
    if not (df > 0.0 and lower <= upper):
        return math.nan
    # Beyond this the law is the normal to rounding error.
    half = 0.5 * min(df, 1e18)
    if half >= SAFE_SHAPE:
        for _ in range(_PLAIN_TRIES):
            x = normal(stream) * math.sqrt(half / gamma(stream, half))
            if lower <= x <= upper:
                return x
    root = math.sqrt(2.0 * half)
    logit = _logit_beta(stream, half, half, 2.0 * math.asinh(lower / root), 2.0 * math.asinh(upper / root))
    return clip(clip(root * math.sinh(0.5 * logit), -LARGEST, LARGEST), lower, upper)
