"""Where the mass lies and how it is spread: the first guess, and what the warm-up adds to it.

A frame is two entries of an engine's state, "centre" and the lower triangular "factor", such that
`centre + factor @ z` is roughly a draw from the target when z is standard normal.
"""

import numpy as np

from ppl.engines.base import Engine, State
from ppl.engines.optimise import Optimum, climb, climb_afresh, find_mode, require_proper
from ppl.engines.probing import curvature, lower_factor
from ppl.engines.tails import require_integrable
from ppl.engines.target import Target


def _is_typical(target: Target, optimum: Optimum, rng: np.random.Generator) -> bool:
    """Whether the normal approximation at a mode has most of its draws where the density says it should."""
    z = rng.standard_normal((15, target.dim))
    surprise = optimum.log_density - target.log_density(optimum.x + z @ optimum.factor.T) - (z * z).sum(1) / 2
    finite = surprise[surprise < np.inf]
    return not len(finite) or bool(np.median(finite) < 3 + target.dim / 2)


def fit_frame(target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
    """The normal approximation at the mode above `x`, or the shape at `x` if there is no mode to be had.

    "sound" says whether the frame can stand for the target, "walled" whether the mode is on a boundary, and
    "height" is the log density at its centre.
    """
    x, found = climb_afresh(target, x, rng)
    if found.on_boundary and not found.diverged:
        found = find_mode(target, found.x, rng)
    require_proper(target, found)
    require_integrable(target, found.x, found.axes)
    if found.converged:
        centre, factor, sound = found.x, found.factor, _is_typical(target, found, rng)
    else:
        # The climb may have stalled at a kink, which is a good place, or be falling into a funnel.
        here = curvature(target, x).factor
        mass_gained = np.log(np.diag(found.factor) / np.diag(here)).sum()
        narrowed = mass_gained < -3 * target.dim
        far_out = found.log_density - target.log_density(x) + mass_gained > 50 * target.dim
        centre, factor = (x.copy(), here) if narrowed and not far_out else (found.x, found.factor)
        sound = False
    height = np.array([target.log_density(centre)])
    flags = {"sound": np.array([int(sound)]), "walled": np.array([int(found.on_boundary)])}
    return {"centre": centre, "factor": factor, "height": height} | flags


def _log_mass(frame: State) -> float:
    return float(frame["height"][0] + np.log(np.diag(frame["factor"])).sum())


def chain_frame(shared: State, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
    """The frame for a chain that starts at `x`.

    A chain that starts under another mode of some weight keeps to it, so that R-hat can show the conflict.
    """
    if "centre" not in shared:
        return fit_frame(target, x, rng)
    frame = {key: value.copy() for key, value in shared.items()}
    path = target.log_density(x + np.linspace(0, 1, 12)[:, None] * (frame["centre"] - x))
    if frame["sound"][0] and (path < np.maximum.accumulate(path) - 0.1).any():
        own = fit_frame(target, x, rng)
        if own["sound"][0] and _log_mass(own) > _log_mass(frame) - 7:
            frame |= own
    return frame


def disperse(frame: State, target: Target, x: np.ndarray, spread: float, rng: np.random.Generator) -> None:
    """Move `x` to a random point of the frame, drawing in towards the centre until the density is fair."""
    shrinking = spread * 0.95 ** np.arange(40)[:, None]
    points = frame["centre"] + shrinking * rng.standard_normal((40, target.dim)) @ frame["factor"].T
    fair = target.log_density(points) > frame["height"][0] - spread**2 * (target.dim + 4)
    x[:] = points[fair.argmax()] if fair.any() else frame["centre"]


def windows(warmup: int, first: int, growth: float) -> list[int]:
    """Sweep counts that grow geometrically, and leave a last stretch in which only a step size is tuned."""
    last = warmup - max(warmup // 7, 15)
    stops, stop = [], float(first)
    while stop * growth**0.5 < last:
        stops.append(int(stop))
        stop *= growth
    return [*stops, *[last] * (last >= first), warmup]


def recent(history: np.ndarray) -> np.ndarray:
    """The draws that have had time to forget the start."""
    return history[len(history) // 3 :]


def refit_to_draws(frame: State, draws: np.ndarray) -> None:
    """Move the frame towards the draws' moments, by as much as they differ beyond their noise."""
    count, dim = draws.shape
    z = (draws - frame["centre"]) @ np.linalg.inv(frame["factor"]).T
    mean = z.mean(0)
    z -= mean
    covariance = z.T @ z / count
    if not (np.isfinite(covariance).all() and np.diag(covariance).min() > 0):
        return
    persistence = np.clip(np.mean((z[1:] * z[:-1]).mean(0) / np.diag(covariance)), 0, 1 - 1 / count)
    effective = count * (1 - persistence) / (1 + persistence)

    def trust(noise: float, signal: float) -> float:
        return max(0.0, 1 - noise / effective / max(signal, 1e-300))

    frame["centre"] = frame["centre"] + frame["factor"] @ mean * trust(dim, mean @ mean)
    variances, vectors = np.linalg.eigh(covariance)
    weight = min(trust(dim * (dim + 1), ((variances - 1) ** 2).sum()), effective / (effective + dim))
    variances = np.maximum(variances, 1e-6 * variances[-1])
    frame["factor"] = lower_factor(frame["factor"] @ vectors * variances ** (weight / 2))


def refit(frame: State, target: Target, x: np.ndarray, history: np.ndarray) -> None:
    """Learn the frame's spread. A block's draws show its marginal spread, so it looks at its conditional."""
    if target.moves and target.smooth:
        found = climb(target, x, 10)
        if found.converged:
            # Averaging with the last fit tempers the luck of where the other blocks happen to be.
            vectors, ratios, _ = np.linalg.svd(np.linalg.solve(frame["factor"], found.factor))
            ratios = np.where(np.abs(np.log(ratios)) < 1.5, np.sqrt(ratios), ratios)
            frame["centre"], frame["factor"] = found.x, lower_factor(frame["factor"] @ vectors * ratios)
            return
    refit_to_draws(frame, recent(history))


def principal_axes(factor: np.ndarray) -> np.ndarray:
    """Uncorrelated directions, as rows one standard deviation long, whatever the coordinates' units."""
    scales = np.linalg.norm(factor, axis=1)
    vectors, lengths, _ = np.linalg.svd(factor / scales[:, None])
    return np.ascontiguousarray((vectors * lengths).T * scales)


class FramedEngine(Engine):
    """An engine whose moves are shaped by a frame."""

    def prepare(self, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        # A block's conditional differs from chain to chain, so there is nothing to share.
        return {} if target.moves else fit_frame(target, x, rng)

    def start(self, shared: State, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        state = chain_frame(shared, target, x, rng)
        disperse(state, target, x, 1.5, rng)
        return state

    def schedule(self, warmup: int) -> list[int]:
        return windows(warmup, 50, 2.0)

    def adapt(
        self,
        state: State,
        target: Target,
        x: np.ndarray,
        history: np.ndarray,
        warmup: int,
        rng: np.random.Generator,
    ) -> None:
        if len(history) < warmup:
            refit(state, target, x, history)
