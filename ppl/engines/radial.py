"""The compiled moves of radial sampling: lines through a centre, and distances along them.

In standard units a point is ρη, for a unit direction η and a signed distance ρ, and the target becomes
p(ρη)|ρ|^(dim − 1). A line is parametrised by the angle u, with ρ = √dim × tan u, so that a finite grid covers
it even if it has no ends. The grid depends on nothing but the line, and only proposes: a point's weight is
the exact density over the grid's.
"""

import math

import numpy as np

from ppl.engines.base import State
from ppl.engines.mixture import CONSTANT, TMixture, mixture_draw, squared_distance
from ppl.engines.moves import accepts, copy, displace, status
from ppl.engines.target import Target, has_moved, log_density
from ppl.kernels.calls import Call, cube, integers, matrix, vector
from ppl.kernels.native import Floats, Ints, inline, jit, kernel
from ppl.kernels.pointers import address_of, floats_at
from ppl.kernels.stream import uniform

# The entries of state["counts"].
DIRECTIONS, TURNS, DISTANCES, SLIDES = range(4)
# The entries of state["place"]. _SLOT says which of two lines the point is on, and LEFT how many more
# distances to draw on it. _WEIGHT is NaN until that line has been laid.
_WEIGHT, _SLOT, LEFT, _EACH = range(4)
_HANDLE, _STREAM, _X, _CENTRE, _FACTOR, _WALLS, _GRIDS, _AXES, _SIZES, _PLACE, _COUNTS, _WORK = range(12)
_CHANCES, _COMPASS = 12, 13
_ANGLE, _HEIGHT, _MASS = range(3)
_FIRST_NODES, _MOST_NODES, _PASSES = 14, 96, 24
_TOLERANCE, _EVEN_SHARE = 0.02, 0.01


def compass(frame: State, guide: TMixture | None) -> np.ndarray:
    """The rows of a mixture of centred normals in standard units, whose draws give the directions.

    The first is spherical. Each component of `guide` adds one that is drawn out along the line to it.
    """
    dim = len(frame["centre"])
    sphere = TMixture([1.0], np.zeros((1, dim)), np.eye(dim)[None], np.inf)
    if guide is None:
        return sphere.rows
    whitener = np.linalg.inv(frame["factor"])
    places = (guide.locations - frame["centre"]) @ whitener.T
    roots = whitener @ guide.factors
    scales = roots @ roots.swapaxes(1, 2) + places[:, :, None] * places[:, None]
    scales += 1e-10 * scales * np.eye(dim)
    return sphere.joined(TMixture(guide.weights, 0 * places, scales, np.inf), 0.8).rows


def start_lines(state: State, dim: int, distances: int) -> None:
    state["grids"], state["axes"] = np.zeros((2, 3, _MOST_NODES)), np.zeros((2, dim))
    state["sizes"], state["counts"] = np.zeros(2, dtype=np.int64), np.zeros(4)
    state["chances"] = np.zeros(2)
    state["place"] = np.array([np.nan, 0.0, 0.0, distances])


def bind(state: State, target: Target, x: np.ndarray, stream: np.ndarray) -> Call:
    rows = np.vstack([np.eye(target.dim), -np.eye(target.dim), target.rows])
    room = np.concatenate([target.upper, -target.lower, target.limits]) - rows @ state["centre"]
    walls = np.ascontiguousarray(np.column_stack([rows, room])[room < np.inf])
    kept = (state[key] for key in ("grids", "axes", "sizes", "place", "counts"))
    frame = state["centre"], state["factor"], walls
    return Call(
        _step,
        target.handle,
        stream,
        x,
        *frame,
        *kept,
        np.zeros((2, target.dim)),
        state["chances"],
        state["compass"],
    )


@jit
def _height(table: Ints, slot: int, angle: float) -> float:
    """The log density of an angle on a line, up to a constant. The point is left in _WORK[0]."""
    centre, axis, trial = vector(table, _CENTRE), matrix(table, _AXES)[slot], matrix(table, _WORK)[0]
    tangent = math.tan(angle)
    for j in range(len(centre)):
        trial[j] = centre[j] + tangent * axis[j]
    return log_density(integers(table, _HANDLE), trial) + _log_jacobian(tangent, len(centre))


@inline
def _log_jacobian(tangent: float, dim: int) -> float:
    return math.log(1.0 + tangent * tangent) + ((dim - 1) * math.log(abs(tangent)) if dim > 1 else 0.0)


@jit
def _ends(table: Ints, slot: int) -> tuple[float, float]:
    """The angles at which the line meets the bounds and the linear constraints."""
    walls, axis = matrix(table, _WALLS), matrix(table, _AXES)[slot]
    low, high = -math.inf, math.inf
    for i in range(len(walls)):
        rate = 0.0
        for j in range(len(axis)):
            rate += walls[i, j] * axis[j]
        if rate > 0.0:
            high = min(high, walls[i, len(axis)] / rate)
        elif rate < 0.0:
            low = max(low, walls[i, len(axis)] / rate)
    return math.atan(low), math.atan(high)


