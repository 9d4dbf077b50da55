"""A model's plan, made ready to run."""

import dataclasses
import functools
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ppl.compiler.draft import Draft, step_of
from ppl.compiler.folding import folded
from ppl.compiler.joint import Joint, Unknown
from ppl.compiler.moves import engine_move
from ppl.compiler.planner import Method, plan
from ppl.compiler.repeats import without_repeats
from ppl.compiler.simulation import inputs_of
from ppl.compiler.starts import Starts
from ppl.compiler.sweep import Assign, Move, Sweep, Values
from ppl.declarations import Declarations
from ppl.engines.base import BaseEngine
from ppl.engines.catalogue import engine_named
from ppl.errors import ModelError
from ppl.graph.node import Node, evaluate, walk
from ppl.language.expression import array, map_leaves
from ppl.plan import Plan
from ppl.runtime.program import Program, source, target_of

_SETTLING_SWEEPS, _LARGEST_CHECKED = 5, 200


def as_values(
    unknowns: Sequence[Unknown], given: Mapping[str, Any], what: str, known: Sequence[str] = ()
) -> Values:
    """Flat arrays from a user's dict. Names in `known` may appear and are passed over."""
    if not hasattr(given, "keys"):
        raise ModelError(f"{what} must be a dict from names to values, not {type(given).__name__}.")
    by_name, values = {unknown.name: unknown for unknown in unknowns}, {}
    for name in given.keys():  # noqa: SIM118 - a Series iterates over its values
        if name in by_name:
            value, unknown = array(given[name]), by_name[name]
            if value.fault or value.value is None or value.dims not in ((), unknown.shape):
                problem = value.fault or f"its shape is {unknown.shape}, but the value's is {value.dims}"
                raise ModelError(f"In {what}, {name!r}: {problem}.")
            values[unknown.node] = np.broadcast_to(value.value.astype(float), unknown.shape).ravel()
        elif name not in known:
            raise ModelError(f"In {what}, {name!r} is not an unknown. These are {', '.join(by_name)}.")
    return values


