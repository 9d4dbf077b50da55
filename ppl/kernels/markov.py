"""Hidden Markov chains: the likelihood, its gradient and a draw of the states.

`initial` (k) and `transition` (k × k) are probabilities; `emission` (k × length) holds log densities. Only
the moves that are possible cost anything. The filter runs on rescaled probabilities, with a bound on all that
it has lost to underflow, and starts again on their logarithms if that bound comes to matter.
"""

import math

from ppl.kernels.native import Floats, Ints, inline, jit, kernel
from ppl.kernels.pointers import accumulate, address_of, choose, ints_at, shifted
from ppl.kernels.special import exp
from ppl.kernels.stream import uniform

_LEAST_TRANSITION, _RANGE = 1e-50, 1e100
# Weights sum to within a factor of _DRIFT from one, and those under _LEAST_WEIGHT are dropped. So a weight
# times a transition never underflows, and an emission that was raised to the floor is always dropped.
_DRIFT, _LEAST_WEIGHT, _LOG_FLOOR, _HARMLESS = 1e10, 1e-240, -600.0, 1e-110
# The derivative in a minute probability can overflow, and the chain rule would turn that into NaN.
_STEEPEST = 1e280
_LIFT = 2.0**60  # Times this, even a denormal number has a reciprocal.
# How the filter left its weights: for two states that mix, rescaled, or as logarithms.
_PAIR, _SCALED, _LOGS = range(3)


def forward_log_likelihood_work(length: int, k: int) -> int:
    return (k + 1) * length + 4 * k + 2 * k * k


forward_gradient_work = draw_states_work = forward_log_likelihood_work


@inline
def _parts(length: int, k: int, work: Floats) -> tuple[Floats, Ints, Floats]:
    """What follows k × length weights and a number for each period: four vectors, and the possible moves.

    The m-th way into state j is from `sources[m k + j]`, with probability `chances[m k + j]`.
    """
    spare = shifted(work, (k + 1) * length)
    return spare, ints_at(address_of(shifted(spare, 4 * k))), shifted(spare, 4 * k + k * k)


@inline
def _list_moves(k: int, transition: Floats, sources: Ints, chances: Floats) -> tuple[int, bool]:
    """The most ways into any state, to which all are padded, and whether all are fit for rescaling."""
    ways, moderate = 1, True
    for j in range(k):
        found = 0
        for i in range(k):
            chance = transition[i * k + j]
            if chance != 0.0:
                sources[found * k + j], chances[found * k + j] = i, chance
                moderate &= _LEAST_TRANSITION <= chance <= 2.0
                found += 1
        ways = max(ways, found)
        for m in range(found, k):
            sources[m * k + j], chances[m * k + j] = j, 0.0
    return ways, moderate


@inline
def _predict(k: int, ways: int, sources: Ints, chances: Floats, now: Floats, j: int) -> float:
    total, move = now[sources[j]] * chances[j], j + k
    while move < ways * k:
        total += now[sources[move]] * chances[move]
        move += k
    return total


@inline
def _start(length: int, k: int, initial: Floats, emission: Floats, work: Floats) -> float:
    """Sets the first period's log weights, less the largest, which is returned if it is finite."""
    top = -math.inf
    for j in range(k):
        work[j * length] = math.log(initial[j]) + emission[j * length]
        top = max(top, work[j * length])
    top = choose(abs(top) < math.inf, top, 0.0)
    for j in range(k):
        work[j * length] -= top
    return top


@inline
def _filter_pair(length: int, transition: Floats, emission: Floats, work: Floats) -> float:
    """Where every move is possible, a weight that underflows can never matter later."""
    first, second, log_scale = work, shifted(work, length), 0.0
    for t in range(1, length):
        a, b = emission[t], emission[length + t]
        smaller = exp(choose(a == b, 0.0, -abs(a - b)))
        first[t], second[t] = choose(a > b, 1.0, smaller), choose(a > b, smaller, 1.0)
        log_scale = accumulate(log_scale, choose(a > b, a, b))
    p00, p01, p10, p11 = transition[0], transition[1], transition[2], transition[3]
    first[0], second[0] = a, b = math.exp(first[0]), math.exp(second[0])
    for t in range(1, length):
        a, b = a * (p00 * first[t]) + b * (p10 * first[t]), a * (p01 * second[t]) + b * (p11 * second[t])
        if not 1.0 / _RANGE < a + b < _RANGE:
            total = a + b
            if not total > 0.0:
                break
            a, b, log_scale = a / total, b / total, log_scale + math.log(total)
        first[t], second[t] = a, b
    return log_scale + math.log(a + b)


