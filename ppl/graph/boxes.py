"""The probability that a normal vector lies in a box, by the GHK simulator on a shifted lattice."""

import functools
import math

import numpy as np

from ppl.graph.calls import call, kernel_operation
from ppl.graph.node import Node, as_node, broadcast, constant, substitute, walk
from ppl.kernels.native import Floats, inline, jit, kernel
from ppl.kernels.pointers import choose, shifted
from ppl.kernels.special import exp, log, log1mexp, log_ndtr, mills

POINTS = 1024
_GOLDEN = (math.sqrt(5) - 1) / 2


@inline
def _quantile(log_p: float) -> float:
    """Φ⁻¹(p), from a rough start in the nearer tail and one step of Halley's method on log Φ."""
    upper = log_p > -math.log(2.0)
    tail = choose(upper, log1mexp(log_p), log_p)
    t = math.sqrt(-2.0 * tail)
    x = (2.30753 + 0.27061 * t) / (1.0 + t * (0.99229 + 0.04481 * t)) - t
    slope = mills(x)
    step = (log_ndtr(x) - tail) / slope
    x -= step / (1.0 + 0.5 * step * (x + slope))
    return choose(upper, -x, x)


@jit
def _arrange(k: int, lower: Floats, upper: Floats, cov: Floats, order: Floats, out: Floats) -> None:
    """Writes the bounds and the Cholesky factor with the tightest bounds first, which steadies the weights.

    The factor is NaN if the matrix is not positive definite.
    """
    room, factor = shifted(order, k), shifted(out, 2 * k)
    for i in range(k):
        slack = min(upper[i], -lower[i]) / math.sqrt(cov[i * k + i])
        room[i] = slack if slack == slack else 0.0
    for i in range(k):
        rank = 0
        for j in range(k):
            rank += room[j] < room[i] or (room[j] == room[i] and j < i)
        order[rank], out[rank], out[k + rank] = i, lower[i], upper[i]
    for i in range(k):
        for j in range(i + 1):
            entry = cov[int(order[i]) * k + int(order[j])]
            for m in range(j):
                entry -= factor[i * k + m] * factor[j * k + m]
            root = math.sqrt(entry) if entry > 0.0 else math.nan
            factor[i * k + j] = root if i == j else entry / factor[j * k + j]


@jit
def _one_box(k: int, points: int, box: Floats, steps: Floats, shift: float, work: Floats) -> float:
    lower, upper, factor = box, shifted(box, k), shifted(box, 2 * k)
    logs, centres, levels = work, shifted(work, points), shifted(work, 2 * points)
    for n in range(points):
        logs[n] = 0.0
    for j in range(k):
        for n in range(points):
            centres[n] = 0.0
        for m in range(j):
            earlier, loading = shifted(work, (3 + m) * points), factor[j * k + m]
            for n in range(points):
                centres[n] += loading * earlier[n]
        # Reflecting puts an infinite end below, where it costs nothing.
        sign = -1.0 if upper[j] == math.inf or lower[j] > 0.0 else 1.0
        near, far = (lower[j], upper[j]) if sign < 0.0 else (upper[j], lower[j])
        scale, shocks = sign / factor[j * k + j], shifted(work, (3 + j) * points)
        step, offset = steps[j], shift * steps[k + j]
        for n in range(points):
            place = n * step + offset
            # Folding the lattice makes the integrand periodic.
            shocks[n] = min(max(abs(2.0 * (place - np.floor(place)) - 1.0), 1e-12), 1.0 - 1e-12)
            levels[n] = 0.0 if abs(near) == math.inf else log_ndtr((near - centres[n]) * scale)
            logs[n] += levels[n]
        if abs(far) < math.inf:
            for n in range(points):
                gap = log_ndtr((far - centres[n]) * scale) - levels[n]
                logs[n] += log1mexp(gap)
                shocks[n] += exp(gap) * (1.0 - shocks[n])
        for n in range(points if j < k - 1 else 0):
            shocks[n] = sign * _quantile(levels[n] + log(shocks[n]))
    top, total = logs[0], 0.0
    for n in range(points):
        top = max(top, logs[n])
    for n in range(points):
        total += exp(logs[n] - top)
    return top + math.log(total / points) if top != -math.inf else top


