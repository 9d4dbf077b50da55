"""Hidden Markov chains: the likelihood, its gradient and a draw of the states.

`initial` (k) and `transition` (k × k) are probabilities; `emission` (k × length) holds log densities.
If every transition is possible, a filtered probability that underflows can never matter later, and the
filter runs on rescaled probabilities. Otherwise it runs on their logarithms.
"""

import math

from ppl.kernels.native import Floats, Ints, inline, jit, kernel
from ppl.kernels.pointers import accumulate, choose, shifted
from ppl.kernels.primitives import clip
from ppl.kernels.special import exp
from ppl.kernels.stream import uniform

_LEAST_TRANSITION, _RANGE = 1e-50, 1e100
# The derivative in a probability of zero can overflow, and the chain rule would turn that into NaN.
_LOG_STEEPEST = 650.0


def forward_log_likelihood_work(length: int, k: int) -> int:
    return (k + 1) * length + 2 * k


forward_gradient_work = draw_states_work = forward_log_likelihood_work


@inline
def _is_mixing(k: int, transition: Floats) -> bool:
    mixing = True
    for i in range(k * k):
        mixing &= (transition[i] >= _LEAST_TRANSITION) & (transition[i] <= 2.0)
    return mixing


@inline
def _finite_or_zero(x: float) -> float:
    return choose(abs(x) < math.inf, x, 0.0)


@inline
def _first_shift(length: int, k: int, initial: Floats, emission: Floats, out: Floats) -> float:
    """The largest of the first period's log weights, which go to `out`."""
    top = -math.inf
    for j in range(k):
        out[j] = math.log(initial[j]) + emission[j * length]
        top = max(top, out[j])
    return _finite_or_zero(top)


@inline
def _filter_pair(length: int, transition: Floats, first: Floats, second: Floats) -> float:
    p00, p01, p10, p11 = transition[0], transition[1], transition[2], transition[3]
    a, b, log_scale = first[0], second[0], 0.0
    for t in range(1, length):
        a, b = a * (p00 * first[t]) + b * (p10 * first[t]), a * (p01 * second[t]) + b * (p11 * second[t])
        if not 1.0 / _RANGE < a + b < _RANGE:
            total = a + b
            if not total > 0.0:
                break
            a, b, log_scale = a / total, b / total, log_scale + math.log(total)
        first[t], second[t] = a, b
    return log_scale + math.log(a + b)


@jit
def _filter_scaled(
    length: int, k: int, initial: Floats, transition: Floats, emission: Floats, work: Floats
) -> float:
    """The log likelihood. Leaves multiples of the filtered probabilities in `work`, k × length."""
    tops, spare = shifted(work, k * length), shifted(work, (k + 1) * length)
    log_scale = _first_shift(length, k, initial, emission, spare)
    total = 0.0
    for j in range(k):
        work[j * length] = math.exp(spare[j] - log_scale)
        total += work[j * length]
    if k == 2:
        for t in range(1, length):
            a, b = emission[t], emission[length + t]
            top = choose(a > b, a, b)
            smaller = exp(choose(a == b, 0.0, -abs(a - b)))
            work[t], work[length + t] = choose(a > b, 1.0, smaller), choose(a > b, smaller, 1.0)
            log_scale = accumulate(log_scale, top)
        return log_scale + _filter_pair(length, transition, work, shifted(work, length))
    for t in range(length):
        tops[t] = -1e308
    for j in range(k):
        for t in range(length):
            tops[t] = choose(emission[j * length + t] > tops[t], emission[j * length + t], tops[t])
    for j in range(k):
        for t in range(1, length):
            work[j * length + t] = exp(emission[j * length + t] - tops[t])
    for t in range(1, length):
        if not 1.0 / _RANGE < total < _RANGE:
            if not total > 0.0:
                break
            log_scale += math.log(total)
            for j in range(k):
                work[j * length + t - 1] /= total
        total, log_scale = 0.0, log_scale + tops[t]
        for j in range(k):
            predicted = 0.0
            for i in range(k):
                predicted += work[i * length + t - 1] * transition[i * k + j]
            work[j * length + t] *= predicted
            total += work[j * length + t]
    return log_scale + math.log(total)


