"""The node for a log density that cannot be traced, and so stays in Python."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.errors import ModelError
from ppl.graph.node import Node, Operation, make


@dataclass(eq=False)
class Callback:
    function: Callable[[np.ndarray], Any]
    size: int
    vectorised: bool

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """One value for each row. The function gets a copy, which it may keep or change."""
        rows = np.array(rows)
        results = [self.function(rows)] if self.vectorised else [self.function(row) for row in rows]
        if any(result is None for result in results):
            raise ModelError("The log density returned None. It must return a number for each point.")
        values = np.asarray(results, dtype=float).reshape(-1)
        if len(values) != len(rows):
            raise ModelError(
                f"The log density returned {len(values)} values for {len(rows)} point(s). "
                "It must return one number for each point; sum its terms."
            )
        return values


def python_call(function: Callable[[np.ndarray], Any], x: Node, vectorised: bool) -> Node:
    """The scalar `function(x)`. If `vectorised`, the function takes a matrix with a point in each row."""
    return make("python", [x], 1, Callback(function, x.size, vectorised))


Operation(
    "python", lambda node, x: make("python", [x], 1, node.details), lambda node, x: node.details(x)[:, None]
)
