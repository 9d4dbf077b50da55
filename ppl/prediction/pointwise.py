"""The log density of each observation by itself."""

from typing import Any

import numpy as np

from ppl.compiler.sites import batch_of
from ppl.distributions.base import Distribution
from ppl.distributions.composite import Censored
from ppl.distributions.processes import AR, LinearStates, MarkovChain, RandomWalk, stationary_precision
from ppl.distributions.real import Normal
from ppl.distributions.vector import MvNormal, MvProbit, MvStudentT
from ppl.errors import ModelError
from ppl.graph.matrices import placed
from ppl.language.expression import Expr, array
from ppl.posterior.fit import Fit
from ppl.prediction.history import completed
from ppl.prediction.simulation import evaluate_each
from ppl.prediction.structure import uncensored
from ppl.prediction.variates import has_vector_steps


def log_likelihood(fit: Fit) -> dict[str, np.ndarray]:
    observations = fit.model._of("observe")
    if not observations:
        raise ModelError("The model observes nothing, so it has no pointwise likelihood. Use model.observe.")
    terms = [pointwise(d.name, d.law, completed(d), d.expr.value.astype(float)) for d in observations]
    given = fit._batch(frozenset().union(*(term.node.variables for term in terms)), "The log likelihood")
    arrays = evaluate_each([term.node for term in terms], given, fit.chains * fit.draws)
    return {
        d.name: values.reshape(fit.chains, fit.draws, *term.dims)
        for d, term, values in zip(observations, terms, arrays, strict=True)
    }


def pointwise(name: str, law: Distribution, path: Expr, data: np.ndarray) -> Expr:
    """One number for each value or period, and zero where `data` is missing.

    A process gives each period's density given the earlier ones, which it reads from `path`.
    """
    process = uncensored(law)
    try:
        if isinstance(process, AR | RandomWalk | LinearStates | MarkovChain):
            return _one_step(law, process, path, data)
        return _separate(law, data)
    except ModelError as error:
        raise ModelError(f"{name!r} has no pointwise likelihood: {str(error).removesuffix('.')}.") from None


def _separate(law: Distribution, data: np.ndarray) -> Expr:
    batch = batch_of(law, data.shape)
    if isinstance(law, Censored) and law._event_rank():
        if np.any(array((data <= law.lower) | (data >= law.upper)).value):
            raise ModelError("the probability of a partly censored vector has no closed form")
        law = law.dist
    if not np.isnan(data).any():
        return _spread(law._screened_log_density(data), batch)
    gaps = np.isnan(data).reshape(*batch, -1)
    patterns, which = np.unique(gaps.reshape(-1, gaps.shape[-1]), axis=0, return_inverse=True)
    pieces = []
    for number, pattern in enumerate(patterns):
        if not pattern.all():
            rows = which.reshape(batch) == number
            density = _marginal_density(law._rows(rows), data[rows], np.flatnonzero(~pattern))
            pieces.append((np.flatnonzero(rows), _spread(density, (int(rows.sum()),)).node))
    return Expr(placed(which.size, *pieces), batch) if pieces else Expr(np.zeros(batch))


def _marginal_density(law: Distribution, rows: np.ndarray, seen: np.ndarray) -> Any:
    """Of the elements `seen` of each row, with the others integrated out."""
    if len(seen) == rows[0].size:
        return law._screened_log_density(rows)
    if isinstance(law, MvProbit):
        return law.log_density(rows)
    if type(law) not in (MvNormal, MvStudentT):
        raise ModelError(f"some of its {type(law).__name__} values are missing in part")
    assert isinstance(law, MvNormal)
    mean, cov = law.mean[..., seen % law.mean.dims[-1]], law.cov[..., seen[:, None], seen]
    part = MvStudentT(law.df, mean, scale=cov) if isinstance(law, MvStudentT) else MvNormal(mean, cov=cov)
    return part.log_density(rows[:, seen])


def _spread(density: Any, shape: tuple[int, ...]) -> Expr:
    return array(np.broadcast_to(array(density), shape))


def _one_step(law: Distribution, process: Any, x: Any, data: np.ndarray) -> Expr:
    present = ~np.isnan(data)
    if isinstance(process, MarkovChain):
        logs = np.log(process.initial)[x[:1]], np.log(process.transition)[x[:-1], x[1:]]
        return array(np.where(present, np.concatenate(logs), 0.0))
    densities = []
    for rows, step in _conditionals(process, x):
        if isinstance(law, Censored):
            lower, upper = (_spread(end, data.shape)[rows] for end in (law.lower, law.upper))
            step = Censored(step, lower=lower, upper=upper)
        if data[rows].size:
            densities.append(_separate(step, data[rows]))
    rank = min(density.ndim for density in densities)
    return array(np.concatenate([np.sum(d, axis=-1) if d.ndim > rank else d for d in densities]))


def _conditionals(law: Any, x: Any) -> list[tuple[slice, Distribution]]:
    """Runs of periods, with the distribution of each period given those before it."""
    if not isinstance(law, AR):
        if not has_vector_steps(law):
            return [(slice(1), law.first), (slice(1, None), Normal(x[:-1], law.sd))]
        mean, cov = (
            (x[:-1] @ law.transition.T, law.cov) if isinstance(law, LinearStates) else (x[:-1], law.spread)
        )
        return [(slice(1), law.first), (slice(1, None), MvNormal(mean, cov=cov))]
    p, n = len(law.coefficients), len(x)
    level = _spread(law.mean, x.dims)
    deviation = x - level
    mean = level[p:] + sum(law.coefficients[j] * deviation[p - j - 1 : n - j - 1] for j in range(p))
    later = (slice(p, None), Normal(mean, _spread(law.sd, x.dims)[p:]))
    if law.first is not None:
        return [(slice(p), law.first), later]
    # Row t of the inverse Cholesky factor turns the first t + 1 deviations into a standard innovation.
    whitener = array(np.linalg.inv(np.linalg.cholesky(np.linalg.inv(stationary_precision(law.coefficients)))))
    scales = np.diagonal(whitener)[:, None] ** -1.0
    expected = -(scales * np.tril(whitener, -1)) @ deviation[:p].reshape(p, -1)
    start = Normal(level[:p] + expected.reshape(x[:p].dims), law.sd * scales.reshape(p, *[1] * (x.ndim - 1)))
    return [(slice(p), start), later]
