"""Updating a scale with the standardised effects held fixed (Yu and Meng, 2011).

Given the effects themselves, a small scale can hardly move. Given the standardised effects it moves freely
just when the data are weak, so doing both mixes well in either case.
"""

from dataclasses import dataclass, replace

import numpy as np

from ppl.compiler.joint import Joint, Unknown, nodes_of, size_of
from ppl.compiler.simulation import inputs_of
from ppl.distributions.processes import AR, RandomWalk
from ppl.distributions.real import Laplace, Normal, StudentT
from ppl.distributions.vector import MvNormal
from ppl.graph.node import Node
from ppl.language.expression import array

_MOST_SCALES = 10


@dataclass(eq=False)
class Ancillary:
    joint: Joint
    """With the standardised effects in place of the effects."""
    scales: list[Unknown]
    effects: Unknown
    standardised: dict[Node, Node]
    restored: Node
    """The effects, in terms of the scales and the standardised effects."""


def ancillary(joint: Joint, effects: Unknown) -> Ancillary | None:
    """The standardised effects' prior is free of the scales, so the effects' own term drops out."""
    law, x = effects.law, effects.expr
    standard = Unknown.new(f"{effects.name}_standardised", effects.shape, role="auxiliary")
    if isinstance(law, MvNormal) and law.matrix.ndim == 2:
        root = np.linalg.cholesky(law.cov).T
        centre, scale, shapes = law.mean, law.matrix, [getattr(law, "df", 0.0)]
        old, new = (x - centre) @ np.linalg.inv(root), centre + standard.expr @ root
    else:
        if isinstance(law, StudentT | Laplace):
            centre, scale, shapes = law.loc, law.scale, [getattr(law, "df", 0.0)]
        elif isinstance(law, Normal) or (isinstance(law, AR) and law.first is None):
            centre, scale, shapes = law.mean, law.sd, [getattr(law, "coefficients", 0.0)]
        elif isinstance(law, RandomWalk) and law.spelling != "cov" and law.spread.ndim < x.ndim:
            centre, scale = x[0], law.sd
            shapes = [parameter for parameter, _ in law.first._ranked_parameters()]
        else:
            return None
        old, new = (x - centre) / scale, centre + scale * standard.expr
    free = array(scale).node.variables.difference(*(array(shape).node.variables for shape in shapes))
    scales = [u for u in joint.unknowns if u.node in free and u.kind != "integer" and u.size < effects.size]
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
