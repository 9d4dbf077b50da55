"""A sweep as compiled routines. It holds no state, so all chains share it."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ppl.codegen.routines import Assignment, Density, Memory
from ppl.compiler.sweep import WARMING, Assign, Move, Sweep
from ppl.engines.base import Engine, WeightedEngine
from ppl.engines.target import Target
from ppl.errors import ModelError
from ppl.graph.calls import STREAM
from ppl.graph.node import Node, evaluate, frontier, substitute, variable, walk
from ppl.kernels.stream import new_stream

_TARGET_FIELDS = "names", "lower", "upper", "rows", "limits", "smooth", "draw_starts", "draw_prior", "proper"


@dataclass(eq=False)
class Routine:
    """Generated code, and the step that answers for it."""

    code: Assignment
    step: Assign | Move | None
    purpose: str


def _routines(
    values: dict[Node, Node], step: Assign | Move | None, purpose: str, check: bool
) -> list[Routine]:
    values = {name: value for name, value in values.items() if name is not value}
    return [Routine(Assignment(values, check=check), step, purpose)] if values else []


class Mover:
    """A `Move`'s density, with all that does not depend on its point computed beforehand."""

    def __init__(self, move: Move, with_gradient: bool) -> None:
        self.move = move
        gradient = move.gradient() if with_gradient else None
        roots = [move.density] if gradient is None else [move.density, gradient]
        parts = [part for part in frontier(roots, [move.point]) if part.op != "variable"]
        self.hoisted = {variable(part.size, "hoisted"): part for part in parts}
        self.roots = substitute(roots, {part: name for name, part in self.hoisted.items()})
        self.density = Density(move.point, *self.roots)

    def bind(self, memory: Memory, moves: bool) -> Target:
        target = self.density.bind(memory, moves)
        for field in _TARGET_FIELDS:
            setattr(target, field, getattr(self.move, field))
        return target

    @property
    def inputs(self) -> dict[Node, Node]:
        """What must be up to date before the engine moves."""
        return self.hoisted | {self.move.point: self.move.location}


def assign_once(memory: Memory, values: dict[Node, Node]) -> None:
    """In NumPy, which for one evaluation is far quicker than compiling."""
    read = frozenset().union(*(value.variables for value in values.values()))
    known = {name: (memory.stream if name is STREAM else memory[name].copy())[None] for name in read}
    for name, result in zip(values, evaluate(list(values.values()), known), strict=True):
        memory[name][:] = result[0]


def target_of(move: Move, values: Mapping[Node, np.ndarray] | None = None, gradient: bool = True) -> Target:
    """The move's density, with the variables outside its block held at `values`."""
    mover = Mover(move, gradient)
    memory = Memory(new_stream(np.random.default_rng(0)))
    for name, value in (values or {}).items():
        memory[name][:] = np.ravel(value)
    assign_once(memory, mover.hoisted)
    target = mover.bind(memory, False)
    target.owns.append(memory)
    return target


