"""Two compiled steps run as one."""

import numpy as np

from ppl.kernels.calls import OK, Call, integers
from ppl.kernels.native import Ints, kernel
from ppl.kernels.pointers import call_for_int


@kernel
def _both(table: Ints) -> int:
    steps = integers(table, 0)
    result = call_for_int(steps[0], (steps[1],))
    return call_for_int(steps[2], (steps[3],)) if result == OK else result


class Chained(Call):
    """Only for a target that moves: otherwise each step would remember a density that the other has left."""

    def __init__(self, first: Call, second: Call) -> None:
        self.parts = first, second
        super().__init__(
            _both, np.array([a for call in self.parts for a in (call.address, call.table.ctypes.data)])
        )
