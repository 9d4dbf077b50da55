"""Monte Carlo EM: the mode of the parameters with the latents integrated out (Wei and Tanner, 1990).

The score is the mean of the complete-data score, and the information is the mean complete-data information
less the variance of that score (Louis, 1982). Near the mode the two give Newton steps, which converge where
plain EM would crawl.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppl.codegen.routines import Function
from ppl.compiler.blocks import COSTLY
from ppl.compiler.draft import Draft
from ppl.compiler.gibbs import add_sweep, blocking
from ppl.compiler.joint import Joint, Unknown, all_hold, listed, nodes_of, size_of
from ppl.compiler.layout import Layout
from ppl.compiler.moves import elementwise_walk
from ppl.compiler.rules.base import conditional_of
from ppl.compiler.rules.states import is_singular
from ppl.compiler.starts import Starts
from ppl.compiler.sweep import Assign, Sweep, Values
from ppl.distributions.processes import Process
from ppl.errors import ModelError, SamplingWarning
from ppl.graph.algebra import concat
from ppl.graph.functions import ONE, where
from ppl.graph.gradient import NotDifferentiableError, gradients
from ppl.graph.node import evaluate, substitute
from ppl.posterior.accuracy import nse
from ppl.posterior.elements import element_names
from ppl.runtime.options import whole_number
from ppl.runtime.run import Options, run
from ppl.sampler import Sampler, as_values

_FIRST_DRAWS, _MOST_DRAWS, _MOST_CELLS, _MOST_DIMENSIONS = 200, 400_000, 40_000_000, 200
_PATIENCE, _THINNING = 8, 5
_NEWTON_STEPS, _HALVINGS, _DIFFERENCE = 5, 40, 1e-3


@dataclass(repr=False)
class MarginalMode:
    values: dict[str, Any]
    sd: dict[str, Any]
    """Louis's standard errors."""
    nse: dict[str, Any]
    """The simulation errors of `values`."""
    covariance: pd.DataFrame
    converged: bool
    missing_information: float
    """The largest share of the complete-data information that is lost by not seeing the latents."""
    path: pd.DataFrame
    """A row for each iteration, with the parameters that it started from."""

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    def summary(self) -> pd.DataFrame:
        columns = {"mode": self.values, "sd": self.sd, "nse": self.nse}
        flat = {key: np.hstack([np.ravel(x) for x in column.values()]) for key, column in columns.items()}
        return pd.DataFrame(flat, index=self.covariance.index)

    def __repr__(self) -> str:
        note = "" if self.converged else ", not converged"
        return f"Monte Carlo EM: {len(self.path)} iterations{note}\n{self.summary()}"


class _Complete:
    """The complete-data density of the parameters, on an unbounded scale, over draws of the latents."""

    def __init__(self, joint: Joint, parameters: list[Unknown], latents: list[Unknown]) -> None:
        blanket = joint.around(parameters)
        for condition in blanket.conditions:
            if condition.holds.touches(nodes_of(latents)) and condition.role == "constraint":
                raise ModelError(f"EM cannot handle {condition.name!r}, which ties latents to parameters.")
        for latent in latents:
            ends = (latent.law.support.lower, latent.law.support.upper) if latent.law else ()
            if any(end.node.touches(nodes_of(parameters)) for end in ends if hasattr(end, "node")):
                raise ModelError(f"EM cannot handle {latent.name!r}, whose bounds depend on the parameters.")
        self.layout, self.latents = Layout(parameters, blanket.conditions), latents
        (density,) = substitute([blanket.density], self.layout.values)
        try:
            (score,) = gradients({density: ONE}, [self.layout.point])
        except NotDifferentiableError:
            score = None
        inputs = [self.layout.point, *(latent.node for latent in latents)]
        self._density = Function(inputs, [where(all_hold(self.layout.walls), density, -np.inf)])
        self._scores = None if score is None else Function(inputs, [score])
        self.draws: list[np.ndarray] = []
        self._scales: np.ndarray | None = None

    def density(self, point: np.ndarray) -> float:
        return float(self._density(point[None], *self.draws)[0].mean())

    def scores(self, point: np.ndarray) -> np.ndarray:
        if self._scores is not None:
            return self._scores(point[None], *self.draws)[0]
        steps = self._steps(point)
        up, down = ([self._density(x[None], *self.draws)[0] for x in point + s] for s in (steps, -steps))
        return (np.hstack(up) - np.hstack(down)) / (2 * np.diag(steps))

    def _steps(self, point: np.ndarray) -> np.ndarray:
        return np.diag(_DIFFERENCE * (0.1 * (1 + np.abs(point)) if self._scales is None else self._scales))

    def whitener(self, point: np.ndarray) -> tuple[np.ndarray, bool]:
        """W with W W' the inverse of the information, made positive, and whether it was so already."""
        steps = self._steps(point)
        rows = [(self.scores(point - h) - self.scores(point + h)).mean(axis=0) / (2 * h.sum()) for h in steps]
        information = 0.5 * (np.array(rows) + np.transpose(rows))
        if not np.isfinite(information).all():
            raise ModelError("EM reached a point where the density is not smooth. Give other values in init.")
        scales = np.maximum(np.abs(np.diag(information)), 1e-200) ** -0.5
        self._scales = np.minimum(scales, 1e3 * (1 + np.abs(point)))
        curvatures, axes = np.linalg.eigh(information * np.outer(scales, scales))
        return scales[:, None] * axes / np.maximum(np.abs(curvatures), 1e-12) ** 0.5, curvatures[0] > 1e-12

    def advanced(self, point: np.ndarray, step: np.ndarray, floor: float) -> np.ndarray:
        """As far along the step as keeps the density above `floor`."""
        trials = (point + step * 0.5**halving for halving in range(_HALVINGS))
        return next((trial for trial in trials if floor < self.density(trial) < np.inf), point)

    def maximised(self, point: np.ndarray) -> np.ndarray:
        for _ in range(_NEWTON_STEPS):
            whitener, _ = self.whitener(point)
            slope = self.scores(point).mean(axis=0) @ whitener
            point = self.advanced(point, whitener @ slope, self.density(point))
            if slope @ slope < 0.01:
                break
        return point

    def values(self, points: np.ndarray) -> Values:
        found = evaluate(list(self.layout.values.values()), {self.layout.point: points})
        return dict(zip(self.layout.values, found, strict=True))

    def is_at_edge(self, point: np.ndarray, root: np.ndarray) -> bool:
        """Whether the map to the declared scale bends within a tenth of a standard error, as at a bound."""
        up, down = self.declared(point + 0.1 * root.T), self.declared(point - 0.1 * root.T)
        bends = np.linalg.norm(up + down - 2 * self.declared(point[None]), axis=0)
        return not (bends <= 0.15 * np.linalg.norm(up - down, axis=0) + 1e-12 * np.abs(up[0])).all()

    def declared(self, points: np.ndarray) -> np.ndarray:
        return evaluate([concat(self.layout.values.values())], {self.layout.point: points})[0]


