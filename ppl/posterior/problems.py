"""What is wrong with a run, in plain words."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ppl.posterior import diagnostics, moments, switching
from ppl.posterior.accuracy import FEWEST_DRAWS
from ppl.posterior.elements import flattened, listing, size_of
from ppl.posterior.moments import Weights
from ppl.posterior.weights import weight_problems

if TYPE_CHECKING:
    from ppl.posterior.draws import Draws

LARGEST_RHAT = 1.01
_PROBES = 20
"""How many elements are checked of a variable that the summary leaves out."""


class Check(NamedTuple):
    """The diagnostics of one element."""

    variable: str
    element: str
    ess: float
    tail_ess: float
    rhat: float
    shown: bool = True


def check(variable: str, element: str, x: np.ndarray, weights: Weights) -> Check:
    sizes = (diagnostics.ess(x, weights, kind) for kind in ("bulk", "tail"))
    return Check(variable, element, next(sizes), next(sizes), diagnostics.rank_rhat(x, weights))


def probe(fit: "Draws", name: str) -> list[Check]:
    """Checks on evenly spaced elements. A whole latent path would take longer to check than to sample."""
    draws, elements = flattened(fit[name]), fit._element_names(name)
    checks = []
    for position in np.linspace(0, size_of(draws) - 1, min(size_of(draws), _PROBES)).astype(int):
        x = moments.without_void(np.ascontiguousarray(draws[..., position]), fit.weights)
        checks.append(check(name, elements[position], x, fit.weights)._replace(shown=False))
    return checks


def review(fit: "Draws", checks: list[Check]) -> tuple[list[str], list[str]]:
    """Reasons to distrust the fit, and remarks that are no cause for alarm."""
    problems = [*fit.warnings, *weight_problems(fit.weights)]
    if fit.draws < FEWEST_DRAWS:
        problems.append(f"Too few draws to judge anything: each chain has {fit.draws}. Sample for longer.")
        return list(dict.fromkeys(problems)), []
    names = list(dict.fromkeys(found.variable for found in checks))
    switched, remarks = _switching(fit, names, checks)
    problems += _degenerate(fit, names) + switched + _mixing(fit, checks, explained=bool(switched))
    return list(dict.fromkeys(problems)), remarks


def _degenerate(fit: "Draws", names: list[str]) -> list[str]:
    broken, stuck = [], []
    for name in names:
        draws = fit._counted(name)
        if moments.is_discrete(draws):
            continue
        if not np.isfinite(draws).all():
            broken.append(name)
        elif fit._role(name) == "parameter" and (draws == draws[0, 0]).all():
            stuck.append(name)
    messages = [
        f"Some draws of {listing(broken)} are NaN or infinite. Look for an overflow or a 0/0."
    ] * bool(broken)
    if stuck:
        messages.append(
            f"All draws of {listing(stuck)} are the same: the sampler never moved. Try another method or "
            "other starting values."
        )
    return messages


def _mixing(fit: "Draws", checks: list[Check], explained: bool) -> list[str]:
    """Latent elements that nobody asked about are held to a looser standard, as there are so many."""
    messages = []
    apart = [found for found in checks if found.rhat > (LARGEST_RHAT if found.shown else 1.05)]
    apart.sort(key=lambda found: -found.rhat)
    if apart:
        who = "The chains disagree" if fit.chains > 1 else "The two halves of the chain disagree"
        advice = (
            "Mend the label switching first."
            if explained
            else "Sample for longer; if that does not help, the posterior may have several modes, for which "
            "method='admit' or 'smc' is better."
        )
        messages.append(
            f"{who} about {listing([found.element for found in apart])} (R-hat up to {apart[0].rhat:.3f}, "
            f"where at most {LARGEST_RHAT} is wanted), so these results cannot be trusted yet. {advice}"
        )
    wanted = 100 * min(fit.chains, 4)
    reported = set(apart)
    few = sorted(
        (size, found.element)
        for found in checks
        if (size := np.fmin(found.ess, found.tail_ess)) < (wanted if found.shown else wanted / 4)
        and found not in reported
    )
    if few:
        messages.append(
            f"The draws of {listing([element for _, element in few])} are worth as few as {few[0][0]:.0f} "
            f"independent ones (effective sample size, in the bulk or the tails), where {wanted} are wanted. "
            "Their means and intervals are rough: take more draws."
        )
    return messages


def _switching(fit: "Draws", names: list[str], checks: list[Check]) -> tuple[list[str], list[str]]:
    worst = dict.fromkeys(names, 1.0)
    for found in checks:
        worst[found.variable] = np.fmax(worst[found.variable], found.rhat)
    unknowns = [name for name in names if fit._role(name) in ("parameter", "latent")]
    axes = {
        name: axis
        for name in unknowns
        if (axis := switching.switching_axis(fit._counted(name), fit.weights, worst[name])) is not None
    }
    scalars = {name: fit._counted(name) for name in unknowns if fit[name].ndim == 2 and worst[name] > 1.1}
    switched = [*axes, *switching.switching_scalars(scalars, fit.weights)]
    if not switched:
        return [], []
    first = switched[0]
    if not axes:
        example = f"model.constrain({first} < {switched[1]})"
    elif fit[first].ndim == 3:
        example = f"model.constrain({first}[:-1] < {first}[1:])"
    else:
        example = f"one that makes a single coefficient of {first} increase along axis {axes[first]}"
    mend = f"An ordering constraint mends it, such as {example}."
    # One vector that mixes well between mirror images may simply have a symmetric posterior.
    alone = bool(axes) and not any(
        fit[first].shape[2 + axes[first]] in draws.shape[2:] or moments.is_discrete(draws)
        for name, draws in fit.values.items()
        if name != first
    )
    if alone and worst[first] <= LARGEST_RHAT:
        return [], [
            f"The elements of {first} trade places. If they are components, their labels switch. {mend}"
        ]
    return [
        f"Labels switch in {listing(switched)}: the components are exchangeable and trade places between or "
        f"within chains, so a mean or an R-hat for one component says nothing. {mend} Quantities that do not "
        "depend on the labels are not affected."
    ], []
