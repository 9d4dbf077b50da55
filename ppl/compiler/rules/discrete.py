"""Conditionals of unknowns that take finitely many values, by enumeration in log space."""

import math
from collections.abc import Callable

import numpy as np

from ppl.compiler.conditions import INEQUALITIES
from ppl.compiler.joint import Unknown
from ppl.compiler.rules.base import Blanket, Conditional, rule
from ppl.compiler.separation import Separation
from ppl.distributions.processes import MarkovChain
from ppl.graph import chains
from ppl.graph.algebra import add_all, concat, part, scatter, take, total
from ppl.graph.draws import categorical
from ppl.graph.functions import ZERO, exp, log, where
from ppl.graph.loops import loop
from ppl.graph.matrices import cumulative_sums, tile
from ppl.graph.node import Node, broadcast, constant, dependents, filled, substitute, variable
from ppl.language.reductions import log_sum_exp, sum_of

_UNROLLED, _MOST_CELLS, _MOST_STATES = 6, 20_000_000, 256


def _penalties(blanket: Blanket) -> Node:
    return add_all(total(where(condition.holds, 0.0, -math.inf)) for condition in blanket.joint.conditions)


def _usable(logits: Node) -> Node:
    """A value at which some density is NaN has no probability."""
    return where(logits.apply("equal", logits), logits, -math.inf)


def _tabulated(function: Callable[[Node], Node], inputs: np.ndarray, size: int) -> Node:
    """function(row) for each row of `inputs` in turn. A row of one number stands for `size` copies."""
    if len(inputs) <= _UNROLLED:
        return concat(_usable(function(broadcast(constant(row), size))) for row in inputs)
    item = variable(inputs.shape[1], "value")
    result = _usable(function(broadcast(item, size)))
    state = variable(result.size, "logits")
    (path,) = loop(len(inputs), {state: ZERO}, {item: constant(inputs)}, [result])
    return part(path, result.size, len(inputs) * result.size)


def _values(unknown: Unknown) -> np.ndarray | None:
    count = unknown.upper.max() - unknown.lower.min() + 1
    return unknown.lower.min() + np.arange(count) if count * unknown.size <= _MOST_CELLS else None


def _enumerated(
    unknown: Unknown, values: np.ndarray, logits: Node, remainder: Callable[[], Node]
) -> Conditional:
    x, k = unknown.node, len(values)
    inside = (values[:, None] >= unknown.lower) & (values[:, None] <= unknown.upper)
    logits = where(constant(inside), logits, -math.inf)
    cells = np.arange(logits.size).reshape(k, x.size)
    totals = log_sum_exp(logits, cells)

    def mean() -> dict[Node, Node]:
        return {x: sum_of(exp(logits - tile(totals, k)) * constant(np.repeat(values, x.size)), cells)}

    return Conditional(
        [unknown],
        "categorical",
        {x: categorical(logits, k) + values[0]},
        {},
        lambda: total(take(logits, (x - values[0]) * x.size + constant(np.arange(x.size)))),
        lambda: total(totals),
        lambda: remainder() + total(totals),
        mean,
        form=f"Categorical on {values[0]:g}, ..., {values[-1]:g}, in proportion to the joint density",
        details=logits,
    )


@rule(40)
def enumeration(blanket: Blanket) -> Conditional | None:
    """If no term holds two elements, each element is tabulated by itself, all in one pass for each value."""
    unknown = blanket.only("integer")
    if not unknown or (values := _values(unknown)) is None:
        return None
    separation = Separation(blanket.density + _penalties(blanket), unknown.node)
    if separation.lag:
        return None
    logits = _tabulated(separation.shares, values[:, None], unknown.size)
    return _enumerated(unknown, values, logits, separation.linear.remainder)


