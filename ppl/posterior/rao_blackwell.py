"""Averages of a conditional distribution over the draws, which are smoother than those of the draws."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ppl.codegen.routines import Function
from ppl.compiler.blocks import COSTLY, gaussian_groups
from ppl.compiler.gibbs import blocking
from ppl.compiler.joint import Joint, Unknown
from ppl.compiler.regions import region_of
from ppl.compiler.rules.base import Conditional, conditional_of
from ppl.compiler.rules.gaussian import Quadratic
from ppl.errors import ModelError
from ppl.graph.algebra import take
from ppl.graph.calls import STREAM
from ppl.graph.matrices import placed
from ppl.graph.node import Node, broadcast, constant, substitute
from ppl.posterior.fit import Fit

_MOST_VALUES = 2000


class Estimate(NamedTuple):
    value: Any
    nse: Any

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        value, nse = (np.array2string(np.asarray(part), precision=6) for part in self)
        return f"{value} (nse {nse})"


@dataclass(eq=False, repr=False)
class Marginal:
    """The posterior of an unknown or of one element, as the average of its conditional distributions."""

    _fit: Fit
    _name: str
    _unknown: Unknown
    _cell: int | None
    _conditional: Conditional
    _joint: Joint
    _latents: dict[Node, Node]
    """The variables that the fit lacks, such as augmented ones, in terms of those that it has."""
    _seed: int

    def mean(self) -> Estimate:
        """The posterior mean with its numerical standard error."""
        found, x = self._conditional, self._unknown.node
        cells = np.arange(x.size) if self._cell is None else np.array([self._cell])
        if found.mean is not None:
            (means,) = self._values(take(found.mean()[x], cells))
        else:
            with np.errstate(all="ignore"):
                means = np.hstack(np.broadcast_arrays(*map(self._means, cells.tolist())))
        return self._averaged(means, self._unknown.shape if self._cell is None else ())

    def density(self, points: ArrayLike) -> Estimate:
        """The marginal density at `points`, or their probabilities if the unknown is discrete."""
        if self._cell is None and self._unknown.size > 1:
            example = self._fit._element_names(self._name)[0]
            raise ModelError(f"A density is that of one element. Ask for one, such as {example!r}.")
        grid, cell = np.asarray(points, dtype=float), self._cell or 0
        if np.isnan(grid).any():
            raise ModelError("The points at which to take the density must not be NaN.")
        with np.errstate(all="ignore"):
            method = self._probabilities if self._unknown.kind == "integer" else self._densities
            return self._averaged(method(cell, grid.ravel()), grid.shape)

    def __repr__(self) -> str:
        return f"Marginal of {self._name}, from its {self._conditional.family} conditional"

    def _averaged(self, values: np.ndarray, shape: tuple[int, ...]) -> Estimate:
        fit = self._fit
        draws = np.broadcast_to(values, (fit.chains * fit.draws, values.shape[1]))
        draws = draws.reshape(fit.chains, fit.draws, *shape)
        return Estimate(fit.mean(draws), fit.nse(draws))

    def _values(self, *nodes: Node) -> list[np.ndarray]:
        """Arrays (draws or 1, size). The same seed gives the same latents in every call."""
        outputs = substitute(nodes, self._latents)
        needed = frozenset().union(*(node.variables for node in outputs)) - {STREAM}
        given = self._fit._batch(needed, "Rao-Blackwellisation")
        return Function(list(given), outputs)(*given.values(), rng=np.random.default_rng(self._seed))

    def _element(self, cell: int, *nodes: Node) -> list[np.ndarray]:
        return self._values(*(take(broadcast(node, self._unknown.size), [cell]) for node in nodes))

    def _bounds(self, cell: int) -> list[np.ndarray]:
        region = region_of([self._unknown], self._joint.around([self._unknown]).conditions)
        return self._element(cell, region.lower, region.upper)

    def _normal(self, cell: int) -> list[np.ndarray]:
        """The mean and the standard deviation, before any truncation."""
        found, unknown = self._conditional, self._unknown
        if isinstance(form := found.details, Quadratic):
            position, (scale, factor) = form.jacobians.starts[unknown.node] + cell, form.scaled
            unit = constant(np.arange(form.x.size) == position)
            variance = take(form.pattern.solve(factor, unit), [position]) / scale
            return self._values(take(form.mean, [position]), variance**0.5)
        return self._element(cell, found.parameters["mean"], found.parameters["precision"] ** -0.5)

    def _law(self, cell: int) -> Any:
        """The element's conditional before truncation, as a SciPy distribution with a row for each draw."""
        from scipy import stats

        found, shape = self._conditional, self._unknown.shape
        family, parameters = found.family.removeprefix("truncated "), found.parameters
        if family == "normal":
            return stats.norm(*self._normal(cell))
        if family == "Dirichlet":
            k = shape[-1]
            (row,) = self._values(take(parameters["alpha"], cell - cell % k + np.arange(k)))
            return stats.beta(row[:, [cell % k]], np.delete(row, cell % k, axis=1).sum(axis=1, keepdims=True))
        if family in ("beta", "gamma", "inverse gamma") or (
            family.endswith("Wishart") and cell % (shape[0] + 1) == 0
        ):
            a, b = self._element(cell, *parameters.values())
            if family.endswith("Wishart"):
                a, b = (a / 2, 0.5 / b) if family == "Wishart" else ((a - shape[0] + 1) / 2, b / 2)
            if family == "beta":
                return stats.beta(a, b)
            return stats.invgamma(a, scale=b) if family.startswith("inverse") else stats.gamma(a, scale=1 / b)
        raise ModelError(
            f"The conditional of {self._unknown.name!r} is {found.family}, under which this has no closed "
            "form here. Use the draws."
        )

    @property
    def _power(self) -> float:
        """A gamma family may be that of a power of the unknown, as an inverse gamma is of an sd's square."""
        return self._conditional.details if self._conditional.family.endswith("gamma") else 1.0

    def _means(self, cell: int) -> np.ndarray:
        """Where the rule gives none. A gamma or beta density times x is another of its family."""
        law, power, (lower, upper) = self._law(cell), self._power, self._bounds(cell)
        if law.dist.name == "norm":
            first, last = (np.exp(law.logpdf(end) - _log_mass(law, lower, upper)) for end in (lower, upper))
            return law.args[0] + law.args[1] ** 2 * (first - last)
        shift = -1 / power if law.dist.name == "invgamma" else 1 / power
        tilted, middle = law.dist(law.args[0] + shift, *law.args[1:], **law.kwds), law.median()
        log_moment = np.log(middle) / power + law.logpdf(middle) - tilted.logpdf(middle)
        inside = lower**power, upper**power
        return np.exp(log_moment + _log_mass(tilted, *inside) - _log_mass(law, *inside))

    def _densities(self, cell: int, grid: np.ndarray) -> np.ndarray:
        law, power = self._law(cell), self._power
        logs = law.logpdf(np.sign(grid) * np.abs(grid) ** power) + np.log(power * np.abs(grid) ** (power - 1))
        if not self._conditional.family.startswith("truncated"):
            return np.exp(logs)
        lower, upper = self._bounds(cell)
        logs = logs - _log_mass(law, lower**power, upper**power)
        return np.where((grid >= lower) & (grid <= upper), np.exp(logs), 0.0)

    def _probabilities(self, cell: int, grid: np.ndarray) -> np.ndarray:
        """Given the other elements too, which matters only where they form a chain."""
        from scipy.special import softmax

        unknown, kernel = self._unknown, self._conditional.log_kernel()
        values = np.arange(unknown.lower[cell], unknown.upper[cell] + 1)
        if len(values) > _MOST_VALUES:
            raise ModelError(f"{self._name!r} takes too many values to tabulate. Use the draws.")
        inputs = list(kernel.variables | {unknown.node})
        given = dict(zip(inputs, self._values(*inputs), strict=True))
        function, logits = Function(inputs, [kernel]), []
        for value in values:
            given[unknown.node][:, cell] = value
            logits.append(np.nan_to_num(function(*given.values())[0][:, 0], nan=-np.inf))
        return softmax(np.transpose(logits), axis=1) @ (values[:, None] == grid)


