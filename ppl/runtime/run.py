"""From a sweep to its draws."""

import dataclasses
import math
import time
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ppl.compiler.sweep import Assign, Move, Sweep
from ppl.engines.base import Report
from ppl.errors import ModelError
from ppl.runtime import pickling  # noqa: F401 (whatever can be sampled can be pickled)
from ppl.runtime.chain import COUNTS, Chain, Machine
from ppl.runtime.job import Job
from ppl.runtime.options import Options, whole_number
from ppl.runtime.program import Program, source, target_of
from ppl.runtime.progress import Bar
from ppl.runtime.threads import run_in_threads
from ppl.runtime.weighted import normalised

__all__ = ["Options", "Run", "run", "source", "target_of"]

Rebuild = Callable[[], Sweep] | None
SAVE_EVERY = 10.0
"""Seconds between checkpoints, unless writing them would take more than a twentieth of the time."""
INTERRUPTED = "Sampling was interrupted"
_LONGEST_EXTENSION = 100


class Run:
    """The draws of a finished or interrupted job."""

    def __init__(self, job: Job, rebuild: Rebuild, warnings: list[str]) -> None:
        self._job, self._rebuild, self._layout = job, rebuild, job.program.layout
        self.options, self.seed, self.draws = job.options, job.options.seed, job.draws
        rows = [row if row.shape[1] == job.draws else row[:, : job.draws].copy() for row in job.rows]
        self.values = dict(zip(job.program.sweep.records, rows, strict=False))
        """Arrays (chains, draws, size)."""
        self.log_weights = rows[-1][..., 0] if job.program.weighted else None
        self.weights = None if self.log_weights is None else normalised(self.log_weights)
        reported = [warning for report in self.reports.values() for warning in report.warnings]
        self.warnings = list(dict.fromkeys([*warnings, *reported]))

    @cached_property
    def points(self) -> dict[Move, np.ndarray]:
        """On the engine's scale, for a weighted engine or a move whose density never changes."""
        rows = (np.ascontiguousarray(row[:, : self.draws]) for row in self._job.rows[len(self.values) :])
        return dict(zip(self._job.program.pointed, rows, strict=False))

    @cached_property
    def reports(self) -> dict[Move, Report]:
        job, reports = self._job, {}
        for k, mover in enumerate(job.program.movers):
            own = slice(None) if job.program.weighted else slice(k, k + 1)
            states = [state for chain in job.chains for state in chain.states[own]]
            reports[mover.move] = mover.move.engine.report(states)  # type: ignore[attr-defined]
        return reports

    @cached_property
    def statistics(self) -> dict[Assign | Move, dict[str, float]]:
        """For each step: its engine's statistics and counts of evaluations, or its averages."""
        job, sweep = self._job, self._job.program.sweep
        found: dict[Assign | Move, dict[str, float]] = {step: {} for step in (*sweep.steps, *sweep.recovery)}
        counts = job.prepared_counts + np.sum([np.asarray(chain.counts) for chain in job.chains], axis=0)
        for (move, report), row in zip(self.reports.items(), counts, strict=True):
            totals = {label: float(n) for label, n in zip(COUNTS.values(), row, strict=True) if n}
            found[move] = report.statistics | totals
        kept = sum(map(job.kept, job.chains))
        swept = sum(chain.sweeps - (job.options.warmup or 0) for chain in job.chains)
        for (step, label), total in job.program.totals.items():
            if step in found:
                position = job.program.variables.index(total)
                summed = sum(float(chain.values[position][0]) for chain in job.chains)
                found[step][label] = summed / (swept if step in sweep.steps else kept)
        return found

    def extended(self, draws: int) -> "Run":
        """A run with `draws` more in each chain. This one stays as it is.

        Markov chains give the draws of an unbroken run. A weighted engine adds an independent batch.
        """
        options = dataclasses.replace(self.options, checkpoint=None, min_ess=None)
        job = dataclasses.replace(self._job, options=options, chains=list(self._job.chains))
        job.aim_for(self.draws + whole_number("draws", draws, 1))
        return _finish(job, self._rebuild)

    def __getstate__(self) -> dict[str, Any]:
        """The program and any executor stay behind. A copy plans again, but only if it has to."""
        state = {key: value for key, value in vars(self).items() if key not in vars(Run)}
        state["options"] = options = dataclasses.replace(self.options, executor=None)
        if "_job" in vars(self):
            state["_unplanned"] = vars(self._job) | {"program": None, "options": options}
        return state

    @cached_property
    def _job(self) -> Job:
        program = None if self._rebuild is None else Program(self._rebuild())
        if program is None or program.layout != self._layout:
            raise ModelError(
                "This copy of a fit cannot derive the sampler that made it. Sample the model again."
            )
        return Job(**vars(self).pop("_unplanned") | {"program": program})


