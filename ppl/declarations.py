"""The statements of a model, checked and turned into a joint density as they are made."""

import contextlib
import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np

from ppl import checks
from ppl.compiler.joint import Condition, Joint, Term, Unknown
from ppl.compiler.regions import is_empty, parts_of
from ppl.compiler.sites import Site, likelihood_site, prior_site
from ppl.distributions.base import Distribution
from ppl.errors import ModelError
from ppl.graph.algebra import total
from ppl.graph.certainty import is_certain
from ppl.graph.functions import BOOLEAN
from ppl.graph.node import walk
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


class Declarations:
    """What a model has been told. `Model` adds the things that can be done with it."""

    def __init__(self) -> None:
        self._declarations: dict[str, Declaration] = {}
        self._joint = Joint()
        self._owner = object()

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
            expr.sources, expr.rows = frozenset([Source(name, self._owner)]), axes[0] if axes else None
            self._add(Declaration("random", name, expr, dist, site, axes, shape))
        return expr

    def observe(self, name: str, dist: Distribution, data: Any) -> None:
        """Declare that `data` was drawn from `dist`. NaN, None, pd.NA and masked cells are missing values."""
        with self._declaring(name):
            expr = array(data)
            checks.check_expression(expr, self._owner)
            checks.check_law(dist, self._owner, expr.index)
            values = checks.check_data(dist, expr)
            checks.check_simplexes(dist, self._joint)
            site = likelihood_site(name, dist, values)
            if any(term.density.number == -math.inf for term in site.joint.terms):
                raise ModelError("the data has probability zero under this distribution")
            self._add(Declaration("observe", name, expr, dist, site, (expr.rows, expr.columns)[: expr.ndim]))

    def data(self, name: str, array: Any) -> Expr:
        """Declare an input that can be replaced, for a prediction or by `with_data`."""
        with self._declaring(name):
            given = _as_expression(array)
            checks.check_expression(given, self._owner)
            expr = Expr(given._known("model.data takes data"))
            expr.index, expr.rows, expr.columns = given.index, given.rows, given.columns
            expr.sources = frozenset([Source(name, self._owner)])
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
            if expr.value is None and not any(node.op in BOOLEAN for node in walk([expr.node])):
                raise ModelError("it must be a comparison, such as a < b")
            new = [] if is_certain(expr.node) else [Condition(name, expr.node, "it must hold", "constraint")]
            self._check_constraint(new)
            self._add(Declaration("constrain", name, expr, site=Site(Joint(conditions=new))))

    def factor(self, name: str, expr: Any) -> None:
        """Add the sum of `expr` to the log density."""
        with self._declaring(name):
            expr = self._own(expr)
            if expr.value is not None and not np.isfinite(expr.value).all():
                raise ModelError("it is a constant that is not finite")
            self._add(
                Declaration(
                    "factor", name, expr, site=Site(Joint(terms=[Term(name, total(expr.node), "factor")]))
                )
            )

    def with_data(self, data: Mapping[str, Any]) -> Self:
        """A new model in which these inputs, declared by `data`, are replaced. Sizes taken from them follow."""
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
                again.replace(old.expr, other.data(old.name, data.get(old.name, _detached(old.expr))))
            elif old.kind == "random":
                law, shape = again((old.law, old.shape))
                dims = checks.as_shape(
                    shape if shape is not None or law._natural_shape() else old.expr.dims, law, None
                )
                new = other.random(
                    old.name,
                    law,
                    shape if shape is not None else dims,
                    old.labels if dims == old.expr.dims and dims else None,
                )
                again.replace(old.expr, new)
            elif old.kind == "observe":
                other.observe(old.name, *again((old.law, old.expr)))
            else:
                getattr(other, old.kind)(*[old.name] * (old.kind != "constrain"), again(old.expr))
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
        lines = []
        for d in self._declarations.values():
            head = d.name + (str(list(d.expr.dims)) if d.expr.dims else "")
            body = {"random": f"~ {d.law}", "observe": f"~ {d.law}, observed", "data": "is data"}
            lines.append(f"  {head} {body.get(d.kind) or f'= {d.expr}'}")
        return "\n".join([f"{type(self).__name__}:", *lines])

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
        if name in self._declarations or any(name in _implied_names(d) for d in self._of("observe")):
            raise ModelError(f"{name!r} is already declared in this model. Choose another name.")
        try:
            yield
        except ModelError as error:
            text = str(error)
            raise ModelError(f"In {name!r}: {text}{'' if text.endswith('.') else '.'}") from None

    def _add(self, declaration: Declaration) -> None:
        if taken := [name for name in _implied_names(declaration) if name in self._declarations]:
            raise ModelError(
                f"its unobserved values need the name {taken[0]!r}, which is taken. Rename that variable"
            )
        for condition in declaration.site.joint.conditions:
            if condition.holds.is_constant:
                raise ModelError(f"{condition.rule}, but it never does")
        self._declarations[declaration.name] = declaration
        self._joint = self._joint + declaration.site.joint

    def _check_constraint(self, new: list[Condition]) -> None:
        """Refuse a region with no volume, where intervals or a linear program can tell."""
        if not new:
            return
        involved = [u for u in self._joint.unknowns if u.node in new[0].holds.variables]
        for part in parts_of(new[0].holds):
            if part.op == "equal" and any(u.kind != "integer" and u.node in part.variables for u in involved):
                raise ModelError(
                    "an equality between continuous values has probability zero. Solve it for one of them"
                )
            if part.op in ("less", "less_equal") and is_certain(
                part.args[1].apply("less" if part.op == "less_equal" else "less_equal", part.args[0])
            ):
                raise ModelError("no point meets it, given the priors' supports. Check its direction")
        conditions = [*new, *(c for c in self._joint.conditions if c.role == "constraint")]
        linked: list[Unknown] = [
            u for u in self._joint.unknowns if any(u.node in c.holds.variables for c in conditions)
        ]
        if linked and all(u.kind != "integer" for u in linked) and is_empty(linked, conditions):
            raise ModelError(
                "no point meets it together with the priors' supports and the earlier constraints"
            )


_as_expression = array


def _detached(expr: Expr) -> Expr:
    other = copy.copy(expr)
    other.sources = frozenset()
    return other


def _implied_names(declaration: Declaration) -> list[str]:
    if declaration.kind != "observe":
        return []
    left_out = [f"{declaration.name}_missing"] if declaration.site.left_out else []
    return left_out + [unknown.name for unknown in declaration.site.joint.unknowns]


def _inherited_labels(law: Distribution, dims: tuple[int, ...]) -> checks.Labels:
    rows = (p.rows for p in checks.given_parameters(law) if p.rows is not None and p.dims == dims)
    return (next(rows, None), *[None] * (len(dims) - 1)) if dims else ()
