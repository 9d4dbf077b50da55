"""The random stream of compiled code: NumPy's SFC64 generator, with its state in four integers.

The state is a plain array so that it can be inlined into loops, copied and saved with the chain.
"""

import math

import numpy as np

from ppl.kernels.native import Ints, inline, jit

_LAYERS, _TAIL_START, _LAYER_AREA = 256, 3.6541528853610088, 0.004928673233974655


def new_stream(rng: np.random.Generator) -> np.ndarray:
    state = np.random.SFC64(rng.integers(2**63, size=4)).state["state"]["state"]
    return np.array(state, dtype=np.uint64).view(np.int64)


def _ziggurat_edges() -> np.ndarray:
    """Right edges of layers of equal area under exp(-x²/2), from the base up (Marsaglia and Tsang)."""
    edges = [_LAYER_AREA / math.exp(-0.5 * _TAIL_START**2), _TAIL_START]
    while len(edges) < _LAYERS:
        edges.append(math.sqrt(-2 * math.log(_LAYER_AREA / edges[-1] + math.exp(-0.5 * edges[-1] ** 2))))
    return np.array([*edges, 0.0])


_EDGES = _ziggurat_edges()
_HEIGHTS = np.exp(-0.5 * _EDGES**2)


@inline
def bits(stream: Ints) -> np.uint64:
    a, b, c = np.uint64(stream[0]), np.uint64(stream[1]), np.uint64(stream[2])
    result = a + b + np.uint64(stream[3])
    stream[0] = np.int64(b ^ (b >> np.uint64(11)))
    stream[1] = np.int64(c + (c << np.uint64(3)))
    stream[2] = np.int64(((c << np.uint64(24)) | (c >> np.uint64(40))) + result)
    stream[3] += 1
    return result


@inline
def uniform(stream: Ints) -> float:
    """Strictly between 0 and 1, so that its logarithm is finite."""
    return (float(np.int64(bits(stream) >> np.uint64(12))) + 0.5) * 2.0**-52


@inline
def exponential(stream: Ints) -> float:
    return -math.log(uniform(stream))


@jit
def _normal_beyond_core(stream: Ints, layer: int, x: float) -> float:
    for _ in range(1000):
        if layer == 0:
            excess = exponential(stream) / _TAIL_START
            if 2.0 * exponential(stream) > excess * excess:
                return math.copysign(_TAIL_START + excess, x)
            continue
        height = _HEIGHTS[layer] + uniform(stream) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
        if height < math.exp(-0.5 * x * x):
            return x
        word = np.int64(bits(stream))
        layer = int(word & 255)
        x = float(word >> 11) * 2.0**-52 * _EDGES[layer]
        if abs(x) < _EDGES[layer + 1]:
            return x
    return math.nan


@inline
def normal(stream: Ints) -> float:
    word = np.int64(bits(stream))
    layer = int(word & 255)
    x = float(word >> 11) * 2.0**-52 * _EDGES[layer]
    if abs(x) < _EDGES[layer + 1]:
        return x
    return _normal_beyond_core(stream, layer, x)


@jit
def gamma(stream: Ints, shape: float) -> float:
    """Gamma with unit rate (Marsaglia and Tsang); NaN for a shape that is not positive."""
    if not 0.0 < shape < math.inf:
        return math.nan
    boost = 1.0
    if shape < 1.0:
        boost = uniform(stream) ** (1.0 / shape)
        shape += 1.0
    d = shape - 1.0 / 3.0
    c = 1.0 / math.sqrt(9.0 * d)
    for _ in range(1000):
        x = normal(stream)
        v = (1.0 + c * x) ** 3
        if v > 0.0:
            u = uniform(stream)
            if u < 1.0 - 0.0331 * x**4 or math.log(u) < 0.5 * x * x + d * (1.0 - v + math.log(v)):
                return boost * d * v
    return math.nan