class Program:
    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        self.start_lock = threading.Lock()
        self.movers = [Mover(s, s.engine.uses_gradient) for s in sweep.steps if isinstance(s, Move)]
        self.weighted = any(isinstance(mover.move.engine, WeightedEngine) for mover in self.movers)
        if self.weighted and len(sweep.steps) > 1:
            raise ModelError("An engine that gives weighted draws must take all the unknowns, not one block.")
        self.totals: dict[tuple[Assign, str], Node] = {}
        """The running sums behind the steps' averages."""
        self.prologues: dict[Mover, list[Routine]] = {}
        self.epilogues: dict[Mover, list[Routine]] = {}
        self._assigned: dict[Assign, list[Routine]] = {}
        self.swept: list[Routine | Mover] = []
        self.kept: list[Routine] = []
        """Run for each kept draw, before the `outputs` are copied."""
        records = self._add_steps()
        self.kept += [routine for step in sweep.recovery for routine in self._assignment(step)]
        self.settling = [routine for step in sweep.settling for routine in self._assignment(step)]
        computed = {node: variable(node.size, "record") for node in records if node.op != "variable"}
        self.kept += _routines({name: node for node, name in computed.items()}, None, "records", check=False)
        self.pointed = [mover.move for mover in self.movers if self.weighted or not mover.move.moves]
        self.outputs = [computed.get(node, node) for node in records] + [move.point for move in self.pointed]
        self.sizes = [node.size for node in self.outputs] + [1] * self.weighted
        """Of the rows that a chain keeps: the records, the points, then any log weights."""
        nodes = walk(self._roots())
        self.variables = [n for n in nodes if n.op == "variable" and n is not STREAM and n is not WARMING]
        """All that a chain must remember, in an order that is the same in every process."""
        self.largest = max((node.size for node in nodes), default=0)
        self.has_python_density = any(node.op == "python" for node in nodes)
        self.calls_python = self.has_python_density or any(
            getattr(type(mover.move.engine), "step", None) is Engine.step for mover in self.movers
        )

    def _add_steps(self) -> list[Node]:
        """Fill `swept`, and return the records in terms of what the chain holds when a draw is kept."""
        sweep, movers = self.sweep, iter(self.movers)
        records = list(sweep.records.values())
        for step in sweep.steps:
            if isinstance(step, Assign):
                self.swept += self._assignment(step)
                continue
            mover = next(movers)
            moves = step.moves and not self.weighted
            prologue = self.prologues[mover] = _routines(
                mover.inputs if moves else {}, step, "prologue", False
            )
            self.epilogues[mover] = []
            if moves or len(sweep.steps) > 1:
                self.epilogues[mover] = _routines(step.values, step, "epilogue", check=True)
            elif sweep.recovery:
                self.kept += _routines(step.values, step, "epilogue", check=True)
            else:
                records = substitute(records, step.values)
            if not self.weighted:
                self.swept += [*prologue, mover, *self.epilogues[mover]]
        return records

    def _assignment(self, step: Assign) -> list[Routine]:
        if step not in self._assigned:
            values = dict(step.values)
            for label, term in step.averages.items():
                total = self.totals[step, label] = variable(1, "total")
                values[total] = total + term
            self._assigned[step] = _routines(values, step, step.block.sampler, check=True)
        return self._assigned[step]

    def _roots(self) -> list[Node]:
        roots: list[Node] = []
        for step in (*self.sweep.steps, *self.sweep.recovery):
            roots += [*step.values, *step.values.values()]
            roots += step.averages.values() if isinstance(step, Assign) else [step.point, step.location]
        for mover in self.movers:
            roots += [*mover.roots, *mover.hoisted, *mover.hoisted.values()]
        return [*roots, *self.totals.values(), *self.sweep.records.values()]

    @property
    def default_warmup(self) -> int:
        if self.weighted or not self.sweep.steps:
            return 0
        return 500 if all(isinstance(s, Assign) and s.block.exact for s in self.sweep.steps) else 1000

    @property
    def layout(self) -> list[object]:
        """Plain values that differ between programs whose chains cannot be exchanged."""
        blocks = [list(step.block.variables) for step in (*self.sweep.steps, *self.sweep.recovery)]
        engines = [type(mover.move.engine).__name__ for mover in self.movers]
        variables = [[name.details.name, name.size] for name in self.variables]
        return [blocks, engines, variables, list(self.sweep.records), self.sizes]


def source(sweep: Sweep) -> str:
    """All the generated code, in the order that it runs."""
    program = Program(sweep)
    numbers = {step: number for number, step in enumerate([*sweep.steps, *sweep.recovery], 1)}
    parts: list[Routine | Mover] = [*program.movers] if program.weighted else program.swept
    sections = []
    for part in dict.fromkeys([*parts, *program.kept, *program.settling]):
        if isinstance(part, Mover):
            sections.append(f"# Step {numbers[part.move]}: the engine's log density\n{part.density.source}")
        else:
            place = f"Step {numbers[part.step]}" if part.step in numbers else "At the start"
            when = ", for each kept draw" * (part in program.kept)
            role = f": {part.purpose}" if isinstance(part.step, Move) else ""
            sections.append(f"# {place if part.step else 'Records'}{role}{when}\n{part.code.source}")
    return "\n\n\n".join(section.rstrip() for section in sections) + "\n"