@kernel
def _log_boxes(
    count: int,
    k: int,
    points: int,
    lower: Floats,
    upper: Floats,
    cov: Floats,
    steps: Floats,
    shift: Floats,
    work: Floats,
    out: Floats,
) -> None:
    """Equal rows are found by hashing and simulated once. Others get their own shifts, so errors cancel."""
    slots = 2 * count + 1
    box, rest = shifted(work, slots), shifted(work, slots + 2 * k + k * k)
    for slot in range(slots):
        work[slot] = -1.0
    for row in range(count):
        low, high, key = shifted(lower, row * k), shifted(upper, row * k), 0.0
        for j in range(k):
            key += steps[k + j] * (
                (low[j] if abs(low[j]) < 1e9 else 1.0) + (high[j] if abs(high[j]) < 1e9 else 2.0)
            )
        slot, twin = int(abs(key) * 1e6) % slots, -1
        while twin < 0 and work[slot] >= 0.0:
            twin = int(work[slot])
            for j in range(k):
                if lower[int(work[slot]) * k + j] != low[j] or upper[int(work[slot]) * k + j] != high[j]:
                    twin = -1
            slot = (slot + 1) % slots
        if twin >= 0:
            out[row] = out[twin]
        else:
            work[slot], own = row, 1.0 + 1000.0 * (shift[0] + row * _GOLDEN)
            _arrange(k, low, high, cov, rest, box)
            out[row] = _one_box(k, points, box, steps, own, rest)


@functools.cache
def _lattice(k: int, points: int) -> np.ndarray:
    """The k steps of a Korobov lattice, then k irrational numbers that turn one shift into k.

    The generator is the best of a few by the worst-case error for smooth periodic functions. The last
    element of a vector is never drawn, so it does not count.
    """

    def steps(generator: int) -> np.ndarray:
        return np.array([pow(generator, j, points) for j in range(k)]) / points

    def error(generator: int) -> float:
        x = np.arange(points)[:, None] * steps(generator)[:-1] % 1.0
        return float(np.prod(1 + (x * x - x + 1 / 6) * 10 / np.arange(1, k), axis=1).mean())

    generators = [g for g in range(1, points // 2 + 2) if math.gcd(g, points) == 1]
    primes = [n for n in range(2, 20 * k) if all(n % d for d in range(2, math.isqrt(n) + 1))]
    return np.append(steps(min(generators[:: len(generators) // 100 + 1], key=error)), np.sqrt(primes[:k]))


def log_box_probability(
    lower: Node, upper: Node, cov: Node, k: int, points: int = POINTS, shift: Node | float = 0.0
) -> Node:
    """log P(lower < x < upper) for x ~ N(0, cov) and each row of bounds.

    `shift`, between 0 and 1, moves the lattice. The spread over shifts is the simulation error.
    """
    count, steps = lower.size // k, constant(_lattice(k, points))
    arrays = (lower, upper, broadcast(cov, k * k), steps, as_node(shift))
    work = 2 * count + 1 + 4 * k + k * k + (3 + k) * points
    return call(_log_boxes, count, count, k, points, *arrays, work=work, op="box")


def is_simulated(root: Node) -> bool:
    return any(node.op == "box" for node in walk([root]))


def resimulated(root: Node, points: int, shift: Node | float = 0.0) -> Node:
    """With another lattice for every box under `root`."""
    boxes = {
        node: log_box_probability(
            node.args[0], node.args[1], node.args[2], node.details.sizes[1], points, shift
        )
        for node in walk([root])
        if node.op == "box"
    }
    return substitute([root], boxes)[0]


kernel_operation("box")