@rule(50)
def change_point(blanket: Blanket) -> Conditional | None:
    """An unknown that is compared with data switches one row after another as it grows.

    So its table is a running sum of what each row gains by switching, in time linear in the rows.
    """
    unknown = blanket.only("integer")
    if not unknown or unknown.size > 1 or (values := _values(unknown)) is None or len(values) <= _UNROLLED:
        return None
    x, density = unknown.node, blanket.density + _penalties(blanket)
    comparisons = [
        node
        for node in dependents([density], [x])
        if node.op in INEQUALITIES
        and node.size > 1
        and x in node.args
        and any(a.is_constant for a in node.args)
    ]
    # Comparisons that switch the same rows at the same values are one switch, or its opposite.
    switches = {node: _switch(node, x, values) for node in comparisons}
    if not switches or any(not np.array_equal(s, switches[comparisons[0]]) for s in switches.values()):
        return None
    switches_at = switches[comparisons[0]]
    on = variable(len(switches_at), "switched", lower=0.0, upper=1.0, discrete=True)
    (density,) = substitute(
        [density], {node: on if node.args[1] is x else on.apply("not") for node in comparisons}
    )
    separation = Separation(density, on)
    before, after = (separation.shares(filled(side, on.size)) for side in (0.0, 1.0))
    if separation.lag or x in before.variables | after.variables:
        return None
    k, backwards = len(values), np.arange(len(values) + 1)[::-1]
    switched = part(cumulative_sums(scatter(after, switches_at, k + 1), k + 1), 0, k)
    waiting = take(
        cumulative_sums(take(scatter(before, switches_at, k + 1), backwards), k + 1), backwards[1:]
    )
    rest = separation.linear.remainder()
    own = ZERO
    if x in rest.variables:
        own, rest = _tabulated(lambda value: substitute([rest], {x: value})[0], values[:, None], 1), ZERO
    return _enumerated(unknown, values, _usable(switched + waiting + own), lambda: rest)


def _switch(comparison: Node, x: Node, values: np.ndarray) -> np.ndarray:
    """For each row, the position of the first value at which x has passed its data."""
    x_on_right = comparison.args[1] is x
    reached_on_tie = (comparison.op == "less_equal") == x_on_right
    return np.searchsorted(
        values, comparison.args[0 if x_on_right else 1].array, "left" if reached_on_tie else "right"
    )


@rule(60)
def hidden_markov(blanket: Blanket) -> Conditional | None:
    """Forward filtering and backward sampling. Terms that reach L periods back make the state L + 1 long.

    A path that repeats with period L + 1 shows every period one window of states, so K^(L+1) such paths
    tabulate all the emissions.
    """
    unknown = blanket.only("integer")
    law = unknown.law if unknown else None
    if not unknown or not isinstance(law, MarkovChain) or len(unknown.shape) != 1:
        return None
    (own, rest), x, k, n = blanket.split_prior(), unknown.node, len(law.initial), unknown.size
    separation = Separation(rest + _penalties(blanket), x)
    span = separation.lag + 1
    if not own or span * math.log(k) > math.log(max(_MOST_STATES, k)) + 1e-9:
        return None
    states = np.arange(k**span)
    places = k ** np.arange(span)
    windows = states[:, None] // places % k  # windows[s, j] is the state j periods ago
    paths = windows if span == 1 else windows[:, np.arange(n) % span]
    patterns = windows @ places[(np.arange(n) - np.arange(span)[:, None]) % span]
    emission = take(_tabulated(separation.shares, paths, n), patterns * n + np.arange(n))
    follows = states[:, None] % k ** (span - 1) == states // k
    transition = constant(follows) * take(law.transition.node, states[:, None] % k * k + states % k)
    initial = constant(states < k) * take(law.initial.node, states % k)
    arguments = (initial, transition, emission)
    likelihood, drawn = chains.log_likelihood(*arguments), chains.draw_path(*arguments)

    def log_kernel() -> Node:
        lagged = [concat([filled(0.0, j), part(x, 0, n - j)]) for j in range(span)]
        path = add_all(lag * float(place) for lag, place in zip(lagged, places, strict=True))
        steps = take(transition, part(path, 0, n - 1) * len(states) + part(path, 1, n - 1))
        emitted = take(emission, path * n + constant(np.arange(n)))
        return log(take(initial, part(path, 0, 1))) + total(log(steps)) + total(emitted)

    def mean() -> dict[Node, Node]:
        weighted = chains.sensitivities(*arguments)[2] * constant(np.repeat(states % k, n))
        return {x: sum_of(weighted, np.arange(emission.size).reshape(-1, n))}

    return Conditional(
        [unknown],
        "forward filter, backward draw",
        {x: take(constant(states % k), drawn) if span > 1 else drawn},
        {},
        log_kernel,
        lambda: likelihood,
        lambda: separation.linear.remainder() + likelihood,
        mean,
        form="a Markov chain" + (f" whose state holds {span} periods" if span > 1 else ""),
        details=emission,
    )
