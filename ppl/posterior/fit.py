"""Draws that still know their model."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ppl import checks
from ppl.compiler.joint import Unknown
from ppl.compiler.simulation import Batch, draw_from, inputs_of
from ppl.compiler.sites import prior_site
from ppl.declarations import Declarations
from ppl.distributions.base import Distribution
from ppl.distributions.processes import Process
from ppl.errors import ModelError
from ppl.graph.node import Node, evaluate, substitute
from ppl.posterior.draws import Draws
from ppl.posterior.elements import element_names
from ppl.runtime.run import Run
from ppl.sampler import Sampler

if TYPE_CHECKING:
    from ppl.evidence.estimate import Evidence
    from ppl.posterior.rao_blackwell import Marginal
    from ppl.prediction.score import Score

_MOST_PARAMETERS, _LEAST_ACCEPTANCE = 40, 0.05


@dataclasses.dataclass(eq=False, repr=False)
class Fit(Draws):
    """What `model.sample()` returns."""

    _sampler: Sampler = None  # type: ignore[assignment]
    _run: Run | None = None
    """None once the draws have been resampled or reweighted."""
    _reweighted: tuple[str, ...] = ()
    """The unknowns for which the weights stand for other priors than the model's."""

    @property
    def model(self) -> Any:
        """The model as it stood when it was sampled."""
        return self._sampler.model

    @property
    def proposal(self) -> Any:
        """The density that an engine fitted, such as AdMit's mixture, on that engine's scale; or None."""
        reports = self._run.reports.values() if self._run else ()
        return next((report.proposal for report in reports if report.proposal is not None), None)

    def marginal_likelihood(
        self, method: str = "auto", *, draws: int | None = None, seed: int | None = None
    ) -> "Evidence":
        """The log marginal likelihood, `.log`, with its numerical standard error, `.nse`."""
        from ppl.evidence.estimate import marginal_likelihood

        return marginal_likelihood(self, method, draws, seed)

    def predict(self, data: Any = None, *, steps: int | None = None, seed: int | None = None) -> Draws:
        """One simulation of the observations and derived values for each draw, with the same weights.

        With no arguments the data is replicated. `data` replaces inputs declared by `model.data`, for new
        rows and new groups. `steps` forecasts that many periods, and `data` then holds only future values.
        """
        from ppl.prediction.predict import predict

        return predict(self, data, steps, seed)

    def log_score(self, data: Any, *, steps: int | None = None, seed: int | None = None) -> "Score":
        """The log predictive density of new outcomes, which `data` holds beside the inputs.

        Held-out rows are scored one by one. With `steps` they are the next periods, each scored given
        those before it, so that the sum is their joint density.
        """
        from ppl.prediction.score import log_score

        return log_score(self, data, steps, seed)

    def log_likelihood(self) -> dict[str, np.ndarray]:
        """The log density of each observation given all the unknowns, as arrays (chains, draws, ...).

        A vector is one observation, a process has one for each period given the past, and a missing value
        has zero.
        """
        from ppl.prediction.pointwise import log_likelihood

        return log_likelihood(self)

    def rao_blackwell(self, name: str, *, seed: int | None = None) -> "Marginal":
        """An unknown's or an element's `.mean()` and `.density(points)`, by averaging its conditional."""
        from ppl.posterior.rao_blackwell import rao_blackwell

        return rao_blackwell(self, name, seed)

    def extend(self, draws: int) -> "Fit":
        """A fit with `draws` more in each chain, the same as an unbroken run would have given."""
        if self._run is None:
            raise ModelError("These draws were resampled or reweighted. Extend the original fit.")
        return fit_of(self._sampler, self._run.extended(draws), self.names)

    def reweight(self, priors: Mapping[str, Distribution]) -> "Fit":
        """The posterior under other priors, as in `{"beta": ppl.Normal(0, 1)}`, by weighting these draws."""
        log_ratios = np.zeros((self.chains * self.draws, 1))
        for name, law in priors.items():
            log_ratios = log_ratios + _prior_ratio(self, name, law)
        if not (log_ratios > -np.inf).any():
            raise ModelError("The new priors give every draw a weight of zero. Sample the new model instead.")
        ratios = np.exp(np.nan_to_num(log_ratios - np.nanmax(log_ratios), nan=-np.inf)).reshape(
            self.chains, -1
        )
        weights = ratios * (1.0 if self.weights is None else self.weights)
        return dataclasses.replace(
            self,
            weights=weights / weights.sum(),
            _run=None,
            modes=None,
            _reweighted=(*self._reweighted, *priors),
        )

    def _batch(self, needed: frozenset[Node], purpose: str) -> Batch:
        """The pooled draws of some unknowns, as arrays (chains × draws, size)."""
        unknowns = [unknown for unknown in self.model._joint.unknowns if unknown.node in needed]
        if lacking := [unknown.name for unknown in unknowns if unknown.name not in self.values]:
            raise ModelError(
                f"{purpose} needs the draws of {', '.join(lacking)}. Sample again with them in keep."
            )
        return {u.node: self.values[u.name].reshape(-1, u.size).astype(float, copy=False) for u in unknowns}

    def _taken(self, positions: np.ndarray) -> Self:
        return dataclasses.replace(super()._taken(positions), _run=None)


