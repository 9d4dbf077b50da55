"""The compiled steps of the Metropolis-Hastings family. All take the table that `bind` lays out."""

import math

import numpy as np

from ppl.engines.base import State
from ppl.engines.moves import (
    accepts,
    chance,
    copy,
    current_density,
    displace,
    new_memo,
    status,
    whitened_gradient,
)
from ppl.engines.target import Target, has_moved, log_density
from ppl.kernels.calls import Call, integers, matrix, vector
from ppl.kernels.native import Ints, Kernel, inline, jit, kernel
from ppl.kernels.stream import gamma, normal

# The entries of state["tuning"]. MARGIN is the log of the envelope's height over the target's at the
# centre, or NaN for no accept-reject stage. AGE counts tuning steps, and is negative once tuning is over.
DF, MARGIN, SCALE, AGE, GOAL, ANALYTIC = range(6)
# The entries of state["counts"]. EXCESS is the largest log ratio of the target to the envelope.
PROPOSED, ACCEPTED, CANDIDATES, UNCOVERED, EXHAUSTED, EXCESS = range(6)
MOST_CANDIDATES = 1000

_HANDLE, _STREAM, _X, _MEMO, _CENTRE, _FACTOR, _HEIGHT, _TUNING, _COUNTS, _WORK, _LOCAL, _BENDS = range(12)
_NEWTON_STEPS, _HALVINGS, _DIFFERENCE_STEP = 20, 30, 1e-2


def bind(step: Kernel, state: State, target: Target, x: np.ndarray, stream: np.ndarray) -> Call:
    frame = (state[key] for key in ("centre", "factor", "height", "tuning", "counts"))
    work, bends = np.zeros((6, target.dim)), np.zeros_like(state["factor"])
    return Call(step, target.handle, stream, x, new_memo(), *frame, work, state["local"], bends)


@inline
def _settle(table: Ints, proposal: np.ndarray, value: float, log_ratio: float) -> None:
    counts = vector(table, _COUNTS)
    counts[PROPOSED] += 1.0
    if accepts(integers(table, _STREAM), log_ratio):
        counts[ACCEPTED] += 1.0
        vector(table, _MEMO)[0] = value
        copy(proposal, vector(table, _X))


@jit
def _walk(table: Ints, here: float) -> None:
    stream, tuning, work = integers(table, _STREAM), vector(table, _TUNING), matrix(table, _WORK)
    z, proposal = work[0], work[1]
    for j in range(len(z)):
        z[j] = normal(stream)
    displace(vector(table, _X), tuning[SCALE], matrix(table, _FACTOR), z, proposal)
    value = log_density(integers(table, _HANDLE), proposal)
    _settle(table, proposal, value, value - here)
    if tuning[AGE] >= 0.0:
        tuning[AGE] += 1.0
        tuning[SCALE] *= math.exp(2.0 * (chance(value - here) - tuning[GOAL]) / (tuning[AGE] + 3.0) ** 0.7)


@inline
def _t_kernel(distance: float, df: float, dim: int) -> float:
    return -0.5 * (df + dim) * math.log(1.0 + distance / df)


@jit
def _leap(table: Ints, centre: np.ndarray, factor: np.ndarray, height: float) -> None:
    """An independence move from a t, whose draws first pass an accept-reject stage if there is a margin.

    Those that pass have density min(target, envelope), so a point's weight is max(1, target / envelope)
    (Tierney 1994). Whether the stage gives up does not depend on the current point, so staying is exact.
    """
    handle, stream, x = integers(table, _HANDLE), integers(table, _STREAM), vector(table, _X)
    tuning, counts, work = vector(table, _TUNING), vector(table, _COUNTS), matrix(table, _WORK)
    z, proposal, df, dim = work[0], work[1], tuning[DF], len(x)
    distance = 0.0
    for i in range(dim):
        residual = x[i] - centre[i]
        for j in range(i):
            residual -= factor[i, j] * z[j]
        z[i] = residual / factor[i, i]
        distance += z[i] * z[i]
    old_weight = vector(table, _MEMO)[0] - _t_kernel(distance, df, dim)
    ceiling = height + tuning[MARGIN]
    for _ in range(MOST_CANDIDATES):
        distance = 0.0
        for j in range(dim):
            z[j] = normal(stream)
            distance += z[j] * z[j]
        stretch = 0.5 * df / gamma(stream, 0.5 * df)
        displace(centre, math.sqrt(stretch), factor, z, proposal)
        value = log_density(handle, proposal)
        weight = value - _t_kernel(stretch * distance, df, dim)
        if math.isnan(ceiling):
            _settle(table, proposal, value, weight - old_weight)
            return
        excess = weight - ceiling
        counts[CANDIDATES] += 1.0
        if accepts(stream, excess):
            if excess > 0.0:
                counts[UNCOVERED] += 1.0
                counts[EXCESS] = max(counts[EXCESS], excess)
            _settle(table, proposal, value, max(excess, 0.0) - max(old_weight - ceiling, 0.0))
            return
    counts[PROPOSED] += 1.0
    counts[EXHAUSTED] += 1.0


