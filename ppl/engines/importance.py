"""Importance sampling after Geweke (1989)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ppl.engines.base import ENGINES, Report, State, WeightedDraws, WeightedEngine
from ppl.engines.frame import fit_frame
from ppl.engines.mixture import TMixture
from ppl.engines.optimise import find_mode, require_proper
from ppl.engines.options import require_between, require_choice
from ppl.engines.split import SplitT, fit_split
from ppl.engines.tails import require_integrable
from ppl.engines.target import Target
from ppl.errors import ModelError

_FITTED = ("split-t", "split-normal", "t", "normal")


@dataclass(frozen=True)
class _SciPyDensity:
    frozen: Any
    dim: int

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        # A univariate family serves each coordinate independently.
        size = (count, self.dim) if hasattr(self.frozen, "ppf") else count
        return np.reshape(self.frozen.rvs(size=size, random_state=rng), (count, -1))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.reshape(self.frozen.logpdf(points), (len(points), -1)).sum(1)


def _has(density: Any, *methods: str) -> bool:
    return all(callable(getattr(density, method, None)) for method in methods)


def _checked_draws(density: Any, count: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    points = np.asarray(density.draw(count, rng), dtype=float)
    if points.shape != (count, dim) and not (dim == 1 and points.shape == (count,)):
        raise ModelError(
            f"The importance density must draw one row of {dim} unknowns at a time, but {count} draws had "
            f"the shape {points.shape}."
        )
    return points.reshape(count, dim)


def _checked_log_density(density: Any, points: np.ndarray) -> np.ndarray:
    values = np.asarray(density.log_density(points), dtype=float)
    if values.size != len(points):
        raise ModelError(
            f"The importance density's log_density must give one number for each of {len(points)} rows, "
            f"not the shape {values.shape}."
        )
    return values.reshape(-1)


@dataclass(frozen=True)
class ImportanceSampling(WeightedEngine):
    """Independent draws from a density, weighted by the ratio of the posterior to it.

    density: "split-t", "split-normal", "t" or "normal", fitted at the mode; "prior"; a frozen SciPy
        distribution; or any object with `draw(count, rng)` and a normalised `log_density(points)`.
    df: the degrees of freedom of a t. None gives 6 plus twice the number of unknowns.
    antithetic: follow each draw from a fitted density by its mirror image.
    transform: False puts the density on the unknowns' declared scales.
    """

    density: Any = "split-t"
    df: float | None = None
    antithetic: bool = False
    transform: bool = True
    name: ClassVar[str] = "is"

    def __post_init__(self) -> None:
        if isinstance(self.density, str):
            require_choice(self, "density", (*_FITTED, "prior"))
        elif not (_has(self.density, "draw", "log_density") or _has(self.density, "rvs", "logpdf")):
            raise ModelError(
                "An importance density is a name, a frozen continuous SciPy distribution, or an object with "
                f"draw(count, rng) and log_density(points), not {self.density!r}."
            )
        if self.df is not None:
            require_between(self, "df", 0)
            if self._kind not in ("t", "split-t"):
                raise ModelError('ImportanceSampling takes df only with density="t" or "split-t".')
        if self.antithetic and self._kind not in _FITTED:
            raise ModelError(f"Antithetic draws need a centre, so the density must be one of {_FITTED}.")

    @property
    def _kind(self) -> str:
        return self.density if isinstance(self.density, str) else "given"

    def refusal(self, target: Target) -> str | None:
        if self._kind == "prior" and target.draw_prior is None:
            return 'Importance sampling from the prior needs a proper prior. Use density="split-t".'
        return None

    def prepare(self, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        if self._kind == "given":
            self._require_cover(target, x, rng)
        if self._kind not in _FITTED:
            return {}
        mode = find_mode(target, x, rng)
        require_proper(target, mode)
        require_integrable(target, mode.x, mode.axes)
        df = np.inf if self._kind.endswith("normal") else self.df or 6.0 + 2 * target.dim
        shared = {"location": mode.x, "factor": mode.factor, "df": np.array([df], dtype=float)}
        if self._kind.startswith("split"):
            split = fit_split(target, mode.x, mode.factor, df)
            shared |= {"above": split.above, "below": split.below}
        return shared | {"converged": np.array([int(mode.converged)])}

    def _require_cover(self, target: Target, x: np.ndarray, rng: np.random.Generator) -> None:
        """No weight can show the mass that a density never visits, so look for some beforehand."""
        density = self._source({}, target.dim)
        _checked_draws(density, 2, target.dim, rng)
        frame = fit_frame(target, x, rng)
        points = frame["centre"] + rng.standard_normal((500, target.dim)) @ frame["factor"].T
        points = points[target.log_density(points) > frame["height"][0] - 5 - target.dim]
        if len(points) and not (_checked_log_density(density, points) > -np.inf).all():
            hint = " It is applied to the unknowns mapped to the whole line, unless you pass transform=False."
            raise ModelError(
                "The importance density is zero in places where the posterior is not, so the answers would "
                f"be wrong. Use one with a wider support.{hint * self.transform}"
            )

    def _source(self, shared: State, dim: int) -> Any:
        if self._kind == "given":
            return self.density if _has(self.density, "draw") else _SciPyDensity(self.density, dim)
        location, factor, df = shared["location"], shared["factor"], float(shared["df"][0])
        if "above" in shared:
            return SplitT(location, factor, shared["above"], shared["below"], df)
        return TMixture([1.0], [location], [factor @ factor.T], df)

    def _propose(
        self, shared: State, target: Target, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        if self._kind == "prior":
            if target.draw_prior is None:
                raise ModelError(self.refusal(target))
            return target.draw_prior(count, rng)
        density = self._source(shared, target.dim)
        points = _checked_draws(density, (count + 1) // 2 if self.antithetic else count, target.dim, rng)
        if self.antithetic:
            mirrored = density.mirror(points) if "above" in shared else 2 * shared["location"] - points
            points = np.stack([points, mirrored], axis=1).reshape(-1, target.dim)[:count]
        return points, _checked_log_density(density, points)

    def draw(self, shared: State, target: Target, count: int, rng: np.random.Generator) -> WeightedDraws:
        points, proposed = self._propose(shared, target, count, rng)
        values = target.log_density(points)
        inside = values > -np.inf
        if not np.isfinite(proposed[inside]).all():
            raise ModelError("The importance density's log_density is not finite at some of its own draws.")
        log_weights = np.where(inside, values - np.where(inside, proposed, 0.0), -np.inf)
        counts = np.array([count, np.count_nonzero(inside), target.dim])
        return WeightedDraws(points, log_weights, shared | {"counts": counts})

    def report(self, states: list[State]) -> Report:
        drawn, inside, _ = np.sum([state["counts"] for state in states], axis=0)
        report = Report(f"importance sampling ({self._kind} density)")
        report.statistics["inside the support"] = float(inside / max(drawn, 1))
        if self._kind != "prior":
            report.proposal = self._source(states[0], int(states[0]["counts"][2]))
        if "converged" in states[0] and not states[0]["converged"][0]:
            report.warnings.append(
                "The search for a mode did not converge, so the importance density may miss much of the "
                'posterior. A hierarchical model may have no mode at all: use method="nuts".'
            )
        return report


ENGINES["is"] = ImportanceSampling
