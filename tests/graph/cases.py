"""One small use of every operation, with the values at which to try it and its answer in NumPy or SciPy."""

import numpy as np
from scipy import special, stats

from ppl.graph import algebra, matrices
from ppl.graph.functions import FUNCTIONS
from ppl.graph.node import constant, variable

_REFERENCES = {
    "weigh": np.multiply,
    "log1mexp": lambda x: np.log(1 - np.exp(x)),
    "softplus": lambda x: np.log(1 + np.exp(x)),
    "mills": lambda x: stats.norm.pdf(x) / stats.norm.cdf(x),
    "log_gammainc": lambda a, x: np.log(special.gammainc(a, x)),
    "log_gammaincc": lambda a, x: np.log(special.gammaincc(a, x)),
    "log_betainc": lambda a, b, x: np.log(special.betainc(a, b, x)),
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "shift": np.positive,
}
_POSITIVE = {"power", "log", "log1p", "ndtri", "gammaln", "digamma", "arcsin"}
_POSITIVE |= {"log_gammainc", "log_gammaincc", "log_betainc"}
_rng = np.random.default_rng(0)
CASES = {}
"""name: (build, reference, values). `build` takes a node for each of the values, and `reference` an array."""


def _elementwise(name, size=21):
    count = sum(f"{{{i}}}" in FUNCTIONS[name].code for i in range(3))
    low, high = (0.1, 0.9) if name in _POSITIVE else (-3, -0.1) if name == "log1mexp" else (-3, 3)
    values = _rng.uniform(low, high, (count, size))
    if name in ("and", "or", "not", "equal"):
        values = values.round()
    reference = _REFERENCES.get(name) or getattr(np, name, None) or getattr(special, name)
    if name == "where":
        return (
            lambda a, b: a.apply("less", 0).apply(name, a, b),
            lambda a, b: np.where(a < 0, a, b),
            values[:2],
        )
    return lambda first, *rest: first.apply(name, *rest), reference, values


def _product(m, k, n, flip_a, flip_b):
    def reference(a, b):
        return (a.reshape(k, m).T if flip_a else a.reshape(m, k)) @ (
            b.reshape(n, k).T if flip_b else b.reshape(k, n)
        )

    values = [_rng.normal(size=m * k), _rng.normal(size=k * n)]
    return lambda a, b: matrices.matmul(a, b, m, k, n, flip_a, flip_b), reference, values


def _of_definite(build, reference, k=4):
    """The matrix is 3 (a a' + I), so that every change in `a` leaves it symmetric."""
    return (
        lambda a: build(3.0 * (matrices.matmul(a, a, k, k, k, False, True) + constant(np.eye(k))), k),
        lambda a: reference(3 * (a.reshape(k, k) @ a.reshape(k, k).T + np.eye(k))),
        [_rng.normal(size=k * k)],
    )


