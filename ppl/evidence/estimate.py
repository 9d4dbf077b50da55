"""From a fit to its marginal likelihood."""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ppl.compiler.joint import Joint, Unknown, listed, nodes_of
from ppl.compiler.sweep import Move
from ppl.engines.mixture import TMixture
from ppl.errors import ModelError, SamplingWarning
from ppl.evidence import classic, prior, ratios
from ppl.evidence.integral import Integral
from ppl.evidence.reduction import can_enumerate, observed_joint, reduced
from ppl.evidence.result import Estimate, Evidence, log_average
from ppl.evidence.samples import Sample, sample_of_fit
from ppl.evidence.symmetry import label_counts
from ppl.posterior.fit import Fit
from ppl.runtime.options import Options, whole_number

__all__ = ["Evidence", "marginal_likelihood"]

METHODS = (
    "auto",
    "exact",
    "importance",
    "bridge",
    "chib",
    "chib-jeliazkov",
    "gelfand-dey",
    "laplace",
    "prior",
    "harmonic",
)
FEWEST_DRAWS, _LARGE_ERROR = 100, 0.5


def generator(seed: int | None, fit: Fit | None = None) -> np.random.Generator:
    """Without a seed of its own, an estimate follows its fit's. Its stream is none of the chains'."""
    return Options(seed=fit.seed if seed is None and fit is not None else seed).seeded().generator(2**21)


def require_fit(fit: object, what: str = "A marginal likelihood") -> None:
    if not isinstance(fit, Fit):
        raise ModelError(f"{what} needs the fit that model.sample() returns, not a {type(fit).__name__}.")
    if fit._reweighted:
        raise ModelError(
            "These draws were reweighted to other priors than their model's. Sample the new model instead."
        )


def _searched(fit: Fit) -> tuple[Move, TMixture] | None:
    """The mixture of an engine that looked for every mode of the whole posterior."""
    for move, report in fit._run.reports.items() if fit._run else ():
        whole = not move.moves and move.engine.transform and len(fit._sampler.draft.steps) == 1
        if (
            whole
            and report.modes is not None
            and isinstance(report.proposal, TMixture)
            and not report.warnings
        ):
            return move, report.proposal
    return None


class Problem:
    """A fit's integral, and the constant that its prior lacks."""

    def __init__(self, fit: Fit, rng: np.random.Generator) -> None:
        self.fit, self.rng, self.declared = fit, rng, observed_joint(fit._sampler)
        self.kernel = fit.model._start or {}
        """Names whose flat prior only stands for a log kernel's domain."""

    def require_proper(self) -> None:
        prior.require_proper([u for u in self.declared.unknowns if u.name not in self.kernel])

    @cached_property
    def integral(self) -> Integral:
        joint, fitted = reduced(self.declared), _searched(self.fit)
        if fitted and not can_enumerate(joint.unknowns):
            own = self.fit._sampler.draft.joint
            if nodes_of(own.unknowns) <= nodes_of(self.declared.unknowns):
                return self.integral_of(own, fitted)
        return self.integral_of(joint, None)

    def integral_of(self, joint: Joint, fitted: tuple[Move, TMixture] | None) -> Integral:
        def draw() -> Sample:
            return sample_of_fit(self.fit, joint.unknowns, self.rng)

        return Integral(joint, self.rng, draw, label_counts(self.declared), fitted)

    @cached_property
    def mass(self) -> Estimate:
        return Estimate(0.0) if self.kernel else prior.prior_mass(self.declared, self.rng)

    def notes(self) -> list[str]:
        notes = []
        if self.kernel:
            return ["This is the integral of the log kernel as given."]
        if self.mass.log or self.mass.nse:
            notes.append(
                f"The prior is divided by the mass that its constraints leave, {math.exp(self.mass.log):.4g}."
            )
        if factors := [repr(term.name) for term in self.declared.terms if term.role == "factor"]:
            notes.append(
                f"The factor {', '.join(factors)} is taken as given. If it is part of the prior, its "
                "normalising constant is missing."
            )
        share, rule = prior.impossible_share(self.declared, self.rng)
        if share:
            notes.append(
                f"About {share:.0%} of the prior counts as likelihood zero, since {rule}. To renormalise the "
                "prior instead, state that with model.constrain."
            )
        return notes