@inline
def _scale_emissions(length: int, k: int, emission: Floats, work: Floats) -> float:
    """Sets the later periods' densities over the largest of each, and returns the log of their product."""
    tops, log_scale = shifted(work, k * length), 0.0
    for t in range(length):
        tops[t] = -1e308
    for j in range(k):
        row = shifted(emission, j * length)
        for t in range(length):
            tops[t] = choose(row[t] > tops[t], row[t], tops[t])
    for j in range(k):
        row, scaled = shifted(emission, j * length), shifted(work, j * length)
        for t in range(1, length):
            gap = row[t] - tops[t]
            scaled[t] = exp(choose(gap < _LOG_FLOOR, _LOG_FLOOR, gap))
    for t in range(1, length):
        log_scale = accumulate(log_scale, tops[t])
    return log_scale


@inline
def _filter_scaled(length: int, k: int, ways: int, emission: Floats, work: Floats) -> float:
    """NaN unless the result is sure.

    From the first weight that is dropped, a second filter carries a bound on the weight that each state has
    lost, in units of the most that can be dropped at once.
    """
    now, sources, chances = _parts(length, k, work)
    then, lost, lost_then = shifted(now, k), shifted(now, 2 * k), shifted(now, 3 * k)
    log_scale, total, dropped = _scale_emissions(length, k, emission, work), 0.0, False
    for j in range(k):
        weight = math.exp(work[j * length])
        dropped |= (weight < _LEAST_WEIGHT) & (work[j * length] > -math.inf)
        now[j] = work[j * length] = choose(weight < _LEAST_WEIGHT, 0.0, weight)
        lost[j], total = 1.0, total + now[j]
    for t in range(1, length):
        if not 1.0 / _DRIFT < total < _DRIFT:
            if not total > 0.0:
                return math.nan
            log_scale, growth = log_scale + math.log(total), 1.0 / total
            for j in range(k):
                now[j], lost[j] = now[j] * growth, lost[j] * growth if dropped else 1.0
        if dropped:
            for j in range(k):
                lost_then[j] = 1.0 + work[j * length + t] * _predict(k, ways, sources, chances, lost, j)
            lost, lost_then = lost_then, lost
        total = 0.0
        for j in range(k):
            predicted = _predict(k, ways, sources, chances, now, j)
            weight = predicted * work[j * length + t]
            if weight < _LEAST_WEIGHT:
                weight, dropped = 0.0, dropped | (predicted > 0.0)
            then[j] = work[j * length + t] = weight
            total += weight
        now, then = then, now
    doubt = 0.0
    for j in range(k if dropped else 0):
        doubt += lost[j] * _LEAST_WEIGHT
    return log_scale + math.log(total) if doubt < _HARMLESS * total else math.nan


@inline
def _arrivals(
    length: int, k: int, ways: int, logs: bool, work: Floats, t: int, j: int
) -> tuple[float, float]:
    """Lists the weights at `t` of the states that lead to `j`, over some exp(shift), in the first vector.

    Returns their sum, each times the chance of its move, and the shift.
    """
    weights, sources, chances = _parts(length, k, work)
    shift, total, m = -1e308 if logs else 0.0, 0.0, 0
    while logs and m < ways and chances[m * k + j] != 0.0:
        shift, m = max(shift, work[sources[m * k + j] * length + t]), m + 1
    for m in range(ways):
        weight, chance = work[sources[m * k + j] * length + t], chances[m * k + j]
        if chance < 0.0:
            return math.nan, shift
        if logs:
            weight = 1.0 if weight >= shift else 0.0 if weight < shift - 745.0 else math.exp(weight - shift)
        weights[m], total = weight, total + weight * chance
    return total, shift


@inline
def _filter_logs(length: int, k: int, ways: int, emission: Floats, work: Floats) -> float:
    """Leaves log weights, but plain ones for the last period."""
    log_scale = 0.0
    for t in range(length):
        top = -math.inf
        for j in range(k):
            if t:
                total, shift = _arrivals(length, k, ways, True, work, t - 1, j)
                work[j * length + t] = shift + math.log(total) + emission[j * length + t]
            if math.isnan(work[j * length + t]):
                return math.nan
            top = max(top, work[j * length + t])
        if not abs(top) < math.inf:
            return top if top < 0.0 else math.nan
        for j in range(k):
            work[j * length + t] -= top
        log_scale += top
    total = 0.0
    for j in range(k):
        work[j * length + length - 1] = math.exp(work[j * length + length - 1])
        total += work[j * length + length - 1]
    return log_scale + math.log(total)


@jit
def _filter(
    length: int, k: int, initial: Floats, transition: Floats, emission: Floats, work: Floats
) -> tuple[float, int, int]:
    """The log likelihood, the form of the filtered weights in `work`, and the most ways into a state."""
    if length < 1:
        return 0.0, _SCALED, 0
    _, sources, chances = _parts(length, k, work)
    ways, moderate = _list_moves(k, transition, sources, chances)
    shift = _start(length, k, initial, emission, work)
    if moderate and k == 2 and min(transition[0], transition[1], transition[2], transition[3]) > 0.0:
        return shift + _filter_pair(length, transition, emission, work), _PAIR, ways
    if moderate:
        value = _filter_scaled(length, k, ways, emission, work)
        if not math.isnan(value):
            return shift + value, _SCALED, ways
        _start(length, k, initial, emission, work)
    return shift + _filter_logs(length, k, ways, emission, work), _LOGS, ways