CASES |= {name: _elementwise(name) for name in FUNCTIONS}
CASES |= {
    f"power {p}": (lambda x, p=p: x**p, lambda x, p=p: x**p, [_rng.uniform(0.5, 2, 21)])
    for p in (2.0, -1.0, 0.5, -0.5, -2.0, 3.0, -3.0, 1.5, -2.5, 8.0, 9.0, 0.3)
}
CASES |= {
    f"matmul {shape} {flips}": _product(*shape, *flips)
    for shape in [
        (2, 3, 4),
        (19, 6, 1),
        (3, 19, 1),
        (1, 5, 3),
        (3, 1, 2),
        (1, 4, 1),
        (2, 11, 13),
        (21, 11, 1),
        (41, 35, 1),
    ]
    for flips in [(0, 0), (0, 1), (1, 0), (1, 1)]
}
_ROWS, _GROUPS = _rng.normal(size=(5, 4)), np.array([2, 0, 2, 1, 1, 2])
CASES |= {
    "cholesky": _of_definite(matrices.cholesky, np.linalg.cholesky),
    "definite inverse": _of_definite(lambda a, k: matrices.inverse(a, k, definite=True), np.linalg.inv),
    "log determinant": _of_definite(matrices.log_determinant, lambda a: np.linalg.slogdet(a)[1]),
    "quadratic in the matrix": _of_definite(
        lambda a, k: matrices.quadratic_forms(constant(_ROWS), a, k), lambda a: np.diag(_ROWS @ a @ _ROWS.T)
    ),
    "quadratic in the rows": (
        lambda r: matrices.quadratic_forms(r, constant(_ROWS.T @ _ROWS), 4),
        lambda r: ((r.reshape(3, 4) @ _ROWS.T) ** 2).sum(axis=1),
        [_rng.normal(size=12)],
    ),
    "inverse": (
        lambda a: matrices.inverse(a, 3),
        lambda a: np.linalg.inv(a.reshape(3, 3)),
        [_rng.normal(size=9)],
    ),
    "determinant": (
        lambda a: matrices.determinant(a, 3),
        lambda a: np.linalg.det(a.reshape(3, 3)),
        [_rng.normal(size=9)],
    ),
    "gram": (
        lambda a, w, b: matrices.gram(a, w, b, 7),
        lambda a, w, b: a.reshape(2, 7) * w @ b.reshape(3, 7).T,
        [_rng.normal(size=size) for size in (14, 7, 21)],
    ),
    "symmetric gram": (
        lambda a, w: matrices.gram(a, w, a, 7),
        lambda a, w: a.reshape(5, 7) * w @ a.reshape(5, 7).T,
        [_rng.normal(size=size) for size in (35, 7)],
    ),
    "cross product": (
        lambda r, w: matrices.cross_product(r, w, 3),
        lambda r, w: r.reshape(5, 3).T * w @ r.reshape(5, 3),
        [_rng.normal(size=size) for size in (15, 5)],
    ),
    "cumulative sums": (
        lambda x: matrices.cumulative_sums(x, 4),
        lambda x: x.reshape(3, 4).cumsum(axis=1),
        [_rng.normal(size=12)],
    ),
    "scatter max": (
        lambda x: algebra.scatter_max(x, _GROUPS, 3),
        lambda x: [x[group == _GROUPS].max() for group in range(3)],
        [_rng.normal(size=6)],
    ),
    "placed": (
        lambda a, b: matrices.placed(5, (np.array([4, 0]), a), (np.array([2]), b)),
        lambda a, b: [a[1], 0, b[0], 0, a[0]],
        [_rng.normal(size=size) for size in (2, 1)],
    ),
}
_PATTERNS = {
    "down few rows": (np.tile(np.arange(20), 3), 20),
    "down few columns": (np.tile(np.arange(3), 20), 3),
    "across few columns": (np.repeat(np.arange(20), 3), 20),
    "across few rows": (np.repeat(np.arange(3), 20), 3),
    "long groups": (np.repeat([0, 2, 3], [40, 1, 30]), 4),
}
for _name, (_index, _size) in _PATTERNS.items():
    CASES[f"sum {_name}"] = (
        lambda x, index=_index, size=_size: algebra.scatter(x, index, size),
        lambda x, index=_index, size=_size: np.bincount(index, x, size),
        [_rng.normal(size=len(_index))],
    )
    CASES[f"largest {_name}"] = (
        lambda x, index=_index, size=_size: algebra.scatter_max(x, index, size).apply("exp"),
        lambda x, index=_index, size=_size: [np.exp(x[index == j]).max(initial=0) for j in range(size)],
        [_rng.normal(size=len(_index))],
    )
CASES |= {
    f"stride {s}": (
        lambda x, s=s: algebra.take(x, np.arange(60)[s]),
        lambda x, s=s: x[s],
        [_rng.normal(size=60)],
    )
    for s in (np.s_[::3], np.s_[1::2], np.s_[::-1], np.s_[55::-2])
}


def built(name):
    """The variables, the node, its reference and the variables' values."""
    build, reference, values = CASES[name]
    variables = [variable(len(value), "x") for value in values]
    return variables, build(*variables), lambda *xs: np.ravel(reference(*xs)).astype(float), list(values)