@jit
def _log_mixture(k: int, weights: Floats, step: int, logs: Floats, stride: int) -> float:
    """log Σ weights[i step] exp(logs[i stride]); NaN if a weight is negative."""
    top, total = -math.inf, 0.0
    for i in range(k):
        if not weights[i * step] >= 0.0:
            return math.nan
        if weights[i * step] > 0.0:
            top = max(top, logs[i * stride])
    shift = _finite_or_zero(top)
    for i in range(k):
        if weights[i * step] > 0.0:
            gap = logs[i * stride] - shift
            total += weights[i * step] * (1.0 if gap == 0.0 else math.exp(gap))
    return shift + math.log(total)


@jit
def _filter_logs(
    length: int, k: int, initial: Floats, transition: Floats, emission: Floats, work: Floats
) -> float:
    """The log likelihood. Leaves log weights in `work`, k × length, and then the shift of each period."""
    shifts, spare = shifted(work, k * length), shifted(work, (k + 1) * length)
    log_scale = 0.0
    for t in range(length):
        top = -math.inf
        for j in range(k):
            if t == 0:
                predicted = math.log(initial[j])
            else:
                predicted = _log_mixture(k, shifted(transition, j), k, shifted(work, t - 1), length)
            spare[j] = predicted + emission[j * length + t]
            if math.isnan(spare[j]):
                return math.nan
            top = max(top, spare[j])
        if not abs(top) < math.inf:
            return top if top < 0.0 else math.nan
        for j in range(k):
            work[j * length + t] = spare[j] - top
        shifts[t], log_scale = top, log_scale + top
    total = 0.0
    for j in range(k):
        total += math.exp(work[j * length + length - 1])
    shifts[length - 1] += math.log(total)
    for j in range(k):
        work[j * length + length - 1] -= math.log(total)
    return log_scale + math.log(total)


@jit
def _filter(
    length: int, k: int, initial: Floats, transition: Floats, emission: Floats, work: Floats
) -> float:
    if length < 1:
        return 0.0
    if _is_mixing(k, transition):
        return _filter_scaled(length, k, initial, transition, emission, work)
    return _filter_logs(length, k, initial, transition, emission, work)


@kernel
def forward_log_likelihood(
    length: int, k: int, initial: Floats, transition: Floats, emission: Floats, work: Floats, out: Floats
) -> None:
    out[0] = _filter(length, k, initial, transition, emission, work)


@inline
def _smooth_pair(
    length: int, transition: Floats, work: Floats, counts: Floats, smoothed: Floats
) -> tuple[float, float]:
    p00, p01, p10, p11 = transition[0], transition[1], transition[2], transition[3]
    first, second = smoothed[length - 1], smoothed[2 * length - 1]
    n00 = n01 = n10 = n11 = 0.0
    future0 = future1 = 1.0 / (work[length - 1] + work[2 * length - 1])
    for t in range(length - 2, -1, -1):
        a, b = work[t], work[length + t]
        ratio0, ratio1 = first * (1.0 / (a * p00 + b * p10)), second * (1.0 / (a * p01 + b * p11))
        n00, n01, n10, n11 = n00 + a * ratio0, n01 + a * ratio1, n10 + b * ratio0, n11 + b * ratio1
        future0, future1 = p00 * ratio0 + p01 * ratio1, p10 * ratio0 + p11 * ratio1
        first, second = a * future0, b * future1
        smoothed[t], smoothed[length + t] = first, second
    counts[0], counts[1], counts[2], counts[3] = n00, n01, n10, n11
    return future0, future1


@inline
def _smooth_scaled(length: int, k: int, transition: Floats, work: Floats, out: Floats) -> None:
    """Leaves in out[:k] the derivatives in the first period's scaled weights."""
    counts, smoothed, ratios = shifted(out, k), shifted(out, k + k * k), shifted(work, (k + 1) * length)
    total = 0.0
    for j in range(k):
        total += work[j * length + length - 1]
    for j in range(k):
        out[j], smoothed[j * length + length - 1] = 1.0 / total, work[j * length + length - 1] / total
    if k == 2:
        out[0], out[1] = _smooth_pair(length, transition, work, counts, smoothed)
        return
    for t in range(length - 2, -1, -1):
        for j in range(k):
            predicted = 0.0
            for i in range(k):
                predicted += work[i * length + t] * transition[i * k + j]
            ratios[j] = smoothed[j * length + t + 1] / predicted
        for i in range(k):
            weight, future = work[i * length + t], 0.0
            for j in range(k):
                counts[i * k + j] += weight * ratios[j]
                future += transition[i * k + j] * ratios[j]
            out[i], smoothed[i * length + t] = future, weight * future


