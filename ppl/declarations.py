"""The statements of a model, checked and turned into a joint density as they are made."""

import contextlib
import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from ppl import checks
from ppl.compiler.joint import Condition, Joint, Term
from ppl.compiler.sites import Site, likelihood_site, prior_site
from ppl.distributions.base import Distribution
from ppl.errors import ModelError
from ppl.graph.algebra import total
from ppl.graph.certainty import is_certain
from ppl.language.display import describe
from ppl.language.expression import Expr, Source, array
from ppl.language.replay import Replay


@dataclass(eq=False)
class Declaration:
    kind: Literal["random", "observe", "data", "derive", "constrain", "factor"]
    name: str
    expr: Expr
    """The unknown, the data, or the expression that was given."""
    law: Distribution | None = None
    site: Site = field(default_factory=Site)
    labels: checks.Labels = ()
    shape: Any = None
    """As the user gave it, so that it can follow the data."""
    is_labelled: bool = False
    """Whether the user gave the labels, which otherwise come from the data."""


class Declarations:
    """What a model has been told. `Model` adds the things that can be done with it."""

    def __init__(self) -> None:
        self._declarations: dict[str, Declaration] = {}
        self._implied: frozenset[str] = frozenset()
        self._joint = Joint()
        self._owner: frozenset[Source] = frozenset()
        """The unknowns and inputs that this model declared, and so may use."""

    def random(self, name: str, dist: Distribution, shape: Any = None, labels: Any = None) -> Expr:
        """Declare an unknown with the prior `dist`.

        `shape` is the whole shape of its value; left out, it follows from the parameters. `labels` names the
        elements of the first axis, or is a tuple with a list for each axis.
        """
        with self._declaring(name):
            checks.check_law(dist, self._owner)
            dims = checks.as_shape(shape, dist, labels)
            checks.check_simplexes(dist, self._joint)
            axes = checks.as_labels(labels, dims) if labels is not None else _inherited_labels(dist, dims)
            site = prior_site(name, dist, dims)
            (unknown,) = site.joint.unknowns
            if len(axes) == 1 and axes[0] is not None and len(axes[0]) <= 1000:
                unknown.element_names = [str(label) for label in axes[0]]
            expr = unknown.expr
            expr.sources, expr.rows = frozenset([Source(name)]), axes[0] if axes else None
            expr.label, expr.columns = name, axes[1] if len(axes) == 2 else None
            self._add(Declaration("random", name, expr, dist, site, axes, shape, labels is not None))
        return expr

    def observe(self, name: str, dist: Distribution, data: Any) -> None:
        """Declare that `data` was drawn from `dist`. NaN, None, pd.NA and masked cells are missing values."""
        with self._declaring(name):
            if isinstance(data, Distribution):
                raise ModelError("the distribution comes before the data: observe(name, dist, data)")
            expr = self._own(data)
            checks.check_law(dist, self._owner, expr.index)
            values = checks.check_data(dist, expr)
            checks.check_simplexes(dist, self._joint)
            site = likelihood_site(name, dist, values)
            self._add(Declaration("observe", name, expr, dist, site, (expr.rows, expr.columns)[: expr.ndim]))

    def data(self, name: str, array: Any) -> Expr:
        """Declare an input that can be replaced, for a prediction or by `with_data`."""
        with self._declaring(name):
            given = self._own(array)
            expr = Expr(given._known("model.data takes data"))
            expr.index, expr.rows, expr.columns = given.index, given.rows, given.columns
            expr.sources, expr.label = frozenset([Source(name)]), name
            self._add(Declaration("data", name, expr))
        return expr

    def derive(self, name: str, expr: Any) -> Expr:
        """Record a function of the unknowns with the draws. Returns the expression."""
        with self._declaring(name):
            expr = self._own(expr)
            self._add(Declaration("derive", name, expr, labels=(expr.rows,)[: expr.ndim]))
        return expr

    def constrain(self, condition: Any) -> None:
        """Restrict the joint prior to where every element of `condition` is true."""
        name = f"constraint {1 + len(self._of('constrain'))}"
        with self._declaring(name):
            expr = self._own(condition)
            checks.check_condition(expr)
            new = [] if is_certain(expr.node) else [Condition(name, expr.node, "it must hold", "constraint")]
            for part in new:
                checks.check_constraint(part, self._joint)
            self._add(Declaration("constrain", name, expr, site=Site(Joint(conditions=new))))

    def factor(self, name: str, expr: Any) -> None:
        """Add the sum of `expr` to the log density."""
        with self._declaring(name):
            expr = self._own(expr)
            if expr.value is not None and not np.isfinite(expr.value).all():
                raise ModelError("it is a constant that is not finite")
            site = Site(Joint(terms=[Term(name, total(expr.node), "factor")]))
            self._add(Declaration("factor", name, expr, site=site))

    def with_data(self, data: Mapping[str, Any]) -> Self:
        """A new model with these inputs, declared by `data`, replaced. Sizes taken from them follow."""
        known = [declaration.name for declaration in self._of("data")]
        if strangers := [name for name in data if name not in known]:
            raise ModelError(
                f"{strangers[0]!r} was not declared with model.data, so it cannot be replaced. "
                f"The inputs are {', '.join(map(repr, known)) or 'none so far'}."
            )
        other, again = copy.copy(self), Replay()
        Declarations.__init__(other)
        for old in self._declarations.values():
            if old.kind == "data":
                new = other.data(old.name, _replacement(old, data))
                self._require_true_labels(old, new.columns)
                again.replace(old.expr, new)
            elif old.kind == "random":
                again.replace(old.expr, other._random_again(old, *again((old.law, old.shape))))
            elif old.kind == "observe":
                other.observe(old.name, *again((old.law, old.expr)))
            elif old.kind == "constrain":
                other.constrain(again(old.expr))
            else:
                getattr(other, old.kind)(old.name, again(old.expr))
        return other

    def __getitem__(self, name: str) -> Expr:
        """The expression declared under this name, for use in further declarations."""
        if name not in self._declarations:
            raise KeyError(f"The model has no {name!r}. It has {', '.join(map(repr, self._declarations))}.")
        return self._declarations[name].expr

    def __contains__(self, name: object) -> bool:
        return name in self._declarations

    def __copy__(self) -> Self:
        """Later declarations in either model leave the other as it is."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _declarations=dict(self._declarations), _joint=self._joint + Joint())
        return other

    def __repr__(self) -> str:
        lines, names = [], dict[int, str]()
        for d in self._declarations.values():
            head = d.name + (str(list(d.expr.dims)) if d.expr.dims else "")
            body = describe(d.law or d.expr, names)
            statements = {"random": f"{head} ~ {body}", "observe": f"{head} ~ {body}", "data": head}
            statements |= {"derive": f"{head} = {body}", "constrain": body, "factor": f"{d.name}: {body}"}
            lines.append(f"  {d.kind:<9} {statements[d.kind]}")
            if d.kind == "derive":
                names.setdefault(id(d.expr), d.expr.label or d.name)
        return "\n".join([f"{type(self).__name__}:", *lines]) if lines else f"{type(self).__name__}: empty"

    def _require_true_labels(self, old: Declaration, columns: pd.Index | None) -> None:
        """Coefficients that are named after an input's columns must not come to stand for others."""
        before = old.expr.columns
        if before is None or columns is None or len(columns) != len(before) or columns.equals(before):
            return
        for unknown in self._of("random"):
            if columns.inferred_type == "string" and any(before.equals(axis) for axis in unknown.labels):
                raise ModelError(
                    f"{old.name!r} needs the columns {list(before)}, which label {unknown.name!r}, but it "
                    f"has {list(columns)}. For other regressors, declare a new model."
                )

    def _random_again(self, old: Declaration, law: Distribution, shape: Any) -> Expr:
        if shape is None and not law._natural_shape():
            shape = old.expr.dims
        with self._declaring(old.name):
            keeps_labels = old.is_labelled and checks.as_shape(shape, law, None) == old.expr.dims
        return self.random(old.name, law, shape, old.labels if keeps_labels else None)

    def _of(self, *kinds: str) -> list[Declaration]:
        return [declaration for declaration in self._declarations.values() if declaration.kind in kinds]

    def _own(self, value: Any) -> Expr:
        expr = array(value)
        checks.check_expression(expr, self._owner)
        return expr

    @contextlib.contextmanager
    def _declaring(self, name: object) -> Iterator[None]:
        if not isinstance(name, str) or not name:
            raise ModelError(f"A declaration starts with its name, as text, not with {name!r}.")
        if name in self._declarations or name in self._implied:
            raise ModelError(f"{name!r} is already declared in this model. Choose another name.")
        try:
            yield
        except ModelError as error:
            text = str(error)
            raise ModelError(f"In {name!r}: {text}{'' if text.endswith('.') else '.'}") from None

    def _add(self, declaration: Declaration) -> None:
        implied, joint = _implied_names(declaration), declaration.site.joint
        if taken := [name for name in implied if name in self._declarations]:
            raise ModelError(f"its unobserved values need the name {taken[0]!r}, which is taken. Rename that")
        for number in (term.density.number for term in joint.terms):
            if number == -math.inf:
                raise ModelError("the data has probability zero under this distribution")
            if number is not None and not math.isfinite(number):
                raise ModelError(f"its log density is {number}. Check the parameters and the support")
        for condition in joint.conditions:
            if checks.is_impossible(condition.holds):
                raise ModelError(f"{condition.rule}, but given the priors' supports this can never hold")
        self._declarations[declaration.name] = declaration
        if declaration.kind in ("random", "data"):
            self._owner |= declaration.expr.sources
        self._implied, self._joint = self._implied.union(implied), self._joint + joint


def _replacement(old: Declaration, data: Mapping[str, Any]) -> Expr:
    """The new value of an input, with its columns in their old order if they are the same columns."""
    if old.name not in data:
        kept = copy.copy(old.expr)
        kept.sources = frozenset()
        return kept
    new, columns = array(data[old.name]), old.expr.columns
    if columns is None or new.columns is None or new.columns.equals(columns) or not columns.is_unique:
        return new
    if len(new.columns) != len(columns) or set(new.columns) != set(columns):
        return new
    reordered = new[:, new.columns.get_indexer(columns)]
    reordered.index, reordered.rows, reordered.columns = new.index, new.rows, columns
    return reordered


def _implied_names(declaration: Declaration) -> list[str]:
    if declaration.kind != "observe":
        return []
    left_out = [f"{declaration.name}_missing"] if declaration.site.left_out else []
    return left_out + [unknown.name for unknown in declaration.site.joint.unknowns]


def _inherited_labels(law: Distribution, dims: tuple[int, ...]) -> checks.Labels:
    rows = (p.rows for p in checks.given_parameters(law) if p.rows is not None and p.dims == dims)
    return (next(rows, None), *[None] * (len(dims) - 1)) if dims else ()
