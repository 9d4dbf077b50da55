"""A run in progress: its chains, and the draws that they have kept."""

from dataclasses import dataclass, field

import numpy as np

from ppl.engines.base import State
from ppl.errors import ModelError
from ppl.runtime import resources
from ppl.runtime.chain import Chain
from ppl.runtime.options import Options
from ppl.runtime.program import Program

_USABLE_SHARE = 0.8


@dataclass(eq=False)
class Job:
    program: Program
    options: Options
    """With the seed and the warm-up settled."""
    chains: list[Chain]
    shared: list[State] = field(default_factory=list)
    """What the engines prepared."""
    prepared_counts: np.ndarray | int = 0
    goal: int = 0
    """The draws wanted of each chain."""
    rows: list[np.ndarray] = field(default_factory=list)
    """Arrays (chains, at least `goal`, size), one for each of the program's `sizes`."""
    probes: list[float] = field(default_factory=list)
    """Values by which a checkpoint recognises a density in Python."""
    first: int = 0
    """The draw that `rows` start with. A worker holds only the draws that it makes."""

    @property
    def last_sweep(self) -> int:
        return (self.options.warmup or 0) + self.goal * self.options.thin

    def kept(self, chain: Chain) -> int:
        return kept_draws(self.options, chain.sweeps)

    @property
    def draws(self) -> int:
        """The number that every chain has."""
        return min(self.goal, *map(self.kept, self.chains))

    def unfinished(self) -> list[int]:
        """Positions of the chains that have more to do, the furthest behind first."""
        behind = [(chain.sweeps, i) for i, chain in enumerate(self.chains) if chain.sweeps < self.last_sweep]
        return [i for _, i in sorted(behind)]

    def bytes_for(self, goal: int) -> int:
        warming = (self.options.warmup or 0) * sum(mover.move.point.size for mover in self.program.movers)
        return 8 * self.options.chains * (goal * sum(self.program.sizes) + warming)

    def has_room(self, goal: int) -> bool:
        held = sum(row.nbytes for row in self.rows)
        return held + self.bytes_for(goal) <= _USABLE_SHARE * resources.total_memory()

    def aim_for(self, goal: int) -> None:
        """Move the draws to new arrays with room for `goal` of them."""
        counts = [self.kept(chain) for chain in self.chains]
        if not self.has_room(goal):
            raise self._too_large(goal)
        try:
            rows = [np.empty((len(counts), max(goal, *counts), size)) for size in self.program.sizes]
        except MemoryError:
            raise self._too_large(goal) from None
        for old, new in zip(self.rows, rows, strict=False):
            for i, count in enumerate(counts):
                new[i, :count] = old[i, :count]
        self.rows, self.goal = rows, goal

    def _too_large(self, goal: int) -> ModelError:
        records = sorted(self.program.sweep.records.items(), key=lambda item: -item[1].size)
        largest = ", ".join(f"{name!r} ({node.size:,})" for name, node in records[:3])
        return ModelError(
            f"{self.options.chains} × {goal:,} draws would take {self.bytes_for(goal) / 1e9:,.1f} GB, "
            f"more than fits in this machine's memory. The most numbers in a draw belong to {largest}. Name "
            "only what you need with keep=[...], or ask for fewer draws and space them out with thin=."
        )


def kept_draws(options: Options, sweeps: int) -> int:
    return max(sweeps - (options.warmup or 0), 0) // options.thin


def crowds_blas(program: Program, options: Options) -> bool:
    """Whether BLAS might start threads of its own, which would fight the chains for the cores.

    The number of workers has no say, since the number of BLAS threads can change the last digit of a sum.
    """
    dim = max((mover.move.point.size for mover in program.movers), default=0)
    large = program.largest >= 4000 or dim >= 25 or (program.weighted and options.draws * dim >= 20_000)
    return large and options.chains > 1
