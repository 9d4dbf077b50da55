"""Recursions."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ppl.errors import ModelError
from ppl.graph.loops import loop
from ppl.graph.node import broadcast, variable
from ppl.language.expression import Expr, Shape, apply, array, handles
from ppl.language.shaping import PLACEHOLDER, spread


def scan(step: Callable[..., Any], initial: Any, *sequences: Any) -> Any:
    """The recursion `[initial, step(initial, x[0]), ...]`, one longer than the sequences.

    If `initial` is a tuple, `step` takes and returns one, and the result is a tuple of paths. `step` is
    called on placeholders to learn what it does, so it must be written with NumPy's functions.
    """
    several = isinstance(initial, tuple)
    starts = [array(start) for start in (initial if several else [initial])]
    series = [array(sequence) for sequence in sequences]
    if len({sequence.dims[:1] for sequence in series}) != 1 or not series[0].dims:
        shapes = [sequence.dims for sequence in series]
        raise ModelError(
            f"scan needs one or more sequences of the same length, but their shapes are {shapes}."
        )
    items = [_placeholder(sequence.dims[1:], "item") for sequence in series]
    shapes = [start.dims for start in starts]
    for _ in range(len(starts) + 1):
        states = [_placeholder(dims, "state") for dims in shapes]
        returned = step(tuple(states) if several else states[0], *items)
        count = len(returned) if isinstance(returned, tuple | list if several else tuple) else None
        if returned is None or count != (len(states) if several else None):
            wanted = f"a tuple of {len(states)} values" if several else "one value"
            raise ModelError(f"scan's step must return {wanted}, like its initial state.")
        results = [array(result) for result in (returned if several else [returned])]
        if all(result.dims in ((), dims) for result, dims in zip(results, shapes, strict=True)):
            paths = apply(paths_of, states, starts, items, series, results)
            return paths if several else paths[0]
        shapes = [dims or result.dims for result, dims in zip(results, shapes, strict=True)]
    raise ModelError(
        f"scan's step turns a state of shapes {shapes} into one of {[result.dims for result in results]}. "
        "It must keep the shape."
    )


def _placeholder(dims: Shape, label: str) -> Expr:
    placeholder = Expr(variable(math.prod(dims), PLACEHOLDER), dims)
    placeholder.label = label
    return placeholder


def paths_of(
    states: list[Expr], starts: list[Expr], items: list[Expr], series: list[Expr], results: list[Expr]
) -> list[Any]:
    length = len(series[0])
    if length == 0:
        return [np.broadcast_to(start, (1, *state.dims)) for state, start in zip(states, starts, strict=True)]
    paths = loop(
        length,
        {state.node: spread(start, state.dims) for state, start in zip(states, starts, strict=True)},
        {item.node: sequence.node for item, sequence in zip(items, series, strict=True)},
        [broadcast(result.node, state.node.size) for state, result in zip(states, results, strict=True)],
    )
    return [Expr(path, (length + 1, *state.dims)) for path, state in zip(paths, states, strict=True)]


handles(paths_of)(paths_of)
