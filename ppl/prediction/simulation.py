"""Drawing variates that feed each other, in whatever order their cells allow."""

from collections.abc import Iterator, Sequence

import numpy as np

from ppl.compiler.simulation import Batch
from ppl.errors import ModelError
from ppl.graph.node import Node, dependents, evaluate, walk
from ppl.prediction.stages import Stage, stage_of
from ppl.prediction.variates import Variate

_CELLS_AT_ONCE = 25_000_000


def chunks(count: int, roots: Sequence[Node]) -> Iterator[slice]:
    """Runs of draws, short enough for all that `roots` need to fit in memory."""
    step = max(_CELLS_AT_ONCE // max(sum(node.size for node in walk(roots) if node.variables), 1), 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def rows_of(values: Batch, rows: slice | np.ndarray) -> Batch:
    return {node: array[rows] for node, array in values.items()}


def evaluate_each(roots: Sequence[Node], values: Batch, count: int) -> list[np.ndarray]:
    """Arrays (count, size), computed a run of draws at a time."""
    results = [np.empty((count, root.size)) for root in roots]
    for rows in chunks(count, roots):
        for result, part in zip(results, evaluate(roots, rows_of(values, rows)), strict=True):
            result[rows] = part
    return results


class Simulation:
    """The order is found once: each round takes every cell whose inputs the earlier rounds have made."""

    def __init__(self, variates: Sequence[Variate]) -> None:
        self.variates = variates
        self.drawn = [variate for variate in variates if not variate.known.all()]
        self.parameters = [node for variate in self.drawn for node in variate.parameters]
        varying = [variate.node for variate in self.drawn]
        self.steps: dict[Node, Stage | Variate] = {}
        for variate in self.drawn:
            for node in dependents(variate.parameters, varying):
                if node.op != "variable" and node not in self.steps:
                    self.steps[node] = stage_of(node)
            self.steps[variate.node] = variate
        reads = [node for step in self.steps.values() for node in _inputs(step)]
        self.fixed = list(dict.fromkeys(node for node in reads if node not in self.steps))
        self.schedule = self._schedule()

    def _schedule(self) -> list[tuple[Stage | Variate, np.ndarray]]:
        done = {node: np.ones(node.size, dtype=bool) for node in self.fixed}
        done |= {node: np.zeros(node.size, dtype=bool) for node in self.steps}
        done |= {variate.node: variate.known.copy() for variate in self.drawn}
        schedule: list[tuple[Stage | Variate, np.ndarray]] = []
        waiting = list(self.steps.values())
        while waiting:
            before = len(schedule)
            for step in waiting:
                mask = done[step.node]
                cells = np.flatnonzero(step.ready(*(done[node] for node in _inputs(step))) & ~mask)
                if len(cells):
                    mask[cells] = True
                    schedule.append((step, cells))
            waiting = [step for step in waiting if not done[step.node].all()]
            if len(schedule) == before:
                stuck = next(step for step in waiting if isinstance(step, Variate))
                row = np.argmin(done[stuck.node]) * (stuck.shape or (1,))[0] // stuck.node.size
                raise ModelError(
                    f"{stuck.name!r} cannot be simulated in time order: its distribution at row {row} "
                    "depends on that row itself, or on later ones. Use only lags of what is observed. If a "
                    "use of the data is to stay as it is, declare it with a model.data of its own."
                )
        return schedule

    def needs(self, outputs: Sequence[Node]) -> frozenset[Node]:
        """The variables that must be given."""
        roots = [*outputs, *self.parameters, *(variate.values for variate in self.variates)]
        return frozenset().union(*(root.variables for root in roots)) - {v.node for v in self.variates}

    def run(
        self,
        given: Batch,
        count: int,
        outputs: Sequence[Node],
        domain: Sequence[Node],
        rng: np.random.Generator,
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The outputs as arrays (count, size), and which draws are void, since they left the `domain`.

        A draw that merely overflows is not void, because dropping it would bias the rest.
        """
        results, void = [np.empty((count, node.size)) for node in outputs], np.zeros(count, dtype=bool)
        everything = [*outputs, *domain, *self.parameters, *(variate.node for variate in self.variates)]
        for rows in chunks(count, everything):
            with np.errstate(all="ignore"):
                arrays = self._simulate(rows_of(given, rows), rng, void[rows])
            found = evaluate([*outputs, *domain], arrays)
            for result, part in zip(results, found, strict=False):
                result[rows] = part
            for condition, holds in zip(domain, found[len(outputs) :], strict=True):
                broken = ~holds.all(axis=1)
                for node in condition.variables:
                    broken = broken & (np.isfinite(arrays[node]).all(axis=1) | (node not in self.steps))
                void[rows] |= broken
        return results, void

    def _simulate(self, arrays: Batch, rng: np.random.Generator, void: np.ndarray) -> Batch:
        # By columns, so that one period's cells lie together.
        for node in dict.fromkeys([*self.steps, *(variate.node for variate in self.variates)]):
            arrays[node] = np.full((len(void), node.size), np.nan, order="F")
        for variate in self.variates:
            arrays[variate.node][:, variate.known] = evaluate([variate.values], arrays)[0]
        arrays.update(zip(self.fixed, evaluate(self.fixed, arrays), strict=True))
        for step, cells in self.schedule:
            if isinstance(step, Variate):
                step.fill(cells, arrays, rng, void)
            else:
                step.fill(cells, arrays)
        return arrays


def _inputs(step: Stage | Variate) -> Sequence[Node]:
    return step.parameters if isinstance(step, Variate) else step.node.args
