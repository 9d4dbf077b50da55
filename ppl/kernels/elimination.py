"""Q = LDL' in the layout of `ordering`: the factorisation, its triangular solves and the selected inverse.

A factor holds 1/D on the diagonal and L below it. Vectors here are in the order of elimination.
"""

import math

from ppl.kernels.native import Floats, Ints, inline, jit, kernel
from ppl.kernels.pointers import accumulate, shifted

# A pivot that is a smaller share of its diagonal entry than this is all rounding error.
_LEAST_PIVOT = 4e-16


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
def _slot_of(row: int, column: int, after: int, starts: Ints, rows: Ints) -> int:
    """The slot of an interior entry that is known to be stored, at `after` or later."""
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
def _eliminate_interior(structure: Ints, values: Floats, out: Floats) -> bool:
    _, interior, _, starts, rows = layout(structure)
    definite = True
    for j in range(interior):
        definite &= _is_pivot(out[j], values[j])
        reciprocal = out[j] = 1.0 / out[j]
        end = starts[j + 1]
        for slot in range(starts[j], end):
            i, entry = rows[slot], out[slot]
            ratio = out[slot] = entry * reciprocal
            out[i] -= entry * ratio
            target, rest = starts[i], end - slot - 1
            if rest == 0:
                break
            if rest > 7 and rows[target + rest - 1] == rows[end - 1]:
                subtract_multiple(ratio, shifted(out, slot + 1), rest, shifted(out, target))
                continue
            for other in range(slot + 1, end):
                target = _slot_of(rows[other], i, target, starts, rows)
                out[target] -= ratio * out[other]
    return definite


@inline
def _eliminate_border(structure: Ints, values: Floats, out: Floats) -> bool:
    """Rows hold LD until their turn comes, and L after it."""
    n, interior, _, starts, rows = layout(structure)
    for j in range(interior if n > interior else 0):
        for slot in range(starts[j], starts[j + 1]):
            row, i, ratio = shifted(out, starts[interior]), rows[slot], out[slot]
            for length in range(interior, n):
                row[i] -= ratio * row[j]
                row = shifted(row, length)
    definite = True
    for j in range(interior, n):
        row, explained = shifted(out, border_start(structure, j)), 0.0
        for k in range(j):
            ratio = row[k] * out[k]
            explained = accumulate(explained, ratio * row[k])
            row[k] = ratio
        definite &= _is_pivot(out[j] - explained, values[j])
        out[j] = 1.0 / (out[j] - explained)
        lower = shifted(row, j)
        for i in range(j + 1, n):
            lower[j] -= dot(lower, row, j)
            lower = shifted(lower, i)
    return definite


@kernel
def factorise(structure: Ints, values: Floats, out: Floats) -> None:
    """All NaN unless the matrix is positive definite."""
    size = border_start(structure, structure[0])
    for slot in range(size):
        out[slot] = values[slot]
    if not (_eliminate_interior(structure, values, out) and _eliminate_border(structure, values, out)):
        for slot in range(size):
            out[slot] = math.nan


@jit
def solve_lower(structure: Ints, factor: Floats, x: Floats) -> None:
    """x becomes L⁻¹x."""
    n, interior, _, starts, rows = layout(structure)
    for j in range(interior):
        value = x[j]
        for slot in range(starts[j], starts[j + 1]):
            x[rows[slot]] -= factor[slot] * value
    for i in range(interior, n):
        x[i] -= dot(shifted(factor, border_start(structure, i)), x, i)


@inline
def _solve_interior_upper(structure: Ints, factor: Floats, x: Floats) -> None:
    _, interior, _, starts, rows = layout(structure)
    for j in range(interior - 1, -1, -1):
        value = x[j]
        for slot in range(starts[j], starts[j + 1]):
            value -= factor[slot] * x[rows[slot]]
        x[j] = value


@jit
def solve_upper(structure: Ints, factor: Floats, x: Floats) -> None:
    """x becomes L'⁻¹x."""
    for i in range(structure[0] - 1, structure[1] - 1, -1):
        subtract_multiple(x[i], shifted(factor, border_start(structure, i)), i, x)
    _solve_interior_upper(structure, factor, x)


@jit
def multiply_upper(structure: Ints, factor: Floats, x: Floats) -> None:
    """x becomes L'x."""
    n, interior, _, starts, rows = layout(structure)
    for j in range(interior):
        value = x[j]
        for slot in range(starts[j], starts[j + 1]):
            value += factor[slot] * x[rows[slot]]
        x[j] = value
    for i in range(interior, n):
        subtract_multiple(-x[i], shifted(factor, border_start(structure, i)), i, x)


@jit
def multiply_lower(structure: Ints, factor: Floats, x: Floats) -> None:
    """x becomes Lx."""
    n, interior, _, starts, rows = layout(structure)
    for i in range(n - 1, interior - 1, -1):
        x[i] += dot(shifted(factor, border_start(structure, i)), x, i)
    for j in range(interior - 1, -1, -1):
        for slot in range(starts[j], starts[j + 1]):
            x[rows[slot]] += factor[slot] * x[j]


@kernel
def log_determinant(structure: Ints, factor: Floats, out: Floats) -> None:
    total, product = 0.0, 1.0
    for j in range(structure[0]):
        extended = product * factor[j]
        if not 1e-290 < extended < 1e290:
            total, extended = total + math.log(product), factor[j]
        product = extended
    out[0] = -total - math.log(product)


@inline
def _invert_border(structure: Ints, factor: Floats, out: Floats) -> None:
    n, interior = structure[0], structure[1]
    for i in range(n - 1, interior - 1, -1):
        row = shifted(out, border_start(structure, i))
        out[i] = factor[i]
        for j in range(i):
            row[j] = 0.0
        for k in range(n - 1, interior - 1, -1):
            start = border_start(structure, k)
            if k > i:
                out[i] -= out[start + i] * factor[start + i]
            entry = out[start + i] if k > i else out[i] if k == i else row[k]
            subtract_multiple(entry, shifted(factor, start), min(i, k), row)
        _solve_interior_upper(structure, factor, row)


@kernel
def selected_inverse(structure: Ints, factor: Floats, work: Floats, out: Floats) -> None:
    """The entries of Z = Q⁻¹ that have slots, by Takahashi's recursion Z = D⁻¹L⁻¹ + (I - L')Z."""
    n, interior, _, starts, rows = layout(structure)
    _invert_border(structure, factor, out)
    for j in range(interior):
        out[j] = factor[j]
    for i in range(interior, n):
        start = border_start(structure, i)
        for j in range(interior):
            out[j] -= out[start + j] * factor[start + j]
    for j in range(interior - 1, -1, -1):
        first, end = starts[j], starts[j + 1]
        for slot in range(first, end):
            work[slot - first] = 0.0
        for slot in range(first, end):
            i, start = rows[slot], starts[interior]
            total, target = work[slot - first] + out[i] * factor[slot], starts[i]
            for length in range(interior, n):
                total += out[start + i] * factor[start + j]
                start += length
            for other in range(slot + 1, end):
                target = _slot_of(rows[other], i, target, starts, rows)
                total += out[target] * factor[other]
                work[other - first] += out[target] * factor[slot]
            out[slot] = -total
            out[j] += total * factor[slot]
