"""A density as a sum, over the elements of one unknown x, of multiples of x^p, log x and log(1 - x).

These are the sufficient statistics of the scalar families, so this algebra decides their conjugacy however
the model was spelt.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ppl.compiler.linear import Linear
from ppl.graph.algebra import add_all, scatter, screened, take, total
from ppl.graph.functions import ONE, ZERO, exp, log, where
from ppl.graph.matrices import placed
from ppl.graph.node import OPERATIONS, Node, broadcast, constant, dependents

LOG, LOG_COMPLEMENT = "log", "log1m"
Basis = float | str
"""A power of x, or one of the two logarithms."""
Polynomial = dict[Basis, Node]
_MOST_CASES, _MOST_TERMS = 64, 6


class Case(NamedTuple):
    """Where `mask` is one, element i of a node is the polynomial in x[source[i]]."""

    mask: Node
    source: Node | None
    polynomial: Polynomial


class NoFitError(Exception):
    """Some term is not of this form."""


def coefficients(linear: Linear, x: Node) -> tuple[Polynomial, Node]:
    """The multiple of each statistic for each element of x, and the part of the atoms that is free of x."""
    known: dict[Node, list[Case]] = {}
    for node in dependents(linear.atoms, [x]):
        known[node] = _cases(node, x, [known.get(arg) or [Case(ONE, None, {0.0: arg})] for arg in node.args])
        if len(known[node]) > _MOST_CASES or any(len(case.polynomial) > _MOST_TERMS for case in known[node]):
            raise NoFitError
    parts: dict[Basis, list[Node]] = defaultdict(list)
    for atom, weight in linear.weights().items():
        for mask, index, polynomial in known[atom]:
            for basis, coefficient in polynomial.items():
                if basis == 0 or mask is not ONE:
                    share = broadcast((weight * mask).apply("weigh", coefficient), atom.size)
                else:
                    share = broadcast(screened(weight, coefficient), atom.size)
                cells = broadcast(index or ZERO, atom.size)
                parts[basis].append(total(share) if basis == 0 else scatter(share, cells, x.size))
    found = {basis: broadcast(add_all(shares), x.size) for basis, shares in parts.items() if basis != 0}
    return {basis: node for basis, node in found.items() if node.number != 0}, add_all(parts[0.0])


def _cases(node: Node, x: Node, args: list[list[Case]]) -> list[Case]:
    positive = x.details.lower >= 0
    match node.op:
        case "variable":
            return [Case(ONE, constant(np.arange(x.size)), {1.0: ONE})]
        case "broadcast":
            return args[0]
        case "take" if x not in node.args[1].variables:
            return [
                _mapped(case, lambda part: part if part.size == 1 else take(part, node.args[1]))
                for case in args[0]
            ]
        case "concat":
            return _concatenated(node, args)
        case "where" if x not in node.args[0].variables:
            sides = zip((where(node.args[0], 1, 0), where(node.args[0], 0, 1)), args[1:], strict=True)
            return [case._replace(mask=case.mask * side) for side, cases in sides for case in cases]
        case "add" | "multiply" | "weigh":
            return [_combined(a, b, node.op == "add") for a, b in _pairs(*args)]
        case "power" if (p := node.args[1].number) is not None:
            return [case._replace(polynomial=_power(case.polynomial, p, positive)) for case in args[0]]
        case "log" | "log1p" if positive:
            cases = (
                args[0]
                if node.op == "log"
                else [_combined(c, Case(ONE, None, {0.0: ONE}), True) for c in args[0]]
            )
            return [case._replace(polynomial=_log(case.polynomial)) for case in cases]
        case "exp":
            return [case._replace(polynomial=_exp(case.polynomial)) for case in args[0]]
        case "absolute" if positive:
            return [case._replace(polynomial=_absolute(case.polynomial)) for case in args[0]]
        case "matmul" | "sum" | "scatter" | "cumsum" if x.size == 1 and (
            terms := _linear_in_scalar(node, args)
        ):
            return [Case(ONE, ZERO, terms)]
    raise NoFitError


def _linear_in_scalar(node: Node, args: list[list[Case]]) -> Polynomial | None:
    """With one x for all elements, a linear map acts on each coefficient by itself."""
    varying = [i for i, cases in enumerate(args) if cases[0].source is not None or len(cases) > 1]
    if len(varying) != 1 or len(args[varying[0]]) != 1 or (node.op == "scatter" and varying != [0]):
        return None
    (i,), given = varying, list(node.args)
    return {
        basis: OPERATIONS[node.op].rebuild(node, *given[:i], broadcast(value, given[i].size), *given[i + 1 :])
        for basis, value in args[i][0].polynomial.items()
    }


def _mapped(case: Case, function: Callable[[Node], Node]) -> Case:
    index = None if case.source is None else function(case.source)
    return Case(
        function(case.mask), index, {basis: function(value) for basis, value in case.polynomial.items()}
    )


def _concatenated(node: Node, args: list[list[Case]]) -> list[Case]:
    """Parts of the same form share a case, so a long list of scalars stays one."""
    starts = np.cumsum([0, *(arg.size for arg in node.args)])
    forms: dict[tuple[int, frozenset[Basis]], list[tuple[np.ndarray, Case]]] = defaultdict(list)
    for start, end, cases in zip(starts, starts[1:], args, strict=False):
        for number, case in enumerate(cases):
            forms[number, frozenset(case.polynomial)].append((np.arange(start, end), case))
    result = []
    for members in forms.values():
        inside = np.concatenate([cells for cells, _ in members])
        # Cells outside the case borrow the first member's values, so that later powers and logs stay valid.
        donors = np.zeros(node.size, dtype=np.int64)
        donors[inside] = np.arange(len(inside))
        local = np.split(np.arange(len(inside)), np.cumsum([len(cells) for cells, _ in members])[:-1])

        def joined(values: list[Node], local: list[np.ndarray] = local, donors: np.ndarray = donors) -> Node:
            return take(placed(sum(map(len, local)), *zip(local, values, strict=True)), donors)

        first = members[0][1]
        index = None if first.source is None else joined([case.source or ZERO for _, case in members])
        polynomial = {
            basis: joined([case.polynomial[basis] for _, case in members]) for basis in first.polynomial
        }
        result.append(
            Case(placed(node.size, *((cells, case.mask) for cells, case in members)), index, polynomial)
        )
    return result


def _pairs(left: list[Case], right: list[Case]) -> list[tuple[Case, Case]]:
    if [case.mask for case in left] == [case.mask for case in right]:
        return [(a, b._replace(mask=ONE)) for a, b in zip(left, right, strict=True)]
    return [(a, b) for a, b in itertools.product(left, right) if (a.mask * b.mask).number != 0]


def _same(a: Node, b: Node) -> bool:
    return a is b or (a.number is not None and a.number == b.number) or _unbroadcast(a) is _unbroadcast(b)


def _unbroadcast(node: Node) -> Node:
    return node.args[0] if node.op == "broadcast" else node


def _combined(a: Case, b: Case, adding: bool) -> Case:
    if a.source is not None and b.source is not None and not _same(a.source, b.source):
        raise NoFitError
    polynomial = (
        _sum([*a.polynomial.items(), *b.polynomial.items()]) if adding else _times(a.polynomial, b.polynomial)
    )
    return Case(a.mask * b.mask, a.source or b.source, polynomial)


def _sum(terms: list[tuple[Basis, Node]]) -> Polynomial:
    result: Polynomial = {}
    for basis, value in terms:
        result[basis] = result[basis] + value if basis in result else value
    return {basis: value for basis, value in result.items() if value.number != 0} or {0.0: ZERO}


def _times(a: Polynomial, b: Polynomial) -> Polynomial:
    terms = []
    for (p, u), (q, v) in itertools.product(a.items(), b.items()):
        if isinstance(p, str) or isinstance(q, str):
            if p != 0 and q != 0:
                raise NoFitError
            terms.append((p or q, u * v))
        else:
            terms.append((round(p + q, 12), u * v))
    return _sum(terms)


def _power(polynomial: Polynomial, exponent: float, positive: bool) -> Polynomial:
    (basis, value), *others = polynomial.items()
    if not others and not isinstance(basis, str) and (positive or basis == 0 or exponent.is_integer()):
        return {round(basis * exponent, 12): value**exponent}
    if exponent != 2:
        raise NoFitError
    return _times(polynomial, polynomial)


def _absolute(polynomial: Polynomial) -> Polynomial:
    (basis, value), *others = polynomial.items()
    if others or isinstance(basis, str):
        raise NoFitError
    return {basis: value.apply("absolute")}


def _log(polynomial: Polynomial) -> Polynomial:
    (basis, value), *others = polynomial.items()
    if not others and not isinstance(basis, str):
        return {0.0: log(value), **({LOG: constant(basis)} if basis else {})}
    if set(polynomial) != {0.0, 1.0}:
        raise NoFitError
    offset, slope = polynomial[0.0], polynomial[1.0]
    if (offset + slope).number == 0:
        return {0.0: log(offset), LOG_COMPLEMENT: ONE}
    if offset.is_constant and slope.is_constant:
        # As in y p + (1 - y)(1 - p), each element may be a multiple of x, of 1 - x or of neither.
        a, b = np.broadcast_arrays(offset.array, slope.array)
        if np.all((a == 0) | (b == 0) | (a == -b)):
            return {
                0.0: log(constant(np.where(a == 0, b, a))),
                LOG: constant((a == 0) & (b != 0)),
                LOG_COMPLEMENT: constant((a != 0) & (b != 0)),
            }
    raise NoFitError


def _exp(polynomial: Polynomial) -> Polynomial:
    power = polynomial.get(LOG, ZERO).number
    if power is None or not set(polynomial) <= {0.0, LOG}:
        raise NoFitError
    return {power: exp(polynomial.get(0.0, ZERO))}