class _Louis:
    """The observed information, along the axes on which both it and the complete one are diagonal."""

    def __init__(self, scores: np.ndarray, whitener: np.ndarray) -> None:
        scores = np.broadcast_to(scores, (max(len(scores), _FIRST_DRAWS), len(whitener)))
        self.missing, turn = np.linalg.eigh(np.atleast_2d(np.cov(scores @ whitener, rowvar=False)))
        along = scores @ whitener @ turn
        doubts = np.array([nse((x - x.mean())[None] ** 2, None) for x in along.T])
        observed = 1 - self.missing
        self.sd_error = np.max(0.5 * doubts / np.maximum(observed, 1e-12))
        """The relative simulation error of a standard error."""
        widths = np.maximum(np.abs(observed), 2 * doubts + 1e-6) ** -0.5
        self.root, self.slopes = whitener @ turn * widths, along * widths
        """The covariance is root @ root.T, and `slopes` are the scores in its units."""
        self.distance = float(np.linalg.norm(self.slopes.mean(axis=0)))
        self.noise = np.array([nse(x[None], None) for x in self.slopes.T])
        self.step = self.root @ self.slopes.mean(axis=0) / max(self.distance, 1.0)


def _split(
    joint: Joint, integrate: str | Sequence[str] | None, collapse: bool
) -> tuple[Joint, list[Unknown], list[Unknown]]:
    names = [integrate] if isinstance(integrate, str) else integrate
    if strangers := [name for name in names or () if all(u.name != name for u in joint.unknowns)]:
        raise ModelError(
            f"In integrate, {strangers[0]!r} is not an unknown. These are {listed(joint.unknowns)}."
        )

    def is_latent(u: Unknown) -> bool:
        if u.law is None or u.kind == "integer" or is_singular(joint, u):
            return True
        effect = isinstance(u.law, Process) or (u.size > 1 and bool(joint.parents(u)))
        return effect if names is None else u.name in names

    latents = [unknown for unknown in joint.unknowns if is_latent(unknown)]
    parameters = [unknown for unknown in joint.unknowns if unknown not in latents]
    if not latents:
        raise ModelError("Nothing is to be integrated out. Name it in integrate, or use model.mode().")
    if not 0 < size_of(parameters) <= _MOST_DIMENSIONS:
        raise ModelError(
            f"EM maximises over 1 to {_MOST_DIMENSIONS} numbers, but {size_of(parameters):,} are left once "
            f"{listed(latents)} are integrated out. Choose others with integrate."
        )
    draft = Draft(joint, joint)
    for unknown in reversed(latents):
        found = conditional_of(draft.joint, [unknown]) if collapse or is_singular(joint, unknown) else None
        if found and found.can_collapse and found.cost < COSTLY:
            draft.collapse(found)
    return draft.joint, parameters, [latent for latent in latents if latent in draft.joint.unknowns]


