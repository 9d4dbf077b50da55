"""The factorisation Q = LDL', in the layout of `ordering`.

A factor holds 1/D on the diagonal and L below it.
What one interior column hands to the next is carried in a register, since a band waits on nothing else.
"""

import math

from ppl.kernels.native import Floats, Ints, inline, jit, kernel
from ppl.kernels.pointers import accumulate, shifted
from ppl.kernels.primitives import short_loops

# A pivot that is a smaller share of its diagonal entry than this is all rounding error.
_LEAST_PIVOT = 4e-16
# Loops shorter than this are not worth vectorising.
_LONG = 16


@inline
def layout(structure: Ints) -> tuple[int, int, Ints, Ints, Ints]:
    """n, the size of the interior, the order, each interior column's first slot, and the row by slot."""
    n, interior = structure[0], structure[1]
    return n, interior, shifted(structure, 2), shifted(structure, 2 + n), shifted(structure, 3 + interior)


@inline
def border_start(structure: Ints, i: int) -> int:
    """The first slot of the border's row i, which has i entries."""
    interior = structure[1]
    return structure[2 + structure[0] + interior] + (((i - interior) * (i + interior - 1)) >> 1)


@inline
def dot(a: Floats, b: Floats, n: int) -> float:
    total = 0.0
    for i in range(n):
        total = accumulate(total, a[i] * b[i])
    return total


@inline
def subtract_multiple(weight: float, x: Floats, n: int, out: Floats) -> None:
    for i in range(n):
        out[i] -= weight * x[i]


@inline
def slot_of(row: int, column: int, after: int, starts: Ints, rows: Ints) -> int:
    """The slot of an interior entry that is known to be stored, at `after` or later."""
    if rows[after] == row:
        return after
    direct = starts[column] + (row - column - 1)
    if direct < starts[column + 1] and rows[direct] == row:
        return direct
    while rows[after] < row:
        after += 1
    return after


@inline
def _is_pivot(pivot: float, diagonal: float) -> bool:
    return (pivot > _LEAST_PIVOT * diagonal) & (pivot > 1e-308)


@inline
def is_long_run(slot: int, end: int, target: int, rows: Ints) -> bool:
    """Whether the many rows after `slot` in its column are also the first rows from `target` on."""
    return end - slot > _LONG and rows[target + end - slot - 2] == rows[end - 1]


@jit
def subtract_run(weight: float, x: Floats, n: int, out: Floats) -> None:
    """Compiled apart from its callers, whose own loops are short, so that it is vectorised."""
    subtract_multiple(weight, x, n, out)


@jit
def _eliminate_small(n: int, values: Floats, out: Floats) -> bool:
    """A matrix that is all border."""
    short_loops()
    definite, row = True, shifted(out, n)
    for j in range(n):
        pivot = out[j]
        definite &= _is_pivot(pivot, values[j])
        reciprocal = out[j] = 1.0 / pivot
        lower = first = row = shifted(row, j)
        for i in range(j + 1, n):
            entry, above = lower[j], first
            ratio = lower[j] = entry * reciprocal
            out[i] -= entry * ratio
            for k in range(j + 1, i):
                lower[k] -= entry * above[j]
                above = shifted(above, k)
            lower = shifted(lower, i)
    return definite


@jit
def _eliminate_sparse(structure: Ints, columns: int, values: Floats, out: Floats) -> bool:
    short_loops()
    _, _, _, starts, rows = layout(structure)
    definite, carried = True, 0.0
    for j in range(columns):
        pivot, carried = out[j] - carried, 0.0
        definite &= _is_pivot(pivot, values[j])
        out[j] = 1.0 / pivot
        end = starts[j + 1]
        for slot in range(starts[j], end):
            i, entry = rows[slot], out[slot]
            ratio = out[slot] = entry / pivot
            if i == j + 1:
                carried = entry * ratio
            else:
                out[i] -= entry * ratio
            target = starts[i]
            if is_long_run(slot, end, target, rows):
                subtract_run(ratio, shifted(out, slot + 1), end - slot - 1, shifted(out, target))
                continue
            for other in range(slot + 1, end):
                target = slot_of(rows[other], i, target, starts, rows)
                out[target] -= ratio * out[other]
                target += 1
    if carried != 0.0:
        out[columns] -= carried
    return definite


