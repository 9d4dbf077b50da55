"""Chib's (1995) identity, log m(y) = log p(y, θ*) - log p(θ* | y), with the ordinate found block by block.

Each reduced run is the Gibbs plan of the unknowns that are not yet fixed. A block with a closed-form
conditional has that averaged over its run. Any other has the ordinate of Chib and Jeliazkov (2001).
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ppl.codegen.routines import Function
from ppl.compiler.draft import Draft
from ppl.compiler.gibbs import Blocking, add_sweep, blocking
from ppl.compiler.joint import Joint, Unknown, all_hold, listed, nodes_of, size_of
from ppl.compiler.layout import Layout
from ppl.compiler.planner import SMALL
from ppl.compiler.rules.base import Conditional
from ppl.compiler.simulation import Batch
from ppl.compiler.sweep import Move, Sweep
from ppl.engines.fitting import NEW_DF
from ppl.errors import ModelError
from ppl.evidence.integral import Integral
from ppl.evidence.proposals import located, matching_t
from ppl.evidence.reduction import dimension, without_singular_states
from ppl.evidence.result import Estimate, log_average, relative, terms_that_count
from ppl.evidence.samples import Sample, layout_of, pooled, run_briefly, sample_of_fit, thinned
from ppl.evidence.symmetry import Symmetry
from ppl.graph.boxes import POINTS, is_simulated, resimulated
from ppl.graph.functions import where
from ppl.graph.node import Node, evaluate, frontier, substitute, variable
from ppl.posterior import accuracy
from ppl.posterior.fit import Fit

_DRAWS, _CHAINS, _WARMUP, _CANDIDATES, _JUDGES = 8000, 4, 300, 20, 100
_FEW_TERMS, _MOST_COPIES, _LATTICES = 50, 720, 16
_Block = tuple[list[Unknown], Conditional | None]


@dataclass(eq=False)
class _Run:
    """A reduced run. The errors of averages over one run are summed before they are measured."""

    values: Batch
    layout: tuple[int, ...]
    errors: list[np.ndarray] = field(default_factory=list)

    def average(self, logs: np.ndarray, sign: int, block: list[Unknown]) -> Estimate:
        level, terms = relative(logs)
        if logs.size == 1:
            return Estimate(sign * level)
        self.errors.append(sign * terms.reshape(self.layout))
        if (count := terms_that_count(logs)) >= _FEW_TERMS:
            return Estimate(sign * level)
        return Estimate(sign * level).doubted(
            f"Only about {count:.0f} draws count towards the ordinate of {listed(block)}, so the error may "
            "be far larger than the NSE. Take more draws, or use method='auto'."
        )

    @property
    def error(self) -> Estimate:
        return Estimate(0.0, accuracy.nse(np.sum(self.errors, axis=0), None) if self.errors else 0.0)


class _Hastings:
    """An independence proposal for one block, and the log ratio of the block's conditional to it."""

    def __init__(self, joint: Joint, block: list[Unknown], values: Batch, fixed: Batch) -> None:
        self.block, blanket, known = block, joint.around(block), nodes_of(block) | fixed.keys()
        self.layout = layout = Layout(block, [c for c in blanket.conditions if c.holds.variables <= known])
        self.points = located(layout.location, {u.node: values[u.node] for u in block} | fixed)
        self.t = matching_t(self.points, NEW_DF, listed(block))
        inside = where(all_hold(blanket.conditions), blanket.density, -math.inf)
        density = substitute([inside], layout.values)[0] + layout.log_jacobian
        self.given = [unknown.node for unknown in joint.unknowns if unknown.node in density.variables]
        self._density = Function([layout.point, *self.given], [density])
        self.star = self.points[[self.t.distances(self.points).argmin()]]

    def ratios(self, points: np.ndarray, values: Batch) -> np.ndarray:
        (logs,) = self._density(points, *(values[node] for node in self.given))
        return np.where(np.isnan(logs[:, 0]), -np.inf, logs[:, 0]) - self.t.log_density(points)


def _closed(found: Blocking) -> list[_Block]:
    conditionals = [*found.plain, *found.gained]
    return [(list(c.unknowns), c) for c in conditionals if c.log_normaliser and c.is_exact and c.independent]


