"""The compiled step of the No-U-Turn sampler, with multinomial sampling along the trajectory.

Momenta and gradients are kept in the basis of the factor, where the mass matrix is the identity. The tree
is built without recursion: finished subtrees wait on a stack, and merge like the carries of a binary count.
"""

import math

import numpy as np

from ppl.engines.base import State
from ppl.engines.moves import accepts, chance, copy, displace, new_memo, status, whitened_gradient
from ppl.engines.target import Target, has_moved
from ppl.kernels.calls import Call, cube, integers, matrix, vector
from ppl.kernels.native import Ints, inline, jit, kernel
from ppl.kernels.pointers import accumulate
from ppl.kernels.stream import normal, uniform

# The entries of state["tuning"]. AGE counts tuning steps, and is negative once tuning is over.
STEP, GOAL, DEPTH, ANALYTIC, AGE, SHORTFALL, LOG_ORIGIN, LOG_AVERAGE = range(8)
# The entries of state["counts"].
DRAWS, ACCEPTANCE, LEAPFROGS, DIVERGENCES, WALLS, SATURATED = range(6)

_HANDLE, _STREAM, _X, _MEMO, _FACTOR, _TUNING, _COUNTS, _SLOPES, _ENDS, _STACK, _WORK = range(11)
_POSITION, _MOMENTUM, _GRADIENT = range(3)
_FIRST, _LAST, _SUM = range(3)
_DIVERGENT_ERROR = 1000.0


def bind(state: State, target: Target, x: np.ndarray, stream: np.ndarray) -> Call:
    kept = (state[key] for key in ("factor", "tuning", "counts", "slopes"))
    ends, stack = np.zeros((2, 3, target.dim)), np.zeros((int(state["tuning"][DEPTH]) + 2, 3, target.dim))
    return Call(_step, target.handle, stream, x, new_memo(), *kept, ends, stack, np.zeros((4, target.dim)))


@jit
def _kick(momentum: np.ndarray, length: float, gradient: np.ndarray) -> float:
    """Push the momentum along the gradient, and return the kinetic energy."""
    total = 0.0
    for j in range(len(momentum)):
        momentum[j] += length * gradient[j]
        total = accumulate(total, momentum[j] * momentum[j])
    return 0.5 * total


@jit
def _merge(stack: np.ndarray, old: int) -> bool:
    """Join the subtree above `old` to it, and say whether the result still has no U-turn.

    Besides the whole, each part is tested with the nearest point of the other, which catches a turn that
    falls between the two.
    """
    new = old + 1
    whole_first = whole_last = old_first = old_next = new_before = new_last = 0.0
    for j in range(stack.shape[2]):
        first, before, after = stack[old, _FIRST, j], stack[old, _LAST, j], stack[new, _FIRST, j]
        last, old_sum, new_sum = stack[new, _LAST, j], stack[old, _SUM, j], stack[new, _SUM, j]
        whole_first += first * (old_sum + new_sum)
        whole_last += last * (old_sum + new_sum)
        old_first += first * (old_sum + after)
        old_next += after * (old_sum + after)
        new_before += before * (new_sum + before)
        new_last += last * (new_sum + before)
        stack[old, _LAST, j], stack[old, _SUM, j] = last, old_sum + new_sum
    return min(min(min(whole_first, whole_last), min(old_first, old_next)), min(new_before, new_last)) > 0.0


@inline
def _log_add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


@inline
def _tune(tuning: np.ndarray, acceptance: float) -> None:
    """Dual averaging of the log step size (Hoffman and Gelman 2014)."""
    tuning[AGE] += 1.0
    age = tuning[AGE]
    tuning[SHORTFALL] += (tuning[GOAL] - acceptance - tuning[SHORTFALL]) / (age + 10.0)
    log_step = max(tuning[LOG_ORIGIN] - 10.0 * math.sqrt(age) * tuning[SHORTFALL], -200.0)
    tuning[LOG_AVERAGE] += (log_step - tuning[LOG_AVERAGE]) * age**-0.75
    tuning[STEP] = math.exp(log_step)


