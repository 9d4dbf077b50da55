"""Gaussian states whose noise is singular, or so nearly so that they have no usable precision matrix."""

from typing import Any

import numpy as np

from ppl.compiler.hessian import assembled, precision_entries
from ppl.compiler.jacobian import Jacobians, NotAffineError, merged
from ppl.compiler.joint import Joint, Unknown
from ppl.compiler.rules.base import Blanket, Conditional, rule
from ppl.compiler.rules.gaussian import gaussian
from ppl.distributions.processes import LinearStates, RandomWalk
from ppl.distributions.real import Normal
from ppl.distributions.vector import MvNormal
from ppl.errors import ModelError
from ppl.graph.algebra import add_all, part, take, total
from ppl.graph.calls import STREAM, call
from ppl.graph.functions import ONE
from ppl.graph.gradient import gradients
from ppl.graph.node import Node, substitute
from ppl.kernels import kalman
from ppl.language.expression import Expr, array

_NEGLIGIBLE = 1e-9


def _dynamics(unknown: Unknown) -> tuple[Expr, Expr] | None:
    law, d = unknown.law, unknown.size // unknown.shape[0] if unknown.shape else 0
    if isinstance(law, LinearStates):
        return law.transition, law.cov
    if isinstance(law, RandomWalk) and (law.spelling == "cov" or law.spread.dims in ((), (d,))):
        return array(np.eye(d)), law.spread if law.spelling == "cov" else law.var * np.eye(d)
    return None


def _first_moments(law: Any, d: int) -> tuple[Node, Node] | None:
    first = law.first
    if type(first) not in (Normal, MvNormal):
        return None
    cov = first.cov if isinstance(first, MvNormal) else first.var * np.eye(d)
    return array(np.broadcast_to(first.mean, (d,))).node, array(cov).node


def is_singular(joint: Joint, unknown: Unknown) -> bool:
    if not isinstance(unknown.law, LinearStates):
        return False
    d = unknown.shape[1]
    covs = joint.probe(unknown.law.cov.node)[0].reshape(-1, d, d)
    covs = covs[np.isfinite(covs).all(axis=(1, 2))]
    scales = np.sqrt(np.maximum(np.einsum("bii->bi", covs), 1e-300))
    return bool(
        len(covs) and (np.linalg.eigvalsh(covs / scales[:, None] / scales[..., None])[:, 0] < 1e-12).all()
    )


def _information(rest: Node, x: Node, d: int) -> Node | None:
    """A d × d precision for each period, if no observation ties periods together."""
    try:
        entries = precision_entries(rest, Jacobians([x]))
    except NotAffineError:
        return None
    parts = []
    for rows, columns, values in entries:
        if (rows // d != columns // d).any():
            return None
        mirrored = np.flatnonzero(rows != columns)
        parts += [
            (rows * d + columns % d, values),
            ((columns * d + rows % d)[mirrored], take(values, mirrored)),
        ]
    return assembled([entry for entry in parts if len(entry[0])], x.size * d)


def _is_stiff(joint: Joint, cov: Expr, information: Node) -> bool:
    """Whether a known state variance is so small that adding its inverse would round the data away."""
    if cov.value is None:
        return False
    most = np.nanmax(joint.probe(information)[0], initial=0.0)
    return bool(np.linalg.eigvalsh(cov.value)[0] * most < _NEGLIGIBLE)


@rule(60)
def kalman_states(blanket: Blanket) -> Conditional | None:
    """Forward filtering and backward sampling in square-root form, which never inverts the noise."""
    unknown = blanket.only("real")
    if not unknown or not (dynamics := _dynamics(unknown)):
        return None
    singular, (transition, cov) = is_singular(blanket.joint, unknown), dynamics
    if not singular and cov.value is None:
        return None
    x, length = unknown.node, unknown.shape[0]
    d = x.size // length
    own, rest = blanket.split_prior()
    first, information = _first_moments(unknown.law, d), _information(rest, x, d)
    if first is None or information is None or blanket.joint.conditions or not own:
        if singular:
            raise ModelError(
                f"{unknown.name} has a singular noise covariance, so it needs a normal first state, no "
                "constraints, and normal observations of one period each. Otherwise declare the shocks as "
                "the unknowns and build the states from them with ppl.scan."
            )
        return None
    if not (singular or _is_stiff(blanket.joint, cov, information)):
        return None
    (pull,) = Jacobians([x]).at_zero(gradients({rest: ONE}, [x], guard=False))
    arguments = (length, d, *first, transition.node, cov.node, information, pull)
    smoothed = call(kalman.smooth_states, x.size + 1, *arguments, work=kalman.smooth_states_work(length, d))
    mean = part(smoothed, 0, x.size)

    def marginal() -> Node:
        return substitute([rest], {x: mean})[0] + part(smoothed, x.size, 1)

    work = kalman.draw_linear_states_work(length, d)
    return Conditional(
        [unknown],
        "Kalman smoother",
        {x: call(kalman.draw_linear_states, x.size, STREAM, *arguments, work=work)},
        {},
        lambda: blanket.density,
        marginal,
        marginal,
        lambda: {x: mean},
        form="Normal, by forward filtering and backward sampling",
    )


def missing_cells(blanket: Blanket) -> Conditional | None:
    """The cells that are present in a normal row are normal too, with their part of the covariance.

    Written so, the marginal stays visibly quadratic in the states, which the filter needs.
    """
    term, *others = blanket.joint.terms
    law, value, found = term.law, term.value, gaussian(blanket)
    if (
        others
        or type(law) is not MvNormal
        or law.matrix.ndim != 2
        or value is None
        or not (found and found.marginal)
    ):
        return None
    k, cells = value.dims[-1], Jacobians([blanket.unknowns[0].node])
    present = np.ones(value.node.size, dtype=bool)
    present[merged(cells.of(value.node)).rows] = False
    data, mean = (
        Expr(cells.at_zero([value.node])[0], (len(present) // k, k)),
        np.broadcast_to(law.mean, value.dims),
    )
    patterns, which = np.unique(present.reshape(-1, k), axis=0, return_inverse=True)
    densities = []
    for number, pattern in enumerate(patterns):
        rows, columns = np.flatnonzero(which.ravel() == number)[:, None], np.flatnonzero(pattern)
        seen = MvNormal(mean.reshape(-1, k)[rows, columns], cov=law.cov[columns[:, None], columns])
        densities.append(total(seen.log_density(data[rows, columns]).node))
    found.marginal = lambda: add_all(densities)
    return found
