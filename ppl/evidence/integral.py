"""The integral of a joint density over its unknowns."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ppl.codegen.routines import Function
from ppl.compiler.joint import Joint, Term, listed, size_of
from ppl.compiler.planner import SMALL
from ppl.compiler.sweep import Move
from ppl.engines.mixture import TMixture
from ppl.errors import ModelError
from ppl.evidence import ratios
from ppl.evidence.latents import Latents
from ppl.evidence.proposals import Core, Product, Proposal, core_by_search, core_from_draws
from ppl.evidence.reduction import can_enumerate, dimension, discrete
from ppl.evidence.result import Estimate, log_average, relative
from ppl.evidence.samples import Sample, halves, layout_of, pooled, sample_of_joint, thinned
from ppl.evidence.symmetry import Symmetry, symmetry_of
from ppl.graph.boxes import is_simulated, resimulated
from ppl.graph.node import evaluate, variable
from ppl.posterior import accuracy
from ppl.runtime.program import target_of

_PILOT, _MOST_DRAWS, _GOAL, _CHECKED = 1500, 40_000, 0.007, 400
_FEWEST_IN_CHAIN, _WORST_RHAT, _SHOWN, _NOTICEABLE = 20, 1.1, 40, 0.05
_COARSE_POINTS, _FINE_POINTS, _FINE_DRAWS, _ROUGHNESS = (64, 256, 1024), 2048, 40, 0.15


def _plain_rhat(x: np.ndarray) -> float:
    """Without the corrections that blow up on an indicator that is nearly always one."""
    parts = accuracy.halves(x)
    return (
        math.sqrt(parts.var() / max(parts.var(axis=1).mean(), 1e-300)) if accuracy.is_measurable(x) else 1.0
    )


class Integral:
    """Each part is worked out when an estimator first asks for it.

    `draw` gives posterior draws, `labels` are the numbers of components whose symmetry is looked for, and
    `fitted` is a mixture that an engine has already found for some density.
    """

    def __init__(
        self,
        joint: Joint,
        rng: np.random.Generator,
        draw: Callable[[], Sample] | None = None,
        labels: Sequence[int] = (),
        fitted: tuple[Move, TMixture] | None = None,
    ) -> None:
        self.joint, self.rng, self._labels, self._fitted = joint, rng, labels, fitted
        self._draw = draw or (lambda: sample_of_joint(joint, rng))
        self.is_simulated = is_simulated(joint.density)
        self.is_exact = can_enumerate(joint.unknowns) and not self.is_simulated
        self.is_small = not discrete(joint.unknowns) and dimension(joint.unknowns) <= SMALL
        self.notes: list[str] = []
        self._doubts: list[str] = []

    @cached_property
    def sample(self) -> Sample:
        return self._draw()

    @cached_property
    def symmetry(self) -> Symmetry | None:
        usable = self._labels and not discrete(self.joint.unknowns)
        return symmetry_of(self.joint, self._labels, self.sample) if usable else None

    @cached_property
    def halves(self) -> tuple[Sample, Sample]:
        sample = self.symmetry.ordered(self.sample) if self.symmetry else self.sample
        return halves(sample) if layout_of(sample)[1] > 1 else (sample, sample)

    @cached_property
    def integrand(self) -> tuple[Joint, Estimate]:
        """What the proposal is compared with, and the log of the factor by which its integral falls short."""
        joint, shortfall = self._coarsened() if self.is_simulated else (self.joint, Estimate(0.0))
        if symmetry := self.symmetry:
            self.notes.append(
                f"The labels of {listed(symmetry.axes)} can be permuted, so all {symmetry.copies:,} copies "
                "of each mode are counted, whether or not the chains visited them."
            )
            joint += Joint(conditions=[symmetry.ordering])
            shortfall += Estimate(math.log(symmetry.copies))
        return joint, shortfall

    def _coarsened(self) -> tuple[Joint, Estimate]:
        """GHK on a short lattice is quick. A few draws, each with its own long one, measure its error."""
        self.notes.append("The likelihood is simulated by GHK, whose error is part of the NSE.")
        few, shift = pooled(thinned(self.sample, _FINE_DRAWS)), variable(1, "shift")
        shifts = self.rng.random((len(next(iter(few.values()))), 1))
        (fine,) = evaluate([resimulated(self.joint.density, _FINE_POINTS, shift)], few | {shift: shifts})
        for points in _COARSE_POINTS:
            terms = [Term(t.name, resimulated(t.density, points), t.role) for t in self.joint.terms]
            joint = Joint(self.joint.unknowns, terms, self.joint.conditions)
            errors = (evaluate([joint.density], few)[0] - fine)[:, 0]
            if errors.std() < _ROUGHNESS:
                break
        return joint, Estimate(0.0) - log_average(errors)

    @cached_property
    def proposal(self) -> Proposal:
        joint, batch = self.integrand[0], pooled(self.halves[0])
        if not self.is_small:
            latents = None if discrete(joint.unknowns) else Latents.of(joint, batch)
            return latents or Product(joint, batch)
        if self.is_simulated:
            self._doubts += self.disagreement()
            return core_from_draws(joint, batch)
        if self._fitted and not self.symmetry:
            move, mixture = self._fitted
            # With the gradient, this is the code that the fit has already compiled.
            return Core(move, target_of(move, gradient=move.engine.uses_gradient), mixture)
        core, exhausted = core_by_search(joint, batch, self.rng)
        if not exhausted:
            self._doubts.append(
                "New modes were still turning up when the search stopped, so the estimate may be too low. "
                "If they come from a symmetry, remove it with model.constrain."
            )
        return core

    def core(self, method: str) -> Core:
        if not (self.is_small and isinstance(self.proposal, Core)):
            raise ModelError(
                f"method={method!r} takes at most {SMALL} continuous unknowns, but "
                f"{listed(self.joint.unknowns)} cannot be integrated out and have "
                f"{size_of(self.joint.unknowns):,} elements. Use method='auto'."
            )
        return self.proposal

    def disagreement(self) -> list[str]:
        for unknown in self.joint.unknowns:
            draws = np.concatenate([half[unknown.node] for half in self.halves], axis=1)
            for j in range(0, unknown.size, -(-unknown.size // _SHOWN)):
                if (rhat := _plain_rhat(draws[..., j])) > _WORST_RHAT:
                    return [
                        f"The chains disagree on {unknown.name} (R-hat {rhat:.2f}), and this estimate rests "
                        "on their draws. Run them for longer, or use method='auto' in the fit."
                    ]
        return []

    def posterior_draws(self, most: int) -> tuple[Sample, list[str]]:
        """For estimators that rest on them, with the reasons to doubt them."""
        chains, length = layout_of(self.sample)
        if length < _FEWEST_IN_CHAIN:
            raise ModelError(
                f"Too few draws: this estimator needs at least {_FEWEST_IN_CHAIN} in each chain, and "
                "should have thousands. Extend the fit."
            )
        doubts, dim = self.disagreement(), dimension(self.joint.unknowns)
        if chains * length < 2 * dim:
            doubts.append(f"{chains * length:,} draws are too few for {dim:,} unknowns. Extend the fit.")
        return thinned(self.halves[1], most), doubts

    def seen(self, sample: Sample) -> np.ndarray:
        return self.proposal.at(pooled(sample)).reshape(layout_of(sample))

    def completed(self, found: Estimate) -> Estimate:
        return (found + self.integrand[1]).doubted(*self._doubts)

    def exact(self) -> Estimate:
        joint = self.joint
        if not joint.unknowns:
            return Estimate(evaluate([joint.screened_density], {})[0].item())
        ranges = [np.arange(a, b + 1) for u in joint.unknowns for a, b in zip(u.lower, u.upper, strict=True)]
        table = np.array(list(itertools.product(*ranges)))
        columns = np.split(table, np.cumsum([unknown.size for unknown in joint.unknowns])[:-1], axis=1)
        (logs,) = Function([u.node for u in joint.unknowns], [joint.screened_density])(*columns)
        return Estimate(relative(np.where(np.isnan(logs), -np.inf, logs))[0] + math.log(len(table)))

    def fresh(self, draws: int | None) -> np.ndarray:
        """Unless told how many, as many as a pilot shows to be needed."""
        own = self.proposal.fresh(draws or _PILOT, self.rng)
        most = _MOST_DRAWS if self.is_small and not self.is_simulated else 3 * _PILOT
        more = min(int(_PILOT * (log_average(own).nse / _GOAL) ** 2), most) - _PILOT
        return own if draws or more < _PILOT // 5 else np.append(own, self.proposal.fresh(more, self.rng))

    def importance(self, draws: int | None) -> Estimate:
        check = thinned(self.halves[1], _CHECKED)
        found = ratios.importance(self.fresh(draws), self.seen(check))
        if found.doubts and isinstance(self.proposal, Core):
            self.proposal = self.proposal.repaired(pooled(thinned(self.halves[0], 4000)), self.rng)
            found = ratios.importance(self.fresh(draws), self.seen(check))
        return self.completed(found)

    def bridged(self, draws: int | None, estimator: Callable[..., Estimate] = ratios.bridge) -> Estimate:
        sample, doubts = self.posterior_draws(draws or (_PILOT if self.is_simulated else 10_000))
        seen = self.seen(sample)
        own = self.proposal.fresh(draws or max(seen.size, _PILOT), self.rng)
        return self.completed(estimator(own, seen).doubted(*doubts))

    def automatic(self, draws: int | None = None) -> tuple[str, Estimate]:
        """Importance sampling needs no converged chain. Where its weights are wild, a bridge tames them."""
        if self.is_exact:
            return "exact", self.exact()
        if self.is_small:
            found = self.importance(draws)
            if set(found.doubts) <= set(self._doubts) or layout_of(self.sample)[1] < _FEWEST_IN_CHAIN:
                return "importance", found
            tamed = self.bridged(draws)
            # Wild weights seldom overstate an integral, so an excess is mass that the chains have not seen.
            if (found - tamed).log > max(2 * (found - tamed).nse, _NOTICEABLE):
                return "importance", found
            return "bridge", tamed
        self.notes.append("Only the modes that the chains visited are counted.")
        return "bridge", self.bridged(draws)