@kernel
def _step(table: Ints) -> int:
    handle, stream, x = integers(table, _HANDLE), integers(table, _STREAM), vector(table, _X)
    memo, tuning, counts = vector(table, _MEMO), vector(table, _TUNING), vector(table, _COUNTS)
    factor, work = matrix(table, _FACTOR), matrix(table, _WORK)
    ends, stack = cube(table, _ENDS), cube(table, _STACK)
    slope, raw, candidate, candidate_slope = work[0], work[1], work[2], work[3]
    analytic, dim = tuning[ANALYTIC] > 0.0, len(x)

    if has_moved(handle) or math.isnan(memo[0]):
        memo[0] = whitened_gradient(handle, analytic, factor, x, raw, slope)
    energy = -memo[0]
    for j in range(dim):
        push = normal(stream)
        energy += 0.5 * push * push
        stack[0, _SUM, j] = push
        for side in range(2):
            ends[side, _POSITION, j], ends[side, _MOMENTUM, j], ends[side, _GRADIENT, j] = (
                x[j],
                push,
                slope[j],
            )

    log_weight = acceptance = leapfrogs = candidate_value = 0.0
    growing = True
    for depth in range(int(tuning[DEPTH])):
        side = 1 if uniform(stream) < 0.5 else 0
        step = (2 * side - 1) * tuning[STEP]
        position, momentum, gradient = ends[side, _POSITION], ends[side, _MOMENTUM], ends[side, _GRADIENT]
        for j in range(dim):
            stack[0, _FIRST, j], stack[0, _LAST, j] = ends[1 - side, _MOMENTUM, j], momentum[j]
        top, subtree_log_weight = 0, -math.inf
        for leaf in range(1 << depth):
            speed = _kick(momentum, 0.5 * step, gradient)
            displace(position, step, factor, momentum, position)
            value = whitened_gradient(handle, analytic, factor, position, raw, gradient)
            gain = energy + value - _kick(momentum, 0.5 * step, gradient)
            leapfrogs += 1.0
            acceptance += chance(gain)
            if not gain > -_DIVERGENT_ERROR:
                # Leaving the support at an ordinary speed is no failure of the integrator.
                counts[WALLS if value == -math.inf and speed < 2.0 * dim + 50.0 else DIVERGENCES] += 1.0
                growing = False
                break
            subtree_log_weight = _log_add(subtree_log_weight, gain)
            if accepts(stream, gain - subtree_log_weight):
                candidate_value = value
                copy(position, candidate)
                copy(gradient, candidate_slope)
            top += 1
            for j in range(dim):
                stack[top, _FIRST, j] = stack[top, _LAST, j] = stack[top, _SUM, j] = momentum[j]
            carries = leaf
            while growing and carries & 1:
                top -= 1
                growing = _merge(stack, top)
                carries >>= 1
            if not growing:
                break
        if not growing:
            break
        # Favouring the new half over the old carries the draw further from its start.
        if accepts(stream, subtree_log_weight - log_weight):
            memo[0] = candidate_value
            copy(candidate, x)
            copy(candidate_slope, slope)
        log_weight = _log_add(log_weight, subtree_log_weight)
        growing = _merge(stack, top - 1)
        if not growing:
            break

    if tuning[AGE] >= 0.0:
        slopes = matrix(table, _SLOPES)
        copy(slope, slopes[int(counts[DRAWS]) % len(slopes)])
        _tune(tuning, acceptance / leapfrogs)
    counts[DRAWS] += 1.0
    counts[ACCEPTANCE] += acceptance / leapfrogs
    counts[LEAPFROGS] += leapfrogs
    counts[SATURATED] += 1.0 if growing else 0.0
    return status(handle)
