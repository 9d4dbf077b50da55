"""Compiled moves that a mixture of t densities guides, and the chain that is made of them.

A leap proposes an independent draw from the mixture. A drift takes an autoregressive step within one
component. Both are reversible for the mixture, so both are accepted on the ratio of importance weights.
"""

import math

import numpy as np

from ppl.engines.base import Report, State
from ppl.engines.fitting import NEW_DF, fit_mixture, normalised, seeded, systematic
from ppl.engines.frame import recent
from ppl.engines.mixture import (
    DF,
    LOCATION,
    TMixture,
    component_log_density,
    mixture_draw,
    mixture_log_density,
    row_width,
    scatter,
    squared_distance,
)
from ppl.engines.moves import accepts, chance, status
from ppl.engines.target import Target, has_moved, log_density
from ppl.kernels.calls import Call
from ppl.kernels.native import Floats, Ints, inline, jit, kernel
from ppl.kernels.pointers import address_of, call_for_int, floats_at, ints_at, shifted
from ppl.kernels.stream import gamma, uniform

# The entries of state["tuning"]. Weights are measured from LEVEL, the log of the target's integral. AGE
# counts tuning steps, and is negative once tuning is over. RESCUES counts the tiers of `_rescue`.
LEAPS, DRIFTS, STRIDE, AGE, LEVEL, LEANING, RESCUES = range(7)
# How leaps lean to the far side of the centre, which makes means more precise than independent draws would,
# at some cost to variances: not at all, within one component, or by a choice among several draws.
UPRIGHT, MIRRORED, PAIRED = range(3)
# The entries of state["counts"].
PROPOSED, ACCEPTED, TOTAL, SQUARES, LARGEST = range(5)
DRIFT_GOAL = 0.35
_MIRROR_STRIDE = -math.sqrt(1 - 0.45**2)
_PARTY, _TIER = 6, 3

_HANDLE, _STREAM, _X, _MEMO, _ROWS, _TUNING, _COUNTS, _TRIAL, _FRAME, _ROOM, _PAIRING = range(11)


@jit
def drift(
    rows: Floats, count: int, dim: int, x: Floats, guide: float, stride: float, stream: Ints, out: Floats
) -> None:
    """Propose from `x`, where the mixture's log density is `guide`. `out` has room for two points.

    The component and its latent precision are drawn given `x`, and the step keeps that normal invariant. A
    negative `stride` starts it from the mirror image of `x`.
    """
    remaining, row = uniform(stream), rows
    for k in range(count):
        row = shifted(rows, k * row_width(dim))
        remaining -= math.exp(component_log_density(row, dim, x) - guide)
        if remaining < 0.0:
            break
    variance = 1.0
    if row[DF] < math.inf:
        variance = 0.5 * (row[DF] + squared_distance(row, dim, x)) / gamma(stream, 0.5 * (row[DF] + dim))
    memory, centre = math.copysign(math.sqrt(1.0 - stride * stride), stride), shifted(out, dim)
    for j in range(dim):
        centre[j] = row[LOCATION + j] + memory * (x[j] - row[LOCATION + j])
    scatter(row, dim, centre, stride * math.sqrt(variance), stream, out)