@jit
def _eliminate_panel(interior: int, j: int, starts: Ints, values: Floats, out: Floats) -> bool:
    """Four full columns at once, so that the columns after them are stored a quarter as often."""
    definite = True
    for c in range(j, j + 4):
        definite &= _is_pivot(out[c], values[c])
        out[c] = 1.0 / out[c]
        for i in range(c + 1, j + 4):
            below = shifted(out, starts[c] + i - c - 1)
            out[i] -= below[0] * out[c] * below[0]
            subtract_multiple(below[0] * out[c], shifted(below, 1), interior - i - 1, shifted(out, starts[i]))
    for i in range(j + 4, interior):
        a, b = shifted(out, starts[j] + i - j - 1), shifted(out, starts[j + 1] + i - j - 2)
        d, e = shifted(out, starts[j + 2] + i - j - 3), shifted(out, starts[j + 3] + i - j - 4)
        u, v, w, x = a[0] * out[j], b[0] * out[j + 1], d[0] * out[j + 2], e[0] * out[j + 3]
        out[i] -= u * a[0] + v * b[0] + w * d[0] + x * e[0]
        target = shifted(out, starts[i] - 1)
        for k in range(1, interior - i):
            target[k] -= u * a[k] + v * b[k] + w * d[k] + x * e[k]
        a[0], b[0], d[0], e[0] = u, v, w, x
    for c in range(j, j + 3):
        for slot in range(starts[c], starts[c] + j + 3 - c):
            out[slot] *= out[c]
    return definite


@jit
def _substitute_border(structure: Ints, out: Floats) -> None:
    short_loops()
    n, interior, _, starts, rows = layout(structure)
    for j in range(interior if n > interior else 0):
        for slot in range(starts[j], starts[j + 1]):
            row, i, ratio = shifted(out, starts[interior]), rows[slot], out[slot]
            for length in range(interior, n):
                row[i] -= ratio * row[j]
                row = shifted(row, length)


@inline
def _eliminate_border_row(n: int, j: int, row: Floats, values: Floats, out: Floats) -> bool:
    """Rows hold LD until their turn comes, and L after it."""
    explained = 0.0
    for k in range(j):
        ratio = row[k] * out[k]
        explained = accumulate(explained, ratio * row[k])
        row[k] = ratio
    pivot = out[j] - explained
    out[j] = 1.0 / pivot
    a, i = shifted(row, j), j + 1
    while i + 3 < n:
        b, c, d = shifted(a, i), shifted(a, 2 * i + 1), shifted(a, 3 * i + 3)
        u = v = w = x = 0.0
        for k in range(j):
            u, v = accumulate(u, a[k] * row[k]), accumulate(v, b[k] * row[k])
            w, x = accumulate(w, c[k] * row[k]), accumulate(x, d[k] * row[k])
        a[j], b[j], c[j], d[j] = a[j] - u, b[j] - v, c[j] - w, d[j] - x
        a, i = shifted(d, i + 3), i + 4
    while i < n:
        a[j] -= dot(a, row, j)
        a, i = shifted(a, i), i + 1
    return _is_pivot(pivot, values[j])


@kernel
def factorise(structure: Ints, values: Floats, out: Floats) -> None:
    """All NaN unless the matrix is positive definite."""
    size = border_start(structure, structure[0])
    for slot in range(size):
        out[slot] = values[slot]
    n, interior, _, starts, _ = layout(structure)
    if interior == 0 and n < _LONG:
        definite = _eliminate_small(n, values, out)
    else:
        full = interior
        while full >= 4 and starts[full - 3] - starts[full - 4] == interior - full + 3:
            full -= 4
        definite = _eliminate_sparse(structure, full, values, out)
        for j in range(full, interior, 4):
            definite &= _eliminate_panel(interior, j, starts, values, out)
        _substitute_border(structure, out)
        for j in range(interior, n):
            definite &= _eliminate_border_row(n, j, shifted(out, border_start(structure, j)), values, out)
    if not definite:
        for slot in range(size):
            out[slot] = math.nan


@kernel
def log_determinant(structure: Ints, factor: Floats, out: Floats) -> None:
    total, product = 0.0, 1.0
    for j in range(structure[0]):
        extended = product * factor[j]
        if not 1e-290 < extended < 1e290:
            total, extended = total + math.log(product), factor[j]
        product = extended
    out[0] = -total - math.log(product)