@dataclasses.dataclass(eq=False)
class Sampler:
    model: Declarations
    method: Method = "auto"
    fallback: str | BaseEngine | None = None
    collapse: bool = True
    _programs: dict[tuple[str, ...], Program] = dataclasses.field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return Sampler, (self.model, self.method, self.fallback, self.collapse)

    @functools.cached_property
    def joint(self) -> Joint:
        return without_repeats(folded(self.model._joint))

    @functools.cached_property
    def draft(self) -> Draft:
        return plan(self.joint, self.method, self.fallback, self.collapse)

    @functools.cached_property
    def recovery(self) -> list[Assign]:
        return [
            step_of(conditional, "Drawn back after the other steps.")
            for conditional in reversed(self.draft.collapsed)
        ]

    @functools.cached_property
    def starts(self) -> Starts:
        return Starts(self.draft.joint, self.joint.unknowns)

    @functools.cached_property
    def recordable(self) -> dict[str, Node]:
        """Each name that `keep` takes. Rows that are missing as a whole are drawn later, from these
        parameters.
        """
        nodes: dict[str, Node] = {}
        for declaration in self.model._declarations.values():
            nodes |= {unknown.name: unknown.node for unknown in declaration.site.joint.unknowns}
            if declaration.kind == "derive":
                nodes[declaration.name] = declaration.expr.node
        return nodes

    def kept(self, keep: str | Sequence[str] | None) -> list[str]:
        left_out = [f"{d.name}_missing" for d in self.model._of("observe") if d.site.left_out]
        names = list(dict.fromkeys([*self.recordable, *left_out]))
        if keep is None:
            return [
                name
                for name in names
                if all(u.name != name or u.role != "latent" for u in self.joint.unknowns)
            ]
        wanted = [keep] if isinstance(keep, str) else list(dict.fromkeys(keep))
        if not wanted or (strangers := [name for name in wanted if name not in names]):
            problem = (
                f"names {strangers[0]!r}, which is neither an unknown nor derived" if wanted else "is empty"
            )
            raise ModelError(f"keep {problem}. Choose from {', '.join(names)}.")
        return wanted

    def sweep(self, keep: Sequence[str], init: Mapping[str, Any] | None = None) -> Sweep:
        records = {name: self.recordable[name] for name in keep if name in self.recordable}
        for declaration in self.model._of("observe"):
            if declaration.site.left_out and f"{declaration.name}_missing" in keep:
                needed = inputs_of(declaration.site.left_out)
                records |= {
                    unknown.name: unknown.node for unknown in self.joint.unknowns if unknown.node in needed
                }
        needed = frozenset().union(*(node.variables for node in records.values()))
        recovery: list[Assign] = []
        for step in reversed(self.recovery):
            if not needed.isdisjoint(step.values):
                recovery.insert(0, step)
                needed = needed.union(*(value.variables for value in step.values.values()))
        steps = self.draft.steps
        exact = [step for step in steps if isinstance(step, Assign)]
        settling = self.draft.settling or (exact * _SETTLING_SWEEPS if len(exact) < len(steps) else [])
        given = None if init is None else as_values(self.joint.unknowns, init, "init")
        for unknown in self.joint.unknowns:
            value = (given or {}).get(unknown.node)
            if value is not None and not np.all((value >= unknown.lower) & (value <= unknown.upper)):
                raise ModelError(f"The value for {unknown.name!r} in init lies outside its support.")
        start = functools.partial(self._start, given)
        return Sweep(steps, recovery, records, start, settling, self.draft.repeats)

    def program(self, keep: Sequence[str], init: Mapping[str, Any] | None) -> Program:
        """The generated code is remembered, so that sampling again starts at once."""
        if init is not None:
            return Program(self.sweep(keep, init))
        if tuple(keep) not in self._programs:
            self._programs[tuple(keep)] = Program(self.sweep(keep))
        return self._programs[tuple(keep)]

    def _start(self, init: Values | None, rng: np.random.Generator) -> Values:
        if not self.draft.joint.unknowns:
            return {}
        if init is None and (hint := getattr(self.model, "_start", None)):
            return self.starts.draw(rng, as_values(self.joint.unknowns, hint, "start"), insist=False)
        return self.starts.draw(rng, init)

    def require_proper(self) -> None:
        """Augmented Gibbs would wander off quietly, as it does when regressors separate the outcomes."""
        joint = self.draft.joint
        if not (self.draft.latents and any(unknown.is_improper for unknown in joint.unknowns)):
            return
        from ppl.engines.optimise import find_mode, require_proper

        rng = np.random.default_rng(0)
        start, block = (
            self.starts.draw(rng),
            [u for u in joint.unknowns if u.is_improper and u.kind == "real"],
        )
        if 0 < sum(unknown.size for unknown in block) <= _LARGEST_CHECKED:
            move = engine_move(joint, block, engine_named("auto"))
            target = target_of(move, start)
            require_proper(target, find_mode(target, locate(move, start), rng))

    def plan(
        self,
        statistics: Mapping[Any, dict[str, float]] | None = None,
        samplers: Mapping[Any, str] | None = None,
    ) -> Plan:
        shown = [step for step in [*self.draft.steps, *self.recovery] if step not in self.draft.hidden]
        blocks = [
            dataclasses.replace(
                step.block,
                statistics=(statistics or {}).get(step, {}),
                sampler=(samplers or {}).get(step, step.block.sampler),
            )
            for step in shown
        ]
        edges = [
            (parent, d.name)
            for d in self.model._of("random", "observe", "derive", "factor")
            for parent in sorted(
                {
                    s.name
                    for e in ([p for p, _ in d.law._ranked_parameters()] if d.law else [d.expr])
                    for s in e.sources
                }
            )
        ]
        return Plan(blocks, list(self.draft.rewrites), edges, self.source)

    def source(self) -> str:
        return source(self.sweep(self.kept(None)))

    def fingerprint(self, keep: Sequence[str], init: Mapping[str, Any] | None) -> str:
        """Changes with the model's structure, its data and the method."""
        digest = hashlib.sha256(
            repr(map_leaves(_described, (self.method, self.fallback, self.collapse, keep))).encode()
        )
        for value in as_values(self.joint.unknowns, init or {}, "init").values():
            digest.update(value.tobytes())
        joint = self.model._joint
        roots = (
            [t.density for t in joint.terms]
            + [c.holds for c in joint.conditions]
            + list(self.recordable.values())
        )
        numbers: dict[Node, int] = {}
        while roots:
            nodes = walk(roots, lambda node: node not in numbers)
            numbers.update({node: position for position, node in enumerate(nodes, len(numbers))})
            for node in nodes:
                name = repr(node.details) if node.op == "variable" else ""
                digest.update(f"{node.op} {node.size} {name} {[numbers[arg] for arg in node.args]}".encode())
                digest.update(node.value.tobytes() if node.op == "constant" else b"")
            roots = [result for node in nodes if node.op == "loop" for result in node.details.results]
        for unknown in joint.unknowns:
            digest.update(unknown.lower.tobytes() + unknown.upper.tobytes())
        return digest.hexdigest()


def _described(choice: Any) -> Any:
    """The same in every process, which an object's default repr is not."""
    if not isinstance(choice, BaseEngine):
        return choice
    options = {
        key: value for key, value in vars(choice).items() if isinstance(value, str | int | float | None)
    }
    return type(choice).__qualname__, sorted(options.items())


def locate(move: Move, values: Values) -> np.ndarray:
    return evaluate([move.location], {node: value[None] for node, value in values.items()})[0][0]