@jit
def _absorb(bends: np.ndarray, factor: np.ndarray, slope: np.ndarray) -> None:
    """Change `factor` and `slope` to the basis in which `bends` is the identity, if it is positive definite.

    With bends = W'W for a lower triangular W, the new factor is factor @ inv(W), lower triangular too.
    """
    dim = len(slope)
    for j in range(dim - 1, -1, -1):
        for i in range(j, -1, -1):
            total = bends[j, i]
            for k in range(j + 1, dim):
                total -= bends[k, j] * bends[k, i]
            if i == j and not 1e-12 < total < math.inf:
                return
            bends[j, i] = math.sqrt(total) if i == j else total / bends[j, j]
    for j in range(dim - 1, -1, -1):
        for k in range(j + 1, dim):
            slope[j] -= bends[k, j] * slope[k]
            for i in range(k, dim):
                factor[i, j] -= factor[i, k] * bends[k, j]
        slope[j] /= bends[j, j]
        for i in range(j, dim):
            factor[i, j] /= bends[j, j]


@jit
def _tailor(table: Ints, centre: np.ndarray, factor: np.ndarray) -> float:
    """Fit a frame to the present conditional, and return the log density at its centre.

    Newton's method starts from the state's fixed frame and never looks at the current point, so the
    proposal is an independence proposal given the other blocks, however roughly it has converged.
    """
    handle, work, bends = integers(table, _HANDLE), matrix(table, _WORK), matrix(table, _BENDS)
    trial, raw, slope, nearby = work[1], work[2], work[3], work[4]
    analytic, dim = vector(table, _TUNING)[ANALYTIC] > 0.0, len(centre)
    copy(vector(table, _CENTRE), centre)
    for i in range(dim):
        copy(matrix(table, _FACTOR)[i], factor[i])
    value, walled = -math.inf, False
    for iteration in range(_NEWTON_STEPS):
        value = whitened_gradient(handle, analytic, factor, centre, raw, slope)
        if value == -math.inf:
            break
        # The first step trusts the usual curvature, which saves measuring it far from the mode.
        if iteration > 0:
            for j in range(dim):
                for i in range(dim):
                    trial[i] = centre[i] + _DIFFERENCE_STEP * factor[i, j]
                inside = whitened_gradient(handle, analytic, factor, trial, raw, nearby) > -math.inf
                for i in range(j + 1):
                    bends[j, i] = (slope[i] - nearby[i]) / _DIFFERENCE_STEP if inside else math.nan
            _absorb(bends, factor, slope)
        promised = 0.0
        for j in range(dim):
            promised += 0.5 * slope[j] * slope[j]
        length, gain, walled = 1.0, 0.0, False
        for _ in range(_HALVINGS):
            displace(centre, length, factor, slope, trial)
            reached = log_density(handle, trial)
            if reached >= value:
                gain, value = reached - value, reached
                copy(trial, centre)
                break
            length *= 0.4
            walled = walled or reached == -math.inf
        if iteration > 0 and (promised < 0.25 or gain < 0.01):
            break
    if walled:
        # Against a wall it is the slope that confines the mass, and the curvature may be anything.
        for i in range(dim):
            copy(matrix(table, _FACTOR)[i], factor[i])
    return value


@kernel
def random_walk_step(table: Ints) -> int:
    handle = integers(table, _HANDLE)
    _walk(table, current_density(handle, vector(table, _X), vector(table, _MEMO)))
    return status(handle)


@kernel
def independence_step(table: Ints) -> int:
    handle = integers(table, _HANDLE)
    current_density(handle, vector(table, _X), vector(table, _MEMO))
    _leap(table, vector(table, _CENTRE), matrix(table, _FACTOR), vector(table, _HEIGHT)[0])
    if has_moved(handle):
        # A fixed proposal cannot cover every conditional. A walk, which is not counted, follows them.
        counts = vector(table, _COUNTS)
        before = counts[PROPOSED], counts[ACCEPTED]
        _walk(table, vector(table, _MEMO)[0])
        counts[PROPOSED], counts[ACCEPTED] = before
    return status(handle)


@kernel
def retailored_step(table: Ints) -> int:
    handle, centre, factor = integers(table, _HANDLE), matrix(table, _WORK)[5], matrix(table, _LOCAL)
    height = _tailor(table, centre, factor)
    here = current_density(handle, vector(table, _X), vector(table, _MEMO))
    if height == -math.inf:
        # The other blocks have put the anchor out of bounds.
        _walk(table, here)
    else:
        # A second try costs little beside the tailoring.
        for _ in range(2 if math.isnan(vector(table, _TUNING)[MARGIN]) else 1):
            _leap(table, centre, factor, height)
    return status(handle)