@inline
def _smooth_logs(
    length: int, k: int, transition: Floats, emission: Floats, work: Floats, out: Floats
) -> None:
    counts, smoothed = shifted(out, k), shifted(out, k + k * k)
    shifts, ahead = shifted(work, k * length), shifted(work, (k + 1) * length)
    future = shifted(ahead, k)
    for j in range(k):
        future[j] = 0.0
    for t in range(length - 1, -1, -1):
        for j in range(k):
            smoothed[j * length + t] = math.exp(work[j * length + t] + future[j])
            ahead[j] = emission[j * length + t] - shifts[t] + future[j]
        for i in range(k if t > 0 else 0):
            future[i] = _log_mixture(k, shifted(transition, i * k), 1, ahead, 1)
            for j in range(k):
                counts[i * k + j] += math.exp(min(work[i * length + t - 1] + ahead[j], _LOG_STEEPEST))
    for j in range(k):
        out[j] = math.exp(min(ahead[j], _LOG_STEEPEST))


@kernel
def forward_gradient(
    length: int, k: int, initial: Floats, transition: Floats, emission: Floats, work: Floats, out: Floats
) -> None:
    """The log likelihood's derivatives in `initial`, `transition` and `emission`; NaN if it is not finite."""
    possible = abs(_filter(length, k, initial, transition, emission, work)) < math.inf
    for i in range(k + k * k + (0 if possible else k * length)):
        out[i] = 0.0 if possible else math.nan
    if not possible or length < 1:
        return
    if not _is_mixing(k, transition):
        _smooth_logs(length, k, transition, emission, work, out)
        return
    _smooth_scaled(length, k, transition, work, out)
    shift = _first_shift(length, k, initial, emission, shifted(work, (k + 1) * length))
    for j in range(k):
        out[j] = math.exp(clip(math.log(out[j]) + (emission[j * length] - shift), -math.inf, _LOG_STEEPEST))


@kernel
def draw_states(
    stream: Ints, length: int, k: int, initial: Floats, transition: Floats, emission: Floats, work: Floats,
    out: Floats,
) -> None:  # fmt: skip
    """Filter forward and draw backward; NaN if the data are impossible."""
    possible = abs(_filter(length, k, initial, transition, emission, work)) < math.inf
    for t in range(length):
        out[t] = uniform(stream) if possible else math.nan
    if not possible or length < 1:
        return
    mixing, sums, state = _is_mixing(k, transition), shifted(work, (k + 1) * length), 0
    if mixing and k == 2:
        p00, p01, p10, p11 = transition[0], transition[1], transition[2], transition[3]
        u = out[length - 1]
        out[length - 1] = state = int((1.0 - u) * work[length - 1] < u * work[2 * length - 1])
        for t in range(length - 2, -1, -1):
            a, b = (1.0 - out[t]) * work[t], out[t] * work[length + t]
            out[t] = state = (int(a * p00 < b * p10) & ~state) | (int(a * p01 < b * p11) & state)
        return
    for t in range(length - 1, -1, -1):
        top, total = -math.inf, 0.0
        for i in range(k):
            sums[i] = transition[i * k + state] if t < length - 1 else 1.0
            top = choose((sums[i] > 0.0) & (work[i * length + t] > top), work[i * length + t], top)
        for i in range(k):
            if mixing:
                total += sums[i] * work[i * length + t]
            elif sums[i] > 0.0:
                total += sums[i] * math.exp(work[i * length + t] - top)
            sums[i] = total
        state = 0
        for i in range(k - 1):
            state += int(sums[i] < out[t] * total)
        out[t] = state
