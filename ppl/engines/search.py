"""The search for every mode of a small target."""

import functools

import numpy as np

from ppl.engines.ascent import ascend
from ppl.engines.mixture import TMixture
from ppl.engines.optimise import Optimum, climb, climb_afresh, require_proper, sprint
from ppl.engines.probing import curvature
from ppl.engines.tails import require_integrable
from ppl.engines.target import Target

MOST_MODES = 40
_NEGLIGIBLE = 12.0
_BATCH, _MOST_BATCHES, _QUIET_BATCHES = 24, 20, 3


def log_mass(mode: Optimum) -> float:
    """Laplace's estimate, up to a constant."""
    return mode.log_density + float(np.log(np.diag(mode.factor)).sum())


class Survey:
    """The modes found so far, the heaviest first.

    The first is the end of the climb from the start, even if that is no true mode.
    """

    def __init__(self, target: Target, start: np.ndarray, rng: np.random.Generator) -> None:
        self.target, self.rng = target, rng
        start = np.array(start, dtype=float)
        if (first := sprint(target, start) if target.smooth else None) is None:
            start, first = climb_afresh(target, start, rng)
        require_proper(target, first)
        self.funnel = False
        """Whether the density rises without end into a narrowing neck, so that it has no mode."""
        if not self._is_mode(first):
            here, height = curvature(target, start), target.log_density(start)
            narrowing = np.log(first.scales / here.scales)
            self.funnel = bool(narrowing.min() < -10 and first.scales.min() < 1e-6)
            if self.funnel:
                first = Optimum(**vars(here), x=start, log_density=height, converged=False, escape=None)
        require_integrable(target, first.x, first.axes)
        self.modes = [first]
        self.exhausted = True
        """False if new modes were still turning up when the search had to stop."""
        self._dead_ends, self._spare_starts = 0, np.zeros((0, target.dim))

    def _is_mode(self, found: Optimum) -> bool:
        return found.converged or found.on_boundary or not self.target.smooth

    @property
    def important(self) -> list[Optimum]:
        least = log_mass(self.modes[0]) - _NEGLIGIBLE
        return [mode for mode in self.modes if log_mass(mode) >= least]

    def mixture(self, df: float, inflation: float = 1.0, evenness: float = 0.0) -> TMixture:
        """A t at each mode that matters. `evenness` is the share of weight that is spread equally."""
        modes = self.important
        masses = np.exp([log_mass(mode) - log_mass(modes[0]) for mode in modes])
        weights = (1 - evenness) * masses / masses.sum() + evenness / len(modes)
        return TMixture(weights, [m.x for m in modes], [inflation * m.covariance for m in modes], df)

    def reference(self, share: float) -> TMixture:
        """Where tempering starts: a `share` on the modes, widened, and the rest on one fat t.

        That covers all the modes and, within reason, the target's own spread of starts.
        """
        centre, covariance = self.mixture(np.inf, evenness=1.0).moments()
        widths = 3 * np.sqrt(np.diag(covariance))
        if (points := self._own_starts(200)) is not None and len(points) > 20:
            low, high = np.quantile(points, [0.16, 0.84], axis=0)
            widths = np.clip((high - low) / 2, widths / 3, 10 * widths)
        broad = TMixture([1.0], [centre], [2 * covariance + np.diag(widths**2)], 4.0)
        return broad.joined(self.mixture(4.0, 1 + 4 / np.sqrt(self.target.dim), evenness=0.7), share)

    @functools.cached_property
    def _peaks(self) -> tuple[TMixture, np.ndarray]:
        places, scales = [mode.x for mode in self.modes], [mode.covariance for mode in self.modes]
        heights = np.array([mode.log_density for mode in self.modes])
        return TMixture(np.ones(len(places)), places, scales, np.inf), heights

    def _is_known(self, x: np.ndarray, value: float) -> bool:
        """Whether a known mode is as high, with no valley on the way to it, as along a flat ridge."""
        peaks, heights = self._peaks
        shares = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.9])[:, None]
        for k in np.argsort(peaks.distances(x[None])[0])[:3]:
            level = heights[k] > value - 0.01
            if level and self.target.log_density(x + shares * (peaks.locations[k] - x)).min() > value - 0.05:
                return True
        return False

    def follow(self, points: np.ndarray, most: int, best_first: bool = False) -> int:
        """Climb from up to `most` of the points that have a density, and count the new modes that matter."""
        target, before = self.target, {id(mode) for mode in self.modes}
        values = target.log_density(points)
        order = np.argsort(-values) if best_first else np.arange(len(points))
        for i in order[values[order] > -np.inf][:most]:
            x, value = ascend(target, points[i], values[i], *self._peaks, 60 + 4 * target.dim)
            too_low = value < self.modes[0].log_density - 20 - 5 * target.dim
            if too_low or self._dead_ends > 20 or len(self.modes) >= MOST_MODES or self._is_known(x, value):
                continue
            found = climb(target, x, 20)
            if found.log_density > self.modes[0].log_density - _NEGLIGIBLE:
                require_proper(target, found)
            if found.diverged or not self._is_mode(found) or self._is_known(found.x, found.log_density):
                self._dead_ends += 1
                continue
            kept = [m for m in self.modes if self._is_mode(m) or log_mass(m) > log_mass(found)]
            self.modes = sorted([*kept, found], key=log_mass, reverse=True)
            del self._peaks
        return sum(id(mode) not in before for mode in self.important)

    def _own_starts(self, count: int) -> np.ndarray | None:
        target = self.target
        if target.draw_starts is not None:
            if len(self._spare_starts) < count:
                # A call costs far more than a point, and few targets need more than the first handful.
                self._spare_starts = target.draw_starts(
                    count if count < _BATCH else max(count, 400), self.rng
                )
            points, self._spare_starts = self._spare_starts[:count], self._spare_starts[count:]
            return points[np.isfinite(points).all(1)]
        if np.isfinite(target.upper - target.lower).all():
            return self.rng.uniform(target.lower, target.upper, (count, target.dim))
        return None

    def _scattered(self, count: int) -> np.ndarray:
        """Starts by turns from the target's own spread and from shells of many sizes around the modes."""
        rng, dim = self.rng, self.target.dim
        modes = self.important
        mode = modes[rng.integers(len(modes))]
        # Radii that are spread evenly, and not at random, let a few starts cover every scale.
        radii = 3 * 40 ** ((rng.random() + 0.618 * np.arange(count)) % 1)[:, None]
        points = mode.x + radii * rng.standard_normal((count, dim)) @ mode.factor.T
        if len(modes) > 1:
            places = np.array([mode.x for mode in modes])
            spread = np.sqrt(places.var(0) + np.diag(mode.covariance)) * rng.uniform(0.3, 2, (count, 1))
            points[2::3] = (places.mean(0) + spread * rng.standard_normal((count, dim)))[2::3]
        if (own := self._own_starts((count + 1) // 2)) is not None:
            points[::2][: len(own)] = own
        return points

    def _images(self, mode: Optimum, most: int) -> np.ndarray:
        """A mode with signs flipped or two coordinates swapped: symmetries cause most modes."""
        dim = self.target.dim
        first, second = np.triu_indices(dim, 1)
        swaps, rows = np.tile(mode.x, (len(first), 1)), np.arange(len(first))
        swaps[rows, first], swaps[rows, second] = mode.x[second], mode.x[first]
        points = np.vstack([-mode.x, mode.x * (1 - 2 * np.eye(dim)), self.rng.permutation(swaps)])[:most]
        return points[self._peaks[0].distances(points).min(1) > 4 * (dim + 4)]

    def _crests(self, lines: int) -> np.ndarray:
        """The local maxima along radial lines from the modes."""
        rng, dim, modes = self.rng, self.target.dim, self.important
        radii = np.geomspace(2, 200, 20)[:, None]
        crests = []
        for line in range(lines):
            mode = modes[rng.integers(len(modes))]
            direction = mode.factor @ rng.standard_normal(dim) / np.sqrt(dim)
            if line % 2:
                direction = np.eye(dim)[rng.integers(dim)] * mode.scales * rng.choice([-1, 1])
            points = mode.x + radii * direction
            values = self.target.log_density(points)
            crests.append(points[1:-1][(values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:])])
        return np.concatenate(crests)

    def _surprises(self, count: int) -> np.ndarray:
        """Of many points about as far out as the known modes lie apart, those that these modes explain least.

        A narrow mode draws in few climbs, and looking at a point costs far less than climbing from it.
        """
        peaks, heights = self._peaks
        centre, factor, dim = peaks.locations.mean(0), self.modes[0].factor, self.target.dim
        reach = np.linalg.norm(np.linalg.solve(factor, (peaks.locations - centre).T), axis=0).max()
        z = self.rng.standard_normal((count, dim))
        spread = self.rng.random(count)
        radii = reach * (0.6 + spread) if len(heights) > 1 else 2 * np.sqrt(dim) * 20**spread
        z *= (radii / np.linalg.norm(z, axis=1))[:, None]
        points = centre + z @ factor.T
        expected = (heights - peaks.distances(points) / 2).max(1)
        top = heights.max() + dim
        return points[np.argsort((top - self.target.log_density(points)) / (top - expected))[:8]]

    def glance(self) -> None:
        """A few climbs, which cost a target with one mode next to nothing."""
        cheap = self.target.has_gradient or self.target.dim <= 2
        count = 8 if cheap else 5
        self.follow(self._scattered(2 * count), count)
        self.follow(self._surprises(min(15 * self.target.dim, 120)), 2)
        self.follow(self._images(self.modes[0], 50), 2, best_first=True)
        if self.target.dim <= 3:
            self.follow(self._crests(4), 3, best_first=True)

    def scour(self) -> None:
        """Batches of climbs, until several in a row find nothing new."""
        quiet, mirrored = 0, set()
        for _ in range(_MOST_BATCHES):
            new = self.follow(self._scattered(4 * _BATCH), _BATCH if len(self.modes) > 1 else _BATCH // 2)
            new += self.follow(self._crests(8), 6, best_first=True)
            if len(self.important) > 1:
                new += self.follow(self._surprises(min(25 * self.target.dim**2, 3000)), 8)
            for mode in self.important:
                if id(mode) not in mirrored:
                    mirrored.add(id(mode))
                    new += self.follow(self._images(mode, 500), 6, best_first=True)
            quiet = 0 if new else quiet + 1
            if quiet >= min(_QUIET_BATCHES + len(self.important) // 4, 2 * len(self.important)):
                break
        self.exhausted = quiet > 0 and len(self.modes) < MOST_MODES


def find_modes(target: Target, start: np.ndarray, rng: np.random.Generator) -> Survey:
    """A glance, and a full search if that turns up a second mode."""
    survey = Survey(target, start, rng)
    survey.glance()
    if len(survey.modes) > 1:
        survey.scour()
    return survey