def _own_weights(problem: Problem) -> Estimate | None:
    """The weights of SMC are equal within a run, so their spread is no measure of their error."""
    run = problem.fit._run
    if run is None or run.log_weights is None or problem.integral.symmetry:
        return None
    if any(move.engine.name == "smc" for move in run.reports) or run.log_weights.shape[1] < FEWEST_DRAWS:
        return None
    logs = run.log_weights[:, : run.draws // 2 * 2]
    # Antithetic draws come in pairs, whose errors cancel.
    pairs = np.logaddexp(logs[:, ::2], logs[:, 1::2]) - math.log(2)
    doubts = ratios.tail_doubts(logs, "the fit's weights", "Try method='auto'")
    return log_average(pairs).doubted(*doubts, *run.warnings)


def _checked(found: Estimate, integral: Integral) -> Estimate:
    """Reduced runs that stay in one mode cannot know it, but an estimator that searches for modes can."""
    if not (integral.is_small or integral.is_exact):
        return found.doubted(*integral.disagreement())
    gap = found - integral.automatic()[1]
    if abs(gap.log) <= 4 * gap.nse + 1e-6:
        return found
    return found.doubted(
        f"Chib's estimate differs from the default one by {gap.log:.2f}, far more than their NSEs allow. Its "
        "Gibbs runs have probably missed a mode. Use method='auto'."
    )


def _by_method(problem: Problem, method: str, draws: int | None) -> tuple[str, Estimate, list[str]]:
    """The integral of the joint density, before the prior's mass is divided out."""
    if method == "prior":
        return method, classic.prior_average(classic.likelihood_of(problem.declared), draws, problem.rng), []
    if method == "harmonic":
        likelihood = classic.likelihood_of(problem.declared)
        sample = sample_of_fit(problem.fit, likelihood.unknowns, problem.rng)
        return method, classic.harmonic_mean(likelihood, sample) + Estimate(problem.mass.log), []
    if method == "importance" and draws is None and (own := _own_weights(problem)):
        return method, own, ["The weights are the fit's own."]
    integral = problem.integral
    if method == "exact" and not integral.is_exact:
        raise ModelError(
            f"The integral over {listed(integral.joint.unknowns)} has no closed form. Use method='auto'."
        )
    if integral.is_exact and method not in ("auto", "exact"):
        integral = problem.integral_of(reduced(problem.declared, _shortest(problem.declared)), None)
    if method == "chib":
        from ppl.evidence.chib import chib

        found, notes = chib(problem.fit, problem.declared, integral, draws)
        return method, _checked(found, problem.integral), notes
    match method if integral.joint.unknowns else "auto":
        case "importance":
            found = integral.importance(draws)
        case "bridge":
            found = integral.bridged(draws)
        case "chib-jeliazkov":
            found = integral.bridged(draws, ratios.chib_jeliazkov)
        case "gelfand-dey":
            found = classic.gelfand_dey(integral, draws)
        case "laplace":
            found = classic.laplace(integral, draws)
        case _:
            method, found = integral.automatic(draws)
    gone = [unknown for unknown in problem.declared.unknowns if unknown not in integral.joint.unknowns]
    return method, found, [f"Integrated out exactly: {listed(gone)}."] * bool(gone) + integral.notes


def _shortest(joint: Joint) -> list[Unknown]:
    """Something for an estimator to work on, when it is asked for although a closed form exists."""
    continuous = [unknown for unknown in joint.unknowns if unknown.kind != "integer"]
    return sorted(continuous, key=lambda unknown: unknown.size)[:1]


def reported(found: Estimate, method: str, notes: Sequence[str]) -> Evidence:
    if not (math.isfinite(found.log) and math.isfinite(found.nse)):
        raise ModelError(
            f"The estimator {method!r} gave no finite result. Take more draws, in the fit and here, or use "
            "another method."
        )
    doubts = list(dict.fromkeys(found.doubts))
    if found.nse > _LARGE_ERROR and not doubts:
        doubts.append(f"An NSE of {found.nse:.1f} is too large to be reliable itself. Take more draws.")
    return Evidence(float(found.log), float(found.nse), method, tuple(notes), tuple(doubts))


def evidence_of(fit: Fit, method: str, draws: int | None, seed: int | None) -> Evidence:
    """Its warnings are left for the caller to give."""
    require_fit(fit)
    if not isinstance(method, str) or method not in METHODS:
        raise ModelError(f"There is no estimator {method!r}. Choose from {', '.join(map(repr, METHODS))}.")
    draws = None if draws is None else whole_number("draws", draws, FEWEST_DRAWS)
    problem = Problem(fit, generator(seed, fit))
    problem.require_proper()
    method, found, notes = _by_method(problem, method, draws)
    return reported(found - problem.mass, method, notes + problem.notes())


def marginal_likelihood(
    fit: Fit, method: str = "auto", draws: int | None = None, seed: int | None = None
) -> Evidence:
    found = evidence_of(fit, method, draws, seed)
    for message in found.warnings:
        warnings.warn(message, SamplingWarning, stacklevel=3)
    return found
