import operator
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import special

from ppl.language.expression import HANDLERS
from tests.language.harness import SEEDED, check

UFUNCS = sorted((f for f in HANDLERS if isinstance(f, np.ufunc) and not f.signature), key=repr)
LOGICAL = [np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert]
UNIT = [np.arcsin, np.arccos, np.arctanh, special.logit, special.ndtri, special.betainc]
POSITIVE = [np.log, np.log2, np.log10, np.log1p, np.sqrt, np.power, np.float_power, special.log1p]
POSITIVE += [special.gamma, special.beta, special.betaln, special.gammainc, special.gammaincc]
POSITIVE += [special.xlogy, special.xlog1py, special.boxcox, special.inv_boxcox]
SHAPES = arrays.array_shapes(min_dims=1, max_dims=3, max_side=8)


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=shape)


@pytest.mark.parametrize("ufunc", UFUNCS, ids=lambda f: f.__name__)
@SEEDED
@given(data=st.data())
def test_ufuncs_broadcast_as_numpy_does(ufunc, data):
    shapes = data.draw(arrays.mutually_broadcastable_shapes(num_shapes=ufunc.nin, max_dims=3, max_side=3))
    random = data.draw(st.sets(st.integers(0, ufunc.nin - 1), min_size=1))
    low, high = (0, 1) if ufunc in UNIT else (0, 3) if ufunc in POSITIVE else (-3, 3)
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    values = [rng.uniform(low, high, shape) + 4 * (ufunc is np.arccosh) for shape in shapes.input_shapes]
    check((lambda *xs: ufunc(*(x > 0 for x in xs))) if ufunc in LOGICAL else ufunc, *values, random=random)


@pytest.mark.parametrize(
    "name", ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "lt", "le", "gt", "ge", "eq", "ne"]
)
def test_operators_on_either_side(name):
    function, x = getattr(operator, name), np.array([0.5, 2.0, 3.25])
    for other in (2, 2.0, np.float32(2), [2, 1, 3], np.array([[2], [3]])):
        check(lambda x, other=other: (function(x, other), function(other, x)), x)


REDUCTIONS = [np.sum, np.prod, np.mean, np.var, np.std, np.max, np.min, np.amax, np.amin, np.count_nonzero]
REDUCTIONS += [f.reduce for f in (np.add, np.multiply, np.maximum, np.minimum, np.logaddexp)]
ALONG_AN_AXIS = [np.cumsum, np.cumprod, np.sort, np.argsort, np.argmax, np.argmin, np.median, np.average]
ALONG_AN_AXIS += [np.diff, np.flip, np.linalg.norm]
ALONG_AN_AXIS += [f.accumulate for f in (np.add, np.multiply, np.maximum, np.minimum, np.logaddexp)]


@pytest.mark.parametrize(
    "function", [*REDUCTIONS, np.all, np.any, np.logical_and.reduce, np.logical_or.reduce]
)
@SEEDED
@given(shape=SHAPES, keepdims=st.booleans(), data=st.data())
def test_reductions(function, shape, keepdims, data):
    axis = data.draw(st.none() | st.integers(-len(shape), len(shape) - 1))
    if function != np.logaddexp.reduce and data.draw(st.booleans()):
        axis = data.draw(arrays.valid_tuple_axes(len(shape), min_size=1))
    check(
        lambda x: function(x if function in REDUCTIONS else x > -1, axis=axis, keepdims=keepdims),
        normal(*shape),
    )
    check(function, normal(*shape))


@pytest.mark.parametrize("function", ALONG_AN_AXIS)
@SEEDED
@given(shape=SHAPES, axis=st.integers(-1, 0))
def test_along_an_axis(function, shape, axis):
    check(lambda x: (function(x), function(x, axis=axis)), normal(*shape))


@pytest.mark.parametrize(
    "name",
    ["sum", "prod", "mean", "var", "std", "max", "min", "cumsum", "cumprod", "argmax", "argmin", "argsort"],
)
def test_reducing_methods(name):
    check(lambda x: (getattr(x, name)(), getattr(x, name)(0), getattr(x, name)(axis=-1)), normal(3, 9))


