"""What expressions cannot do, and what the error then says to write."""

import math
import operator
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse, special, stats

import ppl
from tests.language.harness import check

FRAME = pd.DataFrame({"a": [1.0, 2.0, 4.0], "b": [0, 1, 0]})
MISTAKES = [
    (lambda v: FRAME @ v.beta, r"ppl.array\(frame\) @ beta"),
    (lambda v: FRAME.dot(v.beta), r"ppl.array\(frame\) @ beta"),
    (lambda v: sparse.eye(2).tocsr() @ v.beta, r"ppl.array"),
    (lambda v: np.arange(3.0)[v.z], r"ppl.array\(table\)\[z\]"),
    (lambda v: np.eye(3)[v.z, 0], r"ppl.array\(table\)\[z\]"),
    (lambda v: np.arange(3.0)[v.labels], r"ppl.array\(table\)\[z\]"),
    (lambda v: [1, 2, 3][v.z], r"ppl.array\(table\)\[z\]"),
    (lambda v: np.array([v.a, v.a]), r"ppl.array\(\[a, b\]\)"),
    (lambda v: np.array([v.beta, v.beta]), r"ppl.array\(\[a, b\]\)"),
    (lambda v: np.array([[1, v.a], [v.a, 1]], dtype=float), r"ppl.array\(\[a, b\]\)"),
    (lambda v: np.asarray(v.data), r"model.data"),
    (lambda v: 1 if v.a > 0 else 2, r"np.where"),
    (lambda v: 0 < v.a < 1, r"&"),
    (lambda v: max(v.a, 0), r"np.maximum"),
    (lambda v: math.exp(v.a), r"NumPy's functions in place of math's"),
    (lambda v: operator.iadd(np.zeros(2), v.beta), r"a = a \+ b"),
    (lambda v: operator.setitem(v.beta, 0, 1), r"np.where, np.stack or ppl.scan"),
    (lambda v: np.ma.masked_array([1, 2]) * v.a, r"ppl.array\(x\) \* beta"),
    (lambda v: operator.setitem(np.zeros(2), slice(None), v.beta), r"ppl.array"),
    (lambda v: special.logsumexp(v.beta), r"logsumexp.*np.logaddexp.reduce"),
    (lambda v: special.softmax(v.beta), r"softmax.*np.exp\(x - np.logaddexp.reduce"),
    (lambda v: stats.norm.cdf(v.a), r"ndtr"),
    (lambda v: stats.norm.logpdf(0, v.a), r"log_density"),
    (lambda v: linalg.inv(np.diag(v.beta)), r"np.linalg"),
    (lambda v: np.linalg.eigvals(np.diag(v.beta)), r"eigvals.*ppl.is_stationary"),
    (lambda v: np.cov(v.beta), r"e.T @ e"),
    (lambda v: np.where(v.beta > 0), r"np.where\(condition, a, b\)"),
    (lambda v: special.jv(1, v.a), r"jv is not supported.*docs/language.md"),
    (lambda v: np.subtract.reduce(v.beta), r"subtract.reduce is not supported"),
    (lambda v: np.sum(v.beta, where=[True, False]), r"where= is not supported"),
    (lambda v: v.beta[v.beta > 0], r"'beta' has no fixed size.*np.where"),
    (lambda v: v.beta[(v.labels > 0)[:2]], r"'labels' has no fixed size"),
    (lambda v: v.beta[v.a], r"'a' is continuous"),
    (lambda v: v.beta[2 * v.a], r"'a' is continuous"),
    (lambda v: v.beta[v.z], r"'z' can be 2, which is out of range"),
    (lambda v: v.beta[: v.z], r"constant"),
    (lambda v: np.ones((5, 3)) @ v.beta, r"'beta' \(shapes \(5, 3\) and \(2,\)\)"),
    (lambda v: np.ones((50_000, 1)) + v.a * np.arange(50_000), r"\.ravel\(\)"),
]


@pytest.fixture(scope="module")
def values():
    model = ppl.Model()
    return SimpleNamespace(
        a=model.random("a", ppl.Normal(0, 1)),
        beta=model.random("beta", ppl.Normal(0, 1), shape=2),
        z=model.random("z", ppl.DiscreteUniform(0, 2)),
        labels=model.random("labels", ppl.DiscreteUniform(0, 2), shape=4),
        data=model.data("data", [1, 2]),
    )


@pytest.mark.parametrize(("mistake", "advice"), MISTAKES)
def test_the_error_says_what_to_write(values, mistake, advice):
    with pytest.raises(ppl.ModelError, match=advice):
        mistake(values)


def test_filling_an_array_shows_the_advice_beneath_numpys_own_error(values):
    with pytest.raises(ValueError, match="setting an array element") as caught:
        np.zeros(2)[0] = values.a
    assert "collect the elements in a list" in str(caught.value.__cause__)


def test_the_advice_works():
    def advised(beta, z):
        array = ppl.array if isinstance(beta, ppl.Expr) else np.array
        return array(FRAME) @ beta, array([4, 5, 6])[z], array([[1, beta[0]], beta])

    check(advised, [0.5, 2.0], [2, 0])


def test_an_expression_reads_as_it_was_written(values):
    a, beta = values.a, values.beta
    formula = -((a - (1 - a)) ** 2) / np.exp(FRAME.a * beta[::-1][values.labels[0] % 2])
    assert repr(formula) == (
        "<expression -(a - (1 - a)) ** 2 / exp(a * beta[::-1][remainder(labels[0], 2)]), shape (3,)>"
    )
