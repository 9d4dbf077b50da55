"""A chain between sweeps, as plain arrays, and the machine that advances it."""

import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppl.codegen.routines import Memory
from ppl.compiler.sweep import WARMING, Assign, Move
from ppl.engines.base import Engine, State
from ppl.errors import ModelError
from ppl.kernels import driver
from ppl.kernels.calls import Call
from ppl.kernels.stream import new_stream
from ppl.runtime.options import Options
from ppl.runtime.program import Mover, Program, Routine, assign_once

_START_ATTEMPTS = 20
COUNTS = {
    "densities": "density evaluations",
    "gradients": "gradient evaluations",
    "invalid": "invalid densities",
}


@dataclass(frozen=True)
class Chain:
    """All that a chain's future depends on. It is never changed, so it can be saved or sent at any time."""

    number: int
    sweeps: int = 0
    """Done so far, the warm-up included."""
    generator: dict[str, Any] | None = None
    """The state of the generator that engines use in Python. None until the chain has started."""
    streams: np.ndarray | None = None
    values: list[np.ndarray] = field(default_factory=list)
    states: list[State] = field(default_factory=list)
    """One for each engine, or for each batch of weighted draws."""
    histories: list[np.ndarray] = field(default_factory=list)
    counts: np.ndarray | None = None
    """A row of `COUNTS` for each engine."""


