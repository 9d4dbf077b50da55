"""Conditionals of covariance and precision matrices."""

from ppl.compiler.rules.base import Blanket, Conditional, rule
from ppl.distributions.matrix import log_wishart_constant
from ppl.graph.algebra import add_all, total
from ppl.graph.calls import STREAM, call
from ppl.graph.functions import ZERO
from ppl.graph.matrices import inverse, log_determinant, symmetric_part
from ppl.graph.node import Node
from ppl.kernels import variates
from ppl.language.expression import Expr


@rule(40)
def wishart(blanket: Blanket) -> Conditional | None:
    """log det X with X makes a Wishart, and with the inverse of X an inverse Wishart."""
    unknown = blanket.only("definite")
    if not unknown or len(unknown.shape) != 2:
        return None
    x, k = unknown.node, unknown.shape[0]
    kinds = {
        "variable" if atom is x else atom.op if atom.args[:1] == (x,) else "" for atom in blanket.linear.atoms
    }
    if kinds - {"log_determinant"} not in ({"variable"}, {"inverse"}):
        return None
    inverted, weights = "inverse" in kinds, blanket.linear.weights()
    power = weights.get(log_determinant(x, k), ZERO)
    scatter = -2 * symmetric_part(
        add_all(w for atom, w in weights.items() if atom.op != "log_determinant"), k
    )
    df = -2 * power - k - 1 if inverted else 2 * power + k + 1

    def log_normaliser() -> Node:
        return log_wishart_constant(Expr(df), k).node - 0.5 * df * log_determinant(scatter, k)

    def log_kernel() -> Node:
        exponent = -0.5 * (df + k + 1) if inverted else 0.5 * (df - k - 1)
        return exponent * log_determinant(x, k) - 0.5 * total(scatter * (inverse(x, k) if inverted else x))

    work = variates.draw_wishart_work(k, inverted)
    return Conditional(
        [unknown],
        "inverse Wishart" if inverted else "Wishart",
        {x: call(variates.draw_wishart, k * k, STREAM, k, inverted, df, scatter, work=work)},
        {"df": df, "scale": scatter if inverted else inverse(scatter, k, True)},
        log_kernel,
        log_normaliser,
        lambda: blanket.linear.remainder() + log_normaliser(),
        lambda: {
            x: scatter / (df - k - 1).apply("maximum", 0) if inverted else df * inverse(scatter, k, True)
        },
        unmet=blanket.joint.conditions,
    )