def _prior_ratio(fit: Fit, name: str, law: Distribution) -> np.ndarray:
    model: Declarations = fit.model
    if name not in [declaration.name for declaration in model._of("random")]:
        raise ModelError(f"{name!r} is not an unknown of this model, so it has no prior to replace.")
    if name in fit._reweighted:
        raise ModelError(f"The prior of {name!r} has been replaced already. Reweight the original fit.")
    old = model._declarations[name].site.joint
    checks.check_law(law, model._owner)
    new = prior_site(name, law, checks.as_shape(old.unknowns[0].shape, law, None)).joint
    before, after = old.unknowns[0], new.unknowns[0]
    if after.kind != before.kind or (after.lower < before.lower).any() or (after.upper > before.upper).any():
        raise ModelError(
            f"The new prior of {name!r} reaches values that the old one rules out, so no weights can give it."
        )
    (ratio,) = substitute([new.screened_density - old.density], {after.node: before.node})
    values = fit._batch(ratio.variables | {before.node}, "Reweighting")
    inside = ((values[before.node] >= after.lower) & (values[before.node] <= after.upper)).all(
        axis=1, keepdims=True
    )
    return np.where(inside, evaluate([ratio], values)[0], -np.inf)


def describe(model: Declarations, names: Sequence[str]) -> dict[str, Any]:
    """The labels, roles and observed data that go with draws of `names`."""
    labels = {
        d.name: d.labels
        for d in model._of("random", "derive", "observe")
        if any(x is not None for x in d.labels)
    }
    dates = {
        len(d.expr.rows): d.expr.rows
        for d in reversed(model._of("observe", "data"))
        if d.expr.rows is not None
    }
    roles = {declaration.name: "derived" for declaration in model._of("derive")}
    for unknown in model._joint.unknowns:
        if _is_latent(unknown):
            roles[unknown.name] = "missing" if unknown.role == "missing" else "latent"
        if isinstance(unknown.law, Process) and unknown.name not in labels and unknown.shape[0] in dates:
            labels[unknown.name] = (dates[unknown.shape[0]], *[None] * (len(unknown.shape) - 1))
    observed = {d.name: np.array(d.expr.value) for d in model._of("observe")}
    for declaration in model._of("observe"):
        missing, name = np.isnan(observed[declaration.name]), f"{declaration.name}_missing"
        if name in names:
            roles[name] = "missing"
            if missing.ndim == 1:
                labels[name] = (
                    pd.RangeIndex(len(missing))[missing]
                    if declaration.expr.rows is None
                    else declaration.expr.rows[missing],
                )
    return {
        "labels": labels,
        "roles": {name: role for name, role in roles.items() if name in names},
        "observed": observed,
    }


