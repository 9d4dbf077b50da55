"""An importance density for long latent vectors that are only nearly Gaussian.

Given the other unknowns, each term that is not quadratic is replaced by the quadratic that fits it best
over the posterior's width, as in Koopman, Lucas and Scharth (2015). The precision keeps the model's sparsity.
"""

import math
from collections.abc import Sequence

import numpy as np

from ppl.codegen.routines import Function
from ppl.compiler.hessian import is_quadratic
from ppl.compiler.jacobian import Jacobians
from ppl.compiler.joint import Joint, Term, Unknown, all_hold, listed, nodes_of, size_of
from ppl.compiler.layout import Layout
from ppl.compiler.linear import Linear
from ppl.compiler.rules.base import Blanket
from ppl.compiler.rules.gaussian import Quadratic, quadratic_of
from ppl.compiler.simulation import Batch
from ppl.engines.fitting import NEW_DF
from ppl.evidence.proposals import located, matching_t
from ppl.evidence.reduction import long_vectors
from ppl.graph.algebra import add_all, total
from ppl.graph.functions import ONE, where
from ppl.graph.gradient import NotDifferentiableError, gradients
from ppl.graph.node import Node, constant, evaluate, filled, substitute, variable, walk

_NEWTON_STEPS, _CELLS, _WIDTH_DRAWS = 4, 500_000, 300


def _gaussian_near(joint: Joint, block: Sequence[Unknown], centre: Node, batch: Batch) -> Quadratic | None:
    blanket, nodes = Blanket(block, joint.around(block)), nodes_of(block)
    jacobians, linear = Jacobians([u.node for u in block]), Linear(blanket.density, nodes)
    odd = {atom: w for atom, w in linear.weights().items() if not is_quadratic(total(atom), jacobians)}
    pieces = substitute([blanket.density], {atom: filled(0.0, atom.size) for atom in odd})
    curved = walk(odd, lambda node: node.touches(nodes) and not jacobians.is_affine(node))
    affine = (arg for node in curved for arg in node.args if arg.touches(nodes) and jacobians.is_affine(arg))
    stand_ins = {index: variable(index.size, "index") for index in affine}
    (rest,) = substitute([add_all(total(w.apply("weigh", atom)) for atom, w in odd.items())], stand_ins)
    try:
        slopes = gradients({rest: ONE}, list(stand_ins.values()))
    except NotDifferentiableError:
        return None
    middles = dict(zip(stand_ins.values(), substitute(list(stand_ins), blanket.shares(centre)), strict=True))
    few = {node: values[:: -(-len(values) // _WIDTH_DRAWS)] for node, values in batch.items()}
    for (index, stand_in), slope in zip(stand_ins.items(), slopes, strict=True):
        # Three-point Gauss-Hermite quadrature gives the mean slope and its regression on the index.
        reach = constant(np.maximum(math.sqrt(3) * evaluate([index], few)[0].std(axis=0), 1e-6))
        low, middle, high = (
            substitute([slope], middles | {stand_in: middles[stand_in] + side * reach})[0]
            for side in (-1.0, 0.0, 1.0)
        )
        curvature, step = ((low - high) / (2 * reach)).apply("maximum", 0.0), index - middles[stand_in]
        pieces += [total((low + 4 * middle + high) / 6 * step), -0.5 * total(curvature * step**2.0)]
    return quadratic_of(Blanket(block, Joint(joint.unknowns, [Term("", add_all(pieces), "marginal")])))


class Latents:
    """A t for the short unknowns, times a normal for the long ones given them."""

    def __init__(self, joint: Joint, form: Quadratic, centre: Node, batch: Batch) -> None:
        self.x, short = form.x, [u for u in joint.unknowns if u not in form.blanket.unknowns]
        self.start = evaluate([self.x], batch)[0].mean(axis=0, keepdims=True)
        self.layout = Layout(short, joint.conditions) if short else None
        point, values, density = variable(1, "nothing"), {}, joint.screened_density
        if self.layout:
            point, values = self.layout.point, self.layout.values
            density = where(all_hold(joint.conditions), joint.density + self.layout.log_jacobian, -math.inf)
            points = located(self.layout.location, batch)
            self.t = matching_t(points, NEW_DF + point.size, listed(short))
        noise, given = variable(self.x.size, "noise"), variable(self.x.size, "latents")
        ratio = density + 0.5 * total(form.whitened() ** 2.0) + form.log_normaliser()
        if not self.layout:
            # The normal depends on nothing, so it is factorised once.
            for _ in range(_NEWTON_STEPS):
                (self.start,) = evaluate([form.mean], {centre: self.start})
            values = {centre: constant(self.start)}
        self._colour = Function([point, centre, noise], substitute([form.coloured(noise)], values))
        self._ratio = Function(
            [point, centre, given], substitute([ratio], values | form.blanket.shares(given))
        )

    @classmethod
    def of(cls, joint: Joint, batch: Batch) -> "Latents | None":
        block = long_vectors(joint)
        centre = variable(size_of(block), "centre")
        form = _gaussian_near(joint, block, centre, batch) if block else None
        return cls(joint, form, centre, batch) if form else None

    def _ratios(self, points: np.ndarray, latents: np.ndarray | np.random.Generator) -> np.ndarray:
        """A fixed number of Newton steps makes the normal a function of the point alone, converged or not."""
        ratios, rows = np.empty(len(points)), max(_CELLS // self.x.size, 1)
        for first in range(0, len(points), rows):
            own, centre = slice(first, first + rows), self.start
            for _ in range(_NEWTON_STEPS if self.layout else 0):
                (centre,) = self._colour(points[own], centre, np.zeros((1, self.x.size)))
            if isinstance(latents, np.ndarray):
                x = latents[own]
            else:
                (x,) = self._colour(
                    points[own], centre, latents.standard_normal((len(points[own]), self.x.size))
                )
            ratios[own] = self._ratio(points[own], centre, x)[0][:, 0]
        return ratios - (self.t.log_density(points) if self.layout else 0.0)

    def fresh(self, count: int, rng: np.random.Generator) -> np.ndarray:
        ratios = self._ratios(self.t.draw(count, rng) if self.layout else np.zeros((count, 1)), rng)
        return np.where(ratios < np.inf, ratios, -np.inf)

    def at(self, batch: Batch) -> np.ndarray:
        """Where the normal cannot be built, this density is zero."""
        (x,) = evaluate([self.x], batch)
        points = located(self.layout.location, batch) if self.layout else np.zeros((len(x), 1))
        return np.nan_to_num(self._ratios(points, x), nan=np.inf, posinf=np.inf, neginf=-np.inf)
