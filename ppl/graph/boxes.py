"""The probability that a normal vector lies in a box, by the GHK simulator on a fixed lattice."""

import numpy as np
from scipy import special

from ppl.graph.node import Node, Operation, aligned, make

POINTS = 1024


def log_box_probability(
    lower: Node, upper: Node, cov: Node, k: int, points: int = POINTS, seed: int = 0
) -> Node:
    """log P(lower < x < upper) for x ~ N(0, cov) and each row of bounds. It cannot be compiled.

    Other seeds shift the lattice, and the spread of their results measures the simulation error.
    """
    return make("box", [lower, upper, cov], lower.size // k, (k, points, seed))


def _lattice(dimensions: int, points: int, seed: int) -> np.ndarray:
    """Richtmyer's sequence, folded so that the integrand is periodic."""
    primes = [n for n in range(2, 20 * dimensions + 2) if all(n % d for d in range(2, int(n**0.5) + 1))]
    steps = np.sqrt(primes[:dimensions])
    shifted = (np.arange(points)[:, None] * steps + np.random.default_rng(seed).random(dimensions)) % 1.0
    return np.clip(np.abs(2 * shifted - 1), 1e-12, 1 - 1e-12)


def _one_draw(lower: np.ndarray, upper: np.ndarray, cov: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    k = len(cov)
    try:
        factor = np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        return np.full(len(lower), np.nan)
    boxes, inverse = np.unique(np.hstack([lower, upper]), axis=0, return_inverse=True)
    shocks = np.zeros((k, len(boxes), len(uniforms)))
    log_weights = np.zeros(shocks.shape[1:])
    for j in range(k):
        centre = np.tensordot(factor[j, :j], shocks[:j], 1) if j else np.zeros((len(boxes), 1))
        low, high = (
            (boxes[:, j, None] - centre) / factor[j, j],
            (boxes[:, k + j, None] - centre) / factor[j, j],
        )
        flip = low > -high
        log_high = special.log_ndtr(np.where(flip, -low, high))
        share = np.exp(special.log_ndtr(np.where(flip, -high, low)) - log_high)
        log_weights += log_high + np.log1p(-share)
        if j < k - 1:
            u = np.where(flip, 1 - uniforms[:, j], uniforms[:, j])
            shocks[j] = np.where(flip, -1, 1) * special.ndtri_exp(log_high + np.log(share + u * (1 - share)))
    return (special.logsumexp(log_weights, axis=1) - np.log(len(uniforms)))[inverse.ravel()]


def _compute(node: Node, *arrays: np.ndarray) -> np.ndarray:
    k, points, seed = node.details
    uniforms = _lattice(k, points, seed)
    return np.array(
        [
            _one_draw(lower.reshape(-1, k), upper.reshape(-1, k), cov.reshape(k, k), uniforms)
            for lower, upper, cov in zip(*aligned(*arrays), strict=True)
        ]
    )


Operation("box", lambda node, *args: make("box", args, node.size, node.details), _compute)
