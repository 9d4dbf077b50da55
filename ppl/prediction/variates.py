"""Random arrays, some of whose cells are given while the others are drawn, a few at a time if need be."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ppl.checks import given_parameters
from ppl.compiler.sites import batch_of
from ppl.distributions.base import Distribution
from ppl.distributions.processes import AR, LinearStates, Process, RandomWalk
from ppl.errors import ModelError
from ppl.graph.node import Node, constant, variable
from ppl.language.expression import Expr, Shape, array
from ppl.language.shaping import positions
from ppl.prediction.stages import Arrays, leading


def timed_parameters(law: Process, shape: Shape) -> list[Expr]:
    """Those that have a row for each period, or for each step between periods."""
    options = [law.mean] if isinstance(law, AR) else []
    if isinstance(law, AR | RandomWalk) and law.spelling != "cov":
        options.append(law.spread)
    return [p for p in options if p.ndim == len(shape) and p.dims[0] > 1]


def has_vector_steps(law: Distribution) -> bool:
    return isinstance(law, LinearStates) or (isinstance(law, RandomWalk) and law.spelling == "cov")


def memory_of(law: Process) -> int:
    """How many periods back a process looks."""
    return len(law.coefficients) if isinstance(law, AR) else 1


class Variate:
    """`values` holds the `known` cells in reading order, in terms of variables that are not simulated."""

    def __init__(
        self, name: str, expr: Expr, law: Distribution, known: np.ndarray, values: Node | None
    ) -> None:
        self.name, self.node, self.shape, self.law = name, expr.node, expr.dims, law
        self.known, self.values = known.ravel(), values or constant([])
        self.parameters = [parameter.node for parameter in given_parameters(law)]

    def ready(self, *masks: np.ndarray) -> np.ndarray:
        """The cells that can be drawn, given which cells of each parameter are known."""
        raise NotImplementedError

    def fill(self, cells: np.ndarray, arrays: Arrays, rng: np.random.Generator, void: np.ndarray) -> None:
        """Draw the cells. Draws whose finite parameters describe no distribution are marked `void`."""
        raise NotImplementedError

    def _drawn(
        self,
        draw: Callable[..., np.ndarray],
        inputs: Sequence[np.ndarray],
        shape: Shape,
        void: np.ndarray,
    ) -> np.ndarray:
        """`draw(count, *inputs)` as an array (draws, *shape), with NaN for the draws that it cannot make."""
        count = len(void)
        usable, finite = ~void, np.ones(count, dtype=bool)
        for values in inputs:
            if not np.isfinite(values).all():
                flat = values.reshape(len(values), -1)
                usable = usable & ~np.isnan(flat).any(axis=1)
                finite &= np.isfinite(flat).all(axis=1) | (len(values) < count)
        result, pending = np.full((count, *shape), np.nan), [np.flatnonzero(usable)]
        while pending:
            rows = pending.pop()
            try:
                if len(rows):
                    picked = (x if len(x) == 1 or len(rows) == count else x[rows] for x in inputs)
                    result[rows] = draw(len(rows), *picked)
            except ModelError as error:
                raise ModelError(f"In {self.name!r}: {error}") from None
            except ValueError:  # NumPy refuses a whole batch for one parameter that is out of its range.
                if len(rows) > 1:
                    pending += np.array_split(rows, 2)
                else:
                    finite[rows] = False
        void |= usable & finite & np.isnan(result.reshape(count, -1)).any(axis=1)
        return result

    def _with(self, parameters: Sequence[np.ndarray]) -> Any:
        remaining = iter(parameters)
        return self.law._mapped(lambda parameter, rank: next(remaining))

    def _refuse_parts(self, groups: np.ndarray) -> None:
        """Each row of `groups` says which cells are known, among cells that can only be drawn together."""
        if (groups.any(axis=1) & ~groups.all(axis=1)).any():
            raise ModelError(
                f"In {self.name!r}: part of one {type(self.law).__name__} value is given, and the rest "
                "cannot be drawn given that part. Put the axis that grows first, and give each row whole or "
                "not at all."
            )


class _Independent(Variate):
    """Scalars, vectors or matrices that are independent given their parameters."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        batch = batch_of(self.law, self.shape)
        self.event, self.count = self.shape[len(batch) :], math.prod(batch)
        self.width = math.prod(self.event)
        self._refuse_parts(self.known.reshape(self.count, -1))
        self.reads = []
        for parameter, rank in self.law._ranked_parameters():
            own = ((1,) * rank + parameter.dims)[parameter.ndim :]
            cells = positions(parameter.dims)
            shared = cells.size == math.prod(own)
            self.reads.append((cells if shared else np.broadcast_to(cells, batch + own)).reshape(-1, *own))

    def ready(self, *masks: np.ndarray) -> np.ndarray:
        ready = np.ones(self.count, dtype=bool)
        for mask, reads in zip(masks, self.reads, strict=True):
            if not mask.all():
                ready &= mask[reads].reshape(len(reads), -1).all(axis=1)
        return ready.repeat(self.width)

    def fill(self, cells: np.ndarray, arrays: Arrays, rng: np.random.Generator, void: np.ndarray) -> None:
        groups = cells[:: self.width] // self.width
        shape = (len(groups), *self.event)
        inputs = [
            arrays[node][:, reads if len(reads) == 1 else reads[groups]]
            for node, reads in zip(self.parameters, self.reads, strict=True)
        ]
        drawn = self._drawn(lambda n, *given: self._with(given).draw(rng, (n, *shape)), inputs, shape, void)
        arrays[self.node][:, cells] = drawn.reshape(len(void), -1)