@inline
def _bend(angles: np.ndarray, heights: np.ndarray, i: int) -> float:
    before = (heights[i] - heights[i - 1]) / (angles[i] - angles[i - 1])
    after = (heights[i + 1] - heights[i]) / (angles[i + 1] - angles[i])
    bend = 2.0 * abs(after - before) / (angles[i + 1] - angles[i - 1])
    return bend if bend < math.inf else math.inf


@jit
def _split_cells(table: Ints, slot: int, size: int) -> int:
    """Halve each cell in which a straight log density may misplace much mass. Returns the new size."""
    grid = cube(table, _GRIDS)[slot]
    angles, heights, marks = grid[_ANGLE], grid[_HEIGHT], grid[_MASS]
    top, total, added = -math.inf, 0.0, 0
    for i in range(size):
        top = max(top, heights[i])
    for i in range(size - 1):
        marks[i] = (angles[i + 1] - angles[i]) * math.exp(max(heights[i], heights[i + 1]) - top)
        total += marks[i]
    for i in range(size - 1):
        bend = max(_bend(angles, heights, max(i, 1)), _bend(angles, heights, min(i + 1, size - 2)))
        error = bend * (angles[i + 1] - angles[i]) ** 2 / 8.0
        k = i if heights[i] > heights[i + 1] else i + 1
        crest = heights[k] >= max(heights[max(k - 1, 0)], heights[min(k + 1, size - 1)])
        # Beside a crest a cell may hide a peak far higher than its ends.
        doubt = math.expm1(min(error, 25.0 if crest else 0.7))
        # A line on which no density has been seen yet gets one finer look.
        wanted = marks[i] * doubt > _TOLERANCE * total or (top == -math.inf and size == _FIRST_NODES)
        marks[i] = 1.0 if wanted and size + added < _MOST_NODES else 0.0
        added += int(marks[i])
    place = size + added - 1
    for i in range(size - 1, 0, -1):
        angle = angles[i]
        angles[place], heights[place] = angle, heights[i]
        place -= 1
        if marks[i - 1] > 0.0:
            middle = 0.5 * (angle + angles[i - 1])
            angles[place], heights[place] = middle, _height(table, slot, middle)
            place -= 1
    return size + added


@jit
def _log_chance(table: Ints, direction: np.ndarray, length: float) -> float:
    """The log density of a direction, of squared `length`, relative to the uniform."""
    rows, dim, total = matrix(table, _COMPASS), len(direction), 0.0
    for k in range(len(rows)):
        row = floats_at(address_of(rows[k]))
        distance = squared_distance(row, dim, floats_at(address_of(direction)))
        total += math.exp(row[CONSTANT] + 0.5 * dim * math.log(2.0 * math.pi * length / distance))
    return math.log(total)


@jit
def _lay(table: Ints, slot: int, direction: np.ndarray) -> None:
    """Lay the line along a direction in standard units. Its size is 0 if it misses the region."""
    axis, grid, sizes = matrix(table, _AXES)[slot], cube(table, _GRIDS)[slot], integers(table, _SIZES)
    angles, heights, masses = grid[_ANGLE], grid[_HEIGHT], grid[_MASS]
    length = 0.0
    for j in range(len(axis)):
        length += direction[j] * direction[j]
        axis[j] = 0.0
    vector(table, _CHANCES)[slot] = _log_chance(table, direction, length)
    # A direction and its opposite must lay the same grid.
    displace(
        axis,
        math.copysign(math.sqrt(len(axis) / length), direction[0]),
        matrix(table, _FACTOR),
        direction,
        axis,
    )
    low, high = _ends(table, slot)
    sizes[slot] = size = _FIRST_NODES if low < high else 0
    if not size:
        return
    for i in range(size):
        angles[i] = low + (high - low) * i / (size - 1)
        inside = min(max(angles[i], low + 1e-9 * (high - low)), high - 1e-9 * (high - low))
        heights[i] = _height(table, slot, inside) if abs(angles[i]) < 0.5 * math.pi - 1e-12 else -math.inf
    for _ in range(_PASSES):
        sizes[slot], size = size, _split_cells(table, slot, size)
        if size == sizes[slot]:
            break
    sizes[slot], top, before = size, -1e300, -math.inf
    for i in range(size):
        top = max(top, heights[i])
    for i in range(size):
        # Mass may run right up to a wall between two nodes.
        beside = max(before, heights[min(i + 1, size - 1)]) - 1.0
        before = heights[i]
        heights[i] = max((before if before > -math.inf else beside) - top, -30.0)
    masses[0] = 0.0
    for i in range(size - 1):
        rise = heights[i + 1] - heights[i]
        mean = math.exp(heights[i]) * (math.expm1(rise) / rise if rise != 0.0 else 1.0)
        masses[i + 1] = masses[i] + (angles[i + 1] - angles[i]) * mean


