"""Posteriors that are improper in a region so remote that chains behave well all the same."""

import numpy as np

from ppl.compiler.joint import Joint, Unknown
from ppl.distributions.real import Normal
from ppl.graph.node import evaluate
from ppl.language.expression import array

_HUGE = 1e6


def _has_heavy_tail(joint: Joint, scale: Unknown) -> bool:
    """Whether the prior falls more slowly than any exponential that matters."""
    if scale.kind != "real" or scale.lower.min() < 0 or np.isfinite(scale.upper).all():
        return False
    own = Joint(terms=[t for t in joint.terms if t.role == "prior" and t.name == scale.name]).density
    values = {u.node: u.probes[:1] for u in joint.unknowns} | {scale.node: np.full((1, scale.size), _HUGE)}
    return bool(evaluate([own], values)[0].item() > -_HUGE / 1000)


def improprieties(joint: Joint) -> list[str]:
    """A zero residual under the log variance h gives exp(-h / 2), whose mean grows as exp(var(h) / 8)."""
    found = []
    for term in joint.terms:
        if type(term.law) is not Normal or term.value is None or array(term.law.spread).node.size == 1:
            continue
        residual, spread = array(term.value - term.law.mean).value, array(term.law.spread).node
        if residual is None or residual.all():
            continue
        states = [
            u for u in joint.unknowns if u.node in spread.variables and u.kind == "real" and u.lower.min() < 0
        ]
        for scale in dict.fromkeys(parent for state in states for parent in joint.parents(state)):
            if _has_heavy_tail(joint, scale):
                found.append(
                    f"{np.sum(residual == 0)} value(s) of {term.name} differ from their mean by exactly "
                    f"zero, and the prior of {scale.name} has a heavy tail, so the posterior is strictly "
                    "improper. The draws describe its main peak. Subtract the sample mean, or give "
                    f"{scale.name} an upper bound."
                )
    return found
