"""The statements that compute a graph: scalars in locals, arrays in fused loops, the rest in kernels."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ppl.codegen.listing import Listing, Place
from ppl.codegen.recursions import Usage, usage
from ppl.codegen.schedule import Fused, Needs, Schedule
from ppl.graph.calls import STREAM, Signature, Structure
from ppl.graph.functions import FUNCTIONS
from ppl.graph.loops import Loop
from ppl.graph.node import Node, walk

_LARGEST_MULTIPLIED_POWER = 8


class Output(NamedTuple):
    """A value to be written to `size` cells that nothing in the graph reads."""

    value: Node
    place: Place
    size: int
    checked: bool = False
    """Whether to make the local `faults` NaN if an element is not finite."""


def _put(output: Output) -> Node:
    return Node("put", (output.value,), output.size, output)


def _unbroadcast(node: Node) -> Node:
    return node.args[0] if node.op == "broadcast" else node


def _is_slice(node: Node) -> bool:
    return node.op == "take" and node.args[1].is_range and node.args[1].is_within(node.args[0].size)


def _power(base: str, exponent: float | None) -> str | None:
    """Whole and half powers need no logarithm."""
    if not exponent or abs(exponent) > _LARGEST_MULTIPLIED_POWER or not (2 * exponent).is_integer():
        return None
    factors = [base] * int(abs(exponent)) + [f"math.sqrt({base})"] * (not exponent.is_integer())
    product = " * ".join(factors)
    return product if exponent > 0 else f"1.0 / {product}" if len(factors) == 1 else f"1.0 / ({product})"


class Writer:
    """Writes one scope: a function's body, or the step of a recursion."""

    def __init__(
        self, listing: Listing, places: Mapping[Node, Place], scalars: Mapping[Node, str] = {}
    ) -> None:
        self._listing, self._table = listing, listing.table
        self._places, self._scalars = dict(places), dict(scalars)
        self._given = {*places, *scalars}
        self._elements: dict[Node, str] = {}
        self._homes: dict[Node, Place] = {}
        self._parts: dict[Node, list[Node]] = {}
        self._usages: dict[Node, Usage] = {}

    def write(self, outputs: Sequence[Output], scalars: Sequence[Node] = ()) -> list[str]:
        """Write the outputs, and return an expression for each of `scalars`."""
        roots = [*scalars, *(_put(output) for output in outputs if output.size)]
        self._plan_storage(roots)
        for task in Schedule(roots, self._needs):
            if isinstance(task, Fused):
                self._fused(task)
            else:
                self._whole(task)
        return [self._read(node) for node in scalars]

    def _plan_storage(self, roots: list[Node]) -> None:
        """An array that ends up in an output or a concatenation is computed there in the first place."""
        readers: dict[Node, list[Node]] = defaultdict(list)
        for node in reversed(walk(roots, lambda node: node not in self._given)):
            for arg in node.args:
                readers[arg].append(node)
            if node.op == "loop":
                self._usages[node] = usage(node, readers[node])
            elif node.op == "concat":
                place, self._parts[node] = self._home(node), []
                for part in node.args:
                    self._parts[node].append(_put(Output(part, place, part.size)))
                    place = place.after(part.size)
            for put in [node] if node.op == "put" else self._parts.get(node, []):
                if put.size == put.args[0].size:
                    self._homes.setdefault(put.args[0], put.details.place)

    def _home(self, node: Node) -> Place:
        if node not in self._homes:
            self._homes[node] = self._listing.temporary(node.size)
        return self._homes[node]

    def _needs(self, node: Node) -> Needs:
        length = node.size if node.size > 1 else 0
        if node in self._given:
            return Needs()
        if node.op in FUNCTIONS or node.op in ("broadcast", "put", "sum"):
            return Needs(node.args[0].size if node.op == "sum" else length, [*map(_unbroadcast, node.args)])
        if node.op == "take" and not _is_slice(node):
            return Needs(length, [_unbroadcast(node.args[1])], node.args[:1])
        if node.op in ("scatter", "scatter_max"):
            return Needs(wholes=[*map(_unbroadcast, node.args)])
        if node.op == "loop":
            step, inputs = node.details, self._usages[node].inputs
            return Needs(wholes=[_unbroadcast(arg) if x in step.states else arg for x, arg in inputs.items()])
        return Needs(wholes=self._parts.get(node, node.args))

    def _place(self, node: Node) -> Place:
        if node not in self._places:
            if node.op == "constant":
                return Place(self._table.entry("data", node.value))
            self._places[node] = self._listing.temporary(1)
            self._listing.add(f"{self._listing.cell(self._places[node])} = {self._scalars[node]}")
        return self._places[node]

    def _read(self, node: Node) -> str:
        """A scalar, or element `i` of an array."""
        node = node if node in self._given else _unbroadcast(node)
        if node.size == 1:
            return self._scalars.get(node) or self._table.number(float(node.value[0]))
        return self._elements.get(node) or self._listing.cell(self._place(node), "i")

    def _fused(self, loop: Fused) -> None:
        listing = self._listing
        self._scalars |= {node: listing.local("0.0", "sum") for node in loop.members if node.op == "sum"}
        with listing.loop(loop.length):
            for node in loop.members:
                if node.op == "put":
                    self._put(node.details, "i")
                elif node.op == "sum":
                    total = self._scalars[node]
                    listing.add(f"{total} = accumulate({total}, {self._read(node.args[0])})")
                else:
                    self._elements[node] = listing.local(self._formula(node))
                    if node in loop.stored:
                        self._places[node] = self._home(node)
                        listing.add(f"{listing.cell(self._places[node], 'i')} = {self._elements[node]}")
        self._elements.clear()

    def _put(self, output: Output, index: str) -> None:
        if self._places.get(output.value) != output.place:
            self._listing.add(f"{self._listing.cell(output.place, index)} = {self._read(output.value)}")
        if output.checked:
            self._listing.add(f"faults = accumulate(faults, 0.0 * {self._read(output.value)})")

    def _formula(self, node: Node) -> str:
        if node.op == "broadcast":
            return self._read(node.args[0])
        if node.op == "take":
            source, index = node.args
            position, inside = self._position(index, source.size)
            cell = self._listing.cell(self._places.get(source) or self._place(source), position)
            return f"choose({inside}, {cell}, math.nan)" if inside else cell
        first = self._read(node.args[0])
        if node.op == "power":
            first = f"({first})" if first.startswith("-") else first
            if product := _power(first, node.args[1].number):
                return product
        return FUNCTIONS[node.op].code.format(first, *map(self._read, node.args[1:]))

    def _position(self, index: Node, size: int) -> tuple[str, str | None]:
        """An integer that is safe to index with, and the test of its range if it needs one."""
        if index.is_within(size):
            if index.number is not None:
                return self._table.integer(int(index.number)), None
            return f"{self._table.entry('index', index.indices)}[i]", None
        value = self._read(index)
        inside = self._listing.local(f"(0.0 <= {value}) & ({value} < float({self._table.integer(size)}))")
        return self._listing.local(f"int(choose({inside}, {value}, 0.0))"), inside

    def _whole(self, node: Node) -> None:
        listing = self._listing
        if node in self._given or node.op == "constant":
            pass
        elif node.op == "variable":
            self._places[node] = Place(self._table.entry("stream" if node is STREAM else "x", node))
        elif node.op == "put":
            self._put(node.details, "0")
        elif _is_slice(node):
            self._places[node] = self._place(node.args[0]).after(int(node.args[1].value[0]))
        elif node.op in FUNCTIONS or node.op == "take":
            self._scalars[node] = listing.local(self._formula(node))
        elif node.op == "python":
            callback, x = self._table.entry("python", node.details), self._place(node.args[0])
            self._scalars[node] = listing.local(f"call_python({callback}, {listing.pointer(x)})")
        else:
            self._places[node] = self._home(node)
            if isinstance(node.details, Signature):
                self._kernel(node)
            elif node.op != "concat":
                {"loop": self._recursion, "scatter": self._scatter, "scatter_max": self._scatter}[node.op](
                    node
                )
        if node.size == 1 and node in self._places and node not in self._scalars:
            self._scalars[node] = listing.local(listing.cell(self._places[node]))

    def _kernel(self, node: Node) -> None:
        signature: Signature = node.details
        listing, arguments = self._listing, []
        for kind, argument in zip(signature.kernel.parameters, signature.arguments(node.args), strict=False):
            if isinstance(argument, Structure):
                arguments.append(self._table.entry("structure", argument.array))
            elif not isinstance(argument, Node):
                arguments.append(
                    f"float({self._table.integer(argument)})"
                    if kind is float
                    else self._table.integer(argument)
                )
            elif kind in (int, float):
                arguments.append(self._read(argument) if kind is float else f"int({self._read(argument)})")
            else:
                arguments.append(listing.pointer(self._place(argument)))
        work = [] if signature.work is None else [listing.temporary(signature.work)]
        arguments += map(listing.pointer, [*work, self._places[node]])
        if len(arguments) != len(signature.kernel.parameters):
            raise TypeError(f"{signature.kernel.name} takes {len(signature.kernel.parameters)} arguments")
        listing.add(f"{self._table.kernel(signature.kernel)}({', '.join(arguments)})")

    def _scatter(self, node: Node) -> None:
        listing, place = self._listing, self._places[node]
        values, index = node.args
        with listing.loop(node.size):
            listing.add(f"{listing.cell(place, 'i')} = {'0.0' if node.op == 'scatter' else '-math.inf'}")
        if index.is_range and index.is_within(node.size):
            with listing.loop(index.size):
                listing.add(f"{listing.cell(place.after(int(index.value[0])), 'i')} = {self._read(values)}")
            return
        with listing.loop(index.size, vectorised=False):
            position, inside = self._position(index, node.size)
            cell, value = listing.cell(place, position), self._read(values)
            value = listing.local(f"choose({inside}, {value}, math.nan)") if inside else value
            combined = FUNCTIONS["add" if node.op == "scatter" else "maximum"].code.format(cell, value)
            listing.add(f"{cell} = {combined}")

    def _recursion(self, node: Node) -> None:
        step: Loop = node.details
        listing, used = self._listing, self._usages[node]
        states = {x: result for x, result in zip(step.states, step.results, strict=True) if x in used.inputs}
        places: dict[Node, Place] = {}
        scalars: dict[Node, str] = {}
        counter = self._table.fresh("t")
        time = f"{counter}_back" if step.backward else counter

        def at_time(place: Place, size: int) -> Place:
            return place.moved(time if size == 1 else f"{time} * {self._table.integer(size)}")

        def record(state: Node, row: int, moving: bool = False) -> None:
            place = self._places[node].after(used.starts[state] + row * state.size)
            place = at_time(place, state.size) if moving else place
            if state.size == 1:
                listing.add(f"{listing.cell(place)} = {scalars[state]}")
            else:
                listing.copy(places[state], place, state.size)

        for x, arg in used.inputs.items():
            if x in step.items:
                places[x] = at_time(self._place(arg), x.size)
            elif x.size == 1:
                scalars[x] = listing.local(self._read(arg), "state" if x in states else "v")
            elif x in states:
                places[x] = listing.temporary(x.size)
                with listing.loop(x.size):
                    listing.add(f"{listing.cell(places[x], 'i')} = {self._read(arg)}")
            else:
                places[x] = self._place(arg)
        for state in used.paths:
            record(state, step.length if step.backward else 0)
        with listing.loop(step.length, counter, vectorised=False):
            if step.backward:
                listing.add(f"{time} = {self._table.integer(step.length - 1)} - {counter}")
            single = [x for x in states if x.size == 1]
            arrays = {x: Output(states[x], listing.temporary(x.size), x.size) for x in states if x.size > 1}
            results = Writer(listing, places, scalars).write([*arrays.values()], [states[x] for x in single])
            if single:
                listing.add(f"{', '.join(scalars[x] for x in single)} = {', '.join(results)}")
            for state, output in arrays.items():
                listing.copy(output.place, places[state], state.size)
            for state in used.paths:
                record(state, 0 if step.backward else 1, moving=True)
        for state in used.finals:
            record(state, 0 if step.backward else step.length)