def _log_mass(law: Any, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """From the tail in which the difference keeps its digits."""
    left = law.logcdf(upper) + np.log(-np.expm1(law.logcdf(lower) - law.logcdf(upper)))
    right = law.logsf(lower) + np.log(-np.expm1(law.logsf(upper) - law.logsf(lower)))
    return np.where(law.cdf(lower) < 0.5, left, right)


def rao_blackwell(fit: Fit, name: str, seed: int | None) -> Marginal:
    if fit._reweighted:
        raise ModelError("The conditionals belong to the priors that reweighting replaced. Use the draws.")
    joint = fit._sampler.joint
    variable, position = (name, ()) if any(u.name == name for u in joint.unknowns) else fit._locate(name)
    unknown = next((u for u in joint.unknowns if u.name == variable), None)
    if unknown is None:
        raise ModelError(f"{variable!r} is not an unknown, so it has no conditional. Use the draws.")
    cell = int(np.ravel_multi_index(position, unknown.shape)) if position else None
    seed = (fit.seed or 0) + 1 if seed is None else seed
    for found, home, latents in _options(joint, unknown):
        return Marginal(fit, name, unknown, cell, found, home, latents, seed)
    if cell is not None and unknown.kind in ("real", "integer") and unknown.size > 1:
        element, split, parts = _singled_out(joint, unknown, cell)
        for found, home, latents in _options(split, element):
            latents = dict(zip(latents, substitute(list(latents.values()), parts), strict=True))
            return Marginal(fit, name, element, None, found, home, latents | parts, seed)
    hint = "Ask for one element, or use" if cell is None and unknown.size > 1 else "Use"
    raise ModelError(f"{name!r} has no closed-form conditional to average. {hint} the draws, as in fit.mean.")


def _options(joint: Joint, unknown: Unknown) -> Iterator[tuple[Conditional, Joint, dict[Node, Node]]]:
    """The less that a conditional is given, the more noise it removes, so the largest block comes first."""

    def is_usable(found: Conditional) -> bool:
        return found.is_exact and found.independent and found.element is None

    for group in gaussian_groups(joint, joint.unknowns, free_only=True):
        found = conditional_of(joint, group) if unknown in group and len(group) > 1 else None
        if found and is_usable(found) and found.cost < COSTLY / 20:
            yield found, joint, {}
    if (found := conditional_of(joint, [unknown])) and is_usable(found):
        yield found, joint, {}
    augmented, draws = blocking(joint, [unknown]), dict[Node, Node]()
    for entry in augmented.extra.added:
        draws[entry.latent.node] = substitute([entry.draw], draws)[0]
    yield from ((found, augmented.extra.joint, draws) for found in augmented.gained if is_usable(found))


def _singled_out(joint: Joint, unknown: Unknown, cell: int) -> tuple[Unknown, Joint, dict[Node, Node]]:
    """One element as an unknown of its own, the joint in those terms, and the way back to the whole."""
    groups = [np.array([cell]), np.delete(np.arange(unknown.size), cell)]
    parts = [
        Unknown.new(
            unknown.name,
            shape,
            unknown.kind,
            unknown.lower[cells].reshape(shape),
            unknown.upper[cells].reshape(shape),
        )
        for cells, shape in zip(groups, [(), (unknown.size - 1,)], strict=True)
    ]
    pieces = [(cells, part.node) for cells, part in zip(groups, parts, strict=True)]
    split = joint.substituted({unknown.node: placed(unknown.size, *pieces)})
    split.unknowns = [*(u for u in joint.unknowns if u is not unknown), *parts]
    return parts[0], split, {node: take(unknown.node, cells) for cells, node in pieces}