class Machine:
    """A program bound to the memory of one chain."""

    def __init__(self, program: Program, options: Options, shared: list[State], chain: Chain) -> None:
        self.program, self.shared, self.number, self.sweeps = program, shared, chain.number, chain.sweeps
        self.warmup, self.thin = options.warmup or 0, options.thin
        self.rng = options.generator(chain.number)
        # Padded, so that no other thread writes to their cache line.
        self.streams = np.zeros(24, dtype=np.int64)[8:16].reshape(2, 4)
        self.memory = Memory(self.streams[0])
        self.control = driver.new_control()
        self.control[[driver.STREAM_AT, driver.SPARE_AT]] = [stream.ctypes.data for stream in self.streams]
        self.targets = [m.bind(self.memory, m.move.moves and not program.weighted) for m in program.movers]
        self.states, self.started = copy.deepcopy(chain.states), chain.generator is not None
        self.earlier_counts = 0 if chain.counts is None else chain.counts
        rows = self.warmup if self.is_warming else 0
        self.histories = [np.empty((rows, target.dim)) for target in self.targets]
        self._bound: dict[Routine | Mover, Any] = {}
        for part in (*program.swept, *program.kept):
            if isinstance(part, Routine):
                self._call(part)
        if chain.generator is not None:
            self.rng.bit_generator.state, self.streams[:] = chain.generator, np.asarray(chain.streams)
            for name, value in zip(program.variables, chain.values, strict=True):
                self.memory[name][:] = value
            for history, saved in zip(self.histories, chain.histories, strict=False):
                history[: len(saved)] = saved
        self.memory[WARMING][:] = self.is_warming

    @property
    def is_warming(self) -> bool:
        return self.sweeps < self.warmup

    @property
    def counts(self) -> np.ndarray:
        counts = np.array([[target.counts[key] for key in COUNTS] for target in self.targets], dtype=np.int64)
        return counts + self.earlier_counts

    def snapshot(self) -> Chain:
        # Rows of a history that are written never change, so they need no copy.
        histories = [history[: self.sweeps] for history in self.histories] if self.is_warming else []
        values = [self.memory[name].copy() for name in self.program.variables]
        generator, states = dict(self.rng.bit_generator.state), copy.deepcopy(self.states)
        return Chain(
            self.number, self.sweeps, generator, self.streams.copy(), values, states, histories, self.counts
        )

    def pause(self, wanted: bool = True) -> None:
        """From any thread: have `advance` return after the sweep that it is in."""
        self.control[driver.PAUSE] = wanted

    def abandon(self) -> None:
        """From any thread: have an engine's work in Python fail at its next look at the density."""
        for target in self.targets:
            target.error = target.error or KeyboardInterrupt()

    def advance(self, until: int, rows: list[np.ndarray], first: int = 0) -> None:
        """Sweep until `sweeps` is `until` or a pause is asked for. `rows` start with kept draw `first`."""
        if not self.started:
            self._start()
        points = [self.memory[mover.move.point] for mover in self.program.movers]
        while self.sweeps < until:
            if self.is_warming:
                stops = [stop for engine in self._engines for stop in self._stops(engine)]
                stop = min(stop for stop in (*stops, self.warmup, until) if stop > self.sweeps)
                self.sweeps = self._sweep(self.sweeps, stop, 1, [], points, self.histories)
                self._adapt()
            else:
                origin = self.warmup + first * self.thin
                sources = [self.memory[name] for name in self.program.outputs]
                done, stop = self.sweeps - origin, until - origin
                self.sweeps = origin + self._sweep(done, stop, self.thin, self.program.kept, sources, rows)
            if self.control[driver.PAUSE]:
                return

    def prepare(self) -> list[State]:
        """The engines' work for all chains."""
        self.draw_start()
        shared = []
        for mover, target in zip(self.program.movers, self.targets, strict=True):
            if reason := mover.move.engine.refusal(target):
                raise ModelError(f"Cannot sample {_names(mover.move)} with this engine. {reason}")
        for mover, target in zip(self.program.movers, self.targets, strict=True):
            shared.append(mover.move.engine.prepare(target, self.memory[mover.move.point].copy(), self.rng))
            target.raise_failure()
        return shared

    def draw_start(self) -> None:
        """Set the variables to a start at which every engine's density is finite."""
        self.streams[:] = new_stream(self.rng), new_stream(self.rng)
        for _ in range(_START_ATTEMPTS):
            for name in self.program.variables:
                self.memory[name][:] = 0.0
            with self.program.start_lock:
                for name, value in self.program.sweep.draw_start(self.rng).items():
                    self.memory[name][:] = np.ravel(value)
            problem = self._settle()
            if problem is None:
                return self._forget_averages()
        raise ModelError(
            f"None of {_START_ATTEMPTS} starting points would do: {problem}. Give a start inside the support "
            "with init={name: value}, or look for a constraint or an observation that the prior rules out."
        )

    def run(self, parts: list[Any], done: int, until: int, thin: int, swept: int, copies: list[Any]) -> Any:
        """Drive `parts`, and return the one that failed, if any. A user's own exception is raised."""
        calls = [self._call(part) for part in parts]
        steps = np.array([(call.address, call.table.ctypes.data) for call in calls], dtype=np.int64)
        table = np.array(
            [(old.ctypes.data, new.ctypes.data, old.size) for old, new in copies], dtype=np.int64
        )
        self.control[driver.DONE] = done
        failed = driver.drive(self.control, until, thin, steps, swept, len(calls), table, len(copies))
        for error in [target.error for target in self.targets] + [call.error for call in calls]:
            if error is not None:
                raise error
        return parts[failed] if failed >= 0 else None

    @property
    def _engines(self) -> list[Engine]:
        return [mover.move.engine for mover in self.program.movers if isinstance(mover.move.engine, Engine)]

    def _stops(self, engine: Engine) -> set[int]:
        return {*engine.schedule(self.warmup), self.warmup}

    def _call(self, part: Routine | Mover) -> Call:
        if part not in self._bound:
            if isinstance(part, Routine):
                self._bound[part] = part.code.bind(self.memory)
            else:
                k, x = self.program.movers.index(part), self.memory[part.move.point]
                self._bound[part] = self._engines[k].step(self.states[k], self.targets[k], x, self.streams[0])
        return self._bound[part]

    def _once(self, routines: list[Routine]) -> Routine | None:
        return self.run(routines, 0, 1, 1, len(routines), []) if routines else None

    def _locate(self, mover: Mover) -> np.ndarray:
        if self.program.prologues[mover]:
            self._once(self.program.prologues[mover])
        else:
            assign_once(self.memory, mover.inputs)
        return self.memory[mover.move.point]

    def _settle(self) -> str | None:
        if failed := self._once(self.program.settling):
            return f"the first draw of {_names(failed.step)} is not finite"
        for mover, target in zip(self.program.movers, self.targets, strict=True):
            x = self._locate(mover)
            if not (np.isfinite(x).all() and target.log_density(x) > -np.inf):
                return f"the density of {_names(mover.move)} is zero or undefined there"
        return None

    def _start(self) -> None:
        self.draw_start()
        for k, (mover, engine) in enumerate(zip(self.program.movers, self._engines, strict=True)):
            self.states.append(engine.start(self.shared[k], self.targets[k], self._locate(mover), self.rng))
            self._once(self.program.epilogues[mover])
        self.started = True
        if not self.warmup:
            self._adapt()

    def _sweep(
        self, done: int, until: int, thin: int, kept: list[Routine], sources: list[Any], rows: list[Any]
    ) -> int:
        swept = [part for part in self.program.swept if self.is_warming or not _adapts(part)]
        failed = self.run(
            [*swept, *kept], done, until, thin, len(swept), list(zip(sources, rows, strict=True))
        )
        reached = int(self.control[driver.DONE])
        if failed:
            sweep = self.sweeps + reached - done + 1
            raise self.failure(failed, f"in sweep {sweep:,} of chain {self.number}")
        return reached

    def _adapt(self) -> None:
        for k, (mover, engine) in enumerate(zip(self.program.movers, self._engines, strict=True)):
            if self.sweeps in self._stops(engine):
                # Later blocks have changed this one's conditional since it last moved.
                self._once(self.program.prologues[mover])
                x, history = self.memory[mover.move.point], self.histories[k][: self.sweeps]
                before = x.copy()
                engine.adapt(self.states[k], self.targets[k], x, history, self.warmup, self.rng)
                self._bound.pop(mover, None)
                if (x != before).any():
                    self._once(self.program.epilogues[mover])
        if not self.is_warming:
            self.histories = []
            self.memory[WARMING][:] = 0.0
            self._forget_averages()

    def _forget_averages(self) -> None:
        for total in self.program.totals.values():
            self.memory[total][:] = 0.0

    def failure(self, part: Routine | Mover, when: str) -> ModelError:
        step = part.move if isinstance(part, Mover) else part.step
        if isinstance(part, Mover):
            cause = "its density is zero or undefined at the chain's own point, which suggests an overflow"
        else:
            cause = (
                "the result was not finite. Most often the posterior is improper (a flat prior on something "
                "that the data do not pin down, such as collinear regressors or an empty group), a variance "
                "has collapsed to zero, or a covariance matrix has become singular"
            )
        sampler = f" ({step.block.sampler})" if step else ""
        return ModelError(
            f"The update of {_names(step)}{sampler} failed {when}: {cause}. Try a proper or tighter prior, "
            "data on a scale nearer to one, or another start with init=."
        )


def _adapts(part: Routine | Mover) -> bool:
    return isinstance(part, Routine) and isinstance(part.step, Assign) and part.step.adapts


def _names(step: Assign | Move | None) -> str:
    return ", ".join(map(repr, step.block.variables)) if step else "the recorded values"
