"""The three kinds of generated function: a step of a sweep, a log density, and a function of draws."""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ppl.codegen import machine
from ppl.codegen.listing import Listing, Place
from ppl.codegen.table import Binding, Memory, Table
from ppl.codegen.writer import Output, Writer
from ppl.engines.target import _FAILED, Target
from ppl.graph.calls import STREAM
from ppl.graph.node import Node, evaluate
from ppl.kernels.calls import FAILED, OK
from ppl.kernels.stream import new_stream

__all__ = ["Assignment", "Binding", "Density", "Function", "Memory"]


class _Routine:
    source: str
    _table: Table

    @functools.cached_property
    def _library(self) -> machine.Library:
        return machine.load(self.source, self._table.kernels)

    def assembly(self) -> str:
        """The instructions that the source becomes on this processor."""
        return machine.assembly(self.source, self._table.kernels)


class Assignment(_Routine):
    """Variables take new values together, each computed from the old ones."""

    def __init__(self, values: dict[Node, Node], check: bool = True) -> None:
        table = self._table = Table()
        listing = Listing(table)
        read = frozenset().union(*(value.variables for value in values.values()))
        outputs, delayed = [], []
        for variable, value in values.items():
            if variable.op != "variable" or value.size not in (1, variable.size):
                raise ValueError(f"cannot assign {value} to {variable}")
            place = Place(table.entry("x", variable))
            if variable in read:
                place, final = listing.temporary(variable.size), place
                delayed.append((place, final, variable.size))
            outputs.append(Output(value, place, variable.size, check))
        listing.add("faults = 0.0")
        Writer(listing, {}).write(outputs)
        for copy in delayed:
            listing.copy(*copy)
        listing.add(
            f"return choose(faults{' + failed[0]' if table.callbacks else ''} == 0.0, {OK}, {FAILED})"
        )
        self.source = table.function("step(table)", listing.lines())

    def bind(self, memory: Memory) -> Binding:
        binding = Binding(self._table, memory)
        binding.address = self._library.address("step")
        return binding


class Density(_Routine):
    """A scalar `value`, and perhaps its gradient, in an engine's `point`."""

    def __init__(self, point: Node, value: Node, gradient: Node | None = None) -> None:
        if value.size != 1 or (gradient is not None and gradient.size not in (1, point.size)):
            raise ValueError("a density is a scalar, and its gradient is as long as the point")
        self._table, self._point, self._value = Table(), point, value
        self._has_gradient = gradient is not None
        self.source = self._function("density(table, point)", [])
        if gradient is not None:
            outputs = [Output(gradient, Place("out"), point.size)]
            self.source += "\n\n" + self._function("gradient(table, point, out)", outputs)

    def _function(self, header: str, outputs: list[Output]) -> str:
        listing = Listing(self._table)
        (result,) = Writer(listing, {self._point: Place("point")}).write(outputs, [self._value], self._value)
        listing.add(f"return {result}")
        return self._table.function(header, listing.lines())

    def bind(self, memory: Memory, moves: bool) -> Target:
        binding = Binding(self._table, memory)
        density = self._library.address("density")
        gradient = self._library.address("gradient") if self._has_gradient else 0
        target = Target.from_addresses(self._point.size, density, gradient, binding.table.ctypes.data, moves)
        target.owns.append(binding)

        def fail(error: BaseException) -> None:
            target.error, target.handle[_FAILED] = error, 1

        binding.on_error = fail
        if any(callback.vectorised for callback in self._table.callbacks):
            target.batch = functools.partial(self._batch, memory)
        return target

    def _batch(self, memory: Memory, points: np.ndarray) -> np.ndarray:
        values = {variable: memory[variable][None] for variable in self._value.variables}
        (result,) = evaluate([self._value], values | {self._point: points})
        return np.broadcast_to(result[:, 0], len(points)).copy()


class Function(_Routine):
    """`outputs` at each draw of `inputs`. Several threads may call it at once."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
        table = self._table = Table()
        self._inputs, self._outputs = list(inputs), list(outputs)
        # A stride for each input, and last the number of draws.
        table.entries["counts"] = np.zeros(0, dtype=np.int64)
        table.entries |= {f"input{k}": None for k in range(len(inputs))}
        table.entries |= {f"output{k}": None for k in range(len(outputs))}
        listing = Listing(table)
        places = {node: Place(f"input{k}").moved(f"draw * counts[{k}]") for k, node in enumerate(inputs)}
        rows = [
            Place(f"output{k}").moved(f"draw * {table.integer(node.size)}") for k, node in enumerate(outputs)
        ]
        Writer(listing, places).write(
            [Output(node, row, node.size) for node, row in zip(outputs, rows, strict=True)]
        )
        variables = [content for content in table.entries.values() if isinstance(content, Node)]
        if missing := [variable for variable in variables if variable is not STREAM]:
            raise ValueError(f"the outputs depend on {missing}, which the inputs leave out")
        self._is_random = bool(variables)
        body = [f"    {line}" for line in listing.lines()]
        header = [f"for draw in range(counts[{len(inputs)}]):"] if body else []
        self.source = table.function("function(table)", [*header, *body, f"return {OK}"])

    def __call__(self, *arrays: Any, rng: np.random.Generator | None = None) -> list[np.ndarray]:
        """Each array has the shape (draws or 1, size), and each result the shape (draws, size)."""
        inputs = [np.ascontiguousarray(array, dtype=float) for array in arrays]
        draws = next((len(array) for array in inputs if len(array) != 1), 1)
        for node, array in zip(self._inputs, inputs, strict=True):
            if array.shape not in ((1, node.size), (draws, node.size)):
                raise ValueError(f"{node} needs the shape ({draws} or 1, {node.size}), not {array.shape}")
        outputs = [np.empty((draws, node.size)) for node in self._outputs]
        strides = [array.shape[1] if len(array) > 1 else 0 for array in inputs]
        given: dict[str, np.ndarray] = {"counts": np.array([*strides, draws], dtype=np.int64)}
        given |= {f"input{k}": array for k, array in enumerate(inputs)}
        given |= {f"output{k}": array for k, array in enumerate(outputs)}
        stream = (
            new_stream(np.random.default_rng(rng)) if self._is_random else np.zeros(STREAM.size, np.int64)
        )
        binding = Binding(self._table, Memory(stream), given)
        self._foreign(binding.table.ctypes.data)
        if binding.error is not None:
            raise binding.error
        return outputs

    @functools.cached_property
    def _foreign(self) -> Callable[[int], int]:
        return ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)(self._library.address("function"))