class _Ordinate:
    def __init__(
        self, joint: Joint, start: Batch, symmetry: Symmetry | None, draws: int, rng: np.random.Generator
    ) -> None:
        self.joint, self.state, self.symmetry, self.draws, self.rng = joint, start, symmetry, draws, rng
        self.fixed: Batch = {}
        self.total, self.steps = Estimate(0.0), list[str]()
        self.pending: _Hastings | None = None
        """A block whose denominator the next run supplies."""

    def _next_block(self, found: Blocking, left: list[Unknown]) -> _Block:
        """The longest go last, where the ordinate is exact. What tells the labels apart goes first."""
        blocks = [entry for entry in _closed(found) if set(entry[0]) <= set(left)]
        rest = [u for u in left if not any(u in block for block, _ in blocks)]
        smooth = [unknown for unknown in rest if unknown.kind != "integer"]
        if len(smooth) < len(rest) or dimension(smooth) > SMALL:
            raise ModelError(
                f"Chib's method needs the conditional density of {listed(rest)}, which has no closed form "
                "and is too large or too rough to propose in one piece. Use method='auto'."
            )
        key = self.symmetry.key if self.symmetry else None
        return min(
            blocks + [(smooth, None)] * bool(smooth),
            key=lambda b: (key not in b[0], b[0][0].kind == "integer", b[1] is not None, size_of(b[0])),
        )

    def _run(self, found: Blocking, wanted: list[Node]) -> _Run:
        draft = Draft(self.joint, self.joint)
        add_sweep(draft, found, None, ancillary_steps=False)
        for step in [step for step in draft.steps if isinstance(step, Move)]:
            step.moves = True
        free = [node for node in dict.fromkeys(wanted) if not node.variables <= self.fixed.keys()]
        if not free:
            return _Run(dict(self.fixed), (_CHAINS, self.draws))
        start = {node: value[0] for node, value in (self.state | self.fixed).items()}
        sweep = Sweep(draft.steps, [], {str(i): node for i, node in enumerate(free)}, lambda rng: dict(start))
        values = run_briefly(sweep, self.rng, self.draws, _WARMUP)
        sample: Sample = {node: values[str(i)] for i, node in enumerate(free)}
        return _Run(pooled(sample) | self.fixed, layout_of(sample))

    def _settle(self, run: _Run) -> None:
        """The probability of leaving θ*, averaged over a run in which θ* is fixed."""
        if hastings := self.pending:
            proposed = hastings.t.draw(math.prod(run.layout), self.rng)
            gains = hastings.ratios(proposed, run.values) - hastings.ratios(hastings.star, run.values)
            self.total += run.average(np.minimum(gains, 0.0), -1, hastings.block)
        self.pending = None

    def _fix(self, star: Batch, run: _Run, row: int) -> None:
        """Later runs start from the draw that θ* came from, which meets every constraint."""
        self.state |= {n: x[[row % len(x)]] for n, x in run.values.items() if n in self.state}
        self.fixed |= star

    def _conjugate(self, block: list[Unknown], density: Node, run: _Run) -> None:
        """θ* is the best of a few draws. Labels may never switch, so its images share its ordinate."""
        count = math.prod(run.layout)
        judges = {node: x[:: max(count // _JUDGES, 1)] for node, x in run.values.items()}
        rows = self.rng.integers(count, size=_CANDIDATES)
        stars = [{u.node: run.values[u.node][[row]] for u in block} for row in rows]
        best = int(np.argmax([relative(evaluate([density], judges | star)[0])[0] for star in stars]))
        images = list(self.symmetry.images(stars[best])) if self.symmetry else [stars[best]]
        logs = np.logaddexp.reduce([evaluate([density], run.values | image)[0][:, 0] for image in images])
        self.total += run.average(logs - math.log(len(images)), 1, block)
        self._fix(stars[best], run, rows[best])

    def _metropolis(self, block: list[Unknown], run: _Run) -> None:
        values, copies = run.values, 1
        if self.symmetry:
            # The ordinate is taken on the one copy in which the labels are in order, and then shared out.
            count = math.prod(run.layout)
            whole = {node: np.broadcast_to(x, (count, node.size)) for node, x in values.items()}
            values = pooled(self.symmetry.ordered({node: x[None] for node, x in whole.items()}))
            copies = self.symmetry.copies
        joint = self.joint + Joint(conditions=[self.symmetry.ordering] if self.symmetry else [])
        self.pending = hastings = _Hastings(joint, block, values, self.fixed)
        layout, at_star = hastings.layout, self.fixed | {hastings.layout.point: hastings.star}
        gains = hastings.ratios(hastings.star, values) - hastings.ratios(hastings.points, values)
        height = hastings.t.log_density(hastings.star[0]) - evaluate([layout.log_jacobian], at_star)[0].item()
        self.total += run.average(np.minimum(gains, 0.0) + height - math.log(copies), 1, block)
        star = dict(zip(layout.values, evaluate(list(layout.values.values()), at_star), strict=True))
        self._fix(star, _Run(values, run.layout), int(hastings.t.distances(hastings.points).argmin()))

    def estimate(self, parameters: list[Unknown]) -> Estimate:
        """`parameters` leaves out the latents that the likelihood can do without."""
        while (left := [u for u in parameters if u.node not in self.fixed]) or self.pending:
            moving = [unknown for unknown in self.joint.unknowns if unknown.node not in self.fixed]
            found = blocking(self.joint, moving)
            block, conditional = self._next_block(found, left) if left else ([], None)
            wanted = [unknown.node for unknown in moving]
            if conditional and conditional.log_normaliser:
                density = conditional.log_kernel() - conditional.log_normaliser()
                wanted += frontier([density], nodes_of(block))
                if len(block) == len(moving) and not self.pending and conditional in found.plain:
                    self.fixed |= {unknown.node: self.state[unknown.node] for unknown in block}
                    self.total += Estimate(evaluate([density], self.fixed)[0].item())
                    self.steps.append(f"{listed(block)} (exact)")
                    continue
            run = self._run(found, wanted)
            self._settle(run)
            if conditional:
                self._conjugate(block, density, run)
            elif block:
                self._metropolis(block, run)
            self.total, self.symmetry = self.total + run.error, None
            self.steps += [f"{listed(block)} ({'Gibbs' if conditional else 'Chib-Jeliazkov'})"] * bool(block)
        return self.total


def _height(joint: Joint, point: Batch, rng: np.random.Generator) -> Estimate:
    if not is_simulated(joint.density):
        return Estimate(evaluate([joint.screened_density], point)[0].item())
    shift = variable(1, "shift")
    density = resimulated(joint.screened_density, 4 * POINTS, shift)
    return log_average(evaluate([density], point | {shift: rng.random((_LATTICES, 1))})[0][:, 0])


def chib(fit: Fit, declared: Joint, integral: Integral, draws: int | None) -> tuple[Estimate, list[str]]:
    """`declared` has a simulated likelihood where the fit's own joint has latents."""
    joint, declared = without_singular_states(fit._sampler.joint), without_singular_states(declared)
    symmetry, rng = integral.symmetry, integral.rng
    if symmetry and symmetry.copies > _MOST_COPIES:
        raise ModelError(f"Chib's method cannot average over {symmetry.copies:,} orders of the labels.")
    if symmetry and not any(symmetry.key in block for block, _ in _closed(blocking(joint, joint.unknowns))):
        # Its draws will be put in order, which labels and other relabelled latents could not follow.
        joint = declared = integral.joint
    parameters = [unknown for unknown in joint.unknowns if unknown in declared.unknowns]
    sample = pooled(thinned(sample_of_fit(fit, joint.unknowns, rng), _CHAINS)) if joint.unknowns else {}
    start = {node: values[-1:] for node, values in sample.items()}
    ordinate = _Ordinate(joint, start, symmetry, max((draws or _DRAWS) // _CHAINS, 50), rng)
    found = ordinate.estimate(parameters)
    notes = [f"Ordinates, in order: {'; '.join(ordinate.steps)}."]
    notes += [f"All {symmetry.copies} orders of the labels are counted."] if symmetry else []
    return _height(declared, ordinate.fixed, rng) - found, notes
