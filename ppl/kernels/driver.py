"""The loop over sweeps, compiled once for all models."""

from ppl.kernels.calls import OK
from ppl.kernels.native import Ints, kernel
from ppl.kernels.pointers import call_for_int, floats_at


@kernel
def run_sweeps(steps: Ints, step_count: int, sweeps: int, thin: int, copies: Ints, copy_count: int) -> int:
    """Run `sweeps * thin` sweeps, and return -1 or the number of the step that failed.

    `steps` holds pairs (function, table). After each `thin` sweeps, every triple (source, destination,
    size) in `copies` is copied to the next row of its destination.
    """
    for row in range(sweeps):
        for _ in range(thin):
            for k in range(step_count):
                if call_for_int(steps[2 * k], (steps[2 * k + 1],)) != OK:
                    return k
        for k in range(copy_count):
            source, destination = floats_at(copies[3 * k]), floats_at(copies[3 * k + 1])
            size = copies[3 * k + 2]
            for i in range(size):
                destination[row * size + i] = source[i]
    return -1
