"""The coefficients of several regressions that share their regressors."""

import numpy as np

from ppl.compiler.joint import Term
from ppl.compiler.linear import Linear
from ppl.compiler.rules.base import Blanket, Conditional, rule
from ppl.distributions.base import HALF_LOG_TAU
from ppl.distributions.matrix import MatrixNormal
from ppl.distributions.vector import MvNormal
from ppl.graph.algebra import summands, total
from ppl.graph.draws import standard_normal
from ppl.graph.functions import ONE
from ppl.graph.node import Node, substitute
from ppl.language.expression import Expr, array
from ppl.language.linalg import definite_inverse, log_determinant


def _evidence(term: Term, b: Node, p: int, k: int) -> tuple[Expr, Expr, Expr] | None:
    """(Σ, X'X, X'Y) for a term that says Y = X B + noise, whose rows have the covariance Σ."""
    law, value = term.law, term.value
    if value is None or term.weight is not ONE:
        return None
    if isinstance(law, MatrixNormal) and value.node is b and law.row_cov.ndim == law.column_cov.ndim == 2:
        precision = definite_inverse(law.row_cov)
        return law.column_cov, precision, precision @ law.mean
    if type(law) is not MvNormal or law.matrix.ndim != 2 or value.ndim != 2 or law.mean.dims != value.dims:
        return None
    varying = [(scalar, part) for scalar, part in summands(law.mean.node) if b in (scalar * part).variables]
    if len(varying) != 1 or varying[0][0] is not ONE or varying[0][1].op != "matmul":
        return None
    product = varying[0][1]
    n, _, _, flip_a, flip_b = product.details.sizes
    if product.args[1] is not b or flip_b or product.details.sizes[1:3] != (p, k):
        return None
    x = Expr(product.args[0], (p, n)).T if flip_a else Expr(product.args[0], (n, p))
    offset = Expr(Linear(law.mean.node, [b]).remainder(), value.dims)
    return law.cov, x.T @ x, x.T @ (value - offset)


@rule(60)
def matrix_normal(blanket: Blanket) -> Conditional | None:
    """If prior and noise share the column covariance Σ, B is matrix normal with row precision V⁻¹ + X'X.

    Its mean does not involve Σ, so integrating B out leaves Σ conjugate. No matrix larger than X'X is formed.
    """
    unknown = blanket.only("real")
    if (
        not unknown
        or not isinstance(unknown.law, MatrixNormal)
        or len(unknown.shape) != 2
        or blanket.joint.conditions
    ):
        return None
    b, (p, k) = unknown.node, unknown.shape
    found = [_evidence(term, b, p, k) for term in blanket.joint.terms]
    parts = [part for part in found if part and not any(b in array(entry).node.variables for entry in part)]
    if len(parts) < len(found) or len({part[0].node for part in parts}) != 1:
        return None
    cov, precision, pull = (
        parts[0][0],
        array(sum(part[1] for part in parts)),
        array(sum(part[2] for part in parts)),
    )
    root = np.linalg.inv(np.linalg.cholesky(precision)).T
    mean = root @ (root.T @ pull)
    noise = root @ Expr(standard_normal(p * k), (p, k)) @ np.linalg.cholesky(cov).T

    def log_normaliser() -> Node:
        return (p * k * HALF_LOG_TAU + 0.5 * (p * log_determinant(cov) - k * log_determinant(precision))).node

    def log_kernel() -> Node:
        residual = unknown.expr - mean
        return -0.5 * total(((precision @ residual) * (residual @ definite_inverse(cov))).node)

    return Conditional(
        [unknown],
        "matrix normal",
        {b: (mean + noise).node},
        {"P": precision.node, "C": pull.node, "S": cov.node},
        log_kernel,
        log_normaliser,
        lambda: substitute([blanket.density], {b: mean.node})[0] + log_normaliser(),
        lambda: {b: mean.node},
        form="MatrixNormal(P^-1 C, row_cov=P^-1, column_cov=S)",
    )
