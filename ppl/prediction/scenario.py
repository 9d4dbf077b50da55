"""A model declared again over other inputs, with variables in place of all that must be simulated."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from ppl import checks
from ppl.compiler.joint import Unknown
from ppl.compiler.simulation import inputs_of
from ppl.compiler.sites import prior_site
from ppl.declarations import Declaration, Declarations
from ppl.distributions.base import Distribution
from ppl.distributions.composite import Censored
from ppl.distributions.processes import Process
from ppl.errors import ModelError
from ppl.graph.algebra import concat, take
from ppl.graph.certainty import is_certain
from ppl.graph.node import Node, constant
from ppl.language.expression import Expr, Shape, array
from ppl.language.replay import Replay
from ppl.prediction.history import known_cells
from ppl.prediction.inputs import Inputs
from ppl.prediction.structure import Structure, cells_in, has_rows, reachable, uncensored
from ppl.prediction.variates import Variate, exactly, variates_of

Purpose = Literal["prior", "predict", "score"]
_ADVICE = (
    "Whatever has a row for each observation must be declared with model.data, so that it can be replaced, "
    "and a size that can grow must be taken from it, as in shape=group.max() + 1."
)
_ONE_VALUE = (
    "its rows are the elements of one vector, so new rows cannot be drawn apart from the fitted ones. Fit "
    "the model with the new rows included and their outcomes missing"
)


@dataclass(eq=False)
class Entry:
    """A declaration as it stands in the scenario."""

    old: Declaration
    expr: Expr
    law: Distribution | None = None
    data: np.ndarray | None = None
    """In a scenario to be scored, an observation's values."""
    keeps: bool = False
    """Whether its first elements are those of the fit."""