class _Latents:
    """The E step: a chain over the latents, which goes on from where it stopped."""

    def __init__(self, joint: Joint, latents: list[Unknown], state: Values) -> None:
        self.latents, self.state, draft = latents, state, Draft(joint, joint)
        found = blocking(joint, latents)
        for unknown in list(found.rest):
            if step := elementwise_walk(joint, unknown):
                draft.steps.append(step)
                found.rest.remove(unknown)
        add_sweep(draft, found, None, ancillary_steps=False)
        self.sweep = Sweep(draft.steps, [], {u.name: u.node for u in latents}, lambda rng: dict(self.state))
        # A sweep costs less than the derivatives at one draw, so sticky chains are thinned.
        self.thin = 1 if all(isinstance(s, Assign) and s.block.exact for s in draft.steps) else _THINNING

    def draw(self, parameters: Values, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        if not self.latents:
            return []
        self.state |= {node: x[0] for node, x in parameters.items()}
        seed = int(rng.integers(2**62))
        drawn = run(self.sweep, Options(count, chains=1, seed=seed, thin=self.thin, progress=False))
        if drawn.draws < count:
            raise KeyboardInterrupt
        draws = [drawn.values[latent.name][0] for latent in self.latents]
        self.state |= {latent.node: x[-1] for latent, x in zip(self.latents, draws, strict=True)}
        return draws


def monte_carlo_em(
    sampler: Sampler,
    integrate: str | Sequence[str] | None,
    tolerance: float,
    iterations: int,
    init: Mapping[str, Any] | None,
    seed: int | None,
) -> MarginalMode:
    iterations = whole_number("iterations", iterations, 1)
    if not (isinstance(tolerance, int | float) and 0 < tolerance < 1):
        raise ModelError(f"tolerance is a share of a standard error, between 0 and 1, not {tolerance!r}.")
    joint, parameters, latents = _split(sampler.joint, integrate, sampler.collapse)
    rng, everything = np.random.default_rng(seed), sampler.joint.unknowns
    state = Starts(joint, everything).draw(rng, None if init is None else as_values(everything, init, "init"))
    complete, chain = _Complete(joint, parameters, latents), _Latents(joint, latents, state)
    point = evaluate([complete.layout.location], {node: x[None] for node, x in state.items()})[0][0]
    count, most = _FIRST_DRAWS, max(min(_MOST_DRAWS, _MOST_CELLS // max(size_of(latents), 1)), _FIRST_DRAWS)
    path: list[np.ndarray] = []
    converged, tries = False, 0
    while len(path) < iterations and not converged and tries < _PATIENCE:
        path.append(point)
        complete.draws = chain.draw(complete.values(point[None]), count, rng)
        (whitener, is_concave), scores = complete.whitener(point), complete.scores(point)
        louis = _Louis(scores, whitener)
        if not is_concave or np.linalg.norm(scores.mean(axis=0) @ whitener) > (3 if latents else 0.01):
            point = complete.maximised(point)
            continue
        point, tries = complete.advanced(point, louis.step, -np.inf), tries + 1
        within_noise = louis.distance < tolerance + 2 * np.linalg.norm(louis.noise)
        converged = bool(within_noise and max(louis.noise.max(), louis.sd_error / 2) < tolerance)
        if count < most and (within_noise or tries == _PATIENCE):
            count, tries = min(4 * count, most), 0
    with np.errstate(all="ignore"):
        converged = converged and not complete.is_at_edge(point, louis.root)
    if not converged:
        warnings.warn(
            "EM did not converge. Either the mode lies on a boundary, as when a variance is zero, or the "
            "latents hide too much of the information for the draws to measure the rest. Raise iterations or "
            "tolerance, or sample the model.",
            SamplingWarning,
            stacklevel=3,
        )
    labels = {declaration.name: declaration.labels for declaration in sampler.model._of("random")}
    names = [name for u in parameters for name in element_names(labels, u.name, u.shape)]
    return _result(
        complete,
        louis,
        point,
        names,
        pd.DataFrame(complete.declared(np.array(path)), columns=names),
        converged,
    )


def _result(
    complete: _Complete,
    louis: _Louis,
    point: np.ndarray,
    names: list[str],
    path: pd.DataFrame,
    converged: bool,
) -> MarginalMode:
    """Back on the declared scale. The density had no Jacobian, so its mode moves with the map."""
    parameters, steps = complete.layout.unknowns, _DIFFERENCE * louis.root.T
    root = (complete.declared(point + steps) - complete.declared(point - steps)) / (2 * _DIFFERENCE)

    def by_name(flat: np.ndarray) -> dict[str, Any]:
        parts = np.split(flat, np.cumsum([unknown.size for unknown in parameters])[:-1])
        return {u.name: part.reshape(u.shape)[()] for u, part in zip(parameters, parts, strict=True)}

    errors = np.array([nse(x[None], None) for x in (louis.slopes @ root).T])
    return MarginalMode(
        by_name(complete.declared(point[None])[0]),
        by_name(np.linalg.norm(root, axis=0)),
        by_name(errors),
        pd.DataFrame(root.T @ root, names, names),
        converged,
        float(min(louis.missing[-1], 1.0)),
        path,
    )
