"""Averages of a conditional distribution over the draws, which are smoother than those of the draws."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ppl.codegen.routines import Function
from ppl.compiler.augmentation import Augmentation
from ppl.compiler.blocks import COSTLY, gaussian_groups
from ppl.compiler.gibbs import blocking
from ppl.compiler.joint import Joint, Unknown
from ppl.compiler.regions import region_of
from ppl.compiler.rules.base import Conditional, conditional_of
from ppl.compiler.rules.gaussian import Quadratic
from ppl.errors import ModelError
from ppl.graph.algebra import take
from ppl.graph.calls import STREAM
from ppl.graph.node import Node, broadcast, constant, substitute
from ppl.posterior.fit import Fit

_MOST_VALUES = 2000


class Estimate(NamedTuple):
    value: Any
    nse: Any

    def __float__(self) -> float:
        return float(self.value)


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
    """Draws of the augmented variables that the conditional needs."""
    _seed: int

    def mean(self) -> Estimate:
        """The posterior mean with its numerical standard error."""
        found, x = self._conditional, self._unknown.node
        cells = np.arange(x.size) if self._cell is None else np.array([self._cell])
        if found.mean is not None:
            (means,) = self._values(take(found.mean()[x], cells))
        elif "normal" in found.family:
            means = np.hstack([_truncated_mean(*self._bounds(cell), *self._normal(cell)) for cell in cells])
        else:
            raise ModelError(
                f"The conditional of {self._name!r} is {found.family}, whose mean has no closed form here. "
                "Use fit.mean."
            )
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
        unknown = self._unknown
        region = region_of([unknown], self._joint.around([unknown]).conditions)
        if region.limits.size or not self._conditional.independent:
            raise ModelError(
                f"The elements of {unknown.name!r} are both restricted and dependent, so the conditional of one "
                "has no closed form. Use the draws."
            )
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

    def _truncated_normal(self, cell: int) -> Any:
        from scipy import stats

        (lower, upper), (mean, sd) = self._bounds(cell), self._normal(cell)
        return stats.truncnorm((lower - mean) / sd, (upper - mean) / sd, mean, sd)

    def _densities(self, cell: int, grid: np.ndarray) -> np.ndarray:
        from scipy import stats

        found, unknown = self._conditional, self._unknown
        family, parameters, power = found.family.removeprefix("truncated "), found.parameters, 1.0
        if found.family == "truncated normal":
            return self._truncated_normal(cell).pdf(grid)
        if family == "normal":
            return stats.norm.pdf(grid, *self._normal(cell))
        if family == "Dirichlet":
            k = unknown.shape[-1]
            row = self._values(take(parameters["alpha"], cell - cell % k + np.arange(k)))[0]
            own = row[:, [cell % k]]
            return stats.beta.pdf(grid, own, row.sum(axis=1, keepdims=True) - own)
        if family == "beta":
            law = stats.beta(*self._element(cell, *parameters.values()))
        elif family in ("gamma", "inverse gamma"):
            (shape, second), power = self._element(cell, *parameters.values()), found.details
            law = (
                stats.gamma(shape, scale=1 / second)
                if family == "gamma"
                else stats.invgamma(shape, 0, second)
            )
        elif family.endswith("Wishart") and cell % (unknown.shape[0] + 1) == 0:
            df, scale = self._element(cell, *parameters.values())
            if family == "Wishart":
                return stats.gamma.pdf(grid, df / 2, scale=2 * scale)
            return stats.invgamma.pdf(grid, (df - unknown.shape[0] + 1) / 2, scale=scale / 2)
        else:
            raise ModelError(
                f"The conditional of {unknown.name!r} is {found.family}, and the density of {self._name!r} under it "
                "has no closed form here. Use the draws."
            )
        # The family is that of x ** power.
        density = np.where(
            grid < 0, 0.0, law.pdf(np.abs(grid) ** power) * power * np.abs(grid) ** (power - 1)
        )
        if family == found.family:
            return density
        lower, upper = self._bounds(cell)
        below, above = (
            law.cdf(upper**power) - law.cdf(lower**power),
            law.sf(lower**power) - law.sf(upper**power),
        )
        mass = np.where(law.cdf(lower**power) < 0.5, below, above)
        return np.where((grid >= lower) & (grid <= upper), density / mass, 0.0)

    def _probabilities(self, cell: int, grid: np.ndarray) -> np.ndarray:
        """Given the other elements too, which matters only where they form a chain."""
        from scipy.special import softmax

        unknown, kernel = self._unknown, self._conditional.log_kernel()
        values = np.arange(unknown.lower[cell], unknown.upper[cell] + 1)
        if len(values) > _MOST_VALUES:
            raise ModelError(f"{self._name!r} takes too many values to tabulate. Use the draws.")
        given = self._fit._batch(kernel.variables, "Rao-Blackwellisation")
        function, logits = Function(list(given), [kernel]), []
        given[unknown.node] = given[unknown.node].copy()
        for value in values:
            given[unknown.node][:, cell] = value
            logits.append(np.nan_to_num(function(*given.values())[0][:, 0], nan=-np.inf))
        return softmax(np.transpose(logits), axis=1) @ (values[:, None] == grid)


def _truncated_mean(lower: np.ndarray, upper: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """SciPy's mean loops over the draws in Python. The density at the two ends gives the mean at once."""
    from scipy.stats import truncnorm

    ends = (lower - mean) / sd, (upper - mean) / sd
    return mean + sd * (truncnorm.pdf(ends[0], *ends) - truncnorm.pdf(ends[1], *ends))


def rao_blackwell(fit: Fit, name: str, seed: int | None) -> Marginal:
    if fit._reweighted:
        raise ModelError("The conditionals belong to the priors that reweighting replaced. Use the draws.")
    joint = fit._sampler.joint
    variable, position = (name, ()) if any(u.name == name for u in joint.unknowns) else fit._locate(name)
    unknown = next((u for u in joint.unknowns if u.name == variable), None)
    if unknown is None:
        raise ModelError(
            f"{variable!r} is not an unknown, so it has no conditional distribution. Use the draws."
        )
    for found, home, latents in _options(joint, unknown):
        if found and found.is_exact and found.element is None:
            cell = int(np.ravel_multi_index(position, unknown.shape)) if position else None
            return Marginal(
                fit, name, unknown, cell, found, home, latents, (fit.seed or 0) + 1 if seed is None else seed
            )
    raise ModelError(
        f"{variable!r} has no closed-form conditional to average. Use the draws, as in fit.mean."
    )


def _options(joint: Joint, unknown: Unknown) -> Iterator[tuple[Conditional | None, Joint, dict[Node, Node]]]:
    """The less that a conditional is given, the more noise it removes, so the largest block comes first."""
    for group in gaussian_groups(joint, joint.unknowns, free_only=True):
        if unknown in group and len(group) > 1:
            found = conditional_of(joint, group)
            yield found if found and found.cost < COSTLY / 20 else None, joint, {}
    yield conditional_of(joint, [unknown]), joint, {}
    augmented = blocking(joint, [unknown])
    for found in augmented.gained:
        yield found, augmented.extra.joint, _latent_draws(augmented.extra.added)


def _latent_draws(added: list[Augmentation]) -> dict[Node, Node]:
    draws: dict[Node, Node] = {}
    for entry in added:
        draws[entry.latent.node] = substitute([entry.draw], draws)[0]
    return draws
