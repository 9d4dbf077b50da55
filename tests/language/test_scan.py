import numpy as np
import pytest
from numpy.testing import assert_allclose

import ppl
from tests.language.harness import check

RNG = np.random.default_rng(0)
SERIES, PANEL, MATRIX = RNG.normal(size=7), RNG.normal(size=(7, 2)), RNG.normal(size=(2, 2))


def either_scan(step, initial, *sequences):
    if isinstance(sequences[0], ppl.Expr):
        return ppl.scan(step, initial, *sequences)
    path = [initial]
    for items in zip(*sequences, strict=True):
        path.append(step(path[-1], *items))
    parts = zip(*path, strict=True) if isinstance(initial, tuple) else [path]
    paths = tuple(np.stack(np.broadcast_arrays(*part)) for part in parts)
    return paths if isinstance(initial, tuple) else paths[0]


RECURSIONS = {
    "variance": (
        lambda a, y: either_scan(lambda h, e: 0.1 + a * e**2 + (e < 0) * h * a, y.var(), y),
        0.4,
        SERIES,
    ),
    "two sequences": (
        lambda a, y: either_scan(lambda s, u, v: a * s + u * np.exp(v), a, y[1:], y[:-1]),
        0.4,
        SERIES,
    ),
    "vector": (lambda m, y: either_scan(lambda s, u: np.tanh(m @ s) + u, m[0], y), MATRIX, PANEL),
    "a scalar start widens": (lambda m, y: either_scan(lambda s, u: m[0] * s + u, 0.0, y), MATRIX, PANEL),
    "matrix": (
        lambda m, y: either_scan(lambda s, u: m @ s @ m.T + np.outer(u, u), np.eye(2), y),
        MATRIX,
        PANEL,
    ),
    "tuple": (lambda a, y: either_scan(lambda s, u: (a * s[0] - s[1] + u, s[0]), (1.0, a), y), 0.4, SERIES),
    "a constant step": (lambda a, y: a * either_scan(lambda s, u: 2.0, 0.0, y), 0.4, SERIES),
    "no steps": (lambda a, y: either_scan(lambda s, u: s + u, a, y[:0]), 0.4, SERIES),
    "an item as index": (lambda m, z: either_scan(lambda s, k: s * m[k, 0], 1.0, z), MATRIX, [0, 1, 1, 0]),
    "nested": (
        lambda a, y: either_scan(lambda s, row: either_scan(lambda r, u: a * r + u, s, row)[-1], 0.0, y),
        0.4,
        PANEL,
    ),
}


@pytest.mark.parametrize("name", RECURSIONS)
@pytest.mark.parametrize("random", [(), (0,), (1,), (0, 1)])
def test_against_a_python_loop(name, random):
    check(*RECURSIONS[name], random=random)


def test_a_scan_follows_replaced_data():
    model = ppl.Model()
    a, y = model.random("a", ppl.Flat()), model.data("y", SERIES[:3])
    model.factor("path", ppl.scan(lambda s, u: a * s + u - y.mean(), y[0], y))
    expected = either_scan(lambda s, u: 0.4 * s + u - SERIES.mean(), SERIES[0], SERIES).sum()
    assert_allclose(model.with_data({"y": SERIES}).log_density({"a": 0.4}), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.add, 0.0), "one or more sequences"),
        ((np.add, 0.0, 3.0), "one or more sequences"),
        ((np.add, 0.0, SERIES, SERIES[1:]), "same length"),
        ((lambda s, u: u, (0.0, 0.0), SERIES), "tuple of 2"),
        ((lambda s, u: (s, u), 0.0, SERIES), "must return one value"),
        ((lambda s, u: np.append(s, u), np.zeros(2), SERIES), "keep the shape"),
        ((lambda s, u: s if u > 0 else u, 0.0, SERIES), "np.where"),
        ((lambda s, u: None, 0.0, SERIES), "must return"),
    ],
)
def test_mistakes(arguments, message):
    with pytest.raises(ppl.ModelError, match=message):
        ppl.scan(*arguments)


def test_a_value_cannot_leave_the_step():
    inside = []
    ppl.scan(lambda s, u: inside.append(s) or s + u, 0.0, SERIES)
    with pytest.raises(ppl.ModelError, match=r"'leak'.*inside a scan"):
        ppl.Model().derive("leak", inside[0])