def _is_latent(unknown: Unknown) -> bool:
    law = unknown.law
    if law is None or isinstance(law, Process):
        return True
    return unknown.size > _MOST_PARAMETERS and (unknown.kind == "integer" or bool(inputs_of(law)))


def _missing_values(sampler: Sampler, run: Run, name: str, rng: np.random.Generator) -> np.ndarray:
    """Every missing cell in reading order, from the rows left out and the cells that were sampled."""
    declaration = sampler.model._declarations[name.removesuffix("_missing")]
    site, missing = declaration.site, np.isnan(declaration.expr.value)  # type: ignore[arg-type]
    assert site.left_out is not None and declaration.law is not None
    unknowns = [u for u in sampler.joint.unknowns if u.node in inputs_of(site.left_out)]
    values = {u.node: run.values[u.name].reshape(-1, u.size) for u in unknowns}
    layout = (run.options.chains, run.draws)
    rows = draw_from(site.left_out, site.left_out_shape, values, layout[0] * layout[1], rng).reshape(
        *layout, -1
    )
    if name not in run.values:
        return rows
    axes = tuple(range(missing.ndim - declaration.law._event_rank(), missing.ndim))
    whole = np.broadcast_to(missing.all(axis=axes, keepdims=True), missing.shape)[missing]
    cells = np.empty((*layout, len(whole)))
    cells[..., whole], cells[..., ~whole] = rows, run.values[name]
    return cells


def _modes(sampler: Sampler, run: Run, labels: dict[str, Any]) -> pd.DataFrame | None:
    for move, report in run.reports.items():
        if report.modes is not None and report.masses is not None and not move.moves:
            table = {"mass": report.masses}
            unknowns = [unknown for unknown in sampler.joint.unknowns if unknown.node in move.values]
            places = evaluate([move.values[unknown.node] for unknown in unknowns], {move.point: report.modes})
            for unknown, place in zip(unknowns, places, strict=True):
                table |= dict(zip(element_names(labels, unknown.name, unknown.shape), place.T, strict=True))
            return pd.DataFrame(table)
    return None


def fit_of(sampler: Sampler, run: Run, names: Sequence[str]) -> Fit:
    model = sampler.model
    unknowns, values = {unknown.name: unknown for unknown in sampler.joint.unknowns}, {}
    left_out = {f"{d.name}_missing" for d in model._of("observe") if d.site.left_out}
    for number, name in enumerate(names):
        if name in left_out:
            values[name] = _missing_values(sampler, run, name, run.options.generator(2**20, number))
            continue
        unknown, draws = unknowns.get(name), run.values[name]
        draws = draws.reshape(*draws.shape[:2], *(unknown.shape if unknown else model[name].dims))
        values[name] = draws.astype(np.int64) if unknown and unknown.kind == "integer" else draws
    warnings = [*sampler.draft.warnings, *run.warnings]
    for step, statistics in run.statistics.items():
        if step in sampler.draft.conditionals and statistics.get("acceptance", 1.0) < _LEAST_ACCEPTANCE:
            warnings.append(
                f"Only {statistics['acceptance']:.1%} of the proposals for {', '.join(step.block.variables)} "
                "were accepted, so the chains hardly move. Try method='nuts'."
            )
    about = describe(model, names)
    if about["observed"] and all(np.isnan(data).all() for data in about["observed"].values()):
        warnings.append(
            f"Every value of {', '.join(map(repr, about['observed']))} is missing, so no observation informs "
            "these draws. Check the merge or the conversion that made the data."
        )
    samplers = {move: report.sampler for move, report in run.reports.items() if report.sampler}
    plan, modes = sampler.plan(run.statistics, samplers), _modes(sampler, run, about["labels"])
    return Fit(
        values,
        run.weights,
        **about,
        plan=plan,
        seed=run.seed,
        warnings=warnings,
        modes=modes,
        _sampler=sampler,
        _run=run,
    )
