"""The cells of an observation that a prediction takes as given."""

import numpy as np

from ppl.compiler.sites import batch_of
from ppl.declarations import Declaration
from ppl.distributions.base import Distribution
from ppl.distributions.composite import Censored
from ppl.distributions.processes import Process
from ppl.errors import ModelError
from ppl.graph.algebra import concat, take
from ppl.graph.node import Node, constant
from ppl.language.expression import Expr, Shape
from ppl.prediction.variates import memory_of


def completed(declaration: Declaration) -> Expr:
    """The data, with the fit's unknowns in the cells that it sampled. Rows that it left out stay NaN."""
    site, law, data = declaration.site.joint, declaration.law, np.asarray(declaration.expr.value, dtype=float)
    assert law is not None
    if isinstance(getattr(law, "dist", law), Process) and site.terms[0].value is not None:
        return site.terms[0].value
    if not site.unknowns or site.unknowns[0].role != "missing":
        return Expr(data)
    cells = np.isnan(data)
    if declaration.site.left_out:
        cells &= ~cells.all(axis=tuple(range(len(batch_of(law, data.shape)), data.ndim)), keepdims=True)
    index = np.arange(data.size)
    index[cells.ravel()] = data.size + np.arange(cells.sum())
    return Expr(take(concat([constant(data), site.unknowns[0].node]), index), data.shape)


def known_cells(
    declaration: Declaration,
    law: Distribution,
    dims: Shape,
    data: np.ndarray | None,
    keeps_past: bool,
    matters: bool,
) -> tuple[np.ndarray, Node]:
    """Which cells are given, and their values: the fitted rows if it `keeps_past`, and then those of `data`.

    Missing cells are drawn only if that `matters` to later rows.
    """
    values = np.full(dims, np.nan) if data is None else np.array(data)
    known = ~np.isnan(values) | (data is not None and not matters)
    old = np.asarray(declaration.expr.value, dtype=float)
    past = old.size * keeps_past
    if data is not None and isinstance(declaration.law, Censored) and isinstance(law, Process):
        _refuse_censored(declaration.law, values.ravel()[past:])
    known, values = known.reshape(-1), values.reshape(-1)
    if not past:
        return known.reshape(dims), constant(values[known])
    full, unused = completed(declaration), 0
    known[:past] = True
    if matters and not isinstance(law, Process):
        gaps = np.isnan(old).reshape(*batch_of(law, old.shape), -1)
        lost = gaps.any(axis=-1) if full.value is not None else gaps.all(axis=-1)
        known[:past] = ~lost.repeat(gaps.shape[-1])
    elif full.value is None and isinstance(law, Process) and data is None and declaration.law is not law:
        # Censored cells before the process's memory need no draws of the latent path.
        unused = past - memory_of(law) * (past // len(old))
    pieces = [
        constant(old.ravel()[:unused]),
        take(full.node, unused + np.flatnonzero(known[unused:past])),
        constant(values[past:][known[past:]]),
    ]
    return known.reshape(dims), concat(pieces)


def _refuse_censored(law: Censored, values: np.ndarray) -> None:
    if ((values <= law.lower.value.max()) | (values >= law.upper.value.min())).any():
        raise ModelError("new values of a censored process can be scored only if none of them is censored")
