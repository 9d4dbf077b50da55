"""Nodes that are computed a few cells at a time, as the cells that they read become known.

A recursion through the data then costs one pass over the periods, not one pass for each period.
"""

from collections.abc import Mapping

import numpy as np

from ppl.compiler.jacobian import _candidates
from ppl.graph.functions import FUNCTIONS
from ppl.graph.loops import Loop
from ppl.graph.node import OPERATIONS, Node, evaluate

Arrays = Mapping[Node, np.ndarray]


def leading(ready: np.ndarray) -> int:
    """How many entries are true before the first that is not."""
    return len(ready) if ready.all() else int(ready.argmin())


class Stage:
    """By default a node waits for the whole of each argument."""

    def __init__(self, node: Node) -> None:
        self.node = node

    def ready(self, *masks: np.ndarray) -> np.ndarray:
        """The cells that can be computed, given which cells of each argument are known."""
        return np.full(self.node.size, all(mask.all() for mask in masks))

    def fill(self, cells: np.ndarray, arrays: Arrays) -> None:
        node, out = self.node, arrays[self.node]
        args = [arrays[arg] for arg in node.args]
        if len(cells) == node.size:
            out[:] = OPERATIONS[node.op].compute(node, *args)
        elif 4 * len(cells) > node.size:
            out[:, cells] = OPERATIONS[node.op].compute(node, *args)[:, cells]
        else:
            self._fill_few(cells, out, *args)

    def _fill_few(self, cells: np.ndarray, out: np.ndarray, /, *args: np.ndarray) -> None:
        out[:, cells] = OPERATIONS[self.node.op].compute(self.node, *args)[:, cells]


class _Elementwise(Stage):
    def ready(self, *masks: np.ndarray) -> np.ndarray:
        ready = np.ones(self.node.size, dtype=bool)
        for mask in masks:
            ready &= mask
        return ready

    def _fill_few(self, cells: np.ndarray, out: np.ndarray, /, *args: np.ndarray) -> None:
        picked = (arg if arg.shape[1] == 1 else arg[:, cells] for arg in args)
        out[:, cells] = OPERATIONS[self.node.op].compute(self.node, *picked)


class _Take(Stage):
    def __init__(self, node: Node) -> None:
        super().__init__(node)
        options = _candidates(node.args[1])
        self.reads = None if options is None else np.clip(options, 0, node.args[0].size - 1).astype(np.int64)

    def ready(self, *masks: np.ndarray) -> np.ndarray:
        source, index = masks
        return index & (source.all() if self.reads is None else source[self.reads].all(axis=0))

    def _fill_few(self, cells: np.ndarray, out: np.ndarray, /, *args: np.ndarray) -> None:
        source, index = args
        if self.node.args[1].is_within(source.shape[1]):
            out[:, cells] = source[:, self.node.args[1].indices[cells]]
        else:
            out[:, cells] = OPERATIONS["take"].compute(self.node, source, index[:, cells])


class _Concat(Stage):
    def ready(self, *masks: np.ndarray) -> np.ndarray:
        return np.concatenate(masks)

    def _fill_few(self, cells: np.ndarray, out: np.ndarray, /, *args: np.ndarray) -> None:
        start = 0
        for arg in args:
            own = cells[(cells >= start) & (cells < start + arg.shape[1])]
            if len(own):
                out[:, own] = arg[:, own - start]
            start += arg.shape[1]


class _Scatter(Stage):
    def ready(self, *masks: np.ndarray) -> np.ndarray:
        return np.bincount(self.node.args[1].indices[~masks[0]], minlength=self.node.size) == 0

    def _fill_few(self, cells: np.ndarray, out: np.ndarray, /, *args: np.ndarray) -> None:
        index = self.node.args[1].indices
        for cell in cells:
            out[:, cell] = args[0][:, index == cell].sum(axis=1)


class _Matmul(Stage):
    def __init__(self, node: Node) -> None:
        super().__init__(node)
        m, k, n, flip_a, flip_b = node.details.sizes
        self.rows = np.arange(m * k).reshape(k, m).T if flip_a else np.arange(m * k).reshape(m, k)
        self.columns = np.arange(n * k).reshape(n, k) if flip_b else np.arange(n * k).reshape(k, n).T

    def ready(self, *masks: np.ndarray) -> np.ndarray:
        return np.outer(masks[0][self.rows].all(axis=1), masks[1][self.columns].all(axis=1)).ravel()

    def _fill_few(self, cells: np.ndarray, out: np.ndarray, /, *args: np.ndarray) -> None:
        for cell in cells:
            row, column = divmod(cell, len(self.columns))
            out[:, cell] = (args[0][:, self.rows[row]] * args[1][:, self.columns[column]]).sum(axis=1)


class _CumulativeSums(Stage):
    def ready(self, *masks: np.ndarray) -> np.ndarray:
        return np.logical_and.accumulate(masks[0].reshape(self.node.details.sizes), axis=1).ravel()

    def _fill_few(self, cells: np.ndarray, out: np.ndarray, /, *args: np.ndarray) -> None:
        for cell in cells:
            out[:, cell] = args[0][:, cell] + (out[:, cell - 1] if cell % self.node.details.sizes[1] else 0.0)


class _Recursion(Stage):
    """Each state advances as far as the states and the items that its own step reads."""

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        step: Loop = node.details
        self.step, self.inputs = step, [*step.states, *step.items, *step.captured]
        self.starts = np.cumsum([0, *((step.length + 1) * state.size for state in step.states)])
        self.periods = dict.fromkeys(step.states, 0)

    def ready(self, *masks: np.ndarray) -> np.ndarray:
        step, periods, given = self.step, self.periods, dict(zip(self.inputs, masks, strict=True))
        limits = {item: leading(given[item]) // item.size for item in step.items}
        limits |= {x: step.length * bool(given[x].all()) for x in step.captured}
        moved = True
        while moved:
            moved, reach = False, limits | periods
            for state, result in zip(step.states, step.results, strict=True):
                further = 1 + min([step.length, *(reach[x] for x in result.variables)])
                if further > periods[state] and given[state].all():
                    periods[state], moved = further, True
        ready = np.zeros(self.node.size, dtype=bool)
        for state, start in zip(step.states, self.starts, strict=False):
            ready[start : start + periods[state] * state.size] = True
        return ready

    def _fill_few(self, cells: np.ndarray, out: np.ndarray, /, *args: np.ndarray) -> None:
        step, given = self.step, dict(zip(self.inputs, args, strict=True))
        paths = {state: out[:, start:] for state, start in zip(step.states, self.starts, strict=False)}
        sequences = paths | {item: given[item] for item in step.items}
        owners = np.searchsorted(self.starts, cells, side="right") - 1
        due = {
            (int(cell - self.starts[j]) // step.states[j].size, j)
            for cell, j in zip(cells, owners, strict=True)
        }
        for t, j in sorted(due):
            state, value = step.states[j], given[step.states[j]]
            if t:
                before = {x: rows[:, (t - 1) * x.size : t * x.size] for x, rows in sequences.items()}
                (value,) = evaluate([step.results[j]], given | before)
            paths[state][:, t * state.size : (t + 1) * state.size] = value


def stage_of(node: Node) -> Stage:
    if node.op in FUNCTIONS:
        return _Elementwise(node)
    if node.op == "scatter" and node.args[1].is_within(node.size):
        return _Scatter(node)
    if node.op == "loop" and not node.details.backward:
        return _Recursion(node)
    kinds = {"take": _Take, "concat": _Concat, "matmul": _Matmul, "cumsum": _CumulativeSums}
    return kinds.get(node.op, Stage)(node)
