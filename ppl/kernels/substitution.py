"""What a factor LDL' is for: triangular solves and products, and the selected inverse.

Vectors are in the order of elimination.
"""

from ppl.kernels.elimination import (
    border_start,
    dot,
    is_long_run,
    layout,
    slot_of,
    subtract_multiple,
    subtract_run,
)
from ppl.kernels.native import Floats, Ints, inline, jit, kernel
from ppl.kernels.pointers import shifted
from ppl.kernels.primitives import short_loops


@jit
def _solve_interior_lower(structure: Ints, factor: Floats, x: Floats) -> None:
    short_loops()
    _, interior, _, starts, rows = layout(structure)
    weight, value = 0.0, 0.0
    for j in range(interior):
        value = x[j] = x[j] - weight * value
        slot, end, weight = starts[j], starts[j + 1], 0.0
        if slot < end and rows[slot] == j + 1:
            weight, slot = factor[slot], slot + 1
        while slot < end:
            x[rows[slot]] -= factor[slot] * value
            slot += 1


@jit
def solve_lower(structure: Ints, factor: Floats, x: Floats) -> None:
    """x becomes L⁻¹x."""
    _solve_interior_lower(structure, factor, x)
    for i in range(structure[1], structure[0]):
        x[i] -= dot(shifted(factor, border_start(structure, i)), x, i)


@jit
def _solve_interior_upper(structure: Ints, factor: Floats, x: Floats) -> None:
    short_loops()
    _, interior, _, starts, rows = layout(structure)
    value = 0.0
    for j in range(interior - 1, -1, -1):
        slot, end, weight, rest = starts[j], starts[j + 1], 0.0, x[j]
        if slot < end and rows[slot] == j + 1:
            weight, slot = factor[slot], slot + 1
        while slot < end:
            rest -= factor[slot] * x[rows[slot]]
            slot += 1
        value = x[j] = rest - weight * value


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
    short_loops()
    n, interior, _, starts, rows = layout(structure)
    for i in range(n - 1, interior - 1, -1):
        x[i] += dot(shifted(factor, border_start(structure, i)), x, i)
    for j in range(interior - 1, -1, -1):
        for slot in range(starts[j], starts[j + 1]):
            x[rows[slot]] += factor[slot] * x[j]


@jit
def _dot_run(a: Floats, b: Floats, n: int) -> float:
    return dot(a, b, n)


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


@jit
def _invert_interior(structure: Ints, factor: Floats, work: Floats, out: Floats) -> None:
    short_loops()
    n, interior, _, starts, rows = layout(structure)
    for j in range(interior - 1, -1, -1):
        first, end = starts[j], starts[j + 1]
        for slot in range(first, end):
            i, start = rows[slot], starts[interior]
            total, target = work[slot - first] + out[i] * factor[slot], starts[i]
            work[slot - first] = 0.0
            for length in range(interior, n):
                total += out[start + i] * factor[start + j]
                start += length
            if is_long_run(slot, end, target, rows):
                run, count = shifted(out, target), end - slot - 1
                total += _dot_run(run, shifted(factor, slot + 1), count)
                subtract_run(-factor[slot], run, count, shifted(work, slot + 1 - first))
            else:
                for other in range(slot + 1, end):
                    target = slot_of(rows[other], i, target, starts, rows)
                    total += out[target] * factor[other]
                    work[other - first] += out[target] * factor[slot]
                    target += 1
            out[slot] = -total
            out[j] += total * factor[slot]


@kernel
def selected_inverse(structure: Ints, factor: Floats, work: Floats, out: Floats) -> None:
    """The entries of Z = Q⁻¹ that have slots, by Takahashi's recursion Z = D⁻¹L⁻¹ + (I - L')Z."""
    n, interior = structure[0], structure[1]
    _invert_border(structure, factor, out)
    for j in range(interior):
        out[j], work[j] = factor[j], 0.0
    for i in range(interior, n):
        start = border_start(structure, i)
        for j in range(interior):
            out[j] -= out[start + j] * factor[start + j]
    _invert_interior(structure, factor, work, out)
