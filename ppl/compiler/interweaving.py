"""Updating a scale with the standardised effects held fixed (Yu and Meng, 2011).

Given the effects themselves, a small scale can hardly move. Given the standardised effects it moves freely
just when the data are weak, so doing both mixes well in either case.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ppl.compiler.joint import Joint, Unknown, nodes_of, size_of
from ppl.compiler.simulation import inputs_of
from ppl.distributions.positive import Folded, Gamma
from ppl.distributions.processes import AR, RandomWalk
from ppl.distributions.real import Laplace, Normal, StudentT
from ppl.distributions.vector import MvNormal
from ppl.graph.algebra import add_all
from ppl.graph.node import Node, evaluate
from ppl.language.expression import array

_MOST_SCALES, _LOG_SHRINKAGE = 10, 27.0


@dataclass(eq=False)
class Ancillary:
    joint: Joint
    """With the standardised effects in place of the effects."""
    scales: list[Unknown]
    effects: Unknown
    standardised: dict[Node, Node]
    restored: Node
    """The effects, in terms of the scales and the standardised effects."""


def has_neck(joint: Joint, effects: Unknown) -> bool:
    """Whether the density keeps rising as a scale and its effects shrink together, so that it has no mode."""
    found = ancillary(joint, effects)
    for scale in [u for u in found.scales if not u.lower.any()] if found else []:
        prior = add_all(t.density for t in joint.terms if t.role == "prior" and t.name == scale.name)
        others = {u.node: u.probes for u in joint.unknowns}
        points = (scale.probes, scale.probes * math.exp(-_LOG_SHRINKAGE))
        ordinary, tiny = (evaluate([prior], others | {scale.node: point})[0] for point in points)
        if np.all(ordinary - tiny < _LOG_SHRINKAGE * (effects.size - 0.5)):
            return True
    return False


def ancillary(joint: Joint, effects: Unknown) -> Ancillary | None:
    """The standardised effects' prior is free of the scales, so the effects' own term drops out."""
    law, x = effects.law.whole if isinstance(effects.law, Folded) else effects.law, effects.expr
    standard = Unknown.new(
        f"{effects.name}_standardised", effects.shape, lower=effects.lower.min(), role="auxiliary"
    )
    if isinstance(law, MvNormal) and law.matrix.ndim == 2:
        root = np.linalg.cholesky(law.cov).T
        centre, scale, shapes = law.mean, law.matrix, [getattr(law, "df", 0.0)]
        old, new = (x - centre) @ np.linalg.inv(root), centre + standard.expr @ root
    else:
        if isinstance(law, StudentT | Laplace):
            centre, scale, shapes = law.loc, law.scale, [getattr(law, "df", 0.0)]
        elif isinstance(law, Normal) or (isinstance(law, AR) and law.first is None):
            centre, scale, shapes = law.mean, law.sd, [getattr(law, "coefficients", 0.0)]
        elif isinstance(law, Gamma):
            centre, scale, shapes = 0.0, 1 / law.rate, [law.shape]
        elif isinstance(law, RandomWalk) and law.spelling != "cov" and law.spread.ndim < x.ndim:
            centre, scale = x[0], law.sd
            shapes = [parameter for parameter, _ in law.first._ranked_parameters()]
        else:
            return None
        old, new = (x - centre) / scale, centre + scale * standard.expr
    free = array(scale).node.variables.difference(*(array(shape).node.variables for shape in shapes))
    scales = [
        u for u in joint.unknowns if u.node in free and u.kind != "integer" and u.size < max(effects.size, 2)
    ]
    if not scales or size_of(scales) > _MOST_SCALES or joint.around([effects]).conditions:
        return None
    others = [term for term in joint.terms if not (term.role == "prior" and term.name == effects.name)]
    # Integrating out a parent merges some of the prior into a term that cannot be dropped.
    if len(others) == len(joint.terms) or not inputs_of(law) <= nodes_of(joint.unknowns):
        return None
    anchor = Unknown.new("anchor", effects.shape[1:], role="auxiliary")
    frozen, restored = {standard.node: old.node}, new.node
    if isinstance(law, RandomWalk):
        frozen[anchor.node], restored = centre.node, (anchor.expr + scale * standard.expr).node
    rest = replace(joint, unknowns=[*joint.unknowns, standard, anchor], terms=others)
    return Ancillary(rest.substituted({effects.node: restored}), scales, effects, frozen, restored)
