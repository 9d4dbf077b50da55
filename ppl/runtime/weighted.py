"""Weighted draws: an engine makes a batch of points, and compiled code turns them into records."""

import numpy as np

from ppl.engines.base import State, WeightedDraws, WeightedEngine
from ppl.errors import ModelError
from ppl.kernels import driver
from ppl.runtime.chain import Chain, Machine
from ppl.runtime.options import Options
from ppl.runtime.program import Program

# In logs below the largest weight: where a weight is zero as a float, and where no sum can feel it.
_UNDERFLOW, _NEGLIGIBLE = 750.0, 60.0


class WeightedMachine(Machine):
    """Each call to `advance` is one batch, and a sweep is one draw."""

    def advance(self, until: int, rows: list[np.ndarray], first: int = 0) -> None:
        move, target, count = self.program.movers[0].move, self.targets[0], until - self.sweeps
        assert isinstance(move.engine, WeightedEngine)
        if not self.started:
            self.draw_start()
            self.started = True
        batch = move.engine.draw(self.shared[0], target, count, self.rng)
        target.raise_failure()
        points, log_weights = _checked(batch, count, target.dim)
        *records, kept_points, kept_weights = (row[self.sweeps - first : until - first] for row in rows)
        self._replay(points, log_weights, records)
        kept_points[:], kept_weights[:, 0] = points, log_weights
        self.states.append(batch.state)
        self.sweeps = until

    def _replay(self, points: np.ndarray, log_weights: np.ndarray, records: list[np.ndarray]) -> None:
        """A point without weight may lie outside the support, so a good point stands in for it."""
        x, top = self.memory[self.program.movers[0].move.point], log_weights.max()
        stand_in = points[log_weights.argmax()].copy() if top > -np.inf else x.copy()
        points[~np.isfinite(points).all(axis=1)] = stand_in
        fed = np.where((log_weights > top - _UNDERFLOW)[:, None], points, stand_in)
        self.control[[driver.FEED_FROM, driver.FEED_TO, driver.FEED_SIZE]] = (
            fed.ctypes.data,
            x.ctypes.data,
            x.size,
        )
        copies = [(self.memory[name], row) for name, row in zip(self.program.outputs, records, strict=False)]
        done = 0
        while done < len(fed):
            self.pause(False)
            failed = self.run(self.program.kept, done, len(fed), 1, 0, copies)
            done = int(self.control[driver.DONE])
            if failed:
                if log_weights[done] > top - _NEGLIGIBLE or (fed[done] == stand_in).all():
                    raise self.failure(failed, f"at draw {self.sweeps + done + 1:,} of chain {self.number}")
                fed[done], log_weights[done] = stand_in, -np.inf
        self.control[driver.FEED_SIZE] = 0


def _checked(batch: WeightedDraws, count: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    points, log_weights = (
        np.array(batch.points, dtype=float, order="C"),
        np.array(batch.log_weights, dtype=float),
    )
    if points.shape != (count, dim) or log_weights.shape != (count,):
        raise ModelError(
            f"The engine was asked for {count} points of {dim} unknowns, but gave points of shape "
            f"{points.shape} and log weights of shape {log_weights.shape}."
        )
    if not (log_weights < np.inf).all() or not np.isfinite(points[log_weights > -np.inf]).all():
        raise ModelError("The engine gave a weight that is infinite or NaN, or weight to a point that is.")
    return points, log_weights


def normalised(log_weights: np.ndarray) -> np.ndarray:
    if not (log_weights > -np.inf).any():
        raise ModelError(
            f"All {log_weights.size:,} draws have zero weight: none fell where the posterior has mass. Take "
            'more draws, a density that covers the posterior, or a chain such as method="mh".'
        )
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def machine_for(program: Program, options: Options, shared: list[State], chain: Chain) -> Machine:
    return (WeightedMachine if program.weighted else Machine)(program, options, shared, chain)