class Scenario:
    """Unknowns that are wholly kept stay the fit's own variables. The others become `variates`."""

    def __init__(
        self, model: Declarations, purpose: Purpose, data: Mapping[str, Any], steps: int | None = None
    ) -> None:
        self.model, self.purpose, self.steps = model, purpose, steps
        self.structure = structure = Structure(model)
        self.inputs = Inputs(structure, data, steps)
        self.variates: list[Variate] = []
        self.entries: list[Entry] = []
        self.domain: list[Node] = []
        self.constraints: list[Node] = []
        self.notes = self.inputs.notes
        # Sizes follow the inputs in every respect; values hold the summaries; laws also see simulated series.
        self._sizes, self._values, self._again = replays = Replay(), Replay(), Replay()
        for replay in replays:
            for old, new in self.inputs.replaced:
                replay.replace(old, new)
            for summary in structure.summaries if replay is not self._sizes else ():
                replay.replace(summary, summary)
        self._observed: dict[str, Expr] = {}
        self._fed: set[Node] = set()
        for series in structure.series.values():
            if id(series) in structure.used and not self._is_held(series):
                self._feed(series)
        for declaration in model._of("random", "observe", "constrain", "factor"):
            with self._declaring(declaration):
                getattr(self, f"_{declaration.kind}")(declaration)
        if purpose != "score":
            self._derive()

    def labels_of(self, entry: Entry) -> checks.Labels:
        """For the rows that are reported, which in a forecast are only the future ones."""
        old, dims = entry.old, entry.expr.dims
        labels = [*old.labels, *[None] * (len(dims) - len(old.labels))][: len(dims)]
        axes = [x if x is not None and len(x) == n else None for x, n in zip(labels, dims, strict=True)]
        if self.goes_on(entry):
            shared = next(iter(self.inputs.labels.values()))
            axes[0] = self.inputs.labels.get(id(old.expr), shared)
        elif id(old.expr) in self.inputs.growth:
            rows = self.inputs.labels[id(old.expr)]
            axes[0] = rows[len(rows) - dims[0] :] if rows is not None and len(rows) >= dims[0] else None
        elif dims and old.kind == "derive":
            axes[0] = entry.expr.rows
        elif dims and labels[0] is not None and len(labels[0]) < dims[0]:
            added = [f"new {i}" for i in range(len(labels[0]), dims[0])]
            axes[0] = pd.Index([*labels[0], *added], name=labels[0].name)
        return tuple(axes)

    def goes_on(self, entry: Entry) -> bool:
        """Whether this is a forecast in which it has a row for each step."""
        old = entry.old.expr
        timed = entry.old.kind == "derive" or id(old) in self.inputs.growth
        return bool(self.steps and timed and old.dims and len(entry.expr) - len(old) == self.steps)

    @contextlib.contextmanager
    def _declaring(self, declaration: Declaration) -> Iterator[None]:
        try:
            yield
        except ModelError as error:
            text = str(error).removesuffix(".")
            shapes = any(word in text for word in ("shape", "out of bounds", "different indexes"))
            advice = f" {_ADVICE}" if shapes and (self.steps or self.inputs.supplied) else ""
            raise ModelError(f"Cannot simulate {declaration.name!r}: {text}.{advice}") from None

    def _is_held(self, series: Expr) -> bool:
        """A regressor that has a distribution of its own is still taken as given where the user gives it."""
        names = [d.name for d in self.structure.inputs_under(series)]
        given = all(name in self.inputs.supplied for name in names) and self.purpose == "predict"
        return given and not self.structure.is_recursive(series)

    def _variable(self, declaration: Declaration, dims: Shape) -> Expr:
        assert declaration.law is not None
        kind = "integer" if declaration.law.support.kind == "integer" else "real"
        return Unknown.new(declaration.name, dims, kind).expr

    def _feed(self, series: Expr) -> None:
        """Let every use of an observed series read the simulated cells."""
        owners = [
            d for d in self.structure.observations if any(x is series for x in self.structure.origins[d.name])
        ]
        with self._declaring(owners[0]):
            current = self._values(series)
            parts, index = [constant(current.value)], np.arange(current.node.size)
            for d in owners:
                cells = cells_in(d.expr, series, self._values)
                own = self._observed.setdefault(d.name, self._variable(d, cells.shape))
                if own.dims != cells.shape or not cells.size:
                    raise ModelError(f"its data would have the shape {cells.shape}")
                index[cells[cells >= 0]] = sum(part.size for part in parts) + np.flatnonzero(cells >= 0)
                parts.append(own.node)
            blank = [d.name for d in self.structure.inputs_under(series) if d.name in self.inputs.blank]
            if blank and np.isnan(parts[0].array[index[index < parts[0].size]]).any():
                raise ModelError(
                    f"it needs the values of {blank[0]!r} that are not observed, such as the first lags. "
                    f"Give {blank[0]!r} in "
                    f"data{'' if self.steps else ', or use steps= to go on from the fitted data'}"
                )
        fed = Expr(take(concat(parts), index), current.dims)
        fed.sources, fed.rows, fed.columns = series.sources, current.rows, current.columns
        self._fed.update(parts[1:])
        self._again.replace(series, fed)

    def _law(self, declaration: Declaration) -> Distribution:
        law = self._again(declaration.law)
        checks.check_law(law, self.model._owner)
        return law

    def _random(self, declaration: Declaration) -> None:
        law, old = self._law(declaration), declaration.expr
        is_rowwise = id(old) in self.inputs.growth
        follows_data = bool(self._fed & inputs_of(law))
        afresh = self.purpose == "prior" or (not self.steps and (is_rowwise or follows_data))
        dims = self._size(declaration, law, afresh)
        if not afresh and dims == old.dims:
            self.entries.append(Entry(declaration, old, law, keeps=True))
            return
        if is_rowwise and not has_rows(law, dims):
            raise ModelError(_ONE_VALUE)
        if not afresh and self.structure.is_pooled(old):
            raise ModelError(
                "the model takes a sum or mean over its elements, which further elements would change. Fit "
                "the model with the new rows included and their outcomes missing"
            )
        if is_rowwise and afresh and isinstance(law, Process):
            self.notes.append(
                f"The rows are new, so {declaration.name!r} starts again from its prior. Use steps= to carry "
                "it on."
            )
        site = prior_site(declaration.name, law, dims)
        new, known = site.joint.unknowns[0].expr, np.zeros(dims, dtype=bool)
        new.sources = old.sources
        known[tuple(map(slice, old.dims))] = not afresh
        self.variates += variates_of(declaration.name, new, law, known, None if afresh else old.node)
        self.domain += [condition.holds for condition in site.joint.conditions]
        self.entries.append(Entry(declaration, new, law, keeps=not afresh))
        if follows_data:
            self._fed.add(new.node)
        self._sizes.replace(old, new)
        self._again.replace(old, new)

    def _size(self, declaration: Declaration, law: Distribution, afresh: bool) -> Shape:
        old = declaration.expr.dims
        shape = self._sizes(declaration.shape)
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        dims = _following(declaration, law) if shape is None else tuple(map(int, sizes))
        if dims == old and old:
            dims = (old[0] + self.inputs.growth.get(id(declaration.expr), 0), *old[1:])
        return checks.as_shape(dims if afresh else tuple(map(max, dims, old)), law, None)

    def _observe(self, declaration: Declaration) -> None:
        name, old, growth = declaration.name, declaration.expr, self.inputs.growth.get(id(declaration.expr))
        if self.purpose != "score" and (shared := self.structure.entangled(declaration)):
            raise ModelError(
                f"a function of {shared.name!r} is observed while distributions use {shared.name!r} itself, "
                "so simulated values cannot be fed back. Declare the series that is observed with "
                "model.data, and write the lags in terms of it"
            )
        law, data = self._law(declaration), self._data(declaration) if self.purpose == "score" else None
        expr = self._observed.get(name)
        if expr is not None and name in self.inputs.supplied:
            raise ModelError(
                "other rows depend on it, so give its values under the name it has in model.data"
            )
        if expr is None:
            dims = _following(declaration, law) if data is None else data.shape
            if dims == old.dims and growth:
                dims = (dims[0] + growth, *dims[1:])
            expr = self._observed[name] = self._variable(declaration, dims)
        if not checks.fits(law, expr.dims):
            raise ModelError(f"it has the shape {expr.dims}, but its parameters have {law._natural_shape()}")
        if not has_rows(law, old.dims) and expr.dims != old.dims:
            raise ModelError(_ONE_VALUE)
        if data is not None:
            checks.check_data(law, Expr(data))
        inner, path = uncensored(law), expr
        if inner is not law:
            path = self._variable(declaration, expr.dims)
        needs_past = isinstance(inner, Process) or expr.node in self._fed
        known, values = known_cells(declaration, inner, expr.dims, data, bool(self.steps), needs_past)
        self.variates += variates_of(name, path, inner, known, values)
        if inner is not law and isinstance(law, Censored):
            self.variates.append(exactly(name, expr, np.clip(path, law.lower, law.upper)))
        rules = (array(holds).node for holds in law.domain().values())
        self.domain += [holds for holds in rules if not is_certain(holds)]
        self.entries.append(
            Entry(declaration, path if data is not None else expr, law, data, bool(self.steps))
        )

    def _data(self, declaration: Declaration) -> np.ndarray:
        """What is to be scored, with NaN wherever nothing new was given."""
        old, supplied = declaration.expr, self.inputs.supplied
        if declaration.name in supplied:
            values = np.asarray(supplied[declaration.name].value, dtype=float)
            return np.concatenate([np.asarray(old.value), values]) if self.steps else values
        names = [d.name for d in self.structure.inputs_under(old) if d.name in self.structure.outcomes]
        if any(name in supplied for name in names or [d.name for d in self.structure.inputs_under(old)]):
            return np.asarray(self._values(old).value, dtype=float)
        dims = (len(old) + self.inputs.growth.get(id(old), 0), *old.dims[1:]) if old.dims else ()
        return np.full(dims, np.nan)

    def _constrain(self, declaration: Declaration) -> None:
        node = self._again(declaration.expr).node
        if node is not declaration.expr.node or self.purpose == "prior":
            self.constraints.append(node)

    def _factor(self, declaration: Declaration) -> None:
        variables = self._again(declaration.expr).node.variables
        drawn = {v.node for v in self.variates} | self._fed
        if variables & drawn:
            raise ModelError(
                "a factor changes the density without saying how to draw from it. Write it as the "
                "distribution of an unknown or of an observation"
            )

    def _derive(self) -> None:
        """One that cannot follow the new inputs is left out, as the prediction does not rest on it."""
        derived = self.model._of("derive")
        parts = reachable(d.expr for d in derived)
        for key, series in self.structure.series.items():
            if key in parts and key not in self.structure.used:
                with contextlib.suppress(ModelError):
                    self._feed(series)
        for declaration in derived:
            try:
                expr = self._again(declaration.expr)
                checks.check_expression(expr, self.model._owner)
                self.entries.append(Entry(declaration, expr))
            except ModelError as error:
                self.notes.append(
                    f"{declaration.name!r} is left out, as it cannot follow the new data: {error}"
                )


def _following(declaration: Declaration, law: Distribution) -> Shape:
    """The old shape, with the axes that the parameters gave it as the new parameters give them."""
    assert declaration.law is not None
    before, after = declaration.law._natural_shape() or (), law._natural_shape() or ()
    dims = list(declaration.expr.dims)
    for axis in range(-min(len(before), len(after), len(dims)), 0):
        if before[axis] == dims[axis]:
            dims[axis] = after[axis]
    return tuple(dims)
