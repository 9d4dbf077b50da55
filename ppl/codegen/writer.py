"""The statements that compute a graph: scalars in locals, arrays in fused loops, the rest in kernels."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ppl.codegen.formulas import Formula, formula, repeats_arguments
from ppl.codegen.listing import Listing, Place
from ppl.codegen.lowering import lowered
from ppl.codegen.recursions import Usage, usage
from ppl.codegen.schedule import Fused, Needs, Schedule
from ppl.graph.calls import STREAM, Signature, Structure
from ppl.graph.functions import FUNCTIONS
from ppl.graph.loops import Loop
from ppl.graph.node import Node, walk

_LONGEST_NESTED = 50
_REDUCTIONS = ("sum", "log_product")
_BLOCK = 992
"""So many factors between ½ and 2 cannot overflow or underflow."""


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


class Writer:
    """Writes one scope: a function's body, or the step of a recursion."""

    def __init__(
        self, listing: Listing, places: Mapping[Node, Place], scalars: Mapping[Node, str] = {}
    ) -> None:
        self._listing, self._table = listing, listing.table
        self._places, self._scalars = dict(places), dict(scalars)
        self._given = {*places, *scalars}
        self._elements: dict[Node, str] = {}
        self._readers: dict[Node, list[Node]] = defaultdict(list)
        self._nested: dict[Node, Formula] = {}
        self._homes: dict[Node, Place] = {}
        self._parts: dict[Node, list[Node]] = {}
        self._usages: dict[Node, Usage] = {}

    def write(
        self, outputs: Sequence[Output], scalars: Sequence[Node] = (), density: Node | None = None
    ) -> list[str]:
        """Write the outputs, and return an expression for each of `scalars`. See `lowered` for `density`."""
        roots = lowered(
            [*scalars, *(_put(output) for output in outputs if output.size)], self._given, density
        )
        for root in roots:
            self._readers[root].append(root)
        self._plan_storage(roots)
        for task in Schedule(roots, self._needs):
            if isinstance(task, Fused):
                self._fused(task)
            else:
                self._whole(task)
        return [self._read(node) for node in roots[: len(scalars)]]

    def _plan_storage(self, roots: list[Node]) -> None:
        """An array that ends up in an output or a concatenation is computed there in the first place."""
        readers = self._readers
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
        if node.op in FUNCTIONS or node.op in ("broadcast", "special", "put", *_REDUCTIONS):
            return Needs(
                node.args[0].size if node.op in _REDUCTIONS else length, [*map(_unbroadcast, node.args)]
            )
        if node.op == "strided":
            return Needs(length, wholes=node.args)
        if node.op == "take":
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
        return self._operand(node).text

    def _operand(self, node: Node) -> Formula:
        """A scalar, or element `i` of an array."""
        node = node if node in self._given else _unbroadcast(node)
        if node in self._nested:
            return self._nested[node]
        if node.size == 1:
            return Formula(self._scalars.get(node) or self._table.number(float(node.value[0])))
        return Formula(self._elements.get(node) or self._listing.cell(self._place(node), "i"))

    def _compute(self, node: Node, names: dict[Node, str], may_nest: bool) -> None:
        """A value that is used once, in the same loop or outside all loops, needs no name."""
        result, (reader, *others) = self._formula(node), self._readers[node]
        alike = reader.size == node.size and (reader.op in FUNCTIONS or reader.op in ("put", "special"))
        single = not others and reader is not node and (alike or reader.op in _REDUCTIONS)
        if may_nest and single and len(result.text) <= _LONGEST_NESTED and not repeats_arguments(reader):
            self._nested[node] = result
        else:
            names[node] = self._listing.local(result.text)

    def _fused(self, loop: Fused) -> None:
        listing = self._listing
        self._scalars |= {
            node: listing.local("0.0", "sum") for node in loop.members if node.op in _REDUCTIONS
        }
        factors = [node for node in loop.members if node.op == "log_product"]
        if not factors:
            with listing.loop(loop.length):
                self._loop_body(loop, {})
            return
        length = self._table.integer(loop.length)
        with listing.nested(f"for start in range(0, {length}, {_BLOCK}):"):
            products = {node: listing.local("1.0", "product") for node in factors}
            with listing.nested(f"for i in vectorised(start, min(start + {_BLOCK}, {length})):"):
                self._loop_body(loop, products)
            for node, product in products.items():
                listing.add(f"{self._scalars[node]} += log({product})")

    def _loop_body(self, loop: Fused, products: dict[Node, str]) -> None:
        for node in loop.members:
            if node.op == "put":
                self._put(node, "i")
            elif node.op in _REDUCTIONS:
                name = products.get(node) or self._scalars[node]
                operation = "compound" if node in products else "accumulate"
                self._listing.add(f"{name} = {operation}({name}, {self._read(node.args[0])})")
            else:
                self._element(node, node in loop.stored)
        self._elements.clear()

    def _element(self, node: Node, stored: bool) -> None:
        self._compute(node, self._elements, may_nest=not stored)
        if stored:
            self._places[node] = self._home(node)
            self._listing.add(f"{self._listing.cell(self._places[node], 'i')} = {self._elements[node]}")

    def _put(self, put: Node, index: str) -> None:
        output: Output = put.details._replace(value=put.args[0])
        if self._places.get(output.value) != output.place:
            self._listing.add(f"{self._listing.cell(output.place, index)} = {self._read(output.value)}")
        if output.checked:
            self._listing.add(f"faults = accumulate(faults, 0.0 * {self._read(output.value)})")

    def _formula(self, node: Node) -> Formula:
        if node.op == "strided":
            start, step = node.details
            place = self._place(node.args[0]).after(start)
            return Formula(self._listing.cell(place, f"{step} * i").replace("+ -", "- "))
        if node.op == "take":
            source, index = node.args
            position, inside = self._position(index, source.size)
            cell = self._listing.cell(self._place(source), position)
            return Formula(f"choose({inside}, {cell}, math.nan)" if inside else cell)
        return formula(node, [self._operand(arg) for arg in node.args])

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
            self._put(node, "0")
        elif node.op == "slice":
            self._places[node] = self._place(node.args[0]).after(node.details[0])
        elif node.op in FUNCTIONS or node.op == "take":
            # A take reads memory, which may be reused before its reader comes.
            self._compute(node, self._scalars, may_nest=node.op != "take")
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
                scalars[x] = listing.local(self._read(arg), "state") if x in states else self._read(arg)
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
