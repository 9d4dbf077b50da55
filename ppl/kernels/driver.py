"""The loop over sweeps, compiled once for all models."""

import numpy as np

from ppl.kernels.calls import OK
from ppl.kernels.native import Ints, inline, kernel
from ppl.kernels.pointers import call_for_int, floats_at, ints_at

DONE, PAUSE, STREAM_AT, SPARE_AT, FEED_FROM, FEED_TO, FEED_SIZE = range(7)
"""The fields of `control`: the sweeps done, a request from any thread to return early, the addresses of the
stream and of the one that stands in for it while a draw is kept, and rows to copy in, one a sweep."""


def new_control() -> np.ndarray:
    # Padded, so that no other thread writes to its cache line.
    return np.zeros(24, dtype=np.int64)[8:16]


@inline
def _swap_streams(control: Ints) -> None:
    stream, spare = ints_at(control[STREAM_AT]), ints_at(control[SPARE_AT])
    for i in range(4):
        stream[i], spare[i] = spare[i], stream[i]


@inline
def _copy(source: int, destination: int, size: int) -> None:
    old, new = floats_at(source), floats_at(destination)
    for i in range(size):
        new[i] = old[i]


@kernel
def drive(
    control: Ints, until: int, thin: int, steps: Ints, swept: int, count: int, copies: Ints, copy_count: int
) -> int:
    """Sweep until `control[DONE]` is `until`, and return -1 or the number of the step that failed.

    `steps` holds `count` pairs (function, table), of which the first `swept` make a sweep. After every `thin`
    sweeps the rest run on the spare stream, and each triple (source, destination, size) in `copies` is copied
    to that draw's row of its destination.
    """
    row, phase = control[DONE] // thin, control[DONE] % thin
    while control[DONE] < until:
        _copy(control[FEED_FROM] + 8 * row * control[FEED_SIZE], control[FEED_TO], control[FEED_SIZE])
        for k in range(swept):
            if call_for_int(steps[2 * k], (steps[2 * k + 1],)) != OK:
                return k
        phase += 1
        if phase == thin:
            if count > swept:
                _swap_streams(control)
                for k in range(swept, count):
                    if call_for_int(steps[2 * k], (steps[2 * k + 1],)) != OK:
                        _swap_streams(control)
                        return k
                _swap_streams(control)
            for k in range(copy_count):
                size = copies[3 * k + 2]
                _copy(copies[3 * k], copies[3 * k + 1] + 8 * row * size, size)
            row, phase = row + 1, 0
        control[DONE] += 1
        if control[PAUSE]:
            break
    return -1