@kernel
def forward_log_likelihood(
    length: int, k: int, initial: Floats, transition: Floats, emission: Floats, work: Floats, out: Floats
) -> None:
    out[0] = _filter(length, k, initial, transition, emission, work)[0]


@inline
def _smooth_pair(length: int, transition: Floats, work: Floats, counts: Floats, smoothed: Floats) -> None:
    p00, p01, p10, p11 = transition[0], transition[1], transition[2], transition[3]
    first, second = smoothed[length - 1], smoothed[2 * length - 1]
    n00 = n01 = n10 = n11 = 0.0
    for t in range(length - 2, -1, -1):
        a, b = work[t], work[length + t]
        ratio0, ratio1 = first * (1.0 / (a * p00 + b * p10)), second * (1.0 / (a * p01 + b * p11))
        n00, n01, n10, n11 = n00 + a * ratio0, n01 + a * ratio1, n10 + b * ratio0, n11 + b * ratio1
        first, second = a * (p00 * ratio0 + p01 * ratio1), b * (p10 * ratio0 + p11 * ratio1)
        smoothed[t], smoothed[length + t] = first, second
    counts[0], counts[1], counts[2], counts[3] = n00, n01, n10, n11


@inline
def _smooth(length: int, k: int, ways: int, logs: bool, work: Floats, counts: Floats) -> None:
    """Shares each state's smoothed probability among the ways into it."""
    (weights, sources, chances), smoothed = _parts(length, k, work), shifted(counts, k * k)
    for t in range(length - 2, -1, -1):
        for j in range(k):
            later = smoothed[j * length + t + 1]
            if not later > _LEAST_WEIGHT:
                continue
            ratio = later / (_LIFT * _arrivals(length, k, ways, logs, work, t, j)[0])
            for m in range(ways):
                i, chance, share = sources[m * k + j], chances[m * k + j], weights[m] * ratio
                if not chance > 0.0:
                    break
                smoothed[i * length + t] += (_LIFT * chance) * share
                counts[i * k + j] += _LIFT * share
    for move in range(k * k):
        counts[move] = min(counts[move], _STEEPEST)


@kernel
def forward_gradient(
    length: int, k: int, initial: Floats, transition: Floats, emission: Floats, work: Floats, out: Floats
) -> None:
    """The log likelihood's derivatives in `initial`, `transition` and `emission`; NaN if it is not finite.

    A probability of zero is taken to be fixed, and gets a derivative of zero.
    """
    value, form, ways = _filter(length, k, initial, transition, emission, work)
    for i in range(k + k * k + k * length):
        out[i] = 0.0 if abs(value) < math.inf else math.nan
    if not abs(value) < math.inf or length < 1:
        return
    counts, smoothed, total = shifted(out, k), shifted(out, k + k * k), 0.0
    for j in range(k):
        total += work[j * length + length - 1]
    for j in range(k):
        smoothed[j * length + length - 1] = work[j * length + length - 1] / total
    if form == _PAIR:
        _smooth_pair(length, transition, work, counts, smoothed)
    else:
        _smooth(length, k, ways, form == _LOGS, work, counts)
    for j in range(k):
        out[j] = min(smoothed[j * length] / initial[j], _STEEPEST) if initial[j] > 0.0 else 0.0


@inline
def _pick(count: int, weights: Floats, stride: int, u: float) -> int:
    """An index in proportion to its weight, and never one that has none."""
    total, chosen = 0.0, 0
    for i in range(count):
        total += weights[i * stride]
    remaining = u * total
    for i in range(count):
        chosen = i if (remaining >= 0.0) & (weights[i * stride] > 0.0) else chosen
        remaining -= weights[i * stride]
    return chosen


@kernel
def draw_states(
    stream: Ints, length: int, k: int, initial: Floats, transition: Floats, emission: Floats, work: Floats,
    out: Floats,
) -> None:  # fmt: skip
    """Filter forward and draw backward; NaN if the data are impossible."""
    value, form, ways = _filter(length, k, initial, transition, emission, work)
    for t in range(length):
        out[t] = uniform(stream) if abs(value) < math.inf else math.nan
    if not abs(value) < math.inf or length < 1:
        return
    out[length - 1] = state = _pick(k, shifted(work, length - 1), length, out[length - 1])
    if form == _PAIR:
        p00, p01, p10, p11 = transition[0], transition[1], transition[2], transition[3]
        for t in range(length - 2, -1, -1):
            a, b = (1.0 - out[t]) * work[t], out[t] * work[length + t]
            out[t] = state = (int(a * p00 < b * p10) & ~state) | (int(a * p01 < b * p11) & state)
        return
    weights, sources, chances = _parts(length, k, work)
    for t in range(length - 2, -1, -1):
        _arrivals(length, k, ways, form == _LOGS, work, t, state)
        for m in range(ways):
            weights[m] *= chances[m * k + state]
        out[t] = state = sources[_pick(ways, weights, 1, out[t]) * k + state]