@kernel
def _partner(table: Ints) -> int:
    """Pair off `x` and some draws from the mixture, the most opposed first, and propose the partner of `x`.

    The pairing takes no notice of which point is `x`, so the move is reversible for the mixture. Angles are
    measured from the centre of the component `frame`, on its scale.
    """
    stream, x, dim = ints_at(table[4 * _STREAM]), floats_at(table[4 * _X]), table[4 * _X + 1]
    rows, count, trial = floats_at(table[4 * _ROWS]), table[4 * _ROWS + 1], floats_at(table[4 * _TRIAL])
    frame, room = floats_at(table[4 * _FRAME]), floats_at(table[4 * _ROOM])
    whitened, products = shifted(room, _PARTY * dim), shifted(room, 2 * _PARTY * dim)
    sizes = shifted(products, _PARTY * _PARTY)
    for j in range(dim):
        room[j] = x[j]
    for a in range(_PARTY):
        point, z = shifted(room, a * dim), shifted(whitened, a * dim)
        if a:
            mixture_draw(rows, count, dim, stream, point)
        size = float(dim)
        for i in range(dim):
            total = 0.0
            for j in range(i + 1):
                total += frame[LOCATION + dim + i * dim + j] * (point[j] - frame[LOCATION + j])
            z[i], size = total, size + total * total
        # An outlier would otherwise be everyone's first choice, and is seldom accepted.
        sizes[a] = 1.0 / math.sqrt(size)
        for b in range(a):
            total = 0.0
            for i in range(dim):
                total += z[i] * whitened[b * dim + i]
            products[a * _PARTY + b] = total * sizes[a] * sizes[b]
    taken = 0
    for _ in range(_PARTY // 2):
        least, first, second = math.inf, 1, 0
        for a in range(_PARTY):
            for b in range(a):
                if (products[a * _PARTY + b] < least) & (taken & (1 << a | 1 << b) == 0):
                    least, first, second = products[a * _PARTY + b], a, b
        if second == 0:
            break
        taken |= 1 << first | 1 << second
    for j in range(dim):
        trial[j] = room[first * dim + j]
    return first


@inline
def _rescue(
    handle: Ints, rows: Floats, count: int, dim: int, x: Floats, memo: Floats, tuning: Floats,
    stream: Ints, trial: Floats,
) -> None:  # fmt: skip
    """Drifts for a chain that is where the mixture is thin, and from which it would seldom leap.

    Each tier acts only above some weight and refuses to go below it, so it is reversible on its own.
    """
    floor, moves = tuning[LEVEL], 1
    for _ in range(int(tuning[RESCUES])):
        floor, moves = floor + math.log(_TIER), moves * _TIER
        if not memo[0] - memo[1] > floor:
            return
        for _ in range(moves):
            drift(rows, count, dim, x, memo[1], 0.05 + 0.7 * uniform(stream) ** 2, stream, trial)
            value, guide = log_density(handle, trial), mixture_log_density(rows, count, dim, trial)
            if value - guide > floor and accepts(stream, (value - guide) - (memo[0] - memo[1])):
                memo[0], memo[1] = value, guide
                for j in range(dim):
                    x[j] = trial[j]


@kernel
def _step(table: Ints) -> int:
    handle, stream = ints_at(table[4 * _HANDLE]), ints_at(table[4 * _STREAM])
    memo, tuning = floats_at(table[4 * _MEMO]), floats_at(table[4 * _TUNING])
    rows, count, counts = floats_at(table[4 * _ROWS]), table[4 * _ROWS + 1], floats_at(table[4 * _COUNTS])
    here, dim, trial = floats_at(table[4 * _X]), table[4 * _X + 1], floats_at(table[4 * _TRIAL])
    if has_moved(handle) or math.isnan(memo[0]):
        memo[0], memo[1] = log_density(handle, here), mixture_log_density(rows, count, dim, here)
    for move in range(int(tuning[LEAPS] + tuning[DRIFTS])):
        leaping = move < tuning[LEAPS]
        if leaping and tuning[LEANING] == UPRIGHT:
            mixture_draw(rows, count, dim, stream, trial)
        elif leaping and tuning[LEANING] == PAIRED:
            call_for_int(ints_at(table[4 * _PAIRING])[0], (address_of(table),))
        else:
            drift(
                rows, count, dim, here, memo[1], _MIRROR_STRIDE if leaping else tuning[STRIDE], stream, trial
            )
        value, guide = log_density(handle, trial), mixture_log_density(rows, count, dim, trial)
        log_ratio = (value - guide) - (memo[0] - memo[1])
        accepted = accepts(stream, log_ratio)
        if accepted:
            memo[0], memo[1] = value, guide
            for j in range(dim):
                here[j] = trial[j]
        if leaping:
            weight = math.exp(min(value - guide - tuning[LEVEL], 200.0))
            counts[PROPOSED] += 1.0
            counts[ACCEPTED] += 1.0 if accepted else 0.0
            counts[TOTAL] += weight
            counts[SQUARES] += weight * weight
            counts[LARGEST] = max(counts[LARGEST], weight)
        elif tuning[AGE] >= 0.0:
            tuning[AGE] += 1.0
            growth = math.exp(2.0 * (chance(log_ratio) - DRIFT_GOAL) / (tuning[AGE] + 3.0) ** 0.6)
            tuning[STRIDE] = min(tuning[STRIDE] * growth, 0.8)
    _rescue(handle, rows, count, dim, here, memo, tuning, stream, trial)
    return status(handle)


def bind(state: State, target: Target, x: np.ndarray, stream: np.ndarray) -> Call:
    kept = (state[key] for key in ("rows", "tuning", "counts"))
    trial, room = np.zeros(2 * target.dim), np.zeros(_PARTY * (2 * target.dim + _PARTY + 1))
    # Called by its address, the pairing is compiled only for those who need it.
    frame, pairing = state.get("frame", np.zeros(0)), np.array([_partner.address if "frame" in state else 0])
    return Call(_step, target.handle, stream, x, np.full(2, np.nan), *kept, trial, frame, room, pairing)


def start_leaps(
    state: State, target: Target, x: np.ndarray, leaps: int, drifts: int, rng: np.random.Generator
) -> None:
    """Add what the step needs to a state that holds a mixture, and start `x` at a weighted draw from it."""
    level = state["level"][0] if "level" in state else 0.0
    state["tuning"], state["counts"] = np.array([leaps, drifts, 0.5, 0.0, level, 0.0, 0.0]), np.zeros(5)
    mixture = TMixture.from_state(state)
    points = mixture.draw(10, rng)
    log_weights = target.log_density(points) - mixture.log_density(points)
    if log_weights.max() > -np.inf:
        x[:] = points[systematic(normalised(log_weights), 1, rng)[0]]


def lean(state: State, mirror: bool) -> None:
    """Make the leaps antithetic. A `mirror` is cheaper, but suits only a mixture that is nearly one t."""
    state["tuning"][LEANING] = MIRRORED if mirror else PAIRED
    if not mirror:
        centre, spread = TMixture.from_state(state).moments()
        state["frame"] = TMixture([1.0], [centre], [spread], np.inf).rows


def is_rough(state: State) -> bool:
    """Whether a mixture fits too loosely, or a shape too intricate, to be trusted to cover every corner."""
    return "efficiency" not in state or bool(state["efficiency"][0] < 0.7) or len(state["weights"]) > 20


def follow_draws(state: State, draws: np.ndarray, rng: np.random.Generator) -> None:
    """Refit to a block's own draws, whose spread covers that of all its conditionals."""
    mixture = TMixture.from_state(state)
    spread = np.atleast_2d(np.cov(draws.T)) + 1e-3 * mixture.scales[mixture.weights.argmax()]
    whole = TMixture([1.0], [draws.mean(0)], [spread], 4.0)
    room = len(draws) // (10 * (mixture.dim + 3))
    # The modes that the draws have not been to keep a share, since other conditionals may favour them.
    anchors = TMixture.from_state({key: state.get(f"first {key}", state[key]) for key in mixture.as_state()})
    guess = TMixture(anchors.weights, anchors.locations, anchors.scales, NEW_DF).joined(whole, 0.3)
    if room > len(guess):
        guess = seeded(guess, draws[rng.integers(len(draws), size=min(room - len(guess), 3))], 0.3)
    fitted = fit_mixture(guess, draws, np.ones(len(draws)), 10, rng).joined(anchors, 0.05).joined(whole, 0.05)
    state |= {f"first {key}": value for key, value in anchors.as_state().items()} | fitted.as_state()


def adapt_leaps(
    state: State, learn: bool, history: np.ndarray, warmup: int, rng: np.random.Generator
) -> None:
    """Follow a block's draws if asked to `learn`, and stop all tuning at the end of the warm-up."""
    if len(history) == warmup:
        state["tuning"][AGE] = -1.0
        state["counts"][:] = 0.0
    elif learn and len(history) >= 40:
        follow_draws(state, recent(history), rng)
        state["tuning"][AGE] = min(state["tuning"][AGE], 20.0)


def leap_report(states: list[State], sampler: str | None, moving: bool) -> Report:
    each = np.array([state["counts"] for state in states])
    counts = each.sum(0)
    report = Report(sampler, proposal=TMixture.from_state(states[0]))
    report.statistics["components"] = float(len(report.proposal))
    if not counts[PROPOSED]:
        return report
    report.statistics["acceptance"] = float(counts[ACCEPTED] / counts[PROPOSED])
    if moving:
        return report
    share = each[:, LARGEST].max() / max(counts[TOTAL], 1e-300)
    if counts[TOTAL] > 0:
        variance = counts[SQUARES] / counts[TOTAL] * counts[PROPOSED] / counts[TOTAL] - 1
        report.statistics["weight cv"] = math.sqrt(max(variance, 0.0))
    if share > max(0.02, 100 / counts[PROPOSED]):
        report.warnings.append(
            f"Some of the posterior's mass seems to have been missed: one of {counts[PROPOSED]:,.0f} "
            f"candidates held {share:.0%} of their total importance weight, so the proposal is far too thin "
            'there. Compare with method="smc", or with another seed.'
        )
    elif counts[ACCEPTED] < 0.02 * counts[PROPOSED]:
        report.warnings.append(
            f"Only {counts[ACCEPTED] / counts[PROPOSED]:.1%} of the mixture's candidates were accepted, so "
            'mass may have been missed. Compare with method="smc" or method="nuts".'
        )
    return report