V, W, M, N, S, C = normal(4), normal(3), normal(3, 4), normal(4, 2), normal(3, 3), normal(2, 3, 4)
STACK, DEFINITE = normal(2, 3, 3), S @ S.T + np.eye(3)
CALLS = [
    (lambda m: (m.T, m.transpose(), np.transpose(m), np.matrix_transpose(m), m.ravel(), m.flatten()), M),
    (lambda c: (c.transpose(1, 0, 2), c.transpose((2, 0, 1)), c.swapaxes(0, 2), np.moveaxis(c, 0, -1)), C),
    (lambda m: (m.reshape(2, 6), m.reshape((-1, 1)), np.reshape(m, 12), np.ravel(m, order="F")), M),
    (
        lambda m: (
            m.reshape(6, 2, order="F"),
            m[:1].squeeze(),
            np.expand_dims(m, 1),
            m.copy(),
            +m,
            -m,
            abs(m),
        ),
        M,
    ),
    (lambda v: (np.atleast_1d(v[0]), np.atleast_2d(v), np.broadcast_to(v, (2, 4)), np.tile(v, (2, 3))), V),
    (lambda m: (np.fliplr(m), np.flipud(m), np.roll(m, 1), np.roll(m, -1, 0), np.delete(m, [0, 2], 1)), M),
    (lambda m: (m.repeat(2), np.repeat(m, [1, 0, 2], axis=0), m.take([3, 0], 1), np.take(m, [5, -1])), M),
    (lambda m: (*np.split(m, 2, 1), *np.array_split(m, 2), *np.hsplit(m, [1]), *np.vsplit(m, 3)), M),
    (lambda m: (np.diag(m), np.diag(m[0], -1), np.diagflat(m), m.diagonal(1), np.tril(m), np.triu(m, 1)), M),
    (lambda v: np.lib.stride_tricks.sliding_window_view(v, 2), V),
    (
        lambda m, v: (np.stack([v, m[0]], 1), np.vstack([m, v]), np.hstack([v, 1, m[1]]), np.dstack([m, m])),
        M,
        V,
    ),
    (lambda m, w: (np.column_stack([w, m]), np.concatenate([m, m], -1), np.concatenate([[0], w])), M, W),
    (lambda m, s: np.block([[m, s], [np.eye(4), m.T]]), M, S),
    (lambda m, v: (np.append(m, v), np.append(m, [v], 0), np.insert(v, 0, 0), np.insert(m, 1, v, 0)), M, V),
    (lambda m, v: (np.pad(v, (1, 0)), np.pad(m, 1, constant_values=v[0]), np.pad(m, 2, "edge")), M, V),
    (lambda m, v: (np.diff(v, 2), np.diff(m, prepend=0), np.diff(m, axis=0, append=v[None])), M, V),
    (lambda m, v: (np.zeros_like(m), np.ones_like(v), np.full_like(m, 2.5), np.full_like(m, v[0])), M, V),
    (lambda m, v: (np.where(m > 0, m, v), np.where(v < 0, 1, 0), np.where([1, 0, 1, 1], v, -np.inf)), M, V),
    (lambda m, v: (np.select([m > 1, v < 0], [m, 2], v), np.select([v > 0], [v])), M, V),
    (lambda m, v: (np.clip(m, v, 1), m.clip(0), m.clip(max=v), np.clip(m, a_min=None, a_max=0)), M, V),
    (lambda m: ((3 * m).astype(int), m.astype(float), m.astype(bool), (m > 0).astype(int), m.round(1)), M),
    (lambda v: (np.round(v), np.around(v, -1), np.heaviside(v, 0.3)), np.array([0.5, 1.5, -2.5, 0, 16])),
    (
        lambda m, v: (
            (m > 0) & (v > 0),
            (m > 0) | ~(v > 0),
            (m > 0) ^ (v > 0),
            (m > 0).any(0),
            (m > 0).all(),
        ),
        M,
        V,
    ),
    (
        lambda m, v: (np.var(m, ddof=1), m.std(0, ddof=1), np.average(m, 1, v), np.average(m, weights=m**2)),
        M,
        V,
    ),
    (lambda m: (m[:0].sum(), m[:0].sum(axis=0), m[:0].prod(axis=0), np.sort(m, axis=None)), M),
    (lambda v: (np.argmax(v), np.argmin(v), np.argsort(v), np.median(v)), np.array([1.0, 2, 2, 1])),
    (lambda m, v: (np.searchsorted(np.sort(v), m), np.searchsorted(np.sort(v), v[0], side="right")), M, V),
    (lambda z, v: (np.bincount(z, v, 5), np.bincount(z, minlength=3)), np.array([2, 0, 2, 1]), V),
    (lambda z, v: (np.choose(z, [v, 1.0, -v]), np.take(v, z), np.take_along_axis(v, z, 0)), [2, 0, 2, 1], V),
    (lambda w, m: (np.polyval(w, m), np.subtract.outer(w, m), np.maximum.outer(m, w), np.outer(w, m)), W, M),
    (
        lambda m, v, w: (m @ v, w @ m, v @ v, m.dot(v), np.dot(v[0], m), np.inner(m, v), np.vecdot(m, v)),
        M,
        V,
        W,
    ),
    (
        lambda m, n, c: (m @ n, c @ n, m.T @ c, m[:, 0] @ c, c @ n[:, 0], np.linalg.multi_dot([m, n, n.T])),
        M,
        N,
        C,
    ),
    (lambda m, c: (np.tensordot(c, m), np.tensordot(m, c, ([1], [2])), np.tensordot(m, c, 0)), M, C),
    (lambda m, v, c: (np.kron(v, v), np.kron(m, v), np.kron(v, m), np.kron(m, m.T), np.kron(c, m)), M, V, C),
    (lambda m, c: (np.einsum("ij,kij->k", m, c), np.einsum("ij,kj", m, m), np.einsum("kij->jk", c)), M, C),
    (
        lambda v, w: [
            np.convolve(a, b, m) for m in ("full", "same", "valid") for a, b in [(v, w), (w[:2], v)]
        ],
        V,
        W,
    ),
    (lambda s, w: (np.linalg.inv(s), np.linalg.solve(s, w), np.linalg.solve(s, s.T), np.linalg.det(s)), S, W),
    (lambda s: (np.linalg.inv(s), np.linalg.det(s), *np.linalg.slogdet(s), np.trace(s, 0, 1, 2)), STACK),
    (lambda s: (np.linalg.cholesky(s), s.trace(), s.trace(1), np.linalg.slogdet(s).logabsdet), DEFINITE),
    (lambda s: (*np.linalg.slogdet(s * 1e-150), *np.linalg.slogdet(np.exp(s) * 1e150)), S),
    (lambda s: [np.linalg.matrix_power(s, n) for n in (-2, 0, 1, 5)], STACK),
    (lambda v, m: (*(np.linalg.norm(v, p) for p in (1, 2, 3, np.inf)), np.linalg.norm(m, "fro")), V, M),
    (lambda x, k: (special.boxcox(x, k), special.inv_boxcox(x, k), special.exprel(k)), 2.5, [0, 1e-9, 2e-5]),
    (lambda v: (np.log(1 + np.exp(v)), np.log1p(np.exp(v)), np.sqrt(v**2), np.log(special.ndtr(v))), V),
]


@pytest.mark.parametrize("case", range(len(CALLS)))
def test_functions_with_each_argument_random(case):
    function, *values = CALLS[case]
    for random in {(), tuple(range(len(values))), *((i,) for i in range(len(values)))}:
        check(function, *values, random=random)


def public_names():
    for function in HANDLERS:
        module = getattr(function, "__module__", None) or ""
        if isinstance(function, np.ufunc) or module.startswith("numpy"):
            yield function.__name__


def test_the_manual_lists_every_function():
    manual = (Path(__file__).parents[2] / "docs" / "language.md").read_text(encoding="utf-8")
    assert not set(public_names()) - set(re.findall(r"\w+", manual))