def run(work: Sweep | Program, options: Options, rebuild: Rebuild = None) -> Run:
    """`rebuild` makes the same sweep in another process, for an executor."""
    program = work if isinstance(work, Program) else Program(work)
    sweep = program.sweep
    if program.weighted and options.thin > 1:
        raise ModelError(
            "Weighted draws are not a chain, so thin would only waste them. Ask for fewer draws."
        )
    warmup = program.default_warmup if options.warmup is None or program.weighted else options.warmup
    options = dataclasses.replace(options, warmup=warmup, thin=options.thin * sweep.repeats)
    job = Job(program, options, [Chain(number) for number in range(1, options.chains + 1)])
    if options.checkpoint is not None:
        from ppl.runtime import checkpoint

        if checkpoint.resume(job, options.checkpoint):
            return _finish(job, rebuild)
    job.options = options.seeded()
    job.aim_for(options.draws)
    if program.movers:
        machine = Machine(program, job.options, [], Chain(0))
        job.shared, job.prepared_counts = machine.prepare(), machine.counts
    if options.checkpoint is not None:
        job.probes = checkpoint.probe(job)
        checkpoint.save(job, options.checkpoint)
    return _finish(job, rebuild)


class _Watch:
    """What happens between turns: the bar moves, and now and then a checkpoint is written."""

    def __init__(self, job: Job) -> None:
        self.job, self.bar = job, Bar(job.options.progress, "draws" if job.program.weighted else "sweeps")
        self.next_save = time.monotonic() + SAVE_EVERY
        self.warnings: list[str] = []

    def tick(self) -> None:
        sweeps = [min(chain.sweeps, self.job.last_sweep) for chain in self.job.chains]
        stage = "Warming up" if min(sweeps) < (self.job.options.warmup or 0) else "Sampling"
        self.bar.show(stage, sum(sweeps), len(sweeps) * self.job.last_sweep)
        if time.monotonic() >= self.next_save:
            self.save()

    def save(self) -> None:
        path, began = self.job.options.checkpoint, time.monotonic()
        if path is not None:
            from ppl.runtime import checkpoint

            try:
                checkpoint.save(self.job, path)
            except OSError as error:  # The draws in memory are worth more than the checkpoint.
                self.warnings = [f"The checkpoint {path} could not always be brought up to date: {error}"]
        self.next_save = time.monotonic() + max(SAVE_EVERY, 20 * (time.monotonic() - began))


def _finish(job: Job, rebuild: Rebuild) -> Run:
    watch = _Watch(job)
    try:
        while True:
            if job.options.executor is None:
                run_in_threads(job, watch.tick)
            else:
                from ppl.runtime.remote import run_remotely

                run_remotely(job, watch.tick, rebuild)
            goal, warnings = _next_goal(job)
            if goal == job.goal:
                break
            job.aim_for(goal)
    except KeyboardInterrupt:
        advice = " Run it again to resume from the checkpoint." * (job.options.checkpoint is not None)
        if not job.draws:
            watch.save()
            raise KeyboardInterrupt(f"Sampling was stopped before every chain had a draw.{advice}") from None
        warnings = [f"{INTERRUPTED} after {job.draws:,} of {job.goal:,} draws in each chain.{advice}"]
    finally:
        watch.bar.close()
    watch.save()
    return Run(job, rebuild, warnings + watch.warnings)


def _next_goal(job: Job) -> tuple[int, list[str]]:
    """The draws that `min_ess` seems to need, or the present goal and any reason for giving up."""
    wanted = job.options.min_ess
    if wanted is None:
        return job.goal, []
    least, name = _least_ess(job)
    if least >= wanted:
        return job.goal, []
    longest = _LONGEST_EXTENSION * max(job.options.draws, math.ceil(wanted / job.options.chains))
    goal = min(math.ceil(job.goal * min(max(1.1 * wanted / max(least, 1.0), 1.2), 5.0)), longest)
    if goal > job.goal and job.has_room(goal):
        return goal, []
    cause = (
        "more would not fit in memory: use keep or thin" if goal > job.goal else "the chains mix too slowly"
    )
    return job.goal, [
        f"min_ess={wanted:,.0f} was not reached. After {job.goal:,} draws in each chain the effective sample "
        f"size of {name!r} is {least:,.0f}, and {cause}."
    ]


def _least_ess(job: Job) -> tuple[float, str]:
    """The least bulk ESS of any recorded number that varies, and the variable that it belongs to."""
    from ppl.posterior.accuracy import FEWEST_DRAWS
    from ppl.posterior.diagnostics import ess

    weights = normalised(job.rows[-1][..., 0]) if job.program.weighted else None
    sizes = [
        (ess(row[..., j], weights) if job.goal >= FEWEST_DRAWS else 0.0, name)
        for name, row in zip(job.program.sweep.records, job.rows, strict=False)
        for j in range(row.shape[2])
    ]
    # If nothing varies at all, the chains are stuck.
    return min(
        (size for size in sizes if not math.isnan(size[0])), default=(0.0, sizes[0][1] if sizes else "")
    )
