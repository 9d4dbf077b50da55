"""Unweighted posterior draws of the unknowns that an estimator needs."""

from collections.abc import Mapping, Sequence

import numpy as np

from ppl.compiler.joint import Joint, Unknown
from ppl.compiler.simulation import Batch
from ppl.compiler.sweep import Sweep
from ppl.declarations import Declarations
from ppl.graph.node import Node
from ppl.posterior.fit import Fit
from ppl.posterior.weights import systematic
from ppl.runtime.run import INTERRUPTED, Options, run
from ppl.sampler import Sampler

Sample = dict[Node, np.ndarray]
"""Arrays (chains, draws, size)."""
_MOST_DRAWS, _MOST_CELLS, _SHORT_RUN = 20_000, 20_000_000, 1000


def layout_of(sample: Sample) -> tuple[int, ...]:
    return next(iter(sample.values())).shape[:2]


def pooled(sample: Sample) -> Batch:
    return {node: draws.reshape(-1, node.size) for node, draws in sample.items()}


def thinned(sample: Sample, most: int) -> Sample:
    chains, draws = layout_of(sample)
    stride = -(-draws // max(most // chains, 4))
    return {node: values[:, ::stride] for node, values in sample.items()}


def halves(sample: Sample) -> tuple[Sample, Sample]:
    """One half to fit a density to, and one to judge it by."""
    middle = layout_of(sample)[1] // 2
    return {n: x[:, :middle] for n, x in sample.items()}, {n: x[:, middle:] for n, x in sample.items()}


def run_briefly(
    sweep: Sweep, rng: np.random.Generator, draws: int = _SHORT_RUN, warmup: int | None = None
) -> Mapping[str, np.ndarray]:
    finished = run(sweep, Options(draws, warmup, seed=int(rng.integers(2**63)), progress=False))
    if any(message.startswith(INTERRUPTED) for message in finished.warnings):
        raise KeyboardInterrupt
    if finished.weights is None:
        return finished.values
    positions = systematic(finished.weights, finished.weights.size).reshape(finished.weights.shape)
    return {name: x.reshape(-1, x.shape[-1])[positions] for name, x in finished.values.items()}


def sample_of_fit(fit: Fit, unknowns: Sequence[Unknown], rng: np.random.Generator) -> Sample:
    """If the fit did not keep them all, its sampler runs again."""
    names = [unknown.name for unknown in unknowns]
    if not set(names) <= fit.values.keys():
        values = run_briefly(fit._sampler.sweep(names), rng, min(fit.draws, 2 * _SHORT_RUN))
        return {unknown.node: values[unknown.name] for unknown in unknowns}
    most = min(_MOST_DRAWS, _MOST_CELLS // sum(unknown.size for unknown in unknowns))
    sample = {u.node: fit.values[u.name].reshape(fit.chains, fit.draws, u.size) for u in unknowns}
    if fit.weights is not None:
        positions = fit._resampling(min(fit.draws, max(most // fit.chains, 4)))
        sample = {node: draws[positions] for node, draws in pooled(sample).items()}
    return {node: draws.astype(float, copy=False) for node, draws in thinned(sample, most).items()}


def sample_of_joint(joint: Joint, rng: np.random.Generator) -> Sample:
    """For a density that no fit was drawn from."""
    sampler = Sampler(Declarations())
    sampler.joint, sampler.recordable = joint, {unknown.name: unknown.node for unknown in joint.unknowns}
    values = run_briefly(sampler.sweep(list(sampler.recordable)), rng)
    return {unknown.node: values[unknown.name] for unknown in joint.unknowns}
