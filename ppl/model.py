"""`Model`: the declarations, and all that can be done with them."""

import copy
import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ppl.compiler.joint import Joint, Term, listed
from ppl.compiler.planner import Method
from ppl.compiler.rules.base import conditional_of
from ppl.declarations import Declarations
from ppl.distributions.real import Flat
from ppl.engines.base import BaseEngine
from ppl.errors import ModelError, SamplingWarning
from ppl.graph.callback import python_call
from ppl.graph.node import evaluate
from ppl.language.expression import Expr, array
from ppl.language.linalg import is_definite
from ppl.plan import Plan
from ppl.posterior.draws import Draws
from ppl.posterior.fit import Fit, fit_of
from ppl.runtime.run import Options, run
from ppl.sampler import Sampler, as_values

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from ppl.em import MarginalMode
    from ppl.mode import Mode


class Model(Declarations):
    """A joint distribution of unknowns and data, built one declaration at a time."""

    _start: dict[str, np.ndarray] | None = None
    """Set for a model made from a log kernel, whose flat prior is only a formality."""
    _planned: tuple[Joint, Sampler] | None = None

    @classmethod
    def from_log_density(
        cls,
        fn: Callable[[Any], Any],
        start: Any,
        lower: Any = None,
        upper: Any = None,
        *,
        vectorised: bool = False,
    ) -> Self:
        """A model with one vector, "theta", whose log density is `fn(theta)` up to a constant.

        `fn` is traced and compiled if it uses only what expressions support, and is otherwise called as
        plain Python. With `vectorised`, it takes a matrix with a point in each row.
        """
        given = array(np.atleast_1d(array(start)))
        if given.fault or given.value is None or given.ndim > 1 or any(given.non_finite):
            raise ModelError("start must be a vector of finite numbers, one for each element of theta.")
        point, model = given.value.astype(float), cls()
        law = Flat(-math.inf if lower is None else lower, math.inf if upper is None else upper)
        theta = model.random("theta", law, shape=len(point))
        if not np.all((point >= law.lower.value) & (point <= law.upper.value)):
            raise ModelError("start must lie between lower and upper.")
        plain = python_call(fn, theta.node, vectorised)
        (expected,) = evaluate([plain], {theta.node: point[None]})
        try:
            traced = array(fn(theta[None] if vectorised else theta))
            (found,) = evaluate([traced.node], {theta.node: point[None]})
            agrees = traced.value is None and found.size == 1 and np.allclose(found, expected, equal_nan=True)
        except Exception:  # It worked on numbers just above, so it merely cannot be traced.
            agrees = False
        model.factor("log density", Expr(traced.node if agrees else plain))
        model._start = {"theta": point}
        return model

    def log_density(self, values: Mapping[str, Any]) -> float:
        """The joint log density, constants included, at a dict of values on their declared scales.

        Missing values are integrated out. The prior mass of a `constrain` region is not divided out.
        """
        given = as_values(self._joint.unknowns, values, "log_density", list(self._declarations))
        joint = Joint()
        for declaration in self._declarations.values():
            site = declaration.site
            if site.direct is not None and site.joint.unknowns[0].node not in given:
                joint += Joint(terms=[Term(declaration.name, site.direct, "likelihood")])
            else:
                joint += site.joint
        for unknown in [u for u in joint.unknowns if u.node not in given and u.law is None]:
            if (found := conditional_of(joint, [unknown])) and found.marginal and found.is_exact:
                joint = joint.without([unknown], found.marginal())
        if lacking := [unknown for unknown in joint.unknowns if unknown.node not in given]:
            raise ModelError(f"log_density needs a value for {listed(lacking)}.")
        for unknown in joint.unknowns:
            x = given[unknown.node]
            rows = x.reshape(unknown.shape)
            inside = np.all((x >= unknown.lower) & (x <= unknown.upper))
            match unknown.kind:
                case "integer":
                    inside &= np.all(x == np.floor(x))
                case "simplex":
                    inside &= np.allclose(rows.sum(axis=-1), 1.0)
                case "definite" | "correlation":
                    inside &= np.all(is_definite(rows).value)
                    inside &= unknown.kind == "definite" or np.allclose(np.einsum("...ii->...i", rows), 1.0)
            if not inside:
                return -math.inf
        density = evaluate([joint.screened_density], {node: x[None] for node, x in given.items()})[0].item()
        return -math.inf if math.isnan(density) else density

    def plan(
        self, method: Method = "auto", fallback: str | BaseEngine | None = None, *, collapse: bool = True
    ) -> Plan:
        """The sampler that `sample` would run, without running it."""
        return self._sampler(method, fallback, collapse).plan()

    def sample(
        self,
        method: Method = "auto",
        draws: int = 2000,
        *,
        warmup: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        fallback: str | BaseEngine | None = None,
        keep: str | Sequence[str] | None = None,
        workers: int | None = None,
        thin: int = 1,
        init: Mapping[str, Any] | None = None,
        collapse: bool = True,
        progress: bool | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        min_ess: float | None = None,
        executor: "Executor | None" = None,
    ) -> Fit:
        """Draw from the posterior. `draws` counts the kept draws in each chain.

        `method` is "auto", "gibbs", an engine or its name, or a dict from unknowns to these. `fallback` takes
        the blocks that have no closed form. `keep` names what to record, and `init` gives starting values.
        With `collapse=False` nothing is integrated out that can be sampled. A seed gives the same draws with
        any `workers` or `executor`. `checkpoint` is a file from which a killed run resumes, and `min_ess`
        extends the run until every recorded number is worth that many independent draws.
        """
        if isinstance(method, int | float):
            raise ModelError(f"The first argument of sample is the method. Write sample(draws={method}).")
        options = Options(draws, warmup, chains, seed, thin, workers, progress, checkpoint, min_ess, executor)
        sampler = self._sampler(method, fallback, collapse)
        names = sampler.kept(keep)
        build = functools.partial(sampler.sweep, names, init)
        program = sampler.program(names, init)
        sampler.require_proper()
        if checkpoint is not None:
            options = dataclasses.replace(options, fingerprint=sampler.fingerprint(names, init))
        fit = fit_of(sampler, run(program, options, build), names)
        for message in fit.warnings:
            warnings.warn(message, SamplingWarning, stacklevel=2)
        return fit

    def mode(
        self,
        *,
        starts: int = 4,
        anneal: bool = False,
        init: Mapping[str, Any] | None = None,
        seed: int | None = 0,
    ) -> "Mode":
        """The highest posterior mode found from `starts` points, with its curvature.

        `anneal` adds a search by simulated annealing.
        """
        from ppl.mode import posterior_mode

        return posterior_mode(self._sampler("auto", None, True), starts, anneal, init, seed)

    def em(
        self,
        integrate: str | Sequence[str] | None = None,
        *,
        tolerance: float = 0.05,
        iterations: int = 200,
        collapse: bool = True,
        init: Mapping[str, Any] | None = None,
        seed: int | None = 0,
    ) -> "MarginalMode":
        """The mode with latents integrated out by Monte Carlo EM, with Louis's standard errors.

        Discrete unknowns and missing values are always integrated out. `integrate` names the others, by
        default processes and arrays whose priors have unknown parameters. The draws grow until the simulation
        errors are below `tolerance` standard errors. Latents whose integral has a closed form need no draws,
        unless `collapse` is False.
        """
        from ppl.em import monte_carlo_em

        return monte_carlo_em(Sampler(self, collapse=collapse), integrate, tolerance, iterations, init, seed)

    def sample_prior(self, draws: int = 2000, *, seed: int | None = None) -> Draws:
        """Draws of every unknown, derived value and observation before any data is seen, as one chain."""
        from ppl.prediction.prior import sample_prior

        return sample_prior(self, draws, seed)

    def inputs_from(self, data: Any) -> dict[str, Any]:
        """The inputs, by name, that a prediction's `data` stands for. A subclass may take other forms."""
        if not hasattr(data, "keys"):
            raise ModelError(f"data must be a dict from names to arrays, not {type(data).__name__}.")
        if isinstance(data, pd.Series) and any(key not in self for key in data.index):
            raise ModelError("Say which input this series stands for, as in {name: series}.")
        tables = [d.name for d in self._of("data") if d.expr.columns is not None]
        if tables and hasattr(data, "columns") and any(column not in self for column in data.columns):
            raise ModelError(f"Say which input this frame replaces, as in {{{tables[0]!r}: frame}}.")
        return dict(data)

    def _sampler(self, method: Method, fallback: str | BaseEngine | None, collapse: bool) -> Sampler:
        """The last plan is remembered, so that `plan()` followed by `sample()` derives it once."""
        if self._planned and self._planned[0] is self._joint:
            last = self._planned[1]
            if isinstance(method, str) and (last.method, last.fallback, last.collapse) == (
                method,
                fallback,
                collapse,
            ):
                return last
        self._planned = None
        sampler = Sampler(copy.copy(self), method, fallback, collapse)
        self._planned = (self._joint, sampler)
        return sampler
