"""What the planner hands to the runtime: a sweep, as steps over graph variables."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ppl.engines.base import BaseEngine
from ppl.graph.node import Node, variable
from ppl.plan import Block

Values = dict[Node, np.ndarray]
WARMING = variable(1, "warming", lower=0.0, upper=1.0)
"""One during the warm-up and zero after it, so that generated steps can adapt."""


@dataclass(eq=False)
class Assign:
    """Variables take new values together, each from the old ones. One that is not finite is a failure."""

    values: dict[Node, Node]
    block: Block
    averages: dict[str, Node] = field(default_factory=dict)
    """Scalars, from the old values too, whose means after the warm-up go to the block's statistics."""
    adapts: bool = False
    """True for a step that runs in the warm-up only."""


@dataclass(eq=False)
class Move:
    """An engine moves `point`, and the variables in `values` follow."""

    engine: BaseEngine
    point: Node
    """A variable that holds the engine's coordinates."""
    density: Node
    """A scalar in `point` and in variables outside the block. It is -inf or NaN outside the support."""
    values: dict[Node, Node]
    """The block's variables, in terms of `point`."""
    location: Node
    """`point`, in terms of the variables."""
    block: Block
    names: tuple[str, ...]
    """One for each coordinate. From here to `draw_prior` the fields are those of a `Target`."""
    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray
    limits: np.ndarray
    smooth: bool = True
    draw_starts: Callable[[int, np.random.Generator], np.ndarray] | None = None
    draw_prior: Callable[[int, np.random.Generator], tuple[np.ndarray, np.ndarray]] | None = None
    gradient: Callable[[], Node | None] = lambda: None
    """Builds the density's gradient in `point`, or gives None where there is none."""
    moves: bool = True
    """Whether other steps change the density or the point. If so, `location` is recomputed in each sweep."""
    proper: bool = False
    """As in `Target`."""


@dataclass(eq=False)
class Sweep:
    steps: list[Assign | Move]
    """With a `WeightedEngine` there is only its own step."""
    recovery: list[Assign]
    """Draws of what was integrated out. No step reads them, so they run only for the draws that are kept."""
    records: dict[str, Node]
    """What to keep, computed after `recovery`."""
    draw_start: Callable[[np.random.Generator], Values]
    """A dispersed start with a finite density, as flat arrays. Variables that it leaves out start at zero."""
    settling: list[Assign] = field(default_factory=list)
    """Run once from the start, before any engine sees its target."""
    repeats: int = 1
    """Sweeps for each draw, before any thinning."""