@jit
def _log_proposal(table: Ints, slot: int, angle: float) -> float:
    """The log density of proposing a line, and then an angle on it."""
    grid, last = cube(table, _GRIDS)[slot], integers(table, _SIZES)[slot] - 1
    angles, heights, i = grid[_ANGLE], grid[_HEIGHT], 0
    while i < last - 1 and angles[i + 1] < angle:
        i += 1
    height = heights[i] + (heights[i + 1] - heights[i]) * (angle - angles[i]) / (angles[i + 1] - angles[i])
    even = _EVEN_SHARE / (angles[last] - angles[0])
    along = (1.0 - _EVEN_SHARE) * math.exp(height) / grid[_MASS, last] + even
    return vector(table, _CHANCES)[slot] + math.log(along)


@jit
def _draw_distance(table: Ints, slot: int) -> float:
    """Draw a point on a line by inversion, into the first row of _WORK, and return its log weight."""
    grid, last, stream = (
        cube(table, _GRIDS)[slot],
        integers(table, _SIZES)[slot] - 1,
        integers(table, _STREAM),
    )
    if last < 0:
        copy(vector(table, _CENTRE), matrix(table, _WORK)[0])
        return -math.inf
    angles, share = grid[_ANGLE], uniform(stream)
    if uniform(stream) < _EVEN_SHARE:
        angle = angles[0] + share * (angles[last] - angles[0])
    else:
        mark, i = uniform(stream) * grid[_MASS, last], 0
        while i < last - 1 and grid[_MASS, i + 1] < mark:
            i += 1
        rise = grid[_HEIGHT, i + 1] - grid[_HEIGHT, i]
        share = math.log1p(share * math.expm1(rise)) / rise if rise != 0.0 else share
        angle = angles[i] + share * (angles[i + 1] - angles[i])
    return _height(table, slot, angle) - _log_proposal(table, slot, angle)


@jit
def _lay_at_random(table: Ints, slot: int) -> None:
    direction, count = matrix(table, _WORK)[1], len(matrix(table, _COMPASS))
    rows, out = floats_at(table[4 * _COMPASS]), floats_at(address_of(direction))
    mixture_draw(rows, count, len(direction), integers(table, _STREAM), out)
    _lay(table, slot, direction)


@jit
def _lay_through_point(table: Ints, slot: int) -> float:
    """Lay the line that the current point is on, and return the point's log weight."""
    x, centre, factor = vector(table, _X), vector(table, _CENTRE), matrix(table, _FACTOR)
    z, length = matrix(table, _WORK)[1], 0.0
    for i in range(len(x)):
        residual = x[i] - centre[i]
        for j in range(i):
            residual -= factor[i, j] * z[j]
        z[i] = residual / factor[i, i]
        length += z[i] * z[i]
    if length == 0.0:
        _lay_at_random(table, slot)
        return -math.inf
    tangent = math.copysign(math.sqrt(length / len(x)), z[0])
    _lay(table, slot, z)
    if not integers(table, _SIZES)[slot]:
        return -math.inf
    height = log_density(integers(table, _HANDLE), x) + _log_jacobian(tangent, len(x))
    return height - _log_proposal(table, slot, math.atan(tangent))


@jit
def _try_line(table: Ints, slot: int, tally: int) -> None:
    place, counts = vector(table, _PLACE), vector(table, _COUNTS)
    weight = _draw_distance(table, slot)
    counts[tally] += 1.0
    if accepts(integers(table, _STREAM), weight - place[_WEIGHT]):
        counts[tally + 1] += 1.0
        place[_WEIGHT], place[_SLOT] = weight, slot
        copy(matrix(table, _WORK)[0], vector(table, _X))


@kernel
def _step(table: Ints) -> int:
    handle, place = integers(table, _HANDLE), vector(table, _PLACE)
    if has_moved(handle) or math.isnan(place[_WEIGHT]):
        place[_WEIGHT], place[LEFT] = _lay_through_point(table, int(place[_SLOT])), 0.0
    if place[LEFT] < 1.0:
        _lay_at_random(table, 1 - int(place[_SLOT]))
        _try_line(table, 1 - int(place[_SLOT]), DIRECTIONS)
        place[LEFT] = place[_EACH]
    _try_line(table, int(place[_SLOT]), DISTANCES)
    place[LEFT] -= 1.0
    return status(handle)


@kernel
def _scatter(table: Ints, count: int, points: Floats, log_weights: Floats) -> None:
    each, dim = int(vector(table, _PLACE)[_EACH]), len(vector(table, _CENTRE))
    for n in range(count):
        if n % each == 0:
            _lay_at_random(table, 0)
        log_weights[n] = _draw_distance(table, 0)
        for j in range(dim):
            points[n * dim + j] = matrix(table, _WORK)[0, j]


def weighted_points(
    frame: State, target: Target, count: int, distances: int, stream: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points on independent lines, `distances` to a line, with log weights whose mean is the integral."""
    dim, state = target.dim, dict(frame)
    start_lines(state, dim, distances)
    call, points, log_weights = (
        bind(state, target, np.zeros(dim), stream),
        np.empty((count, dim)),
        np.empty(count),
    )
    _scatter(call.table, count, points, log_weights)
    target.raise_failure()
    half_sphere = dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
    volume = np.log(np.diag(frame["factor"])).sum() + dim / 2 * math.log(dim)
    return points, log_weights + half_sphere + volume
