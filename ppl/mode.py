"""The posterior mode, on the scale on which the unknowns were declared."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppl.compiler.draft import Draft
from ppl.compiler.joint import listed, size_of
from ppl.compiler.moves import engine_move
from ppl.compiler.planner import sum_out_latents
from ppl.compiler.starts import Starts
from ppl.engines.nuts import NUTS
from ppl.engines.optimise import find_mode, require_proper
from ppl.errors import ModelError, SamplingWarning
from ppl.graph.algebra import concat
from ppl.graph.node import evaluate
from ppl.posterior.elements import element_names
from ppl.runtime.program import target_of
from ppl.sampler import Sampler, as_values, locate

_MOST_DIMENSIONS = 3000


@dataclass(repr=False)
class Mode:
    values: dict[str, Any]
    """Discrete labels and missing values are integrated out, and so are not here."""
    sd: dict[str, Any]
    covariance: pd.DataFrame
    """The inverse of minus the Hessian, with a row for each element."""
    log_density: float
    converged: bool
    on_boundary: bool
    singular: bool
    """Whether the Hessian is singular, so that `covariance` is only a rough guide."""

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    def summary(self) -> pd.DataFrame:
        columns = {"mode": self.values, "sd": self.sd}
        flat = {
            key: np.concatenate([np.ravel(x) for x in column.values()]) for key, column in columns.items()
        }
        return pd.DataFrame(flat, index=self.covariance.index)

    def __repr__(self) -> str:
        flags = {
            "not converged": not self.converged,
            "on a boundary": self.on_boundary,
            "singular": self.singular,
        }
        notes = "".join(f", {flag}" for flag, raised in flags.items() if raised)
        return f"Mode: log density {self.log_density:.6g}{notes}\n{self.summary()}"


def posterior_mode(
    sampler: Sampler, starts: int, anneal: bool, init: Mapping[str, Any] | None, seed: int | None
) -> Mode:
    draft = Draft(sampler.joint, sampler.joint)
    sum_out_latents(draft)
    joint, rng = draft.joint, np.random.default_rng(seed)
    if others := [
        unknown for unknown in joint.unknowns if unknown.kind == "integer" or unknown.role == "latent"
    ]:
        raise ModelError(
            f"The mode needs {listed(others)} integrated out, which has no closed form here. Sample "
            "the model instead."
        )
    if not 0 < size_of(joint.unknowns) <= _MOST_DIMENSIONS:
        raise ModelError(
            f"mode() takes 1 to {_MOST_DIMENSIONS:,} continuous unknowns, not {size_of(joint.unknowns):,}."
        )
    given = init if init is not None else getattr(sampler.model, "_start", None) or {}
    start = Starts(joint, sampler.joint.unknowns).draw(
        rng, as_values(sampler.joint.unknowns, given, "init"), init is not None
    )
    move = engine_move(
        joint, joint.unknowns, NUTS(transform=False), "", sampler.joint.unknowns, True, jacobian=False
    )
    # On the transformed scale the search has no walls to meet, and it ends near the mode that we want.
    free = engine_move(joint, joint.unknowns, NUTS(), "", sampler.joint.unknowns, True)
    rough = find_mode(target_of(free), locate(free, start), rng, starts=starts, anneal=anneal)
    if not rough.diverged:
        start = dict(
            zip(
                free.values,
                (x[0] for x in evaluate(list(free.values.values()), {free.point: rough.x[None]})),
                strict=True,
            )
        )
    target = target_of(move)
    found = find_mode(target, locate(move, start), rng, starts=starts)
    require_proper(target, found)
    if not found.converged:
        warnings.warn(
            "The search for the mode did not converge. The joint density of a hierarchical model "
            "often has no "
            "maximum, since it grows without limit as a variance shrinks.",
            SamplingWarning,
            stacklevel=3,
        )
    steps = 1e-4 * found.factor.T
    points = np.vstack([found.x, found.x + steps, found.x - steps])
    (mapped,) = evaluate([concat(move.values.values())], {move.point: points})
    root = (mapped[1 : len(steps) + 1] - mapped[len(steps) + 1 :]) / 2e-4
    labels = {declaration.name: declaration.labels for declaration in sampler.model._of("random")}
    names = [name for u in joint.unknowns for name in element_names(labels, u.name, u.shape)]

    def by_name(flat: np.ndarray) -> dict[str, Any]:
        parts = np.split(flat, np.cumsum([unknown.size for unknown in joint.unknowns])[:-1])
        return {u.name: part.reshape(u.shape)[()] for u, part in zip(joint.unknowns, parts, strict=True)}

    covariance = pd.DataFrame(root.T @ root, names, names)
    flags = (found.converged, found.on_boundary, found.singular)
    return Mode(
        by_name(mapped[0]), by_name(np.sqrt(np.diag(covariance))), covariance, found.log_density, *flags
    )