class _Path(Variate):
    law: Process

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.length, self.memory = self.shape[0], memory_of(self.law)
        self.width = self.node.size // self.length
        self.given = self.known.reshape(self.length, self.width)
        if has_vector_steps(self.law):
            self._refuse_parts(self.given)
        self._refuse_parts(self.given[: self.memory].T)
        self.opening = 0 if getattr(self.law, "first", None) is None else self.memory
        """The periods that have a distribution of their own, and so read no timed parameter."""
        timed = timed_parameters(self.law, self.shape)
        self.layouts = [(p.dims, any(p is other for other in timed)) for p in given_parameters(self.law)]

    def ready(self, *masks: np.ndarray) -> np.ndarray:
        periods = self.length
        for mask, (dims, timed) in zip(masks, self.layouts, strict=True):
            if not mask.all():
                reach = leading(mask) // math.prod(dims[1:]) + self.length - dims[0]
                periods = min(periods, max(reach, self.opening) if timed else 0)
        return np.arange(self.node.size) < periods * self.width * (periods >= self.memory)

    def fill(self, cells: np.ndarray, arrays: Arrays, rng: np.random.Generator, void: np.ndarray) -> None:
        first, end = cells[0] // self.width, cells[-1] // self.width + 1
        # Given cells later in the run must be in place before the periods that follow them are drawn.
        at_once = (self.given[first:end] == self.given[first]).all()
        while first < end:
            stop = max(end if at_once else first + 1, self.memory)
            if not self.given[first:stop].all():
                self._fill_periods(first, stop, arrays, rng, void)
            first = stop

    def _fill_periods(
        self, first: int, stop: int, arrays: Arrays, rng: np.random.Generator, void: np.ndarray
    ) -> None:
        start, out = max(first - self.memory, 0), arrays[self.node]
        inputs = [out[:, start * self.width : first * self.width].reshape(len(void), -1, *self.shape[1:])]
        for node, (dims, timed) in zip(self.parameters, self.layouts, strict=True):
            cells = positions(dims)
            values = arrays[node][:, cells[start : stop - self.length + dims[0]] if timed else cells]
            inputs.append(np.ones_like(values) if timed and stop <= self.opening else values)

        def draw(count: int, past: np.ndarray, *given: np.ndarray) -> np.ndarray:
            return self._with(given)._continue(rng, past, stop - start)[:, first - start :]

        drawn = self._drawn(draw, inputs, (stop - first, *self.shape[1:]), void).reshape(len(void), -1)
        wanted = np.flatnonzero(~self.given[first:stop])
        out[:, first * self.width + wanted] = drawn[:, wanted]


def _variate(name: str, expr: Expr, law: Distribution, known: np.ndarray, values: Node | None) -> Variate:
    if known.all():
        return Variate(name, expr, law, known, values)
    if not law.proper:
        starts = isinstance(law, Process) and known[: memory_of(law)].all()
        if not starts:
            raise ModelError(f"its distribution, {law}, is improper. Give it a proper one")
    return (_Path if isinstance(law, Process) else _Independent)(name, expr, law, known, values)


class _Exactly(Distribution):
    def __init__(self, value: Any) -> None:
        self.value = value

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.value


def exactly(name: str, expr: Expr, value: Any) -> Variate:
    """A variable that other laws already refer to, and that turns out to be a function of further ones."""
    return _Independent(name, expr, _Exactly(value), np.zeros(expr.dims, dtype=bool), None)


def variates_of(
    name: str, expr: Expr, law: Distribution, known: np.ndarray, values: Node | None
) -> list[Variate]:
    """A stationary start is drawn all at once, so its mean is added after, in case that holds lags."""
    if not (isinstance(law, AR) and law.first is None and law.mean.ndim and not known.any()):
        return [_variate(name, expr, law, known, values)]
    errors, centred = Expr(variable(expr.node.size, name), expr.dims), copy.copy(law)
    centred.mean = array(0.0)
    return [_variate(name, errors, centred, known, values), exactly(name, expr, law.mean + errors)]
